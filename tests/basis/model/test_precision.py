"""Precision that is lost is said to be lost."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import grassgeo
from tests.helpers import T, family, waves

EPOCH = 1.7e9 + np.arange(40.0)
RUNS = family()[0]


@pytest.fixture(scope="module")
def model():
    return grassgeo.fit(RUNS, EPOCH, run_axis=0, rank=2)


def test_float32_times_that_cannot_resolve_the_window_are_refused(model):
    rom = grassgeo.fit_dynamics(model, RUNS, EPOCH)
    equations = grassgeo.galerkin(model, lambda t, q, args: -q)
    run, Z = RUNS[0], np.ones((2, 40))
    traceable = [
        lambda t: model.project(run, t),
        lambda t: model.decompress(Z, t),
        lambda t: model.layer.project(run.T, t),
        lambda t: rom.advance(Z[:, 0], t),
        lambda t: equations.advance(Z[:, 0], t),
    ]
    predictions = [functools.partial(each.predict, run[:, 0]) for each in (rom, equations)]
    for call in *traceable, *map(jax.jit, traceable), *predictions:
        with pytest.raises(ValueError, match=r"float32.*jax_enable_x64"):
            call(jnp.asarray(EPOCH))


def test_the_remedies_work(model):
    expected = model.project(RUNS[0], EPOCH)
    project = jax.jit(lambda t: model.layer.project(RUNS[0].T, t).T)
    assert_allclose(model.layer.project(RUNS[0].T, EPOCH).T, expected, atol=1e-5)
    assert_allclose(project(EPOCH.astype(int)), expected, atol=1e-5)
    with jax.enable_x64(True):
        assert_allclose(project(EPOCH), expected, atol=1e-5)


def test_a_variation_near_the_rounding_warns():
    pressure = 101325 + 0.01 * waves(30)
    with pytest.warns(grassgeo.GrassgeoWarning, match="field varies by only .* float32"):
        grassgeo.fit(pressure.astype("f4"), T, rank=2)
    with pytest.warns(grassgeo.GrassgeoWarning) as caught:
        grassgeo.fit(np.stack([1e3 * waves(30), pressure]).astype("f4"), T, rank=2)
    assert any("Variable 1 varies by only" in str(each.message) for each in caught)
    with warnings.catch_warnings(action="error"):
        grassgeo.fit(pressure, T, rank=2), grassgeo.fit(waves().astype("f4"), T, rank=2)
