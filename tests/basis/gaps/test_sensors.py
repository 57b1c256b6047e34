"""Coordinates from the cells that are there, and from sensors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from grassgeo import GrassgeoWarning, fit, load
from tests.helpers import ROOT, T, waves

Q, POINTS = waves(), np.array([1, 9, 20, 28, 37, 44, 58])
Z = np.random.default_rng(0).normal(size=(2, 40))


@pytest.fixture(scope="module")
def model():
    return fit(Q, T, rank=2, weights=np.linspace(1, 2, 60))


def test_sensors_invert_decompress(model):
    values = model.decompress(Z, T, points=POINTS)
    assert_allclose(model.compress(values, T, points=POINTS), Z, atol=1e-8)
    assert_allclose(model.compress(values[:, 3], T[3], points=POINTS), Z[:, 3], atol=1e-8)
    values[2, ::2] = np.nan
    assert_allclose(model.compress(values, T, points=POINTS, gaps="fill"), Z, atol=1e-8)


def test_time_first_and_version_1():
    first = fit(Q.T.reshape(40, 6, 10), T, rank=2, time_axis=0)
    points = np.unravel_index(POINTS, (6, 10))
    assert_allclose(first.compress(first.decompress(Z, T, points=points), T, points=points), Z)
    old, few = load(ROOT / "tests/stored/v1-single.npz"), [0, 2, 5, 7, 10]
    assert_allclose(old.compress(old.decompress(Z, T, points=few), T, points=few), Z, atol=1e-8)


def test_sensors_under_jit_and_grad(model):
    def energy(values, t):
        return jnp.sum(model.compress(values, t, points=POINTS) ** 2)

    values, step = Q[POINTS], 1e-5 * np.random.default_rng(1).normal(size=(7, 40))
    value, slope = jax.jit(jax.value_and_grad(energy))(jnp.asarray(values), jnp.asarray(T))
    up, down = (np.sum(model.compress(values + x, T, points=POINTS) ** 2) for x in (step, -step))
    assert_allclose([value, np.vdot(slope, step)], [up, (up - down) / 2], 2e-3)


def test_project_fills_holes(model):
    exact = model.decompress(Z, T)
    gappy = np.where(np.random.default_rng(0).random(Q.shape) < 0.6, np.nan, exact)
    assert_allclose(model.project(gappy, T, gaps="fill"), exact, atol=1e-4)
    traced = jax.jit(lambda fields: model.project(fields, T, gaps="fill"))(gappy)
    assert_allclose(traced, exact, atol=1e-4)
    assert_allclose(model.compress(Q, T, gaps="fill"), model.compress(Q, T))
    with pytest.raises(ValueError, match='gaps="fill"'):
        model.project(gappy, T)


def test_too_few_cells_warn_and_stay_bounded(model):
    largest, alone = np.abs(model.compress(Q, T)).max(), np.full(Q.shape, np.nan)
    alone[4] = Q[4]
    with pytest.warns(GrassgeoWarning, match="cannot determine all 2"):
        assert np.abs(model.compress(Q[[4]], T, points=[4])).max() < 2 * largest
    with pytest.warns(GrassgeoWarning, match="cannot determine all 2"):
        assert np.abs(model.compress(alone, T, gaps="fill")).max() < 2 * largest


def test_bad_values(model):
    for values, message in [
        (Q[POINTS].T, r"take \(7, K\)"),
        (Q[POINTS] * np.nan, "dropped out"),
        (Q[POINTS] * 1j, "complex"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.compress(values, T, points=POINTS)


def test_labelled_sensors_bring_their_own_layout_and_times(model):
    t = T[:7]  # as many as there are sensors, so the shape says nothing
    values = model.decompress(Z[:, :7], t, points=POINTS)
    array = xr.DataArray(values, {"time": t}, ("sensor", "time"))
    for given in array, array.T, pd.DataFrame(values.T, pd.Index(t, name="time")):
        assert_allclose(model.compress(given, points=POINTS), Z[:, :7], atol=1e-8)
    assert model.compress(array, points=POINTS).dims == ("mode", "time")
