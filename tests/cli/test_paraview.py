"""Fields and modes for ParaView, read back by VTK's own readers."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import pyvista as pv
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import grassgeo
from grassgeo._io.writers import pvd, xdmf
from tests.helpers import T, family, waves

Q, NAME = waves(), 'U <"&> é'
BOTH = pytest.mark.parametrize("suffix", ["xdmf", "pvd"])
MESHES = {
    "triangles": lambda: pv.Plane(i_resolution=4, j_resolution=3).triangulate(),
    "voxels": lambda: pv.ImageData(dimensions=(5, 2, 2)).cast_to_unstructured_grid(),
    "grid": lambda: pv.RectilinearGrid(np.arange(5.0) ** 2, np.arange(2.0), np.arange(2.0)),
    "mixed": lambda: pv.Polygon(n_sides=10).merge(pv.Line((3, 0, 0), (4, 0, 0), resolution=9)),
}


def steps(path):
    """The times, and the mesh at each."""
    reader, meshes = pv.get_reader(path), []
    for time in reader.time_values:
        reader.set_active_time_value(time)
        mesh = reader.read()
        meshes.append(mesh[0] if isinstance(mesh, pv.MultiBlock) else mesh)
    return reader.time_values, meshes


def fitted(cli, files, options=""):
    cli(f"fit {files} --rank 2 -o m.npz {options}")
    cli(f"compress m.npz {files} -o z.npz")
    return grassgeo.load("m.npz")


def series(mesh, values, data="point_data"):
    mesh.clear_data()
    for step, time in enumerate(T):
        getattr(mesh, data)[NAME], mesh.field_data["TimeValue"] = values[..., step], [time]
        mesh.save(f"in{step}.vtk")
    return "in*.vtk"


@BOTH
@pytest.mark.parametrize("kind", MESHES)
def test_a_vector_field_comes_back_on_its_mesh(cli, suffix, kind):
    mesh, values = MESHES[kind](), Q.reshape(20, 3, 40)
    model = fitted(cli, series(mesh, values))
    cli(f"decompress m.npz z.npz -o out.{suffix}")
    times, meshes = steps(f"out.{suffix}")
    assert_allclose(times, T)
    assert_allclose(np.stack([x[NAME] for x in meshes], -1), model.project(values, T), 1e-6)
    assert_allclose(meshes[-1].points, mesh.points, atol=1e-6)
    for size in "Length", "Area", "Volume":
        assert_allclose(*(x.compute_cell_sizes()[size] for x in (meshes[-1], mesh)), atol=1e-6)
    assert_allclose(grassgeo.read(f"out.{suffix}").values, model.project(values, T))


@BOTH
def test_cell_data_and_modes(cli, suffix):
    model = fitted(cli, series(pv.Plane(i_resolution=10, j_resolution=6), Q, "cell_data"), "")
    cli(f"modes m.npz -o modes.{suffix} --frames 4")
    times, meshes = steps(f"modes.{suffix}")
    assert_allclose(times, [2, 3, 4, 5])
    assert_allclose(meshes[1].cell_data[f"{NAME}_mode_1"], model.basis(3.0)[:, 1], 1e-6)


@BOTH
def test_a_labelled_grid_with_dates_and_a_mask(cli, suffix):
    days = np.datetime64("1970-01-01", "ns") + np.timedelta64(1, "D") * np.arange(40)
    u, p = (x.copy() for x in Q.T.reshape(40, 2, 5, 6).swapaxes(0, 1))
    u[:, 0, 0], dims = np.nan, ("time", "lat", "lon")
    coords = {"time": days, "lat": np.arange(5.0), "lon": 10 + np.arange(6.0)}
    xr.Dataset({"u": (dims, u), "p": (dims, p)}, coords).to_netcdf("run.nc")
    fitted(cli, "run.nc", "--variable u --variable p")
    for ending in suffix, "nc", "h5":
        cli(f"decompress m.npz z.npz -o out.{ending}")
    (times, meshes), back = steps(f"out.{suffix}"), xr.load_dataset("out.nc")
    assert_allclose(times, 86400 * np.arange(40))
    assert meshes[7].n_cells == 20 and meshes[7].bounds[:4] == (10, 15, 0, 4)
    with h5py.File("out.h5") as file:
        for name in "up":
            assert_allclose(meshes[7][name], back[name][7].values.ravel(), 1e-6)
            assert_array_equal(file[name], back[name])
    assert grassgeo.read("out.h5").values.shape == (2, 5, 6, 40)


@BOTH
def test_predict_on_scattered_points_with_complex_values(cli, suffix):
    runs, points = family()[0] * (1 + 2j), np.random.default_rng(0).random((24, 2))
    np.save("runs.npy", runs)
    np.save("first.npy", runs[2, :, 0])
    np.save("xy.npy", points)
    cli(
        "fit runs.npy --run-axis 0 --rank 2 --segments 1 --dynamics --coordinates xy.npy -o rom.npz"
    )
    cli(f"predict rom.npz first.npy -o out.{suffix}")
    last = steps(f"out.{suffix}")[1][-1]
    expected = grassgeo.load("rom.npz").predict(runs[2, :, 0], np.arange(40))[:, -1]
    assert_allclose(last["array_real"] + 1j * last["array_imag"], expected, atol=1e-6)
    assert_allclose(last.points[:, :2], points, 1e-6)


@pytest.mark.parametrize(("suffix", "writer"), [("xdmf", xdmf), ("pvd", pvd)])
def test_several_files_are_whole_or_absent(cli, tmp_path, monkeypatch, suffix, writer):
    def on_disk():
        return {x: x.is_file() and x.read_bytes() for x in tmp_path.rglob("*")}

    def fails_at_the_end(source, target, replace=os.replace):
        if Path(target).name in (f"out.{suffix}", f"new.{suffix}"):
            raise OSError("The disk is full.")
        replace(source, target)

    np.save("x.npy", np.arange(60.0))
    fitted(cli, "u.npy", "--coordinates x.npy")
    cli(f"decompress m.npz z.npz -o out.{suffix}")
    before = on_disk()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fails_at_the_end)
        for name in "out", "new":
            assert "full" in cli(f"modes m.npz -o {name}.{suffix} --force", fails=True)
    assert on_disk() == before
    Path(f"out.{suffix}").unlink()
    assert "--force" in cli(f"modes m.npz -o out.{suffix}", fails=True)
    cli(f"modes m.npz -o out.{suffix} --force --frames 3")
    assert (
        len(steps(f"out.{suffix}")[0]) == 3 and writer.data_beside(Path(f"out.{suffix}")).exists()
    )


def test_a_folder_with_other_files_is_never_replaced(cli):
    fitted(cli, "u.npy")
    Path("out_vtu").mkdir()
    Path("out_vtu/notes.txt").write_text("precious")
    assert "holds other files" in cli("modes m.npz -o out.pvd --force", fails=True)


@pytest.mark.slow
def test_a_film_and_its_part(cli):
    fitted(
        cli, series(MESHES["triangles"](), Q.reshape(20, 3, 40)), "--plot page.png --part magnitude"
    )
    cli("modes m.npz -o mode.gif --index 1 --frames 3 --part 2")
    with Image.open("mode.gif") as film:
        assert film.n_frames == 3
    assert "one of" in cli("modes m.npz -o no.gif --part w", fails=True)
    assert "one of" in cli("fit u.npy --rank 99 --plot no.png --part w", fails=True)


@BOTH
@pytest.mark.parametrize(
    ("dims", "falling"), [("zyx", ""), ("xzy", ""), ("xyz", "y"), ("yxz", "xz")]
)
def test_cells_have_positive_volumes(cli, suffix, dims, falling):
    sizes = 3, 4, 5
    coords = {x: np.arange(float(n))[:: -1 if x in falling else 1] for x, n in zip(dims, sizes)}
    field = xr.DataArray(Q.reshape(*sizes, -1), coords | {"time": T}, (*dims, "time"))
    grassgeo.fit(field, rank=2).save("m.npz")
    cli(f"modes m.npz -o modes.{suffix} --frames 2")
    assert_allclose(steps(f"modes.{suffix}")[1][0].compute_cell_sizes()["Volume"], 1)
