"""Run a solver on a batch of restarts, and pick among them.

A batch is a pytree whose leaves have the restarts along their first axis.
"""

import functools
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo import cg
from grassgeo._linalg.sharding import varying_like
from grassgeo._linalg.trees import PyTree, select
from grassgeo._optim.results import Result
from grassgeo._search.options import SearchOptions

# Over how many steps each solver's progress is judged. More steps cross longer plateaus, and waste
# more time at the minimum.
_STALL_STEPS = {"cg": 10, "adam": 100}

Preconditioner = Callable[[PyTree, Array, PyTree], PyTree]  # (point, cost, gradient) to a step


class Objective(Protocol):
    """A squared relative error, with an estimate of its inverse Hessian."""

    def cost(self, point: PyTree, /) -> Array: ...
    def preconditioner(self, start: PyTree, /) -> Preconditioner | None: ...


def as_results(points: PyTree, options: SearchOptions) -> Result:
    """A batch of starts in the form that `resume` takes: as results after no steps."""
    dtype = jax.tree.leaves(points)[0].dtype
    zeros = jnp.zeros(options.restarts, dtype)
    counts = jnp.zeros(options.restarts, jnp.int32)
    history = (
        None
        if options.history is None
        else jnp.zeros((options.restarts, options.history + 1), dtype)
    )
    return Result(points, zeros, zeros, counts, counts, history)


def resume(
    objective: Objective,
    earlier: Result,
    options: SearchOptions,
    *,
    patience: float = 1.0,
    chosen: Array | None = None,
) -> Result:
    """Go on from a batch of earlier results, whose steps count against the limit.

    Args:
        objective, earlier, options: what to minimise, from where and how.
        patience: scales the number of steps over which a stall is judged, at the same gain per
            step.
        chosen: (restarts,), which go on. The others stay as they are.
    """
    options = options.replace(stall_tol=patience * options.stall_tol)
    stall_steps = round(patience * _STALL_STEPS[options.solver])

    def one(earlier: Result, goes_on: Array | bool) -> Result:
        left = jnp.where(goes_on, options.max_steps - earlier.steps, 0)
        solver: Callable[..., Result] = cg.adam
        if options.solver == "cg":
            precondition = objective.preconditioner(earlier.point)
            solver = functools.partial(cg.conjugate_gradient, precondition=precondition)
        run = options.bind(solver, left)(objective.cost, earlier.point, stall_steps=stall_steps)
        if run.history is not None and earlier.history is not None:
            before = jnp.arange(len(run.history), dtype=earlier.steps.dtype) < earlier.steps
            joined = jnp.where(before, earlier.history, jnp.roll(run.history, earlier.steps))
            run = run._replace(history=joined)
        return run._replace(steps=earlier.steps + run.steps)

    if chosen is None:
        return map_restarts(functools.partial(one, goes_on=True), earlier)
    runs = map_restarts(one, earlier, chosen, needed=chosen)
    return jax.vmap(select)(chosen, runs, earlier)


def map_restarts(
    function: Callable[..., PyTree], *batches: PyTree, needed: Array | None = None
) -> PyTree:
    """`jax.vmap`, but a CPU takes the members in turn, so that none waits for the slowest.

    Members that are not `needed` may come back as zeros.
    """
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(*batches)
    if needed is None:
        return lax.map(lambda members: function(*members), batches)
    traced = jax.jit(function)

    def if_needed(flag: Array, *members: PyTree) -> PyTree:
        zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape(*members))
        return lax.cond(flag, lambda: traced(*members), lambda: varying_like(zeros, members, flag))

    return map_restarts(if_needed, needed, *batches)


def mask_of(index: Array, runs: Result) -> Array:
    """(restarts,): True at `index` alone."""
    return jnp.arange(len(runs.cost), dtype=index.dtype) == index


def argmin_finite(scores: Array) -> Array:
    """The index of the least score that is a number."""
    return jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores)).astype(jnp.int32)


def ranking(scores: Array) -> Array:
    """For each score, how many come before it. NaN comes last, and a tie goes to the first."""
    scores, index = jnp.nan_to_num(scores, nan=jnp.inf), jnp.arange(len(scores), dtype=jnp.int32)
    mine, others = scores[:, None], scores[None]
    ahead = (others < mine) | ((others == mine) & (index[None] < index[:, None]))
    return jnp.sum(ahead, axis=1, dtype=jnp.int32)


def with_member(runs: PyTree, index: Array | int, run: PyTree) -> PyTree:
    """The batch `runs` with one member replaced."""
    return jax.tree.map(lambda every, one: every.at[index].set(one), runs, run)
