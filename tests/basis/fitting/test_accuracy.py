"""Against the paper's figures and the published method. The full tables are in bench/."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench import cases
from grassgeo import examples, fit, solve
from tests.helpers import drift

KEY = jax.random.key(0)


def test_the_papers_parabola():
    curve, t = examples.parabola()
    model = fit(curve, t, rank=1, reference="zero")
    assert_allclose([model.report.pod_error, model.report.error], [0.2779, 0.01138], rtol=5e-4)
    assert_allclose(model.angles, [0.92548], atol=1e-4)
    for time, expected in (-0.75, [0.94189, -0.33593]), (0.75, [0.93885, 0.34433]):
        column = model.basis(time)[:, 0]
        assert_allclose(column * np.sign(column[0]), expected, atol=1e-4)


def test_transport_between_the_snapshots():
    train, test = cases.split("transport")
    model = fit(train.snapshots, train.times, rank=20, reference="zero")
    assert (
        model.projection_error(test.snapshots, test.times) < 0.230 < 0.57 < model.report.pod_error
    )
    assert max(drift(model.basis(t)) for t in test.times[::25]) < 1e-12


@pytest.mark.slow
def test_periodic_reaches_the_bound(x64):
    assert solve(KEY, *cases.feature_space("periodic")[:2], 8).error < 1.01 * 0.1606


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "limit"), [("cg", 0.11), ("adam", 0.149)])
def test_solitons(x64, data, solver, limit):
    assert solve(KEY, *cases.feature_space("kdv")[:2], 4, solver=solver).error < limit


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rank"), [("ks", 5), ("combustor", 5)])
def test_defaults_find_the_best_known_minimum(x64, data, name, rank):
    problem = cases.feature_space(name)[:2]
    errors = [solve(key, *problem, rank).error for key in jax.random.split(KEY, 5)]
    assert np.median(errors) <= 1.01 * cases.published()[name, rank]["best_known"]


@pytest.mark.slow
@pytest.mark.parametrize("rank", cases.RANKS["transport"])
def test_the_papers_protocol(x64, data, rank):
    solution = solve(KEY, *cases.feature_space("transport")[:2], rank, init="random", stall_tol=0)
    assert (
        solution.restarts.error.mean()
        <= 1.02 * cases.published()["transport", rank]["published_mean"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rank"), [("periodic", 8), ("ks", 5)])
def test_float32_is_as_accurate(x64, data, name, rank):
    Y, tau = cases.feature_space(name)[:2]
    single, double = (
        np.median(
            [solve(key, Y.astype(dtype), tau, rank).error for key in jax.random.split(KEY, 5)]
        )
        for dtype in ("f4", "f8")
    )
    assert single <= 1.02 * double


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "published_method"), [(5, 0.2785), (8, 0.2514)])
def test_fast_angles_do_not_overfit_monthly_data(data, rank, published_method):
    case = cases.ostia()
    reports = [fit(*case[:2], rank=rank, holdout=True, seed=seed).report for seed in range(5)]
    errors = [report.holdout_error for report in reports]
    assert np.median(errors) < published_method
    assert max(errors) <= min(1.05 * published_method, reports[0].holdout_pod_error + 1e-12)


def test_white_noise_keeps_pod_unless_the_guard_is_off():
    rng = np.random.default_rng(3)
    noise = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 80)) + rng.normal(size=(60, 80))
    guarded, free = (
        fit(noise, rank=3, holdout=True, noise_guard=on).report for on in (True, False)
    )
    assert guarded.is_pod and guarded.holdout_error == pytest.approx(guarded.holdout_pod_error)
    assert free.error < free.pod_error and free.holdout_error > free.holdout_pod_error


@pytest.mark.slow
def test_noise_that_is_correlated_in_time_is_not_overfitted():
    ratios = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        series = rng.normal(size=(20, 60))
        for step in range(1, 60):
            series[:, step] += 0.6 * series[:, step - 1]
        noise = rng.normal(size=(60, 20)) * 0.8 ** np.arange(20) @ series
        report = fit(noise, rank=7, holdout=True).report
        ratios.append(report.holdout_error / report.holdout_pod_error)
    # The guard is a statistical test. It lets about one such fit in a hundred through, and which
    # one depends on the processor's rounding. Without it, the ratios are 1.12 on average.
    assert np.sum(np.array(ratios) > 1.02) <= 1 and max(ratios) < 1.1


@pytest.mark.parametrize("per_step", [0.5, 1.2, 1.5])
def test_a_fast_wave_is_not_taken_for_noise(per_step):
    """It is as rough as noise, and POD(2) misses only the faint wave beside it."""
    x, t = 2 * np.pi * np.arange(60)[:, None] / 60, np.arange(80) / 2
    field = np.cos(x - per_step * t) + 0.03 * np.cos(2 * x + 0.3 * t)
    field += 0.003 * np.random.default_rng(0).normal(size=field.shape)
    report = fit(field, t, rank=2, reference="zero", holdout=True).report
    assert report.holdout_error < 0.2 * report.holdout_pod_error
