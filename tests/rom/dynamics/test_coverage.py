"""The estimate and the warnings cover what the runs did not."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import grassgeo
from grassgeo import GrassgeoWarning
from grassgeo._rom.dynamics.parts.known_runs import distances_from_runs
from tests.helpers import T, moving_bump

HEIGHTS = np.linspace(0.7, 1.3, 7)


def bump(height, speed=1.0):
    return moving_bump(height, 0.3 * speed)


def fitted(runs, parameters):
    basis = grassgeo.fit(runs, T, run_axis=0, rank=2)
    return grassgeo.fit_dynamics(basis, runs, T, parameters=parameters)


def true_and_estimate(rom, run, parameters, t=T):
    missed = rom.predict(None, t, parameters=parameters) - run
    error = np.linalg.norm(missed) / np.linalg.norm(run.T - rom.basis.reference)
    return error, rom.estimate_error(None, t, parameters=parameters)


def test_the_distance_is_that_to_the_hull_of_the_runs_that_reached_each_time():
    corners = np.array([[0.0, 0], [2, 0], [0, 2]])
    reached = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 0]], bool)
    distances = distances_from_runs(corners, reached, np.array([2.0, 2]))
    # The spacing is 2, and the nearest corner lies sqrt(2) from the others.
    assert_allclose(2 * distances + 2**0.5, [2**0.5, 2, 8**0.5])
    assert_allclose(distances_from_runs(corners, reached[:1], np.array([0.5, 1])), 0, atol=1e-12)


def test_in_many_dimensions_a_typical_run_is_not_far_from_the_others():
    known, new = np.random.default_rng(0).normal(size=(2, 20, 12))
    typical, far = (
        [distances_from_runs(known, np.ones((1, 20), bool), x * u) for u in new] for x in (1, 4)
    )
    assert np.max(typical) < 1 < np.min(far)


def test_parameters_that_varied_together_in_another_combination():
    rom = fitted([bump(x, x) for x in HEIGHTS], np.c_[HEIGHTS, HEIGHTS])
    with warnings.catch_warnings(action="error"):
        _, usual = true_and_estimate(rom, bump(1.05, 1.05), [1.05, 1.05])
    with pytest.warns(GrassgeoWarning, match="combination"):
        error, estimate = true_and_estimate(rom, bump(0.7, 1.3), [0.7, 1.3])
    assert max(error, 2 * usual) < 2 * estimate


def test_times_that_only_one_run_reached(tmp_path):
    runs, ends = [bump(x) for x in HEIGHTS], [40] + [15] * 6
    basis = grassgeo.fit(runs, T, run_axis=0, rank=2)
    cut = [run[:, :end] for run, end in zip(runs, ends)], [T[:end] for end in ends]
    grassgeo.fit_dynamics(basis, *cut, parameters=HEIGHTS).save(tmp_path / "rom.npz")
    rom = grassgeo.load(tmp_path / "rom.npz")
    with warnings.catch_warnings(action="error"):
        rom.predict(None, T[:15], parameters=[1.3]), rom.predict(None, T, parameters=[0.7])
    with pytest.warns(GrassgeoWarning, match="reached these times"):
        error, estimate = true_and_estimate(rom, bump(1.3), [1.3])
    assert error < 2 * estimate


@pytest.mark.parametrize("odd", [0.1 + 0.2, np.float32(0.3)])
def test_a_parameter_that_is_constant_but_for_rounding(odd):
    runs = [bump(x) for x in HEIGHTS]
    expected = fitted(runs, HEIGHTS).predict(None, T, parameters=[1.05])
    rom = fitted(runs, np.c_[HEIGHTS, [0.3] * 6 + [odd]])
    with warnings.catch_warnings(action="error"):
        assert_allclose(rom.predict(None, T, parameters=[1.05, odd]), expected, atol=1e-3)


def test_a_masked_parameter_is_refused():
    runs, masked = [bump(x) for x in HEIGHTS], np.ma.masked_greater(HEIGHTS, 1.25)
    for parameters in masked, {"height": masked}:
        with pytest.raises(ValueError, match="masked"):
            fitted(runs, parameters)
    with pytest.raises(ValueError, match="masked"):
        fitted(runs, HEIGHTS).predict(None, T, parameters=masked[-1:])


def test_a_true_run_beyond_the_range_is_not_said_to_contradict_its_parameters():
    rom = fitted([bump(np.exp(4 * x)) for x in HEIGHTS], HEIGHTS)
    with pytest.warns(GrassgeoWarning) as caught:
        rom.predict(bump(np.exp(4 * 1.8))[:, 0], T, parameters=[1.8])
    assert not any("belong together" in str(each.message) for each in caught)
    with pytest.warns(GrassgeoWarning, match="belong together"):
        rom.predict(bump(np.exp(4 * 1.2))[:, 0], T, parameters=[0.8])


@pytest.mark.slow
def test_dynamics_that_barely_beat_the_mean_run_warn():
    """The first state tells a little of the height, and noise decides the rest."""
    noise = np.random.default_rng(0).normal(size=(40, 2, 40))
    runs = [bump(x + 0.22 * z[0]) for x, z in zip(np.linspace(0.7, 1.3, 40), noise * (T > 2))]
    with pytest.warns(GrassgeoWarning, match="mean run"):
        report = fitted(runs, None).report
    assert 0.9 < report.error / report.mean_run_error < 0.98
