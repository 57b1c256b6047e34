"""No input is replaced, no name is cut, and coordinates stay with their own model."""

import os
import signal
import subprocess
import sys
import time
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import pyvista as pv
import xarray as xr
from numpy.testing import assert_allclose

import grassgeo
from tests.helpers import ROOT, T, python, waves

Q = waves()


def link(file, name):
    file["u"] = h5py.ExternalLink(name, "u")


def virtual(file, name):
    layout = h5py.VirtualLayout(Q.shape, float)
    layout[:] = h5py.VirtualSource(name, "u", Q.shape)
    file.create_virtual_dataset("u", layout)


def link_to_a_link(file, name):
    with h5py.File("middle.h5", "w") as middle:
        virtual(middle, name)
    link(file, "middle.h5")


def external_storage(file, name):
    Q.tofile(name)
    file.create_dataset("u", Q.shape, float, external=name)


@pytest.mark.parametrize("refer", [link, virtual, link_to_a_link, external_storage])
def test_a_file_behind_the_input_is_an_input(cli, refer):
    with h5py.File("raw.h5", "w") as raw:
        raw["u"] = Q
    with h5py.File("index.h5", "w") as index:
        refer(index, "raw.h5")
    before = Path("raw.h5").read_bytes()
    assert "input" in cli("fit index.h5 --rank 2 -o raw.h5 --force", fails=True)
    assert Path("raw.h5").read_bytes() == before


def test_a_file_that_appears_during_the_fit_is_kept(cli, monkeypatch):
    def fit(*arguments, real=grassgeo.fit, **options):
        Path("m.npz").write_text("another job's")
        return real(*arguments, **options)

    monkeypatch.setattr(grassgeo, "fit", fit)
    assert "Saved " + str(Path("m-1.npz").resolve()) in cli("fit u.npy --rank 2 -o m.npz")
    assert Path("m.npz").read_text() == "another job's" and grassgeo.load("m-1.npz").rank == 2


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_sigterm_leaves_no_draft(cli, tmp_path):
    cli("fit u.npy --rank 2 -o m.npz")
    command = [sys.executable, "-m", "grassgeo", "modes", tmp_path / "m.npz", "--frames=100000"]
    with subprocess.Popen([*command, "-o", tmp_path / "out.xdmf"], cwd=ROOT) as child:
        while not any(tmp_path.glob(".out.xdmf.draft-*")) and child.poll() is None:
            time.sleep(0.05)
        child.terminate()
        assert child.wait(60) == 128 + signal.SIGTERM
    assert {path.name for path in tmp_path.iterdir()} == {"u.npy", "m.npz"}


SIGNAL_IN_A_FINALISER = """
import signal, time, weakref
from grassgeo import __main__
from grassgeo._cli import commands

@commands.app.command()
def wait():
    weakref.finalize(set(), signal.raise_signal, {number})
    for _ in range(400):
        time.sleep(0.05)

signal.signal(signal.SIGINT, signal.default_int_handler)
__main__.main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_that_arrives_in_a_finaliser_still_stops_the_command(number):
    done = python("-c", SIGNAL_IN_A_FINALISER.format(number=int(number)), "wait", check=False)
    assert done.returncode == 128 + number and "Traceback" not in done.stderr


def test_coordinates_open_only_with_their_own_model(cli):
    model = grassgeo.fit(Q, rank=2)
    model.save("m.npz")
    cli("compress m.npz u.npy -o z.npz")
    saved = dict(np.load("m.npz"))
    for name in "reference", "angles", "time_origin":
        np.savez("other.npz", **saved | {name: saved[name] + 1})
        assert "model" in cli("decompress other.npz z.npz -o no.npy", fails=True)
    # As the releases wrote them.
    checksum = zlib.crc32(np.ascontiguousarray(saved["modes"]).data)
    np.savez("old.npz", Z=np.load("z.npz")["Z"], times=np.arange(40), model_checksum=checksum)
    cli("decompress m.npz old.npz -o back.npy")
    assert_allclose(np.load("back.npy"), model.project(Q, np.arange(40)))


@pytest.mark.parametrize("name", ["dp/dx", "u [m/s]", "(u)", "time", "plain"])
@pytest.mark.parametrize("source", ["file", "xarray"])
def test_a_name_survives_on_output(cli, name, source):
    if source == "xarray":
        grassgeo.fit(xr.DataArray(Q, {"time": T}, ("x", "time"), name), rank=2).save("m.npz")
    else:
        np.savez("q.npz", t=T, **{name: Q})
        grassgeo.fit(grassgeo.read("q.npz", name, times=T), rank=2).save("m.npz")
    np.savez("z.npz", Z=np.ones((2, 40)), times=T)
    for suffix in "nc", "h5":
        cli(f"decompress m.npz z.npz -o out.{suffix}")
        with h5py.File(f"out.{suffix}") as file:
            ((key, field),) = [(key, x) for key, x in file.items() if x.ndim == 2]
            assert np.asarray(field.attrs.get("original_name", key)).astype(str) == name


def test_polyhedra_in_xdmf_keep_their_values_and_point_to_pvd(cli, capsys):
    solid = pv.Icosahedron()
    cell = [len(solid.faces) + 1, solid.n_cells, *solid.faces]
    one = pv.UnstructuredGrid(cell, [pv.CellType.POLYHEDRON], solid.points)
    mesh = pv.merge([one.translate((3 * x, 0, 0)) for x in range(5)])
    for step, values in enumerate(waves(5).T):
        mesh.cell_data["u"] = values
        mesh.save(f"in{step}.vtu")
    cli("fit in*.vtu --rank 2 -o m.npz")
    cli("compress m.npz in*.vtu -o z.npz")
    grassgeo._cli.commands.run(["decompress", "m.npz", "z.npz", "-o", "out.xdmf"])
    assert ".pvd" in capsys.readouterr().err
    back = pv.read("out.xdmf")
    expected = grassgeo.load("m.npz").project(waves(5), np.arange(40))[:, 0]
    assert_allclose(back.cell_data["u"], np.repeat(expected, 12), 1e-6)


@pytest.mark.parametrize(
    "line", ["fit u.npy --rank 2 --restarts 1000000", "sweep u.npy --ranks 1:10000000000"]
)
def test_a_count_that_cannot_be_served(cli, line):
    assert "at most" in cli(line, fails=True)
