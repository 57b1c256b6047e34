"""Riemannian conjugate gradient and Adam, for any cost over a pytree with Stiefel leaves.

A Stiefel leaf is a matrix whose columns must stay orthonormal. From a point x with the Riemannian
gradient g, conjugate gradient steps to

    x' = retract(x, length * d),    d' = transport(-P g' + beta d + ...),

where d is the search direction, g' the gradient at x', and P a preconditioner; `_next_direction`
gives beta and the omitted term. `retract` makes the columns orthonormal again, and `transport`
carries a tangent to x'.

The step is accepted if it meets Armijo's condition, and else tried again with a shorter length. The
direction is that of Shanno, "Conjugate gradient methods with inexact searches" (1978).

Each solver is one compiled loop with one evaluation of the cost in each iteration. A rejected step
is an iteration like any other, so restarts under `vmap` never wait for each other's line searches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from grassgeo._limits import MOST_HISTORY, MOST_ITEMS, MOST_STEPS, check_limit
from grassgeo._linalg.arithmetic import epsilon, nonzero
from grassgeo._linalg.sharding import while_loop
from grassgeo._linalg.trees import PyTree, combine, inner, select
from grassgeo._optim.results import Result, Status
from grassgeo._optim.space import Mask, Space

__all__ = ["Result", "adam", "conjugate_gradient", "run_restarts"]

_Cost = Callable[[PyTree], Array]
_Preconditioner = Callable[[PyTree, Array, PyTree], PyTree]  # (point, cost, gradient) to a step

_AdamMemory = tuple[PyTree, PyTree]  # the next point to evaluate, and the moments

_RUNNING = -1  # the status until a rule stops the solver
_ARMIJO = 1e-4  # a step must gain this share of what its slope predicts
_GROWTH = 3  # the factor on the step length where the cost does not curve upwards


class _Iterate(NamedTuple):
    """A point with its cost and Riemannian gradient."""

    point: PyTree
    cost: Array
    gradient: PyTree


class _Stopping(NamedTuple):
    """The stopping rules, as `conjugate_gradient` documents them."""

    grad_tol: ArrayLike
    stall_tol: ArrayLike
    max_steps: ArrayLike | Callable[[Array], Array]  # a function of the step lets `fit` interrupt
    squared: bool
    stall_steps: int


class _Search(NamedTuple):
    """What conjugate gradient remembers from one step to the next."""

    direction: PyTree
    length: Array
    scaled_gradient: PyTree  # the gradient after preconditioning


class _Loop(NamedTuple):
    """The state of the loop that both solvers share."""

    here: _Iterate
    memory: PyTree  # what the solver remembers: a `_Search` or an `_AdamMemory`
    recent: Array  # (stall_steps,): the last costs, oldest first
    result: Result  # so far, without its point


# From an iterate, the solver's memory and whether this is the first iteration, to the next iterate,
# the next memory and a status.
_Step = Callable[[_Iterate, PyTree, Array], tuple[_Iterate, PyTree, Array]]


def conjugate_gradient(
    cost: _Cost,
    start: PyTree,
    *,
    stiefel: Mask = None,
    precondition: _Preconditioner | None = None,
    grad_tol: ArrayLike = 1e-6,
    stall_tol: ArrayLike = 0.0,
    stall_steps: int = 10,
    max_steps: ArrayLike = 1000,
    squared: bool = False,
    history: int | None = None,
) -> Result:
    """Minimise `cost` by Riemannian conjugate gradient.

    Args:
        cost: a differentiable scalar function of a pytree like `start`.
        start: a pytree of real arrays with at least one Stiefel leaf.
        stiefel: marks Stiefel leaves besides those of geodesics: a tree of booleans shaped like
            `start` or a prefix of it, or a function from `start` to such a tree.
        precondition: maps (point, cost, gradient) to a tangent vector. It should be symmetric and
            positive in the gradient, and close to the inverse Hessian.
        grad_tol: stop when the Riemannian gradient's norm is at most this.
        stall_tol, stall_steps: stop when that many steps gain at most this share of the cost;
            0 turns the rule off.
        max_steps: stop after this many steps, accepted or not.
        squared: the cost is the square of a relative error. The tolerances and the result then
            refer to its root, and a root at round-off stops the search.
        history: how many steps to record the cost of.
    """
    space = Space.of(start, stiefel)
    start = jax.tree.map(jnp.asarray, start)

    def step(here: _Iterate, search: _Search, first: Array) -> tuple[_Iterate, _Search, Array]:
        # The retraction is only well conditioned for short steps.
        largest_norm = space.longest_step(search.direction).astype(search.length.dtype)
        search = search._replace(length=jnp.minimum(search.length, 1 / nonzero(largest_norm)))
        move = combine((search.length, search.direction))
        there = _evaluate(cost, space, space.retract(here.point, move))
        sufficient, shrink = _line_search(here, there, move)

        scaled = there.gradient if precondition is None else precondition(*there)
        if_accepted = _next_direction(space, here, there, search, scaled)
        # The first move has unit norm, or is half a Newton step. A longer one fails more often.
        first_length = 1 / nonzero(_norm(scaled)) if precondition is None else 0.5
        if_accepted = if_accepted._replace(
            length=jnp.where(first, first_length, if_accepted.length)
        )
        if_rejected = search._replace(length=shrink * search.length)

        too_short = ~first & (_norm(move) < epsilon(here.cost))
        here, search = select(first | sufficient, (there, if_accepted), (here, if_rejected))
        return here, search, jnp.where(too_short, Status.ROUND_OFF.value, _RUNNING)

    zeros = jax.tree.map(jnp.zeros_like, start)
    stopping = _Stopping(grad_tol, stall_tol, max_steps, squared, stall_steps)
    return _run_until_stopped(step, start, _Search(zeros, _norm(zeros), zeros), stopping, history)


def _line_search(here: _Iterate, there: _Iterate, move: PyTree) -> tuple[Array, Array]:
    """Whether `move` lowered the cost enough (Armijo), and by what factor to shrink it if not."""
    slope = inner(here.gradient, move)
    end_slope = inner(there.gradient, move)
    change = there.cost - here.cost
    # Near the optimum the difference of two costs is mostly round-off. The slopes are still
    # accurate there, and give the change by the trapezoidal rule.
    is_round_off = jnp.abs(change) <= epsilon(change) ** 0.5 * jnp.abs(here.cost)
    change = jnp.where(is_round_off, (slope + end_slope) / 2, change)
    sufficient = (change <= _ARMIJO * slope) & jnp.isfinite(change + end_slope)
    # Shrink to where the slope would be zero if it changed linearly, by a factor of 2 to 10.
    secant = slope / nonzero(slope - end_slope)
    return sufficient, jnp.where((secant > 0) & (secant < 0.5), jnp.maximum(secant, 0.1), 0.5)


def _next_direction(
    space: Space, here: _Iterate, there: _Iterate, search: _Search, scaled: PyTree
) -> _Search:
    """The next direction and step length, by Shanno's form of conjugate gradient.

    With the old direction d, the new gradient g, its change y and the preconditioner P:

        new d = -P g + overshoot P y + beta d,    new length = length <y, d> / <y, P y>,
        overshoot = <g, d> / <y, d>,    beta = (<y, P g> - 2 overshoot <y, P y>) / <y, d>.

    After an exact line search the overshoot is zero, and this is the Hestenes-Stiefel direction.
    The extra terms make up for an inexact one, so that one evaluation a step is enough. `scaled`
    is P g.
    """
    y = combine((1, there.gradient), (-1, here.gradient))
    curvature = inner(y, search.direction)
    y_dot_Pg = inner(y, scaled)
    y_dot_Py = y_dot_Pg - inner(y, search.scaled_gradient)
    convex = (curvature > 0) & (y_dot_Py > 0)
    overshoot = jnp.where(convex, inner(there.gradient, search.direction) / nonzero(curvature), 0)
    beta = jnp.where(convex, (y_dot_Pg - 2 * overshoot * y_dot_Py) / nonzero(curvature), 0)
    direction = combine(
        (overshoot - 1, scaled), (-overshoot, search.scaled_gradient), (beta, search.direction)
    )
    # Transport is linear and leaves new tangents alone, so one call carries both old vectors.
    direction = space.transport(here.point, there.point, direction)
    descends = inner(direction, there.gradient) < 0
    return _Search(
        select(descends, direction, combine((-1, scaled))),
        search.length * jnp.where(convex, curvature / nonzero(y_dot_Py), _GROWTH),
        scaled,
    )


def adam(
    cost: _Cost,
    start: PyTree,
    *,
    stiefel: Mask = None,
    learning_rate: ArrayLike | Callable[[Any], ArrayLike] | None = None,
    grad_tol: ArrayLike = 1e-6,
    stall_tol: ArrayLike = 0.0,
    stall_steps: int = 100,
    max_steps: ArrayLike = 2000,
    squared: bool = False,
    history: int | None = None,
) -> Result:
    """Minimise `cost` by `riemannian_adam`, and return the best point on the way.

    The arguments are those of `conjugate_gradient`. `learning_rate` is a number or a schedule;
    by default it is 0.2 / (1 + step / 200).
    """
    import optax  # only here: it is slow to import, and conjugate gradient does not need it

    from grassgeo._optim.adam import riemannian_adam

    space = Space.of(start, stiefel)
    start = jax.tree.map(jnp.asarray, start)
    start = space.retract(start, jax.tree.map(jnp.zeros_like, start))
    rate = _decaying_rate if learning_rate is None else learning_rate
    optimiser = riemannian_adam(rate, stiefel=stiefel)

    def step(
        best: _Iterate, memory: _AdamMemory, first: Array
    ) -> tuple[_Iterate, _AdamMemory, Array]:
        point, state = memory
        here = _evaluate(cost, space, point)
        update, state = optimiser.update(here.gradient, state, point)
        improved = here.cost <= best.cost + 4 * epsilon(best.cost) * jnp.abs(best.cost)
        status = jnp.where(jnp.isfinite(here.cost), _RUNNING, Status.NON_FINITE.value)
        memory = optax.apply_updates(point, update), state
        return select(first | improved, here, best), memory, status

    stopping = _Stopping(grad_tol, stall_tol, max_steps, squared, stall_steps)
    return _run_until_stopped(step, start, (start, optimiser.init(start)), stopping, history)


def _decaying_rate(step: ArrayLike) -> Array:
    """The default learning rate of `adam`."""
    return 0.2 / (1 + jnp.asarray(step, jnp.float32) / 200)


def run_restarts(
    solver: Callable[..., Result], cost: _Cost, starts: PyTree, **options: Any
) -> Result:
    """Run `solver` from a batch of starts in parallel, each to its own stop.

    Every leaf of `starts`, and of the result, has the restarts along its first axis.
    """
    return jax.vmap(lambda start: solver(cost, start, **options))(starts)


def _run_until_stopped(
    step: _Step, start: PyTree, memory: PyTree, stopping: _Stopping, history: int | None
) -> Result:
    """Repeat `step` until a rule stops it.

    The first iteration only evaluates the start, which keeps one copy of the cost in the program.
    """
    check_limit("max_steps", stopping.max_steps, MOST_STEPS)
    check_limit("history", history, MOST_HISTORY)
    check_limit("stall_steps", stopping.stall_steps, MOST_ITEMS)

    def iterate(state: _Loop) -> _Loop:
        here, memory, recent, last = state
        here, memory, status = step(here, memory, last.steps < 0)
        steps = last.steps + 1
        value = here.cost
        grad_norm = _norm(here.gradient)
        exact = jnp.array(False)
        if stopping.squared:
            value = jnp.sqrt(jnp.maximum(value, 0))
            grad_norm = grad_norm / nonzero(2 * value)  # that of the root, by the chain rule
            exact = value <= 4 * epsilon(value)
        stalled = recent[0] - value <= stall_tol * jnp.abs(value)
        limit = stopping.max_steps(steps) if callable(stopping.max_steps) else stopping.max_steps
        rules = {  # a later rule overrules an earlier one
            Status.MAX_STEPS: (steps >= limit) & (status == _RUNNING),
            Status.STALLED: stalled & (stall_tol > 0),
            Status.ROUND_OFF: exact,
            Status.CONVERGED: grad_norm <= grad_tol,
            Status.NON_FINITE: ~jnp.isfinite(value + grad_norm),
        }
        for code, applies in rules.items():
            status = jnp.where(applies, code.value, status)
        record = None if last.history is None else last.history.at[steps].set(value, mode="drop")
        result = Result(None, value, grad_norm, steps, status.astype(jnp.int32), record)
        return _Loop(here, memory, jnp.concatenate([recent[1:], value[None]]), result)

    zeros = jax.tree.map(jnp.zeros_like, start)
    zero = _norm(zeros)
    grad_tol = jnp.asarray(stopping.grad_tol, zero.dtype)
    stall_tol = jnp.asarray(stopping.stall_tol, zero.dtype)
    record = None if history is None else jnp.full(history + 1, jnp.nan, zero.dtype)
    state = _Loop(
        _Iterate(start, zero, zeros),
        memory,
        jnp.full(stopping.stall_steps, jnp.inf, zero.dtype),
        Result(None, zero, zero, jnp.int32(-1), jnp.int32(_RUNNING), record),
    )
    state = while_loop(lambda state: state.result.status == _RUNNING, iterate, state)
    return state.result._replace(point=state.here.point)


def _evaluate(cost: _Cost, space: Space, point: PyTree) -> _Iterate:
    value, gradient = jax.value_and_grad(cost)(point)
    return _Iterate(point, value.astype(_norm(point).dtype), space.project(point, gradient))


def _norm(tree: PyTree) -> Array:
    return jnp.sqrt(inner(tree, tree))
