"""Dynamics on the moving basis, and predictions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench import families
from grassgeo import GrassgeoWarning, ReducedModel, fit, fit_dynamics, load
from tests.helpers import T, family, long_cases

RUNS, PARAMETERS = family()


def damped_waves(amplitudes, t):
    """A closed form: two waves, of four real amplitudes, that share no timing between runs."""
    x, sizes = (
        np.linspace(0, 2 * np.pi, 24, endpoint=False)[:, None],
        np.reshape(amplitudes, (2, 2)) @ [1, 1j],
    )
    return sum(
        size * np.exp(1j * (k * x - 2 * k * t) - 0.1 * t) for k, size in enumerate(sizes, 1)
    ).real


AMPLITUDES = np.random.default_rng(0).uniform(-1, 1, (8, 4))
WAVES, NEW = np.array([damped_waves(each, T) for each in AMPLITUDES]), AMPLITUDES[:3].mean(axis=0)


@pytest.fixture(scope="module")
def rom():
    return fit_dynamics(fit(WAVES, T, run_axis=0, rank=4, reference="zero"), WAVES, T)


@pytest.fixture(scope="module")
def driven():
    """Every run starts from rest, so only the parameters tell them apart."""
    runs = RUNS * (T - 2)
    return fit_dynamics(fit(runs, T, run_axis=0, rank=4), runs, T, parameters=PARAMETERS)


def test_an_unseen_run_at_any_times_from_any_start(rom):
    truth = damped_waves(NEW, T)
    assert_allclose(rom.predict(truth[:, 0], T), truth, atol=1e-4)
    assert_allclose(rom.predict(truth[:, 11], T[11:]), truth[:, 11:], atol=1e-4)
    t = np.array([2.73, 4.1, 2.9, 4.987])
    assert_allclose(rom.predict(damped_waves(NEW, t)[:, 0], t), damped_waves(NEW, t), atol=0.02)


def test_runs_with_times_of_their_own(rom):
    times = [np.linspace(2 + 0.03 * i, 5 - 0.02 * (7 - i), 60 + i) for i in range(8)]
    runs = [damped_waves(each, t) for each, t in zip(AMPLITUDES, times)]
    found, truth = fit_dynamics(rom.basis, runs, times), damped_waves(NEW, T)
    assert_allclose(found.predict(truth[:, 0], T), truth, atol=1e-3)


@pytest.mark.figures
def test_advance_is_pure_jax(rom):
    z = rom.basis.compress(damped_waves(NEW, T), T)
    batch = np.linspace(0.5, 1, 100, dtype="f4")[:, None] * z[:, 0].astype("f4")
    found = jax.jit(jax.vmap(rom.advance, (0, None)))(batch, T)
    assert found.shape == (100, 4, 40) and found.dtype == np.float32
    assert_allclose(found[-1], z, atol=1e-3)
    slope = jax.grad(lambda first: jnp.sum(rom.advance(first, T)[:, -1] ** 2))(batch[-1])
    assert_allclose(slope, 2 * np.exp(-0.6) * z[:, 0], atol=1e-3)  # the decay is all that counts
    field = damped_waves(NEW, T)[:, 0]
    assert_allclose(jax.jit(rom.predict)(field, T), rom.predict(field, T), atol=1e-4)


def test_parameters_drive_a_prediction(driven):
    middle = PARAMETERS[:4].mean(axis=0)
    x = np.linspace(0, 6, 24)[:, None] - middle[1] - 0.8 * (T - 2)
    truth = middle[0] * np.exp(-(x**2)) * (T - 2)
    best = np.linalg.norm(driven.basis.project(truth, T) - truth)
    assert np.linalg.norm(driven.predict(truth[:, 0], T, parameters=middle) - truth) < 1.5 * best


@pytest.mark.slow
def test_advance_has_a_gradient_in_the_parameters(driven):
    z = driven.basis.compress(np.zeros(24), T[0])
    slope = jax.grad(lambda p: jnp.sum(driven.advance(z, T, parameters=p) ** 2))
    assert slope(jnp.asarray(PARAMETERS[:4].mean(axis=0)))[0] > 0


def test_what_was_not_seen_warns_and_stays_bounded(rom, driven):
    with pytest.warns(GrassgeoWarning, match="outside the range of the runs"):
        assert np.abs(rom.predict(1e6 * WAVES[0, :, 0], T)).max() < 1e8
    with pytest.warns(GrassgeoWarning, match="does not hold the first state"):
        rom.predict(WAVES[0, :, 0] + np.resize([1, -1], 24), T)
    with pytest.warns(GrassgeoWarning, match="Parameter 0 is 1e"):
        assert np.abs(driven.predict(np.zeros(24), T, parameters=[1e6, 1.1])).max() < 100


def test_the_report_is_honest(rom):
    assert rom.report.basis_saw_runs and "basis saw these runs" in repr(rom)
    assert rom.report.error < 1e-3 and rom.report.mean_run_error > 0.8
    others = [damped_waves(each, T) for each in AMPLITUDES[::-1, ::-1]]
    assert not fit_dynamics(rom.basis, others, T).report.basis_saw_runs
    assert fit_dynamics(rom.basis, [*others[:5], *WAVES[:3]], T).report.unseen_runs == 5
    noise = np.random.default_rng(1).normal(size=WAVES.shape) + 9 * np.random.default_rng(2).normal(
        size=(24, 40)
    )
    with pytest.warns(GrassgeoWarning, match="do not beat the mean run"):
        report = fit_dynamics(rom.basis, noise, T).report
    centred = [
        run - np.delete(noise, [i % 6, *[i % 6 + 6] * (i % 6 < 2)], 0).mean(axis=0)
        for i, run in enumerate(noise)
    ]
    inside = sum(np.sum(rom.basis.compress(run, T)[:, 1:] ** 2) for run in centred) / np.sum(
        noise**2
    )
    assert_allclose(report.mean_run_error**2, report.projection_error**2 + inside)


def test_saving_and_pickling(driven, tmp_path):
    driven.save(tmp_path / "rom.npz")
    expected = driven.predict(np.zeros(24), T, parameters=PARAMETERS[0])
    for again in load(tmp_path / "rom.npz"), pickle.loads(pickle.dumps(driven)):
        assert isinstance(again, ReducedModel) and repr(again) == repr(driven)
        assert_allclose(
            again.predict(np.zeros(24), T, parameters=PARAMETERS[0]), expected, 0, 1e-13
        )


def test_bad_input(rom, driven):
    first = WAVES[0, :, 0]
    for call, message in [
        (lambda: rom.predict(first, T + 0.1), "outside the window of the runs, 2.0 to 5.0"),
        (lambda: rom.predict(first, T[::-1]), "runs forward"),
        (lambda: rom.predict(first, 3.0), "vector of times"),
        (lambda: rom.predict(first * np.nan, T), "non-finite"),
        (lambda: rom.predict(first, T, parameters=[1]), "had no parameters"),
        (lambda: rom.advance(np.zeros(3), T), r"one state, \(4,\)"),
        (lambda: driven.predict(first, T), "needs parameters"),
        (lambda: driven.predict(first, T, parameters=[1]), r"a run's is \(2,\)"),
        (lambda: fit_dynamics(rom.basis, WAVES[:2], T), "at least 3"),
        (lambda: fit_dynamics(rom.basis, WAVES, T, parameters=PARAMETERS.T), "a row for each run"),
        (lambda: fit_dynamics(rom.basis, WAVES, T, parameters=[np.nan] * 8), "finite"),
        (lambda: fit_dynamics(rom.basis, WAVES[:, 1:], T), "Run 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("name", "target"),
    long_cases(("pulse", 0.003), ("inflow", 0.025), ("burgers", 0.005), ("ripple", 0.02)),
)
def test_the_families(name, target):
    runs, has_parameters = families.FAMILIES[name](), name == "inflow"
    basis = fit(runs.train, runs.times, run_axis=0, rank=6, segments="auto")
    rom = fit_dynamics(
        basis, runs.train, runs.times, parameters=runs.train_parameters if has_parameters else None
    )
    found = [
        rom.predict(run[:, 0], runs.times, parameters=own if has_parameters else None)
        for run, own in zip(runs.test, runs.test_parameters)
    ]
    assert np.linalg.norm(found - runs.test) < target * np.linalg.norm(
        runs.test - basis.reference[:, None]
    )
