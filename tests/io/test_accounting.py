"""Names as words, runs inside files, restarts, and agreement with each format's own library."""

import os

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import grassgeo
from grassgeo import GrassgeoWarning, read
from grassgeo._data.snapshots import names
from tests.helpers import T, python, waves
from tests.io.samples import times_of_files

U = waves(12)
RUNS = [(1 + run) * U for run in range(3)]


def labelled(values=U, times=T):
    return xr.DataArray(values.T, {"time": times}, ("time", "x"), "u")


def test_names_are_read_as_words():
    for name in "Physical Time (s)", "t-coordinate", "simtime", "flowTime", "XTIME", "time_whole":
        assert names.is_time(name), name
    for name in "T", "cpu time", "timeout", "latitude", "T [K]":
        assert not names.is_time(name), name
    titles = "Centroid[X] (m)", "y-coordinate", "Points:2", "x-velocity"
    assert [names.direction_of(title) for title in titles] == [0, 1, 2, None]


def test_structure_decides_what_names_cannot(tmp_path):
    x = np.linspace(0, 1, 12)
    np.savez(path := tmp_path / "a.npz", u=U.T, q=T, x=x)
    assert_array_equal(read(path).times, T)
    np.savez(path, u=U.T, x=x)
    with pytest.raises(ValueError, match=r"as long as x.*time_axis="):
        read(path)
    np.savez(path, u=U.T, q=T)
    with pytest.warns(GrassgeoWarning, match="Nothing says what q is"):
        read(path)
    assert_array_equal(read(path, times="q").values, U)


def test_an_axis_of_length_one_does_not_beat_a_longer_one(tmp_path):
    coords = {"time": [np.datetime64("2024-01-01", "ns")], "lead_time": T}
    forecast = xr.DataArray(U.T[None], coords, ("time", "lead_time", "x"), "u")
    forecast.to_netcdf(tmp_path / "a.nc")
    assert_array_equal(read(tmp_path / "a.nc").times, T)
    assert grassgeo.fit(forecast, rank=2).reference.shape == (1, 12)


def test_times_of_day_pass_midnight(tmp_path):
    stamps = pd.date_range("2024-01-01 23:00", periods=len(T), freq="5min")
    table = pd.DataFrame(U.T).add_prefix("probe")
    table.insert(0, "time", stamps.strftime("%H:%M:%S"))
    table.to_csv(tmp_path / "a.csv", index=False)
    assert np.all(np.diff(read(tmp_path / "a.csv").times) == np.timedelta64(5, "m"))


@pytest.mark.parametrize("mark", [".", "p", ",", "_", "-"])
def test_any_decimal_mark_in_file_names(tmp_path, mark):
    times = [0.05, 0.1, 0.25, 1.5]
    assert_array_equal(
        times_of_files(tmp_path, [f"u_t{x}".replace(".", mark) + ".npy" for x in times]), times
    )


def write_groups(path):
    with h5py.File(path, "w") as file:
        for index, run in enumerate(RUNS):
            file.update({f"case_{9 + index}/u": run, f"case_{9 + index}/t": T})


def write_cells(path):
    cells = np.empty(3, object)
    cells[:] = RUNS
    scipy.io.savemat(path, {"u": cells, "t": T})


def write_column(path):
    tables = [
        pd.DataFrame(run.T).add_prefix("p").assign(time=T, run=i) for i, run in enumerate(RUNS)
    ]
    pd.concat(tables).to_csv(path, index=False)


def write_sweep(path):
    header = " ".join(f"u (m/s) @ t={t}, nu={run}" for run in range(3) for t in T)
    np.savetxt(path, np.c_[np.arange(12), np.hstack(RUNS)], header=f"x {header}", comments="% ")


def write_dimension(path):
    xr.concat([labelled(run) for run in RUNS], "member").to_netcdf(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.h5", write_groups),
        ("a.mat", write_cells),
        ("a.csv", write_column),
        ("a.txt", write_sweep),
        ("a.nc", write_dimension),
    ],
)
def test_runs_inside_a_file(tmp_path, name, write):
    write(tmp_path / name)
    found = read(tmp_path / name, runs=True)
    assert_allclose([run.values for run in found], RUNS)
    assert_allclose([run.times for run in found], [T] * 3)


def test_a_restart_takes_over_and_a_second_run_does_not(tmp_path):
    labelled(U[:, :25], T[:25]).to_netcdf(tmp_path / "a1.nc")
    labelled(2 * U[:, 20:], T[20:]).to_netcdf(tmp_path / "a2.nc")
    labelled(U[:, :0], T[:0]).to_netcdf(tmp_path / "a3.nc")
    found = read(tmp_path)
    assert_array_equal(found.values, np.hstack([U[:, :20], 2 * U[:, 20:]]))
    assert any("a3.nc, which holds no step" in note for note in found.notes)
    labelled(2 * U, T + 0.01 * np.arange(len(T))).to_netcdf(tmp_path / "a2.nc")
    with pytest.raises(ValueError, match="runs=True"):
        read(tmp_path)


def test_runs_in_unlike_calendars_are_named():
    days = [xr.date_range("2001-01-01", periods=len(T), calendar=x) for x in ("noleap", "360_day")]
    with pytest.raises(ValueError, match=r"Run 1.*360_day"):
        grassgeo.fit([labelled(times=own) for own in days], run_axis=0, rank=2)


def test_a_field_that_starts_later(tmp_path):
    for step in range(5):
        late = {"mean": 2 * U[:, step]} if step > 1 else {}
        np.savez(tmp_path / f"{step}.npz", u=U[:, step], t=T[step], **late)
    assert any("mean, which the first step lacks" in note for note in read(tmp_path).notes)
    found = read(tmp_path, "mean")
    assert_array_equal(found.values, 2 * U[:, 2:5])
    assert_array_equal(found.times, T[2:5])


@pytest.mark.parametrize("fill", [0.0, -1.0])
@pytest.mark.parametrize(
    ("version", "key"), [(2, "_FillValue"), (3, "_FillValue"), (3, "fill_value")]
)
def test_zarr_fill_values_are_those_of_xarray(tmp_path, version, fill, key):
    data = labelled(np.where(U > 4, fill, U))
    path = tmp_path / "a.zarr"
    data.to_zarr(path, zarr_format=version, consolidated=False, encoding={"u": {key: fill}})
    assert zarr.open(path).metadata.zarr_format == version
    assert_array_equal(read(path).values, xr.open_zarr(path, consolidated=False, chunks=None).u.T)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("fill", "meaning"), [(1.0, 1.0), (-9999.0, np.nan)])
def test_the_fill_value_of_a_plain_zarr_array(tmp_path, version, fill, meaning):
    path = tmp_path / "a.zarr"
    zarr.full(U.shape, fill, store=str(path), zarr_format=version)[1:] = U[1:]
    assert_array_equal(read(path).values, np.vstack([np.full(len(T), meaning), U[1:]]))


def test_grids_are_compared_against_their_spacing():
    def on_grid(shift):
        return labelled().assign_coords(x=5e6 + shift + np.arange(12.0))

    model = grassgeo.fit(on_grid(0), rank=2)
    assert_allclose(model.projection_error(on_grid(1e-4)), model.report.error)
    with pytest.raises(ValueError, match="'x' differs"):
        model.project(on_grid(1))


def test_vtkhdf_is_refused_by_name(tmp_path):
    with h5py.File(tmp_path / "a.hdf", "w") as file:
        file["VTKHDF/PointData/u"] = U
    with pytest.raises(ValueError, match=r"VTKHDF.*pvd"):
        read(tmp_path / "a.hdf")


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="lists open files as Linux does")
@pytest.mark.parametrize("name", ["a.h5", "a.nc", "a.npz"])
def test_no_file_stays_open(tmp_path, monkeypatch, name):
    monkeypatch.setattr("grassgeo._data.snapshots.lazy.SMALL", 0)
    write_groups(tmp_path / "a.h5")
    labelled().to_netcdf(tmp_path / "a.nc")
    np.savez_compressed(tmp_path / "a.npz", u=U)
    found = read(tmp_path / name, "case_9/u" if name == "a.h5" else None)
    assert_array_equal(found.values[:], U)
    links = (os.path.realpath(f"/proc/self/fd/{x}") for x in os.listdir("/proc/self/fd"))
    assert not [link for link in links if link.startswith(str(tmp_path))]


@pytest.mark.slow
def test_a_netcdf_file_that_xarray_holds_open(tmp_path):
    labelled().assign_coords(x=list("abcdefghijkl")).to_netcdf(path := tmp_path / "a.nc")
    script = f"""
import grassgeo, xarray
held = xarray.open_dataset({str(path)!r})
print([grassgeo.read({str(path)!r}).values.shape for _ in range(3)], held.u.size)
"""
    assert python("-c", script).stdout.strip() == f"{[U.shape] * 3} {U.size}"
