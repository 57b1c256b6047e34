"""A model's methods give the same answer under `jit`, and compile nothing for NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from grassgeo import fit, load
from tests.helpers import ROOT, T, moving_bump, unlike_speeds, waves

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot determine")


@pytest.mark.parametrize(
    ("noise", "segments", "is_double"), [(0.2, 1, False), (0.2, 3, True), (0.0, 3, False)]
)
@pytest.mark.slow
def test_jit_fills_gaps_alike(noise, segments, is_double):
    measured = waves(noise=noise)
    model = fit(measured, T, rank=2, segments=segments)
    rng = np.random.default_rng(0)
    measured[rng.random(measured.shape) < np.linspace(0, 1, 40) ** 0.3] = np.nan  # whole to empty
    shuffled = rng.permutation(40)
    measured, t = measured[:, shuffled], T[shuffled]
    with jax.enable_x64(is_double):
        filled = jax.jit(lambda values, t: model.project(values, t, gaps="fill"))(measured, t)
    assert_allclose(
        filled, model.project(measured, t, gaps="fill"), atol=1e-9 if is_double else 1e-3
    )


@pytest.mark.slow
def test_the_derivative_of_the_filling(x64):
    measured = waves(noise=0.2)
    model = fit(measured, T, rank=2)
    measured[:, 1:][np.random.default_rng(0).random((60, 39)) < 0.9] = np.nan

    def f(x):
        return model.compress(measured + x[0] * waves(seed=1), T + x[1] * np.sin(T), gaps="fill")[0]

    differences = [(f(h) - f(-h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(jax.jit(jax.jacrev(f))(np.zeros(2)).T, differences, atol=1e-5)


@pytest.mark.parametrize("times", [slice(None), 0], ids=["a run", "one snapshot"])
@pytest.mark.slow
def test_an_aligned_compress_has_derivatives_in_the_data_and_in_t(times, x64):
    model = fit(unlike_speeds()[0], T, run_axis=0, rank=3, segments=12, align=True)
    run = moving_bump(1.05, 1.37)
    of_data = (moving_bump(1.05, 1.4) - run)[:, times]
    of_times = np.cos(3 * T)[times]

    def f(x):
        return model.compress(run[:, times] + x[0] * of_data, T[times] + 0.01 + x[1] * of_times)

    differences = np.stack([(f(h) - f(-h)) / 2e-7 for h in 1e-7 * np.eye(2)], axis=-1)
    assert_allclose(jax.jit(f)(jnp.zeros(2)), f(np.zeros(2)), atol=1e-10)
    assert_allclose(jax.jit(jax.jacrev(f))(jnp.zeros(2)), differences, atol=2e-3)


def test_numpy_callers_compile_nothing(caplog):
    chain, rom = (load(ROOT / f"tests/stored/v3-{kind}.npz") for kind in ("chain", "aligned"))
    fields, run = (np.load(ROOT / f"tests/stored/v3-{x}-results.npz") for x in ("chain", "aligned"))
    q, t = fields["snapshots"], fields["times"]
    with jax.log_compiles(True):
        chain.project(q, t, gaps="fill"), chain.projection_error(q, t), chain.basis_derivative(t[3])
        chain.compress(q.reshape(40, 8)[:, :5], t, points=np.arange(5))
        rom.basis.project(run["run"], run["t"])
        rom.predict(run["first"], run["t"], parameters=run["parameters"])
    assert not caplog.records
