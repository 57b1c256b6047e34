"""A long series is searched on a subset of its times, and finished on all."""

import numpy as np
import pytest

from grassgeo import fit
from grassgeo._basis.fitting import one_rank
from tests.helpers import pod_error

COUNT = 40_000
STEP = np.arange(COUNT)


def rotations(*radians_a_step, noise=0.05):
    """Two rotations with slowly varying sizes, in noise: (12, COUNT)."""
    rng = np.random.default_rng(0)
    sizes = [size * (1.2 + np.sin(3 * size * STEP / COUNT)) for size in (2, 1)]
    planes = [a * f(w * STEP) for a, w in zip(sizes, radians_a_step) for f in (np.cos, np.sin)]
    mixing = np.linalg.qr(rng.normal(size=(12, 4)))[0]
    return mixing @ planes + noise * rng.normal(size=(12, COUNT))


@pytest.mark.slow
@pytest.mark.parametrize(
    "speeds", [(0.001, 0.0003), (np.pi / 2, 2 * np.pi / 5), (0.0005, 2.0), (2 * np.pi / 39, 0.7)]
)
def test_no_rotation_is_aliased(speeds):
    Q = rotations(*speeds)
    model = fit(Q, rank=2, reference="zero")
    assert model.angles / (COUNT - 1) == pytest.approx(speeds, abs=1e-6)
    noise_left = 0.05 * np.sqrt(10 * COUNT) / np.linalg.norm(Q)
    assert model.report.error == pytest.approx(noise_left, rel=0.005)
    assert model.report.error == pytest.approx(model.projection_error(Q, STEP), rel=1e-6)
    assert model.report.pod_error == pytest.approx(pod_error(Q, 2), rel=1e-6)


@pytest.mark.slow
def test_it_ends_at_the_minimum_of_all_snapshots(monkeypatch):
    """Also with a short, strong event that an even subset would miss."""
    Q = rotations(0.001, 0.0003, noise=0.5)
    Q[3, 20_001:20_004] += 60
    strict = {"rank": 2, "reference": "zero", "stall_tol": 1e-7}
    model = fit(Q, **strict)
    monkeypatch.setattr(one_rank, "searched_count", lambda count, rank: count)
    on_all = fit(Q, **strict, init=model, restarts=1)
    assert model.report.error == pytest.approx(on_all.report.error, rel=2e-6)


@pytest.mark.slow
def test_noise_gives_pod():
    Q = np.linspace(2, 1, 12)[:, None] * np.random.default_rng(0).normal(size=(12, COUNT))
    report = fit(Q, rank=2, reference="zero").report
    assert report.error <= report.pod_error * (1 + 1e-12) and report.error > 0.99 * report.pod_error


X = 2 * np.pi * np.arange(12)[:, None] / 12


@pytest.mark.slow
def test_fast_waves_whose_amplitudes_are_random():
    sizes, noise = np.split(np.random.default_rng(1).normal(size=(14, COUNT)), [2])
    Q = sizes[0] * np.cos(X - 1.1 * STEP) + 0.4 * sizes[1] * np.cos(2 * X - 0.27 * STEP)
    model = fit(Q + 0.01 * noise, rank=2, reference="zero")
    assert model.angles / (COUNT - 1) == pytest.approx([1.1, 0.27], abs=1e-6)


@pytest.mark.slow
def test_a_brief_event_that_is_no_stronger_than_the_rest():
    event = np.abs(STEP - 3456) < 4
    Q = np.where(event, np.cos(3 * X - 0.5 * STEP), np.cos(X - 0.002 * STEP))
    model = fit(Q, rank=2, reference="zero")
    assert model.projection_error(Q[:, event], STEP[event]) < 0.05
