"""No run, variable or digit is lost because two names, or two files, were taken for one."""

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from grassgeo import read
from tests.helpers import T, python, waves

U = waves(12)


def factors(runs):
    return [round(run.values[0, 0] / U[0, 0]) for run in runs]


@pytest.mark.parametrize("path", ["{}/u", "study/{}/fields/u", "{}_u", "u_{}"])
@pytest.mark.parametrize(
    "labels",
    [
        [f"case_1_{i}" for i in range(1, 11)],
        [f"1.{i}" for i in range(1, 12)],
        ["run1a", "run1b", "run2a", "run10a"],
        ["run01", "run1", "run2"],
        ["0.05", "0.25", "0.5"],
    ],
    ids=lambda labels: labels[-1],
)
def test_every_numbered_run_is_read_in_natural_order(tmp_path, path, labels):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({path.format(label): i * U for i, label in enumerate(labels, 1)} | {"t": T})
    assert factors(read(tmp_path / "a.h5", runs=True)) == list(range(1, len(labels) + 1))


@pytest.mark.parametrize(
    "groups",
    [
        ["baseline", "fast", "slow"],
        ["baseline", "case_2", "case_10"],
        ["a/run1", "a/run2", "b/run1", "b/run2"],
    ],
)
def test_sibling_groups_are_runs_whatever_their_names(tmp_path, groups):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["mesh/x"] = np.arange(12.0)
        for factor, group in enumerate(groups, 1):
            file.update({f"{group}/u": factor * U, f"{group}/t": T})
    runs = read(tmp_path / "a.h5", runs=True)
    assert factors(runs) == list(range(1, len(groups) + 1))
    assert any("mesh/x" in note for note in runs[0].notes)


def test_variables_beside_a_number_stay_apart(tmp_path):
    scales = {"u": 1, "v": 11}
    runs = {f"run{i}_{x}": (i + k) * U for i in range(3) for x, k in scales.items()}
    np.savez(tmp_path / "runs.npz", t=T, **runs)
    steps = {f"step{i}_{x}": k * U[:, i] for i in range(len(T)) for x, k in scales.items()}
    np.savez(tmp_path / "steps.npz", t=T, **steps)
    for name, k in scales.items():
        assert factors(read(tmp_path / "runs.npz", name, runs=True)) == [k, k + 1, k + 2]
        assert_array_equal(read(tmp_path / "steps.npz", name).values, k * U)


def test_columns_whose_titles_collide_stay_apart(tmp_path):
    header = " ".join(f"d(u,{axis}) @ t={t}" for axis in "xy" for t in T)
    np.savetxt(
        tmp_path / "a.txt", np.c_[np.arange(12), U, 2 * U], header=f"x {header}", comments="% "
    )
    assert_array_equal(read(tmp_path / "a.txt").values, [U, 2 * U])
    np.savetxt(tmp_path / "b.csv", np.c_[T, U[:2].T], header="t,p,p", delimiter=",", comments="")
    assert_array_equal(read(tmp_path / "b.csv", ["p", "p_2"]).values, U[:2])


@pytest.mark.parametrize("is_large", [False, True])
def test_a_series_takes_the_widest_type_of_all_its_files(tmp_path, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr("grassgeo._data.snapshots.lazy.SMALL", 0)
    values = 1e5 + 1e-3 * U.T
    for index, dtype in enumerate(["f4", "f8", "f4"]):
        own = slice(8 * index, 8 * index + 8)
        part = xr.DataArray(values[own].astype(dtype), {"time": T[own]}, ("time", "x"), "u")
        part.to_netcdf(tmp_path / f"u_{index}.nc")
    assert_array_equal(read(tmp_path).values[:, 8:16], values[8:16].T)


def test_the_hook_for_flax_leaves_a_shared_loader_alone(tmp_path):
    import zipfile

    with zipfile.ZipFile(archive := tmp_path / "packages.zip", "w") as file:
        file.writestr("flax/__init__.py", "")
        register = "def register_serialization_state(kind, *_, **__): print(kind.__name__)"
        file.writestr("flax/serialization.py", register)
        file.writestr("flax/other.py", "")
    script = f"import sys, grassgeo; sys.path.insert(0, {str(archive)!r}); "
    assert "Geodesic" in python("-c", script + "import flax.serialization, flax.other").stdout
