"""Several runs on one basis."""

import h5py
import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from grassgeo import GrassgeoWarning, fit, fit_dynamics, fit_runs, solve, sweep
from grassgeo._basis.gaps.prior import CoordinateStatistics
from grassgeo._data.snapshots.checked import check_snapshots
from tests.helpers import T, error_by_hand, family, features, moving_bump, pod_error, unlike_speeds

RUNS, _ = family()


@pytest.fixture(scope="module")
def model():
    return fit(RUNS, T, run_axis=0, rank=2)


def test_the_report_is_over_all_runs(model):
    joined = np.hstack(RUNS) - RUNS.mean(axis=(0, 2))[:, None]
    assert_allclose(model.reference, RUNS.mean(axis=(0, 2)))
    assert_allclose(model.report.error, error_by_hand(model.basis, joined, np.tile(T, 8)))
    assert_allclose(model.report.pod_error, pod_error(joined, 2))
    assert model.project(RUNS[0], T).shape == (24, 40)


def test_every_container_gives_the_same_fit(model, tmp_path):
    labelled = xr.DataArray(RUNS, {"member": list("abcdefgh"), "time": T}, ("member", "x", "time"))
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        stored = file.create_dataset("u", data=RUNS.transpose(2, 0, 1), chunks=(8, 1, 24))
        fits = [
            fit(list(RUNS), [T] * 8, run_axis=0, rank=2),
            fit([run.T for run in RUNS], np.tile(T, (8, 1)), run_axis=0, time_axis=0, rank=2),
            fit(stored, T, run_axis=1, time_axis=0, rank=2),
            fit(jax.numpy.asarray(RUNS), T, run_axis=0, rank=2),
            fit(labelled, run_axis="member", rank=2),
        ]
    assert_allclose([each.report.error for each in fits], model.report.error, rtol=1e-3)
    assert fits[2].project(RUNS[0].T, T).shape == (40, 24)
    assert fits[4].project(labelled.sel(member="c")).dims == ("x", "time")
    assert_allclose(sweep(RUNS, T, run_axis=0, ranks=[2])[0].error, model.report.error, rtol=1e-3)


def test_runs_of_unlike_times_with_weights_scales_and_a_mask():
    times = [T, T[3:] - 0.01, T[::-1], T[:-2]] * 2
    runs = [
        family(seed=i, t=t)[0][0].reshape(2, 12, -1) * [[[1]], [[1e3]]] for i, t in enumerate(times)
    ]
    for run in runs:
        run[0, 5] = np.nan
    weights = np.linspace(1, 2, 12)
    model = fit(runs, times, run_axis=0, rank=2, weights=weights, scale_axis=0)
    centred = np.concatenate(runs, axis=-1) - model.reference[..., None]
    missed = np.concatenate([run - model.project(run, t) for run, t in zip(runs, times)], axis=-1)
    shares = [
        np.nansum(weights[:, None] * missed[i] ** 2) / np.nansum(weights[:, None] * centred[i] ** 2)
        for i in (0, 1)
    ]
    sizes = [weights.sum() - weights[5], weights.sum()]
    assert_allclose(model.report.error**2, np.average(shares, weights=sizes), rtol=1e-6)


def test_whole_runs_are_held_out():
    report = fit(RUNS, T, run_axis=0, rank=2, holdout="runs").report
    rest = fit(np.delete(RUNS, [3, 7], axis=0), T, run_axis=0, rank=2)
    expected = rest.projection_error(np.hstack(RUNS[[3, 7]]), np.tile(T, 2))
    assert_allclose([report.error, report.holdout_error], [rest.report.error, expected], rtol=1e-2)


@pytest.mark.slow
def test_solve_looks_along_each_run_of_repeated_times():
    """Across these runs, neighbours cancel: a search that averaged them would see nothing."""
    Y, tau = features(count=15)
    both = np.stack([Y, -Y], axis=-1).reshape(8, 30)
    solution = solve(jax.random.key(0), both, np.repeat(tau, 2), 2)
    assert solution.error < 0.08 and np.abs(solution.geodesic.angles).max() < 10


def test_bad_runs():
    for arguments, message in [
        ({"snapshots": np.hstack(RUNS), "times": np.tile(T, 8), "run_axis": None}, "run_axis"),
        ({"snapshots": [RUNS[0], RUNS[1, 1:]]}, "Run 1: Its shape"),
        ({"snapshots": RUNS[0]}, "an axis of runs"),
        ({"times": [T] * 3}, "3 vectors of times, but 8 runs"),
        ({"times": [T] * 7 + [T[1:]]}, "Run 7: There are 39 times"),
        ({"time_axis": 0}, "same axis"),
        ({"holdout": "run"}, "holdout must be"),
        ({"snapshots": RUNS[0], "run_axis": None, "holdout": "runs"}, "several runs"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(**{"snapshots": RUNS, "times": T, "run_axis": 0, "rank": 2} | arguments)
    with pytest.warns(GrassgeoWarning, match="No two runs overlap"):
        fit(RUNS, [T + 4 * day for day in range(8)], run_axis=0, rank=2)


def test_runs_that_follow_each_other_in_time_stay_apart():
    with pytest.warns(GrassgeoWarning, match="No two runs overlap"):
        checked = check_snapshots([np.ones((4, 3))] * 2, [[0, 1, 2], [3, 4, 5]], None, False, 0)
    timeline = checked.timeline(checked.train_order)
    assert timeline.links.tolist() == [True, True, False, True, True]
    statistics = CoordinateStatistics.of(np.array([[1.0, 1, 1, 9, 9, 9]]), timeline, 0)
    assert statistics.roughness == statistics.variation == 0


@pytest.mark.slow
def test_fit_runs_predicts_runs_that_are_out_of_step():
    runs, table = unlike_speeds()
    rom = fit_dynamics(fit_runs(list(runs), T, rank=3), runs, T, parameters=table)
    new = moving_bump(1.05, 1.37)
    predicted = rom.predict(new[:, 0], T, parameters=[1.05, 1.37])
    assert np.linalg.norm(predicted - new) < 0.02 * np.linalg.norm(new)


def test_runs_in_step_lose_nothing_by_fit_runs(model):
    aligned = fit_runs(RUNS, T, rank=2, segments=1)
    assert aligned.report.clock_degree == 0
    run = RUNS[0]
    holed = np.where(np.random.default_rng(0).random(run.shape) < 0.2, np.nan, run)
    points = np.arange(0, 24, 2)
    for values, how in (run, {}), (holed, {"gaps": "fill"}), (run[points], {"points": points}):
        Z = aligned.compress(values, T, **how)
        assert_allclose(Z, np.vstack([model.compress(values, T, **how), T]), atol=1e-9)


def test_every_error_about_a_list_of_runs_names_fit_runs():
    runs = list(RUNS)
    as_variables = fit(runs, T, rank=2)
    for call in [
        lambda: fit([runs[0], runs[1][:, :30]], rank=2),
        lambda: fit(runs, [T] * 8, rank=2),
        lambda: fit(np.hstack(runs), np.tile(T, 8), rank=2),
        lambda: fit(runs, T, rank=2, align=True),
        lambda: fit(runs, T, rank=2, holdout="runs"),
        lambda: fit_dynamics(as_variables, runs, T),
        lambda: fit_dynamics(as_variables, RUNS, T),
        lambda: as_variables.compress(runs[0], T),
        lambda: as_variables.compress(runs[0][:, 0], T[0]),
        lambda: as_variables.layer.compress(runs[0].T, T),
    ]:
        with pytest.raises(ValueError, match="fit_runs"):
            call()
    with pytest.warns(GrassgeoWarning, match="fit_runs"):
        fit(runs, rank=2)
