"""Both kinds of path as layers: minibatches and mixed precision."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import subjaxprs
from numpy.testing import assert_allclose

from grassgeo import Geodesic, PiecewiseGeodesic, riemannian_adam
from tests.helpers import basis_by_hand, features, slow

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_bfloat16_activations_and_frames(path):
    Y, tau = (array.astype("f4") for array in features())
    narrow = jax.tree.map(lambda leaf: leaf.astype(jnp.bfloat16), path)
    for layer in path, narrow:
        found = jax.jit(layer.project)(Y.astype(jnp.bfloat16), tau)
        assert found.dtype == layer.angles.dtype
        assert_allclose(found.astype("f4"), path.project(Y, tau), atol=0.05)
    with pytest.raises(ValueError, match="float32"):
        riemannian_adam(0.1).init(narrow)


def piecewise_basis_by_hand(path, tau):
    """The formula of the class's docstring, one segment after the other, in any `jax.numpy`."""
    joint = path.start
    last = len(path.knots) - 2
    for k, (first, end) in enumerate(itertools.pairwise(path.knots)):
        heading, triangle = jnp.linalg.qr(path.directions[k] - joint @ joint.T @ path.directions[k])
        heading *= jnp.sign(jnp.diag(triangle))
        s = (tau - first) / (end - first)
        s = jnp.where(k == 0, s, jnp.maximum(s, 0))
        s = jnp.where(k == last, s, jnp.minimum(s, 1))
        turn = s * path.angles[k]
        joint = (
            joint @ path.rotations[k] * jnp.cos(turn) + heading * jnp.sin(turn)
        ) @ path.rotations[k].T
    return joint


@pytest.mark.parametrize("shape", [(3, 11), *slow((11,), (2, 3, 11), (2, 1, 11))], ids=str)
def test_uneven_traced_times_and_their_gradients(x64, shape):
    rng = np.random.default_rng(1)
    path = PiecewiseGeodesic(
        *(np.linalg.qr(rng.normal(size=size))[0] for size in [(8, 2), (4, 8, 2), (4, 2, 2)]),
        rng.normal(size=(4, 2)),
        (0, 0.02, 0.5, 0.9, 1),
    )
    X = rng.normal(size=(2, 3, 11, 8))
    tau = rng.uniform(-0.2, 1.2, shape)
    tau[..., :4] = 0.6  # repeated times, which crowd one segment

    def by_hand(path, X, tau):
        times = jnp.broadcast_to(tau, X.shape[:-1]).ravel()
        bases = jax.vmap(piecewise_basis_by_hand, (None, 0))(path, times)
        return (bases @ (bases.mT @ X.reshape(-1, 8, 1))).reshape(X.shape)

    def by_blocks(path, X, tau):
        return path.project(X, tau, time_axis=-2)

    def slopes(project):
        value = jax.value_and_grad(lambda *given: jnp.sum(jnp.sin(project(*given))), (0, 1, 2))
        total, (of_path, of_X, of_tau) = jax.jit(value)(path, X, tau)
        return total, of_path.directions, of_path.angles, of_X, of_tau

    chex.assert_trees_all_close(slopes(by_blocks), slopes(by_hand), atol=1e-9)


def test_a_snapshot_of_nan_spoils_no_other(path):
    X = BATCH.copy()
    X[0, 0] = np.nan
    found = np.asarray(path.project(X, TAUS, time_axis=-2))
    assert np.array_equal(np.isnan(found), np.isnan(X))


@pytest.mark.parametrize("tau_shape", [(128,), (16, 128)])
def test_no_array_has_the_size_of_the_data_times_the_segments(tau_shape):
    path = jax.eval_shape(lambda: PiecewiseGeodesic.random(KEY, 256, 4, 64))
    X = jax.ShapeDtypeStruct((16, 128, 256), "f4")

    def largest(jaxpr):
        own = [variable.aval.size for equation in jaxpr.eqns for variable in equation.outvars]
        return max([0, *own, *map(largest, subjaxprs(jaxpr))])

    gradient = jax.grad(lambda path, X, tau: jnp.sum(path.project(X, tau, time_axis=-2) ** 2))
    program = jax.make_jaxpr(gradient)(path, X, jax.ShapeDtypeStruct(tau_shape, "f4"))
    assert largest(program.jaxpr) < 2 * (X.size + path.directions.size)


@pytest.mark.slow
def test_a_network_learns_tau(path):
    """The states lie on the basis at tau = t^2, and the network sees only t."""
    t = jnp.linspace(0, 1, 20)
    Y = path.decompress(jnp.ones((2, 20)), t**2)

    def tau_of(weights):
        return jnp.tanh(t[:, None] * weights["inner"] + weights["bias"]) @ weights["outer"]

    def step(carry, _):
        weights, state = carry
        slope = jax.grad(lambda w: jnp.sum((path.project(Y, tau_of(w)) - Y) ** 2))(weights)
        update, state = optimiser.update(slope, state)
        return (optax.apply_updates(weights, update), state), None

    optimiser = optax.adam(0.02)
    weights = {"inner": jnp.ones(4), "bias": jnp.linspace(-1, 0.5, 4), "outer": jnp.full(4, 0.25)}
    weights = jax.lax.scan(step, (weights, optimiser.init(weights)), length=1500)[0][0]
    assert_allclose(tau_of(weights), t**2, atol=0.03)
