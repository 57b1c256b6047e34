"""`read`, on files written by the libraries that users write them with."""

import h5py
import numpy as np
import pandas as pd
import pytest
import pyvista
import scipy.io
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from grassgeo import GrassgeoWarning, fit, read
from grassgeo._data.snapshots import lazy as _lazy
from tests.helpers import T, waves

FIELD = waves().reshape(6, 10, 40)


def matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            file[name] = (
                np.rec.fromarrays([array.real, array.imag], names="real,imag")
                if np.iscomplexobj(array)
                else array
            )
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def hdf5(path, u, t):
    with h5py.File(path, "w") as file:
        file["run/u"], file["run/t"], file["mesh"] = np.moveaxis(u, -1, 0), t, u[..., 0]


def steps_in_hdf5(path, u, t):
    with h5py.File(path, "w") as file:
        for index, time in enumerate(t):
            file[f"Function/u/{str(time).replace('.', '_')}"] = u[..., index]


def plain_zarr(path, u, t):
    group = zarr.open_group(path, mode="w")
    group["u"], group["time"] = u, t


def dataset(u, t):
    return xr.Dataset({"u": (("y", "x", "time"), u)}, {"time": t}).transpose("time", ...)


WRITERS = {
    "a.npz": lambda path, u, t: np.savez(path, u=u, t=t, x=np.arange(10)),
    "compressed.npz": lambda path, u, t: np.savez_compressed(path, u=np.asfortranarray(u), t=t),
    "v5.mat": lambda path, u, t: scipy.io.savemat(path, {"run": {"u": u, "t": t}, "note": "text"}),
    "v73.mat": lambda path, u, t: matlab_73(path, u=u, t=t),
    "a.h5": hdf5,
    "steps.h5": steps_in_hdf5,
    "plain.zarr": plain_zarr,
    "a.nc": lambda path, u, t: dataset(u, t).to_netcdf(path),
    "classic.nc": lambda path, u, t: dataset(u, t).to_netcdf(path, format="NETCDF3_64BIT"),
    "xarray.zarr": lambda path, u, t: dataset(u, t).to_zarr(path, consolidated=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_array_small_or_lazy(tmp_path, monkeypatch, name):
    WRITERS[name](path := tmp_path / name, FIELD, T)
    found = read(path)
    assert_array_equal(found.values, FIELD)
    assert_array_equal(found.times, T)
    monkeypatch.setattr(_lazy, "SMALL", 0)
    lazy = read(path).values
    assert name in ("v5.mat", "a.nc", "classic.nc") or not isinstance(lazy, np.ndarray)
    assert_array_equal(lazy[1:5, -1, ::-3], FIELD[1:5, -1, ::-3])


@pytest.mark.parametrize("name", [name for name in WRITERS if "zarr" not in name] + ["a.npy"])
def test_damaged_and_empty_files(tmp_path, name):
    WRITERS.get(name, lambda path, u, t: np.save(path, u))(path := tmp_path / name, FIELD, T)
    for size in path.stat().st_size // 2, 0:
        path.write_bytes(path.read_bytes()[:size])
        with pytest.raises(ValueError, match=name):
            read(path)


def test_complex_matlab(tmp_path):
    matlab_73(tmp_path / "a.mat", u=FIELD * (1 + 2j))
    assert_array_equal(read(tmp_path / "a.mat").values, FIELD * (1 + 2j))


def test_packing_fill_values_and_calendars(tmp_path):
    field = np.where(np.arange(10)[:, None] == 3, np.nan, FIELD)
    days = xr.date_range("2001-02-01", periods=40, calendar="360_day", use_cftime=True)
    packing = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 3.0, "_FillValue": -32768}
    dataset(field, days).to_netcdf(tmp_path / "a.nc", encoding={"u": packing})
    found = read(tmp_path / "a.nc")
    assert_allclose(found.values, field, atol=6e-4)
    assert_allclose(fit(found, rank=2).normalize_time(days[29]), 29 / 39)  # the 30th of February
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"] = np.array([[1, 2, -1], [3, 4, -1]], "i2")
        file["u"].attrs.update(scale_factor=0.5, _FillValue=-1)
    assert_array_equal(read(tmp_path / "a.h5").values, [[0.5, 1, np.nan], [1.5, 2, np.nan]])


def test_nothing_is_guessed(tmp_path):
    np.savez(path := tmp_path / "a.npz", u=FIELD, v=2 * FIELD, square=waves(40), t=T)
    with pytest.raises(ValueError, match=r"u \(6, 10, 40\), v \(6, 10, 40\), square"):
        read(path)
    with pytest.raises(ValueError, match=r"no variable 'w'.*u \(6, 10, 40\)"):
        read(path, "w")
    with pytest.raises(ValueError, match="time_axis"):
        read(path, "square")
    assert_array_equal(read(path, "square", time_axis=0).values, waves(40).T)
    assert_array_equal(read(path, ["v", "u"]).values, [2 * FIELD, FIELD])


def test_pickles_xdmf_and_missing_extras(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(ValueError, match="Python objects"):
        read(tmp_path / "a.npy")
    (tmp_path / "run.xdmf").write_text("<Xdmf/>")
    hdf5(tmp_path / "run.h5", FIELD, T)
    with pytest.raises(ValueError, match="describes no field"):
        read(tmp_path / "run.xdmf")
    monkeypatch.setitem(__import__("sys").modules, "h5py", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[io\]"'):
        read(tmp_path / "run.h5")


CLEAN = "time,a,b\n0.5,1.25,-2\n1.5,300.0,4e-3\n2.5,5,6\n"


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("b\n", "b\ns,m,K\n").encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("a,", "°C,").encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").replace("time", "Time [s]").encode(),
        ("# " + CLEAN.replace(",", "   ").replace("e-", "D-")).encode(),
        ("Run 7, second try\n\n" + CLEAN.replace("\n", ",\r\n,,,\r\n")).encode(),
    ],
)
def test_tables_as_people_save_them(tmp_path, raw):
    (path := tmp_path / "a.csv").write_bytes(raw)
    found = read(path)
    assert_array_equal(found.values, [[1.25, 300, 5], [-2, 4e-3, 6]])
    assert_array_equal(found.times, [0.5, 1.5, 2.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("300.0", "oops"), "Line 3 has 'oops'"),
        (CLEAN.replace("1.25", "1.2.5"), "Line 2 has '1.2.5'"),
        (CLEAN.replace(",4e-3", ""), "Line 3 has 2 values"),
        (CLEAN.replace("300.0", '"1,300"'), "could mark decimals or group"),
        (CLEAN.replace("0.5", "#VALUE!"), "Line 2 has '#VALUE!'"),
        (CLEAN.replace("0.5", "oops"), "Line 2 has 'oops'"),
        ("time,a,b\n", "no rows of numbers"),
    ],
)
def test_bad_tables_name_the_line(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read(path)


def test_matrices_with_and_without_headers(tmp_path):
    matrix, path = waves(), tmp_path / "a.txt"
    for write in (
        lambda: np.savetxt(path, matrix),
        lambda: pd.DataFrame(matrix).to_csv(path),
        lambda: pd.DataFrame(matrix).to_csv(path, index=False),
        lambda: pd.DataFrame(matrix.T, pd.date_range("2024-01-01", periods=40)).to_csv(path),
    ):
        write()
        assert_allclose(read(path).values, matrix)
    np.savetxt(path, np.column_stack([T, matrix.T]))
    with pytest.warns(GrassgeoWarning, match="column 1 rises"):
        read(path)
    assert_allclose(read(path, times=1).values, matrix)


@pytest.mark.parametrize("extra", ["time", "index time", "step time", "index step", "time t"])
def test_counters_and_second_clocks_are_not_data(tmp_path, extra):
    table, extra = pd.DataFrame(waves().T).add_prefix("probe"), extra.split()
    columns = {"time": T, "step": 100 * np.arange(40), "t": 2 * T}
    for name in reversed([name for name in extra if name in columns]):
        table.insert(0, name, columns[name])
    table.to_csv(tmp_path / "a.csv", index="index" in extra)
    found = read(tmp_path / "a.csv")
    assert_allclose(found.values, waves())
    assert_allclose(found.times, columns["time" if "time" in extra else "step"])


def test_a_series_is_ordered_by_its_number_and_drops_coordinates(tmp_path):
    times = [0.0005, 0.001, 2, 10]
    for time in times:
        table = {"x": [0, 1, 2], "u": time * np.arange(3.0), "p": time + np.arange(3.0)}
        pd.DataFrame(table).to_csv(tmp_path / f"run3-{time}.csv", index=False)
    (tmp_path / "README.txt").write_text("About this run")
    for given in tmp_path, tmp_path / "*.csv", sorted(tmp_path.glob("*.csv")):
        found = read(given)
        assert_array_equal(found.times, times)
        assert_allclose(found.values[:, 1], [times, np.add(times, 1)])
        assert found.variables == ("u", "p") and "x (a coordinate)" in " ".join(found.notes)
    (tmp_path / "run3-11.csv").write_text("x,u,p\n0,1,2\n1,1,1\n")
    with pytest.raises(ValueError, match="same grid"):
        read(tmp_path)
    (tmp_path / "run4-2.csv").write_text("x,u,p\n0,1,2\n")
    with pytest.raises(ValueError, match="exactly one number"):
        read(tmp_path)


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_meshes(tmp_path, suffix, binary):
    mesh, entries = pyvista.ImageData(dimensions=(3, 2, 2)).cast_to_unstructured_grid(), ""
    for step in range(3):
        mesh["p"], mesh["U"] = step + np.arange(12.0), step * mesh.points
        mesh.save(tmp_path / f"step{step}.{suffix}", binary=binary)
        entries += f'<DataSet timestep="{step / 4}" file="step{step}.{suffix}"/>'
    (tmp_path / "run.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")
    found = read(tmp_path / "run.pvd", ["p", "U"])
    assert_allclose(found.times, [0, 0.25, 0.5])
    assert_allclose(found.values[..., 2], [mesh["p"], *mesh["U"].T])
    assert read(tmp_path / f"*.{suffix}").values.shape == (4, 12, 3)
    last = tmp_path / f"step2.{suffix}"
    last.write_bytes(last.read_bytes()[:-40])
    with pytest.raises(ValueError, match="step2"):
        read(tmp_path)


def test_coordinates_from_an_array_or_a_file(tmp_path):
    points = np.random.default_rng(0).random((20, 2))
    np.save(tmp_path / "u.npy", np.ones((3, 20, 7)))
    np.savetxt(tmp_path / "points.csv", points, delimiter=",", header="x,y", comments="")
    for given in points, points.T, tmp_path / "points.csv":
        geometry = read(tmp_path / "u.npy", coordinates=given)._layout.geometry
        assert geometry.axes == (1,) and np.allclose(geometry.points()[:, :2], points)
    with pytest.raises(ValueError, match="coordinates has 19 points"):
        read(tmp_path / "u.npy", coordinates=points[1:])
