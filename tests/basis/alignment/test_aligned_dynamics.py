"""Predicting runs that are out of step."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import grassgeo
from bench import families
from grassgeo import GrassgeoWarning
from tests.helpers import T, long_cases, moving_bump, unlike_speeds

RUNS, PARAMETERS = unlike_speeds()
OWN = {"speed": 1.37, "height": 1.05}
NEW = moving_bump(**OWN)


def error_of(found, true, rom):
    return np.linalg.norm(found - true) / np.linalg.norm(true - rom.basis.reference[:, None])


def test_a_run_of_a_new_speed(rom):
    assert error_of(rom.predict(NEW[:, 0], T, parameters=OWN), NEW, rom) < 0.02
    assert error_of(rom.predict(None, T, parameters=OWN), NEW, rom) < 0.02
    later = np.linspace(3.03, 4.9, 7)  # between the times of the runs
    true = moving_bump(**OWN, t=later)
    assert error_of(rom.predict(true[:, 0], later, parameters=OWN), true, rom) < 0.03
    assert rom.report.error < 0.2 * rom.report.mean_run_error


def test_advance_keeps_its_first_state_and_agrees_under_jit(rom):
    z = rom.basis.compress(NEW, T)[:, 0]
    Z = rom.advance(z, T, parameters=OWN)
    assert_allclose(Z[:, 0], z)
    assert_allclose(Z[-1], 2 + 1.37 / 1.5 * (T - 2), atol=3e-3)
    traced = jax.jit(lambda z, t, own: rom.advance(z, t, parameters=own))(z, T, OWN)
    assert_allclose(traced, Z, atol=1e-3)


@pytest.mark.slow
def test_a_speed_is_recovered_by_its_gradient(rom):
    z = jnp.asarray(rom.basis.compress(NEW[:, 0], T[0]))

    @jax.jit
    @jax.value_and_grad
    def misfit(speed):
        Z = rom.advance(z, T, parameters={"height": 1.05, "speed": speed})
        return jnp.mean((rom.basis.decompress(Z, T) - NEW)[::6] ** 2)

    by_differences = (misfit(1.51)[0] - misfit(1.49)[0]) / 0.02
    assert_allclose(misfit(1.5)[1], by_differences, rtol=0.02)
    speed = 1.6
    for _ in range(30):
        speed -= 0.5 * float(misfit(speed)[1])
    assert speed == pytest.approx(1.37, abs=0.005)


def test_the_report_includes_the_error_of_the_clock(basis, rom):
    """Without parameters, nothing in a first state tells the speed."""
    with warnings.catch_warnings(action="ignore", category=GrassgeoWarning):
        blind = grassgeo.fit_dynamics(basis, RUNS, T)
    assert blind.report.error > 0.3 > 10 * blind.report.projection_error


def test_a_run_that_leaves_the_fitted_phases_warns_and_stays_bounded(rom):
    far = {"height": 1.0, "speed": 30.0}
    with pytest.warns(GrassgeoWarning) as caught:
        fields = rom.predict(NEW[:, 0], T, parameters=far)
    assert any(re.search(r"leaves the phases.* [1-9]\d* of its 40", str(x.message)) for x in caught)
    assert np.abs(fields).max() < 5
    assert rom.estimate_error(NEW[:, 0], T, parameters=far) > 0.5


def test_a_phase_that_had_to_be_clipped_warns_and_raises_the_estimate(rom):
    early = moving_bump(**OWN, t=T - 0.03)
    with pytest.warns(GrassgeoWarning, match="phase of the first state is doubtful"):
        error = error_of(rom.predict(early[:, 0], T, parameters=OWN), early, rom)
    usual, raised = (rom.estimate_error(run[:, 0], T, parameters=OWN) for run in (NEW, early))
    assert 2 * usual < error < raised


def test_one_long_run_is_told_what_is_needed(basis):
    for call in (
        lambda: grassgeo.fit_dynamics(basis, NEW, T),
        lambda: grassgeo.fit_dynamics(basis, [NEW], T),
        lambda: grassgeo.fit(NEW, T, rank=2, align=True),
        lambda: grassgeo.fit(NEW, T, rank=2, run_axis=0),
    ):
        with pytest.raises(ValueError, match="overlapping windows"):
            call()


@pytest.mark.slow
def test_without_align_the_report_points_to_it():
    basis = grassgeo.fit(RUNS, T, run_axis=0, rank=3, segments=12)
    with warnings.catch_warnings(action="ignore", category=GrassgeoWarning):
        report = grassgeo.fit_dynamics(basis, RUNS, T, parameters=PARAMETERS).report
    assert report.out_of_step and "align=True" in repr(report)


def predict_family(name):
    """For an aligned model: the error on the unseen runs, their median estimate, and its report."""
    runs = families.OUT_OF_STEP[name]()
    t = runs.times
    with warnings.catch_warnings(action="ignore", category=GrassgeoWarning):
        basis = grassgeo.fit(runs.train, t, run_axis=0, rank=6, segments="auto", align=True)
        rom = grassgeo.fit_dynamics(basis, runs.train, t, parameters=runs.train_parameters)
        starts = list(zip(runs.test[..., 0], runs.test_parameters))
        found = np.array([rom.predict(x, t, parameters=own) for x, own in starts])
        estimates = [rom.estimate_error(x, t, parameters=own) for x, own in starts]
    return error_of(found, runs.test, rom), np.median(estimates), rom.report


@pytest.mark.parametrize(
    ("name", "target"),
    long_cases(
        ("speeds", 0.005),
        ("shocks", 0.025),
        ("places", 0.01),
        ("rings", 0.006),
        ("slowing", 0.03),
        ("laps", 0.01),
    ),
)
def test_families_out_of_step(name, target):
    error, estimate, _ = predict_family(name)
    assert error < target and 0 < estimate < 2 * target


@pytest.mark.slow
def test_one_clock_cannot_align_two_speeds_and_the_report_says_so():
    """Runs whose speeds are nearly equal are still predicted, so single errors vary tenfold."""
    error, estimate, report = predict_family("two_speeds")
    assert error > 0.15 and report.error > 0.1 and estimate > 0.05
