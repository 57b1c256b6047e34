"""A periodic run may start at any phase."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import grassgeo
from bench import cases
from grassgeo._basis.alignment.alignment import Alignment
from grassgeo._basis.alignment.periodic import continued, phase_range
from grassgeo._basis.alignment.runs import Clocks, find_clocks
from grassgeo._basis.alignment.template import Run, ShapeMap
from tests.helpers import long_cases

X, T = 2 * np.pi * np.arange(64)[:, None] / 64, np.linspace(0, 2, 81)
PHASES = np.linspace(0, 2 * np.pi, 48, endpoint=False)


def lap(height, phase, growth=0.0, chirp=0.0):
    angle = phase + 2 * np.pi * (T + chirp * T**2)
    return height * np.exp(growth * T + 4 * (np.cos(X - angle) - 1))


def fitted(**kind):
    """To runs that start in five sixths of the period."""
    heights = np.random.default_rng(0).uniform(0.8, 1.2, 8)
    runs = [lap(*pair, **kind) for pair in zip(heights, np.linspace(0, 5.2, 8))]
    return runs, grassgeo.fit(runs, T, run_axis=0, rank=3, segments=16, align=True)


def errors_by_phase(basis, predict, **kind):
    runs = [lap(1.05, phase, **kind) for phase in PHASES]
    norms = [np.linalg.norm(run - basis.reference[:, None]) for run in runs]
    return np.array([np.linalg.norm(predict(run) - run) for run in runs]) / norms


def test_a_run_is_continued_by_its_first_and_last_period():
    indices, phases = continued(np.arange(10.0), 4.0, np.array([-5.0, 15.0]))
    assert phases.tolist() == list(range(-5, 16))
    assert indices.tolist() == [3, 0, 1, 2, 3, *range(10), 6, 7, 8, 9, 6, 7]


@pytest.mark.parametrize("chirp", [0, 0.05])
def test_the_period_is_one_lap_also_if_the_frequency_changes(chirp):
    clocks = find_clocks([Run(T, lap(1, phase, chirp=chirp).T) for phase in (0, 2, 4, 5)])
    laps = [np.ptp(own) / clocks.period for own in clocks.phases]
    assert_allclose(laps, 2 + 4 * chirp, atol=2e-3)


def test_a_shape_that_returns_with_another_future_is_doubtful():
    """A bump swings out and back, and the runs start on either way."""
    starts = np.linspace(0, 0.5, 5)
    runs = [Run(T / 2, np.exp(4 * np.cos(X - 3 * np.sin(2 * T + 4 * x))).T) for x in starts]
    found = Clocks([T / 2 + x for x in starts], 1, ShapeMap.of(runs))
    alignment = Alignment.of(runs, found, phase_range(found.phases, None), np.zeros((0, 64)))
    doubts = []
    for run in runs[0], runs[4]:
        first = Run(run.times[:1], run.vectors[:1])
        doubts.append(alignment.doubt(first, *alignment.phase_of_snapshot(first)))
    assert doubts[0] < 0.01 * alignment.typical_norm < 0.02 * doubts[1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [{}, {"growth": 0.4}, {"growth": 0.4, "chirp": 0.05}], ids=str)
def test_any_first_phase_predicts_about_equally_well(kind):
    runs, basis = fitted(**kind)
    rom = grassgeo.fit_dynamics(basis, runs, T)
    with warnings.catch_warnings(action="ignore" if kind else "error"):
        errors = errors_by_phase(basis, lambda run: rom.predict(run[:, 0], T), **kind)
    assert errors.max() < 2 * np.median(errors) < (0.1 if kind else 0.07)
    assert errors_by_phase(basis, lambda run: basis.project(run, T), **kind).max() < 0.06
    missed = np.hstack([basis.project(run, T) - run for run in runs])
    error = np.linalg.norm(missed) / np.linalg.norm(np.hstack(runs).T - basis.reference)
    assert basis.report.error == pytest.approx(error, rel=0.05)


@pytest.mark.slow
def test_the_layer_and_galerkin_start_anywhere_too():
    _, basis = fitted()
    firsts = np.stack([lap(1.05, phase)[:, 0] for phase in PHASES])
    expected = [basis.compress(first, 0.0)[-1] for first in firsts]
    laps = np.asarray(basis.layer.phase(firsts)) - expected  # at the seam, either period will do
    assert np.sum(abs(laps) > 1e-3) <= 2 and np.all(abs(laps - laps.round()) < 5e-3)

    def rhs(t, q, args):
        return -2 * jnp.pi * jnp.fft.irfft(1j * jnp.arange(33) * jnp.fft.rfft(q))

    rom = grassgeo.galerkin(basis, rhs, degree=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        errors = errors_by_phase(basis, lambda run: rom.predict(run[:, 0], T))
    assert not [each for each in caught if "fitted phases" in str(each.message)]
    assert errors.max() < 1.5 * np.median(errors) < 0.3


@pytest.mark.figures
def test_windows_of_one_wake_forecast_its_rest(data):
    """The recipe in docs/prediction.md."""
    Q, t = cases.cylinder()[:2]
    windows = [Q[:, first : first + 80] for first in range(0, 41, 8)]
    elapsed = t[:80] - t[0]
    basis = grassgeo.fit(windows, elapsed, run_axis=0, rank=4, segments=8, align=True)
    forecast = grassgeo.fit_dynamics(basis, windows, elapsed).predict(Q[:, 119], elapsed)
    true = Q[:, 119:199]
    assert np.linalg.norm(forecast - true) < 0.005 * np.linalg.norm(true.T - basis.reference)


@pytest.mark.parametrize(("travelling", "noise"), long_cases((0.03, 0), (0.08, 0.003)))
def test_a_nearly_standing_wave_is_forecast_from_any_phase(travelling, noise):
    angle, elapsed = 2 * np.pi * np.arange(230) / 23.7, np.arange(81.0)
    Q = np.sin(X) * np.cos(angle) + travelling * np.sin(2 * X) * np.sin(angle)
    Q += noise * np.random.default_rng(0).normal(size=Q.shape)
    windows = [Q[:, first : first + 81] for first in range(0, 41, 8)]
    basis = grassgeo.fit_runs(windows, elapsed, rank=3, segments=16)
    rom = grassgeo.fit_dynamics(basis, windows, elapsed)
    for first in range(121, 145):
        true = Q[:, first : first + 81]
        with warnings.catch_warnings(action="ignore" if noise else "error"):
            predicted = rom.predict(true[:, 0], elapsed)
        assert np.linalg.norm(predicted - true) < 0.02 * np.linalg.norm(true)
