"""The factorisations: their values, their derivatives, and that a CPU never gets a batch."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from grassgeo import PiecewiseGeodesic, loss, riemannian_adam, solve
from grassgeo._linalg.lapack import cholesky_orthonormalize, orthonormalize
from tests.helpers import features, q_factor


@pytest.mark.parametrize("factorise", [orthonormalize, cholesky_orthonormalize])
@pytest.mark.slow
def test_batches_match_numpy_and_derivatives_finite_differences(x64, factorise):
    batch = np.random.default_rng(0).normal(size=(2, 3, 7, 3))
    expected = [[q_factor(matrix) for matrix in row] for row in batch]
    assert_allclose(jax.vmap(factorise)(batch), expected, atol=1e-12)
    check_grads(jax.jit(factorise), (jnp.asarray(batch[0]),), order=2)


def everything(key, Y, tau):
    chain, optimiser = PiecewiseGeodesic.random(key, 8, 2, 3), riemannian_adam(0.1)
    gradient = jax.grad(loss.relative_error)(chain, Y, tau)
    slope = jax.grad(lambda Y: solve(key, Y, tau, 2).geodesic.angles.sum())(Y)
    return optimiser.update(gradient, optimiser.init(chain), chain), slope


@pytest.mark.slow
def test_only_accelerators_get_batched_calls():
    Y, tau = features()
    arguments = jax.random.split(jax.random.key(0), 3), np.stack([Y] * 3), tau
    traced = jax.jit(jax.vmap(everything, (0, 0, None))).trace(*arguments)

    def ranks(platform, library):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        return {s.count("x") for s in re.findall(rf"@{library}.* : \(tensor<([\dx]+)", text)}

    assert ranks("cpu", "lapack_") == {2}
    assert max(ranks("cuda", "cusolver_")) > 2
