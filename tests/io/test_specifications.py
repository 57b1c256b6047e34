"""Readers and writers against what each format's own documents and libraries do."""

import cftime
import netCDF4
import numpy as np
import pytest
import pyvista as pv
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import grassgeo
from tests.helpers import T, waves


def write_netcdf(path, times, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", None), file.createDimension("lon", 7)
        time = file.createVariable("time", "f8", ("time",))
        time[:] = times
        time.setncatts(attributes)
        file.createVariable("u", "f8", ("time", "lon"))[:] = waves(7)[:, : len(times)].T
    return path


@pytest.mark.parametrize(
    ("calendar", "digits"),
    [
        ("proleptic_gregorian", [8501230, 8501231, 8510101, 8510102]),
        ("standard", [25001230.5, 25001231.5, 25010101.5]),
        ("standard", [15821003, 15821004, 15821015]),
        ("360_day", [20000229, 20000230, 20000301]),
        ("noleap", [40227, 40228, 40301]),
    ],
)
def test_dates_as_digits_in_any_year_and_calendar(tmp_path, calendar, digits):
    path = write_netcdf(tmp_path / "u.nc", digits, units="day as %Y%m%d.%f", calendar=calendar)
    assert np.diff(grassgeo.read(path).times).astype("m8[h]").tolist() == [
        np.timedelta64(24, "h").item()
    ] * (len(digits) - 1)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
def test_an_unwritten_time_is_no_date(tmp_path, calendar):
    days = [10, 11, 12, netCDF4.default_fillvals["f8"]]
    path = write_netcdf(tmp_path / "u.nc", days, units="days since 2000-01-01", calendar=calendar)
    found = grassgeo.read(path)
    assert found.values.shape == (7, 3) and str(found.times[-1]).startswith("2000-01-13")
    assert isinstance(found.times[0], np.datetime64 | cftime.datetime)


def test_a_range_that_concat_left_stale_masks_no_time(tmp_path):
    parts = [
        xr.load_dataset(
            write_netcdf(tmp_path / f"{x}.nc", [x, x + 1], valid_min=x, valid_max=x + 1)
        )
        for x in np.arange(0.0, 10, 2)
    ]
    xr.concat(parts, "time").to_netcdf(tmp_path / "all.nc")
    assert_array_equal(grassgeo.read(tmp_path / "all.nc").times, np.arange(10))


@pytest.mark.parametrize("fill", ["NaN", "-Infinity"])
def test_zarr_with_a_fill_value_that_json_spells_as_text(tmp_path, fill):
    """The netCDF library writes the attribute so."""
    data = xr.Dataset({"u": (("time", "x"), waves(7).T)}, {"time": T})
    data.to_zarr(tmp_path / "u.zarr", zarr_format=2, consolidated=False)
    zarr.open_array(tmp_path / "u.zarr/u").attrs["_FillValue"] = fill
    assert_array_equal(grassgeo.read(tmp_path / "u.zarr").values, waves(7))


@pytest.mark.parametrize("coordinates", [1, 3])
@pytest.mark.parametrize(
    ("fields", "width"), [("grad(p)", 3), ("force", 3), ("R", 6), ("grad(U)", 9), ("p_T_c", 3)]
)
def test_an_openfoam_sample_of_any_name(tmp_path, coordinates, fields, width):
    values = np.random.default_rng(0).random((4, 11, width))
    points = np.linspace([0, 1, 2], [1, 3, 5], 11)[:, :coordinates]
    for time, columns in enumerate(values, 1):
        (tmp_path / str(time)).mkdir()
        np.savetxt(tmp_path / str(time) / f"line_{fields}.xy", np.c_[points, columns])
    assert_array_equal(grassgeo.read(str(tmp_path / "*/*.xy")).values, values.T)


@pytest.mark.parametrize(
    ("name", "nodes", "kind"),
    [
        ("TETRA15", 15, "TETRA"),
        ("TETRA8", 8, "TETRA"),
        ("WEDGE15", 15, "WEDGE"),
        ("PYRAMID18", 18, "PYRAMID"),
        ("TRI4", 4, "TRIANGLE"),
        ("shell4", 4, "QUAD"),
    ],
)
def test_exodus_cells_go_by_their_type(tmp_path, name, nodes, kind):
    with netCDF4.Dataset(tmp_path / "out.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        sizes = {"time_step": None, "num_nodes": 20, "num_dim": 3, "num_el_blk": 1}
        for dim, size in (sizes | {"num_el_in_blk1": 1, "num_nod_per_el1": nodes}).items():
            file.createDimension(dim, size)
        file.createVariable("time_whole", "f8", ("time_step",))[:] = T
        file.createVariable("vals_nod_var1", "f8", ("time_step", "num_nodes"))[:] = waves(20).T
        for axis, values in zip("xyz", np.random.default_rng(0).random((3, 20))):
            file.createVariable(f"coord{axis}", "f8", ("num_nodes",))[:] = values
        block = file.createVariable("connect1", "i4", ("num_el_in_blk1", "num_nod_per_el1"))
        block[:], block.elem_type = 1 + np.arange(nodes), name
    mesh = grassgeo.read(tmp_path / "out.e")._layout.geometry.mesh
    assert mesh.types.tolist() == [pv.CellType[kind]]


def test_a_float32_series_that_rounding_made_constant_is_mentioned(tmp_path):
    mesh = pv.Plane(i_resolution=4, j_resolution=3)
    for step, u in enumerate(waves(20).T[:6]):
        mesh.clear_data()
        mesh["u"], mesh["p"] = u.astype("f4"), (101325 + 0.002 * np.sin(u)).astype("f4")
        mesh.save(tmp_path / f"in{step}.vtp")
    with pytest.warns(grassgeo.GrassgeoWarning, match="p is 101325 everywhere in float32"):
        assert_allclose(grassgeo.read(tmp_path).values, waves(20)[:, :6], 1e-6)
