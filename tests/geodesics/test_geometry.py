"""Seeded property tests of the manifold, both kinds of path, and the loss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from grassgeo import Geodesic, PiecewiseGeodesic, loss, manifold
from grassgeo._linalg.arithmetic import cos_sin
from tests.helpers import basis_by_hand, drift, error_by_hand, q_factor, slow

pytestmark = pytest.mark.usefixtures("x64")
KNOTS = (0.0, 0.2, 0.7, 1.0)


def single(rng):
    return Geodesic(q_factor(rng.normal(size=(9, 6))), 20 * rng.normal(size=3))


def chain(rng):
    def frames(*shape):
        return np.stack([q_factor(rng.normal(size=shape)) for _ in range(3)])

    return PiecewiseGeodesic(
        frames(9, 3)[0], frames(9, 3), frames(3, 3), rng.normal(size=(3, 3)), KNOTS
    )


@pytest.mark.parametrize("shape", [(7, 3), (4, 4), (90, 45)])
@pytest.mark.parametrize("seed", range(3))
def test_manifold_operations(shape, seed):
    rng = np.random.default_rng(seed)
    frame, vector = q_factor(rng.normal(size=shape)), rng.normal(size=shape)
    tangent = manifold.project(frame, vector)
    assert_allclose(frame.T @ tangent, -tangent.T @ frame, atol=1e-13)
    assert abs(np.vdot(vector - tangent, tangent)) < 1e-11
    assert_allclose(manifold.retract(frame, 0 * tangent), frame, atol=1e-14)
    moved = manifold.retract(frame, tangent)
    assert_allclose(moved, q_factor(frame + tangent), atol=1e-13)
    assert_allclose(manifold.retract(frame, tangent, short=True), moved, atol=1e-12)
    assert drift(manifold.retract(frame, 1e12 * tangent)) < 1e-14
    carried = manifold.transport(frame, moved, tangent)
    assert_allclose(moved.T @ carried, -carried.T @ moved, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_series_match_numpy(dtype):
    phase = np.linspace(-40, 40, 5001).astype(dtype)
    cos, sin = map(np.asarray, cos_sin(jnp.asarray(phase)))
    eps = np.finfo(dtype).eps
    assert_allclose([cos, sin], [np.cos(phase), np.sin(phase)], atol=50 * eps)
    assert np.abs(cos**2 + sin**2 - 1).max() < 5 * eps


@pytest.mark.parametrize("make", [single, chain])
@pytest.mark.parametrize("seed", range(3))
def test_contract_of_every_basis(make, seed):
    rng = np.random.default_rng(seed)
    path, Y, tau = make(rng), rng.normal(size=(9, 6)), rng.uniform(-0.5, 1.5, 6)
    basis = jax.jit(type(path).basis)
    bases = [np.asarray(basis(path, time)) for time in tau]
    assert max(map(drift, bases)) < 1e-13
    Z = path.compress(Y, tau)
    assert_allclose(Z.T, [V.T @ y for V, y in zip(bases, Y.T)], atol=1e-12)
    assert_allclose(path.decompress(Z, tau).T, [V @ z for V, z in zip(bases, Z.T)], atol=1e-12)
    assert_allclose(path.compress(Y[:, 0], tau[0]), Z[:, 0], atol=1e-12)
    expected = error_by_hand(lambda time: np.asarray(basis(path, time)), Y, tau)
    assert_allclose(loss.relative_error(path, Y, tau), expected)
    with pytest.raises(ValueError, match="Time is the last axis"):
        path.compress(Y, tau[:1])


@pytest.mark.parametrize("make", [single, *slow(chain)])
def test_methods_differentiate_and_batch(make):
    rng = np.random.default_rng(0)
    path, Y, tau = make(rng), rng.normal(size=(9, 4)), np.array([0.1, 0.4, 0.5, 0.9])
    project = jax.jit(type(path).project)
    check_grads(project, (path, Y, tau), order=1, eps=1e-7)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), path, other := make(rng))
    assert_allclose(jax.vmap(project, (0, None, None))(both, Y, tau)[1], project(other, Y, tau))


def test_basis_is_the_closed_form():
    path = single(np.random.default_rng(0))
    assert_allclose(path.basis(0.3), basis_by_hand(path.frame, path.angles, 0.3), atol=1e-14)


def test_chain_is_continuous_as_a_matrix():
    path = chain(np.random.default_rng(0))
    for knot in KNOTS[1:-1]:
        assert_allclose(path.basis(knot - 1e-12), path.basis(knot), atol=1e-10)
    assert_allclose(path.basis(0.0), path.start, atol=1e-14)


@pytest.mark.parametrize("tiny", [False, True])
def test_solver_cost_matches_autodiff_of_the_residual(tiny):
    rng = np.random.default_rng(1)
    path, Y, tau = single(rng), rng.normal(size=(9, 20)), rng.uniform(size=20)
    Y /= np.linalg.norm(Y)
    value, fast = jax.value_and_grad(loss._squared_error)(path, Y, tau, use_residual=tiny)
    expected, slow = jax.value_and_grad(lambda p: loss.relative_error(p, Y, tau) ** 2)(path)
    assert_allclose(value, expected)
    assert_allclose(fast.angles, slow.angles, atol=1e-13)
    assert_allclose(manifold.project(path.frame, fast.frame - slow.frame), 0, atol=1e-13)


def test_gradient_is_finite_at_an_exact_fit():
    path, Y = Geodesic(jnp.eye(2), jnp.zeros(1)), jnp.array([[1.0, 2.0], [0.0, 0.0]])
    value, gradient = jax.value_and_grad(loss.relative_error)(path, Y, jnp.array([0.0, 1.0]))
    assert value == 0 and np.isfinite(gradient.frame).all()


def test_complex_matrices_are_refused():
    real = np.eye(8, 3)
    for call in [
        lambda: manifold.project(1j * real, real),
        lambda: manifold.retract(real, 1j * real),
        lambda: manifold.transport(real, real, 1j * real),
    ]:
        with pytest.raises(ValueError, match="real part"):
            call()
