"""The conventions of NetCDF, HDF5, Zarr, VTK and pandas."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest

import grassgeo

TAU = np.linspace(0, 1, 30)
X = np.linspace(0, 2 * np.pi, 8, endpoint=False)[:, None]
Y = np.cos(X - 3 * TAU) + 0.5 * np.cos(2 * X + 9 * TAU)
Y += 0.05 * np.random.default_rng(0).normal(size=Y.shape)  # (8, 30)
UNEVEN = np.arange(30) ** 1.5


def cli(*arguments):
    return subprocess.run([sys.executable, "-m", "grassgeo", *map(str, arguments)]).returncode


@contextlib.contextmanager
def netcdf(path, times=UNEVEN, format="NETCDF4", **time_attrs):
    import netCDF4

    with netCDF4.Dataset(path, "w", format=format) as file:
        file.createDimension("time", None), file.createDimension("x", 8)
        file.createVariable("time", "f8", ("time",))[:] = times
        file["time"].setncatts(time_attrs)
        yield file


def mesh(step):
    import pyvista

    grid = pyvista.ImageData(dimensions=(3, 3, 1)).cast_to_unstructured_grid()
    grid["u"] = np.sin(grid.points[:, 0] + 2 * grid.points[:, 1] - step)
    return grid


def fit_and_compress(folder, source):
    assert cli("fit", source, "--rank", 2, "-o", folder / "m.npz") == 0
    assert cli("compress", folder / "m.npz", source, "-o", folder / "z.npz") == 0
    return folder / "m.npz", folder / "z.npz"


def _zarr_with_a_stray_array(tmp_path, version):
    import xarray
    import zarr

    values, path = np.where(np.arange(8) == 3, np.nan, Y.T), tmp_path / "a.zarr"
    xarray.Dataset({"u": (("time", "x"), values)}, {"time": UNEVEN}).to_zarr(
        path, zarr_format=version, consolidated=False, encoding={"u": {"_FillValue": -9999.0}}
    )
    zarr.open_group(str(path), mode="a").create_array("extra", shape=(3,), dtype="f8")
    return grassgeo.read(path).values[3]


def test_dates_over_292_years(tmp_path):
    """xarray decodes 1735 to 2053 as datetime64[ns], whose differences overflow."""
    with netcdf(tmp_path / "a.nc", (np.arange(30) - 15) * 4015, units="days since 1900-01-01") as f:
        f.createVariable("u", "f8", ("time", "x"))[:] = Y.T
    found = grassgeo.read(tmp_path / "a.nc")
    tau = grassgeo.fit(found, rank=2).normalize_time(found.times)
    assert np.allclose(tau, TAU), f"tau runs from {tau.min():.2f} to {tau.max():.2f}"


def test_hdf5_soft_and_external_links(tmp_path):
    """A linked `time` or `u` is a variable like any other."""
    import h5py

    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["u"] = Y.T
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"], file["scales/sim"], file["time"] = Y.T, UNEVEN, h5py.SoftLink("/scales/sim")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["u"], file["time"] = h5py.ExternalLink("data.h5", "u"), UNEVEN
    for name in "a.h5", "b.h5":
        found = grassgeo.read(tmp_path / name)
        assert found.values.shape == (8, 30), found


def test_cf_auxiliary_time_coordinate(tmp_path):
    """Dates in an auxiliary coordinate, as WRF's XTIME or valid_time(step), are the times."""
    import xarray

    dates = np.datetime64("2020-01-01") + (3600 * UNEVEN).astype("m8[s]")
    data = xarray.Dataset({"u": (("step", "x"), Y.T)}, {"valid_time": ("step", dates)})
    data.to_netcdf(tmp_path / "a.nc")
    found = grassgeo.read(tmp_path / "a.nc")
    assert found.values.shape == (8, 30) and found.times is not None, found


def test_time_units_are_compared(tmp_path):
    """The same run timed in hours is converted or refused by a model fitted in minutes."""
    for units, times in ("minutes", 60 * TAU), ("hours", TAU):
        with netcdf(tmp_path / f"{units}.nc", times, units=units) as file:
            file.createVariable("u", "f8", ("time", "x"))[:] = Y.T
    model = grassgeo.fit(grassgeo.read(tmp_path / "minutes.nc"), rank=2)
    model.save(tmp_path / "model.npz")
    error = grassgeo.load(tmp_path / "model.npz").projection_error(
        grassgeo.read(tmp_path / "hours.nc")
    )
    assert np.isclose(error, model.report.error)


def test_truncated_cdf5(tmp_path):
    """A cut CDF-5 file is refused like CDF-1 and CDF-2, not padded with zeros."""
    with netcdf(path := tmp_path / "a.nc", format="NETCDF3_64BIT_DATA") as file:
        file.createVariable("u", "f8", ("time", "x"))[:] = Y.T
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        grassgeo.read(path)


def test_hdf5_virtual_data_set_with_a_missing_source(tmp_path):
    """HDF5 gives the fill value for a source file that is gone; that is not data."""
    import h5py

    layout = h5py.VirtualLayout((30, 8), "f8")
    for i in range(3):
        with h5py.File(tmp_path / f"part{i}.h5", "w") as file:
            file["u"] = Y.T[10 * i : 10 * i + 10]
        layout[10 * i : 10 * i + 10] = h5py.VirtualSource(f"part{i}.h5", "u", (10, 8))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
        file["t"] = UNEVEN
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(ValueError, match="part1"):
        grassgeo.read(tmp_path / "a.h5")


def test_zarr_fill_value_outside_xarray(tmp_path):
    """One array without dimension names must not turn off _FillValue, in Zarr v2 or v3."""
    cells = [_zarr_with_a_stray_array(tmp_path / str(version), version)[0] for version in (2, 3)]
    assert np.isnan(cells).all(), cells


def test_vtk_hidden_cells(tmp_path):
    """Cells that vtkGhostType hides hold no data."""
    for i in range(4):
        grid = mesh(i)
        grid.clear_data()
        grid.cell_data["p"] = np.array([1.0, 2, 3, 1e30]) * (i + 1)
        grid.cell_data["vtkGhostType"] = np.uint8([0, 0, 0, 32])  # HIDDENCELL
        grid.save(tmp_path / f"s{i}.vtu")
    assert np.nanmax(grassgeo.read(tmp_path).values) < 100, "hidden cell read as data"


def test_pvd_parts_are_not_times(tmp_path):
    """Parts without a timestep are one time, as for PyVista, not the times 0, 1, 2, 3."""
    for part in range(4):
        mesh(part).save(tmp_path / f"s_{part}.vtu")
    rows = "".join(f'<DataSet part="{i}" file="s_{i}.vtu"/>' for i in range(4))
    text = f'<VTKFile type="Collection"><Collection>{rows}</Collection></VTKFile>'
    (tmp_path / "a.pvd").write_text(text)
    with pytest.raises(ValueError, match="one snapshot"):
        grassgeo.read(tmp_path / "a.pvd")


def test_frame_with_a_repeated_date():
    """A repeated date is refused as elsewhere, not swapped for 0, 1, 2, ..."""
    import pandas

    index = np.datetime64("2021-01-01") + np.r_[0, np.arange(29) ** 2].astype("m8[h]")
    with pytest.raises(ValueError, match="times repeat"):
        grassgeo.fit(pandas.DataFrame(Y.T, pandas.DatetimeIndex(index)), rank=2)


def test_frame_with_reordered_columns():
    """pandas aligns by label: other column order is aligned or refused, as for xarray."""
    import pandas

    frame = pandas.DataFrame(Y.T, pandas.date_range("2021-01-01", periods=30), list("abcdefgh"))
    model = grassgeo.fit(frame, rank=2)
    with pytest.raises(ValueError, match="another order"):
        model.projection_error(frame[list("hgfedcba")])


def test_matlab_sparse_is_read_or_named(tmp_path):
    """A sparse matrix is not dropped in silence so that another array is chosen."""
    import scipy.io
    import scipy.sparse

    arrays = {"u": scipy.sparse.csc_array(Y), "mask": Y > 0, "t": UNEVEN}
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    assert np.array_equal(grassgeo.read(tmp_path / "a.mat").values, Y)


@pytest.mark.parametrize("has_spmatrix", [False, True])
def test_loadmat_is_asked_for_sparse_arrays_only_if_it_can_be(tmp_path, monkeypatch, has_spmatrix):
    """SciPy 1.13 refuses the argument `spmatrix`, and 1.18 warns without it."""
    import scipy.io

    def without_argument(file):
        return {"u": Y, "t": UNEVEN}

    def with_argument(file, *, spmatrix=None):
        assert spmatrix is False
        return without_argument(file)

    scipy.io.savemat(tmp_path / "a.mat", {"u": Y, "t": UNEVEN})
    monkeypatch.setattr(scipy.io, "loadmat", with_argument if has_spmatrix else without_argument)
    assert np.array_equal(grassgeo.read(tmp_path / "a.mat").values, Y)


@pytest.mark.slow
def test_decompress_keeps_the_units_of_time(tmp_path):
    """`months since 1960` must still be on the time axis that decompress writes."""
    import netCDF4

    with netcdf(tmp_path / "a.nc", np.arange(30), units="months since 1960-01-01") as file:
        file.createVariable("u", "f8", ("time", "x"))[:] = Y.T
    files = fit_and_compress(tmp_path, tmp_path / "a.nc")
    assert cli("decompress", *files, "-o", tmp_path / "out.nc") == 0
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert "units" in file["time"].ncattrs(), file["time"].ncattrs()


def test_time_zone_survives_project():
    """project gives a DataArray with the time coordinate that it was given."""
    import pandas
    import xarray

    times = pandas.date_range("2021-03-28", periods=30, freq="h", tz="Europe/Berlin")
    array = xarray.DataArray(Y, {"time": times}, ("x", "time"))
    assert (grassgeo.fit(array, rank=2).project(array) - array).shape == Y.shape


def test_complex_netcdf(tmp_path):
    """Complex NetCDF, as netCDF4 and xarray write it with auto_complex, is read."""
    import xarray

    data = xarray.Dataset({"u": (("x", "time"), Y * (1 + 2j))}, {"time": UNEVEN})
    data.to_netcdf(tmp_path / "a.nc", engine="netcdf4", auto_complex=True)
    assert np.allclose(grassgeo.read(tmp_path / "a.nc").values, Y * (1 + 2j))


def test_a_small_packed_signal_on_a_large_offset_keeps_its_digits(tmp_path):
    xr = pytest.importorskip("xarray")
    counts = np.round(2000 * np.sin(np.arange(40.0).reshape(8, 5))).astype("i2")
    packing = {"scale_factor": np.float32(1e-6), "add_offset": np.float32(101325)}
    xr.Dataset({"p": (("x", "time"), counts, packing)}).to_netcdf(tmp_path / "p.nc")
    assert np.allclose(grassgeo.read(tmp_path / "p.nc").values - 101325, 1e-6 * counts, atol=1e-9)
