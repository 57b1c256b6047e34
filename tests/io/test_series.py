"""Many files as one run."""

import os

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import grassgeo
from grassgeo._data.snapshots import lazy
from tests.io.samples import (
    GRID,
    K,
    T,
    U,
    V,
    check,
    climate,
    dedalus,
    times_of_files,
    wrf,
)


@pytest.mark.parametrize("small", [0, lazy.SMALL])
def test_uneven_files_join_by_their_own_times_in_any_units(tmp_path, monkeypatch, small):
    monkeypatch.setattr(lazy, "SMALL", small)
    for name, steps, units, size in (
        ("c", slice(1), "s", 1),
        ("a", slice(1, 9), "ms", 1e3),
        ("b", slice(9, K), "s", 1),
    ):
        part = climate(times=T * size)[steps]
        part["time"].attrs["units"] = units
        part.to_netcdf(tmp_path / f"{name}.nc")
    found = grassgeo.read(tmp_path)
    check(found, U, 1e3 * T)
    assert isinstance(found.values, np.ndarray) == bool(small)
    assert_array_equal(found.values[1:4, 2, 7:12], GRID[7:12, 1:4, 2].T)


def test_a_restart_with_other_steps_replaces_the_old_ones(tmp_path):
    dedalus(tmp_path / "s1.h5", np.r_[GRID[:10], GRID[:3]], np.r_[T[:10], T[10:13] + 0.01])
    dedalus(tmp_path / "s2.h5", GRID[10:], T[10:])
    check(found := grassgeo.read(tmp_path))
    assert "restart" in " ".join(found.notes)


def test_files_that_alternate_lose_nothing(tmp_path):
    for start in range(2):
        np.savez(tmp_path / f"{start}.npz", u=U[start::2], t=T[start::2])
    check(grassgeo.read(tmp_path))


def test_runs_are_not_a_series(tmp_path):
    for number, field in enumerate([U, V]):
        np.savez(tmp_path / f"run{number}.npz", u=field, t=T)
    with pytest.raises(ValueError, match="runs=True"):
        grassgeo.read(tmp_path)
    with pytest.raises(ValueError, match="48 snapshots in 2 files but 2 times"):
        grassgeo.read(tmp_path, times=[0, 1])
    for run, field in zip(grassgeo.read(tmp_path, runs=True), [U, V], strict=True):
        check(run, field)


def test_another_grid_is_refused(tmp_path):
    climate()[:12].to_netcdf(tmp_path / "1.nc")
    climate()[12:, ::-1].to_netcdf(tmp_path / "2.nc")
    with pytest.raises(ValueError, match=r"2\.nc is not on the same grid.*'lat'"):
        grassgeo.read(tmp_path)


def test_wrf_files_of_one_step(tmp_path):
    dates = [wrf(tmp_path / f"wrfout_{k}", slice(k, k + 1), xtime=False)[0] for k in range(K)]
    check(grassgeo.read(tmp_path), U, np.array(dates))


def test_blocks_without_times(tmp_path):
    for number in range(12):
        np.save(tmp_path / f"block{number}.npy", U[2 * number : 2 * number + 2])
    check(grassgeo.read(tmp_path, time_axis=0), U, None)
    check(grassgeo.read(tmp_path / "*.npy", time_axis=0, times=T))


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["a_200112.nc", "a_200201.nc"], np.array(["2001-12", "2002-01"], "M8[s]")),
        (
            ["2001-01-31_23:00:00", "2001-02-01_00:00:00"],
            np.array(["2001-01-31T23", "2001-02-01"], "M8[s]"),
        ),
        (
            ["20010131_000050.h5", "20010131_000100.h5", "20010131_000110.h5"],
            np.datetime64("2001-01-31T00:00:50") + np.arange(0, 30, 10),
        ),
        (["20010131_0000.h5", "20010131_0050.h5", "20010131_0100.h5"], [0, 50, 100]),
        (["u_200000.vtu", "u_200100.vtu"], [200000, 200100]),
        (["t=-1e-05.csv", "t=2.5.csv"], [-1e-5, 2.5]),
        (["u.0009", "u.0010"], [9, 10]),
    ],
)
def test_numbers_in_names(tmp_path, names, times):
    assert_array_equal(times_of_files(tmp_path, names), times)


@pytest.mark.skipif(
    not os.path.isdir("/proc/self/fd"), reason="counts open files as Linux lists them"
)
def test_many_files_are_opened_a_bounded_number_of_times_and_closed(tmp_path, monkeypatch):
    for step in range(300):
        with h5py.File(tmp_path / f"{step}.h5", "w") as file:
            file["u"], file.attrs["time"] = U[0] * step, step / 2
    counts, opener = [], h5py.File

    def counting(*arguments):
        counts.append(len(os.listdir("/proc/self/fd")))
        return opener(*arguments)

    monkeypatch.setattr(h5py, "File", counting)
    monkeypatch.setattr(lazy, "SMALL", 0)
    check(grassgeo.read(tmp_path), np.outer(range(300), U[0]), np.arange(300) / 2)
    assert len(counts) < 6 * 300 and np.ptp(counts) < 10
