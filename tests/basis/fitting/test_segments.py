"""Piecewise fits, and the choice of their segments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench import cases, families
from grassgeo import fit, sweep
from grassgeo._basis.fitting.knots import even_knots
from grassgeo._basis.fitting.selection.segments import _least_count
from tests.helpers import T, long_cases, waves

X, TIMES = np.linspace(0, 1, 64)[:, None], np.linspace(0, 1, 120)
LATE_MOVER = np.exp(-(((X - 0.15 - 0.7 * TIMES**4) / 0.06) ** 2))


@pytest.mark.figures
def test_the_fewest_segments_lie_where_the_subspace_turns():
    model = fit(LATE_MOVER, TIMES, rank=2, target_error=0.02, segments="auto")
    count, knots = model.report.segments, np.array(model.geodesic.knots)
    assert model.projection_error(LATE_MOVER, TIMES) <= 0.02
    assert np.mean(knots > 0.6) > 0.55
    assert fit(LATE_MOVER, TIMES, rank=2, segments=count - 1).report.error > 0.02
    with pytest.raises(ValueError, match="cannot be met at rank 2"):
        fit(LATE_MOVER, TIMES, rank=2, target_error=1e-9, segments="auto")


def test_auto_stays_at_one_segment_on_noise_and_on_steady_waves():
    noise = np.random.default_rng(0).normal(size=(60, 40))
    assert [
        fit(Q, T, rank=2, segments="auto").report.segments for Q in (noise, waves(noise=0.5))
    ] == [1, 1]


@pytest.mark.slow
def test_auto_adds_segments_that_hold_between_the_snapshots():
    report = fit(LATE_MOVER, TIMES, rank=2, segments="auto", holdout=True).report
    assert report.segments > 3 and report.holdout_error < report.holdout_pod_2r_error / 3


def test_a_sweep_compares_numbers_of_segments():
    rows = sweep(waves(), T, ranks=[2], pieces=[1, 3])
    assert [row.segments for row in rows] == [1, 3] and "segments" in repr(rows)
    assert_allclose(rows[1].error, fit(waves(), T, rank=2, segments=3).report.error, rtol=1e-3)
    with pytest.raises(ValueError, match="in place of segments"):
        sweep(waves(), T, ranks=[2], pieces=[1, 3], segments=2)
    with pytest.raises(ValueError, match="Give rank too"):
        fit(waves(), T, target_error=0.1, segments="auto")


@pytest.mark.parametrize(
    ("name", "targets"),
    long_cases(
        ("burgers", (0.022, 0.003)), ("pulse", (0.026, 0.0032)), ("ripple", (0.041, 0.017)), slow=0
    ),
)
def test_many_segments_on_the_families(name, targets):
    runs = families.FAMILIES[name]()
    for pieces, target in zip((12, 50), targets):
        model = fit(runs.train, runs.times, run_axis=0, rank=6, segments=pieces)
        assert model.report.error <= target
    assert model._modes.shape[1] <= 112  # and not 51 x 6


@pytest.mark.parametrize(
    ("name", "rank", "best", "margins"),
    long_cases(
        ("cylinder", 4, 0.01203, (1.05, 1.25)),
        ("cylinder", 5, 0.00456, (1.05, 1.25)),
        ("cylinder", 6, 0.00266, (1.05, 1.25)),
        ("kdv", 6, 0.0243, (1.1, 1.1)),
    ),
)
def test_the_seed_does_not_decide(data, name, rank, best, margins):
    case = cases.CASES[name]()
    errors = sorted(fit(*case[:2], rank=rank, seed=seed).report.error for seed in range(20))
    assert errors[-2] <= margins[0] * best and errors[-1] <= margins[1] * best


def test_the_bisection_does_not_cross_the_limit_of_wide_turns():
    assert _least_count(lambda count: count in (15, 16) or count >= 20, 2, 49) == 15
    assert _least_count(lambda count: count >= 20, 2, 49) == 20
    assert _least_count(lambda count: False, 2, 49) is None


@pytest.mark.figures
def test_a_target_on_the_travelling_pulse_takes_the_fewest_segments():
    snapshots, times = cases.split("transport")[0][:2]
    model = fit(snapshots, times, rank=4, target_error=0.09, segments="auto", reference="zero")
    assert model.report.segments <= 16 and model.report.error <= 0.09


def test_knots_over_phases_are_even_wherever_there_are_enough_snapshots():
    rng = np.random.default_rng(0)
    tau = np.r_[0, rng.uniform(0, 0.8, 2000), np.linspace(0.8, 1, 25)]
    knots = even_knots(60, tau, 4, are_phases=True)
    lengths = np.diff(knots)
    assert len(lengths) == 60 and np.histogram(tau, knots)[0].min() > 4
    assert np.ptp(lengths[:50]) < 1e-6 and lengths.max() < 0.1
