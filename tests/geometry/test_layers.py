"""Both kinds of path as layers: minibatches and mixed precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from grassgeo import Geodesic, PiecewiseGeodesic, riemannian_adam
from tests.helpers import basis_by_hand, features

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
BATCH, TAUS = RNG.normal(size=(3, 5, 8)).astype("f4"), RNG.random((3, 5)).astype("f4")


@pytest.fixture(params=["one", "chain"])
def path(request):
    if request.param == "one":
        return Geodesic.random(KEY, 8, 2)
    chain = PiecewiseGeodesic.random(KEY, 8, 2, 3)
    return jax.tree.map(
        lambda leaf: leaf * np.float32([1, 3]) if leaf.shape == (3, 2) else leaf, chain
    )


@pytest.mark.parametrize("tau", [TAUS, TAUS[0]], ids=["each", "shared"])
def test_minibatches_match_a_loop(path, tau):
    basis = jax.jit(path.basis)
    bases = np.array([[basis(t) for t in row] for row in np.broadcast_to(tau, (3, 5))])
    Z = np.einsum("bknr,bkn->bkr", bases, BATCH)
    assert_allclose(path.compress(BATCH, tau, time_axis=-2), Z, atol=1e-5)
    assert_allclose(path.compress(BATCH.mT, tau), Z.mT, atol=1e-5)
    states = np.einsum("bknr,bkr->bkn", bases, Z)
    assert_allclose(path.project(BATCH, tau, time_axis=-2), states, atol=1e-5)


def test_the_wrong_layout_names_time_axis(path):
    with pytest.raises(ValueError, match="time_axis=-2"):
        path.project(BATCH, TAUS)


@pytest.mark.parametrize("dtype", [jnp.int32, jnp.bfloat16])
def test_tau_is_not_rounded_to_the_angles(dtype):
    found = Geodesic(jnp.eye(8, 4), jnp.array([40, 100], dtype)).basis(0.337)
    assert_allclose(found, basis_by_hand(np.eye(8, 4), [40, 100], 0.337), atol=2e-5)


def test_bfloat16_activations_and_frames(path):
    Y, tau = (array.astype("f4") for array in features())
    narrow = jax.tree.map(lambda leaf: leaf.astype(jnp.bfloat16), path)
    for layer in path, narrow:
        found = jax.jit(layer.project)(Y.astype(jnp.bfloat16), tau)
        assert found.dtype == layer.angles.dtype
        assert_allclose(found.astype("f4"), path.project(Y, tau), atol=0.05)
    with pytest.raises(ValueError, match="float32"):
        riemannian_adam(0.1).init(narrow)
