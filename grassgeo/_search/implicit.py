"""Derivatives of a fitted geodesic with respect to its data, by the implicit function theorem.

At an optimum the Riemannian gradient g(x, Y, tau) is zero and stays so as the data move, hence
H dx = -(dg/dY dY + dg/dtau dtau) with the Riemannian Hessian H. That system is solved without
forming H, so memory depends neither on its size nor on the steps that the fit took.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._geodesic import Geodesic, rotation
from grassgeo._linalg import lapack
from grassgeo._linalg.arithmetic import epsilon, matmul, nonzero
from grassgeo._linalg.sharding import while_loop
from grassgeo._linalg.trees import PyTree, combine, inner, select
from grassgeo._optim.space import Space
from grassgeo._search.problem import angle_curvature
from grassgeo.loss import _residual_energy, relative_error

Linear = Callable[[PyTree], PyTree]

_FitArguments = tuple[Geodesic, Array, Array, Array]
_ErrorArguments = tuple[Array, Geodesic, Array, Array]

_MAX_ITERATIONS = 3000  # of the linear solve; only a Hessian near singular needs as many


class _LinearState(NamedTuple):
    x: PyTree
    residual: PyTree
    direction: PyTree
    remaining: Array  # the residual's squared norm
    steps: Array


@jax.custom_jvp
def with_implicit_derivative(optimum: Geodesic, Y: Array, tau: Array, turns: Array) -> Geodesic:
    """`optimum` itself, with the derivative that it has as a function of `Y` and `tau`.

    Args:
        optimum: a minimiser of the error.
        Y: (n, K), with a norm near 1.
        tau: (K,), from about -1/2 to 1/2.
        turns: 1 if the angles were free; 0 if they were held at zero, as for POD.
    """
    return optimum


@with_implicit_derivative.defjvp
def _implicit_jvp(primals: _FitArguments, tangents: _FitArguments) -> tuple[Geodesic, Geodesic]:
    _, Y, tau, turns = primals
    optimum = with_implicit_derivative(*primals)  # so that higher derivatives follow the data too

    scale = _inverse_root_curvature(optimum, Y, tau, turns)
    return optimum, drift(optimum, _residual_energy, (scale, scale), (Y, tau), tangents[1:3])


def drift(
    optimum: PyTree,
    energy: Callable[[PyTree, Array, Array], Array],
    scales: tuple[Linear, Linear],
    data: tuple[Array, ...],
    change: tuple[Array, ...],
) -> PyTree:
    """How the `optimum` of `energy(point, Y, tau)` moves for a `change` of the `data` (Y, tau).

    `scales` are a map S onto the tangent space and its transpose, for which the eigenvalues of
    S^T H S are at most about 1.
    """
    space, (scale, transposed) = Space.of(optimum), scales

    def gradient(point: PyTree, Y: Array, tau: Array) -> PyTree:
        return space.project(point, jax.grad(energy)(point, Y, tau))

    slope, hessian = jax.linearize(lambda point: gradient(point, *data), optimum)
    # Zero or repeated angles make H singular, and short of the optimum it is only known up to
    # the step that remains. Damping by that much keeps the derivative finite.
    remaining = lax.stop_gradient(transposed(slope))
    damping = jnp.sqrt(inner(remaining, remaining)) + epsilon(data[0]) ** 0.75

    def damped_hessian(u: PyTree) -> PyTree:
        return combine((1, transposed(hessian(scale(u)))), (damping, u))

    push = jax.jvp(lambda Y, tau: gradient(optimum, Y, tau), data, change)[1]
    u = lax.custom_linear_solve(damped_hessian, transposed(push), _linear_cg, symmetric=True)
    return combine((-1, scale(u)))


@jax.custom_jvp
def with_error_derivatives(errors: Array, optima: Geodesic, Y: Array, tau: Array) -> Array:
    """The `errors` of a batch of `optima`, with their first derivative in `Y` and `tau`.

    At an optimum the error does not feel the geodesic move, so this needs no linear solve.
    """
    return errors


@with_error_derivatives.defjvp
def _error_jvp(primals: _ErrorArguments, tangents: _ErrorArguments) -> tuple[Array, Array]:
    measure = functools.partial(jax.vmap(relative_error, (0, None, None)), primals[1])
    return with_error_derivatives(*primals), jax.jvp(measure, primals[2:], tangents[2:])[1]


def _inverse_root_curvature(
    geodesic: Geodesic, Y: Array, tau: Array, turns: Array
) -> Callable[[Geodesic], Geodesic]:
    """A symmetric map onto the tangent space, close to H^(-1/2) in any coordinates of Y."""
    frame = geodesic.frame
    # Any scaling gives the same derivative, so nothing is differentiated through eigh.
    geodesic, Y, tau = lax.stop_gradient((geodesic, Y, tau))
    Z = geodesic.compress(Y, tau)
    cos, sin = rotation(geodesic.angles, tau, Z.dtype)
    lifted = jnp.concatenate([cos * Z, sin * Z])
    energies, axes = lapack.eigh(matmul(lifted, lifted.T))
    floor = _residual_energy(geodesic, Y, tau) + epsilon(Y) ** 0.5
    energies = jnp.maximum(energies, 0) + floor / 2
    angle_scale = turns * lax.rsqrt(angle_curvature(Z, tau) + floor / 6)

    def scale(vector: Geodesic) -> Geodesic:
        basis, turned = matmul(frame, axes), matmul(vector.frame, axes)
        within = matmul(basis.T, turned)
        outward = (turned - matmul(basis, within)) * lax.rsqrt(2 * energies[None])
        within = (within - within.T) / 2 * lax.rsqrt(energies[:, None] + energies[None])
        return Geodesic(
            matmul(outward + matmul(basis, within), axes.T), angle_scale * vector.angles
        )

    return scale


def _linear_cg(operator: Callable[[PyTree], PyTree], target: PyTree) -> PyTree:
    """Solve `operator(x) = target`; unlike JAX's own, stop where the curvature is not positive."""
    size = inner(target, target)

    def unfinished(state: _LinearState) -> Array:
        # Squared, so the residual falls to epsilon^0.7: as far as round-off reliably allows.
        return (state.remaining > epsilon(size) ** 1.4 * size) & (state.steps < _MAX_ITERATIONS)

    def step(state: _LinearState) -> _LinearState:
        x, residual, direction, remaining, steps = state
        image = operator(direction)
        curvature = inner(direction, image)
        length = remaining / nonzero(curvature)
        x = select(curvature <= 0, x, combine((1, x), (length, direction)))
        residual = combine((1, residual), (-length, image))
        left = jnp.where(curvature <= 0, 0, inner(residual, residual))
        direction = combine((1, residual), (left / remaining, direction))
        return _LinearState(x, residual, direction, left, steps + 1)

    # Scaling the target by zero keeps a NaN in it visible in the answer.
    state = _LinearState(combine((0, target)), target, target, size, jnp.int32(0))
    return while_loop(unfinished, step, state).x
