"""How an optimum moves with its data, by the implicit function theorem.

At an optimum x the Riemannian gradient g(x, Y, tau) is zero, and it stays zero as the data move:

    H dx = -(dg/dY dY + dg/dtau dtau),

where H is the Riemannian Hessian. Linear conjugate gradient solves that system without forming H,
so memory depends neither on the size of H nor on the steps that the fit took.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._linalg.arithmetic import epsilon, nonzero
from grassgeo._linalg.sharding import while_loop
from grassgeo._linalg.trees import PyTree, combine, inner, select
from grassgeo._optim.space import Space

LinearMap = Callable[[PyTree], PyTree]

_MAX_ITERATIONS = 30_000  # of the linear solve. Only a nearly singular Hessian needs so many


class _LinearState(NamedTuple):
    """The state of linear conjugate gradient."""

    x: PyTree
    residual: PyTree
    direction: PyTree
    squared_residual: Array
    steps: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_implicit_derivative(
    energy: Callable[..., Array],
    scales_at: Callable[..., tuple[LinearMap, ...]],
    optimum: PyTree,
    data: tuple[Array, Array],
    constant: Array,
) -> PyTree:
    """`optimum` itself, with the derivative that it has as a function of `data`.

    Args:
        energy: the cost, as a function of (point, Y, tau, constant).
        scales_at: from the same arguments, a preconditioner S that maps onto the tangent space, and
            its transpose. The eigenvalues of S^T H S should be at most about 1.
        optimum: a minimiser of `energy`.
        data: Y (n, K), with a norm near 1, and tau (K,), from about -1/2 to 1/2.
        constant: whatever else those two functions need. It gets no derivative.
    """
    return optimum


@with_implicit_derivative.defjvp
def _change_of_optimum(
    energy: Callable[..., Array], scales_at: Callable[..., Any], primals: Any, tangents: Any
) -> tuple[PyTree, PyTree]:
    # Through the function itself, so that higher derivatives follow the data too.
    optimum = with_implicit_derivative(energy, scales_at, *primals)
    _, data, constant = primals
    space = Space.of(optimum)
    scale, transposed = scales_at(optimum, *data, constant)

    def gradient(point: PyTree, Y: Array, tau: Array) -> PyTree:
        return space.project(point, jax.grad(energy)(point, Y, tau, constant))

    slope, hessian = jax.linearize(lambda point: gradient(point, *data), optimum)
    # Zero or repeated angles make H singular. And the solver stopped short of the optimum, so H is
    # only known up to the step that remains. Damping by that much keeps the derivative finite.
    remaining_step = lax.stop_gradient(transposed(slope))
    damping = jnp.sqrt(inner(remaining_step, remaining_step)) + epsilon(data[0]) ** 0.75

    def damped_hessian(u: PyTree) -> PyTree:
        return combine((1, transposed(hessian(scale(u)))), (damping, u))

    gradient_change = jax.jvp(lambda Y, tau: gradient(optimum, Y, tau), data, tangents[1])[1]
    u = lax.custom_linear_solve(
        damped_hessian, transposed(gradient_change), _linear_cg, symmetric=True
    )
    return optimum, combine((-1, scale(u)))


def _linear_cg(operator: LinearMap, target: PyTree) -> PyTree:
    """Solve `operator(x) = target`; unlike JAX's own, stop where the curvature is not positive."""
    squared_target = inner(target, target)
    # The relative residual falls to epsilon^0.7, which is as far as round-off reliably allows.
    tolerance = epsilon(squared_target) ** 1.4 * squared_target

    def unfinished(state: _LinearState) -> Array:
        return (state.squared_residual > tolerance) & (state.steps < _MAX_ITERATIONS)

    def step(state: _LinearState) -> _LinearState:
        x, residual, direction, old_square, steps = state
        image = operator(direction)
        curvature = inner(direction, image)
        length = old_square / nonzero(curvature)
        x = select(curvature <= 0, x, combine((1, x), (length, direction)))
        residual = combine((1, residual), (-length, image))
        new_square = jnp.where(curvature <= 0, 0, inner(residual, residual))
        direction = combine((1, residual), (new_square / old_square, direction))
        return _LinearState(x, residual, direction, new_square, steps + 1)

    # Scaling the target by zero keeps a NaN in it visible in the answer.
    state = _LinearState(combine((0, target)), target, target, squared_target, jnp.int32(0))
    return while_loop(unfinished, step, state).x
