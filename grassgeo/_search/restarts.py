"""Run a solver on a batch of restarts, and pick among them.

A batch is a pytree whose leaves have the restarts along their first axis. They run in parallel,
under the `vmap` of `cg.run_restarts`, on every device. A batch takes as long as its slowest member,
so a stage in which only a few restarts work puts those in a smaller batch of their own.

One rule overrides this: if the working memory of all restarts would exceed `_BATCH_BYTES`, they run
in turn, in the largest batches that stay below it. The results are the same.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo import cg
from grassgeo._geodesics.piecewise import AnyGeodesic
from grassgeo._linalg.numpy_or_jax import Values, scan
from grassgeo._linalg.sharding import while_loop
from grassgeo._linalg.trees import PyTree, library, select, take, with_member
from grassgeo._optim.results import Restarts, Result, Status
from grassgeo._public import public_in
from grassgeo._search.options import SearchOptions

_STALL_STEPS = {"cg": 10, "adam": 100}  # over how many steps a solver's progress is judged
# The most working memory for one batch. A traced function cannot ask its device, so this is fixed.
_BATCH_BYTES = 4 * 2**30


class Objective(Protocol):
    """A squared relative error, with an estimate of its inverse Hessian near a start."""

    def cost(self, point: PyTree, /) -> Array: ...
    def preconditioner(self, start: PyTree, /) -> cg._Preconditioner | None: ...


def floats_of_a_restart(count: int, features: int, rank: int) -> int:
    """How many numbers one restart holds in a step, on features (`features`, `count`).

    They are a residual like the features, and about eight arrays like the coordinates.
    """
    return count * (features + 8 * rank)


def batch_size_in_memory(floats: int, itemsize: int) -> int:
    """How many restarts of so many `floats` each may run in parallel: at least one."""
    return max(_BATCH_BYTES // (floats * itemsize), 1)


def limited_by_memory(options: SearchOptions, Y: Array) -> SearchOptions:
    """`options`, with a batch size at which a search on the features `Y` (m, K) fits in memory."""
    floats = floats_of_a_restart(Y.shape[1], Y.shape[0], options.padded_rank)
    return options.in_batches_of(batch_size_in_memory(floats, Y.dtype.itemsize))


def map_restarts(
    function: Callable[..., PyTree], options: SearchOptions, *batches: PyTree
) -> PyTree:
    """`jax.vmap(function)(*batches)`, but in turn in NumPy or if memory is short."""
    if options.batch_size == options.restarts and library(batches) is jnp:
        return jax.vmap(function)(*batches)
    return scan(lambda _, members: (None, function(*members)), None, batches)[1]


def as_results(points: PyTree, options: SearchOptions) -> Result:
    """A batch of starts in the form that `resume` takes: as results after no steps."""
    dtype = jax.tree.leaves(points)[0].dtype
    xp = library(points)
    zeros = xp.zeros(options.restarts, dtype)
    counts = xp.zeros(options.restarts, xp.int32)
    history = None
    if options.history is not None:
        history = xp.zeros((options.restarts, options.history + 1), dtype)
    return Result(points, zeros, zeros, counts, counts, history)


def resume(
    objective: Objective, earlier: Result, options: SearchOptions, chosen: Array | None = None
) -> Result:
    """Go on from a batch of earlier results, `options.batch_size` of them at a time.

    Args:
        objective: what to minimise. Its `patience`, if it has one, multiplies the number of steps
            within which the solver must gain `options.stall_tol`.
        earlier: where each restart stands. Its steps count against `options.max_steps`.
        options: the solver and its stopping rules.
        chosen: (restarts,), which go on; by default all. The others stay as they are.
    """
    if chosen is None:
        chosen = jnp.ones(len(earlier.cost), bool)
    if options.batch_size >= len(chosen):
        return _in_parallel(objective, earlier, chosen, options)

    def next_batch(state: tuple[Array, Result]) -> tuple[Array, Result]:
        waiting, runs = state
        members = jnp.argsort(~waiting, stable=True)[: options.batch_size]
        batch = _in_parallel(objective, take(runs, members), waiting[members], options)
        return waiting.at[members].set(False), with_member(runs, members, batch)

    return while_loop(lambda state: jnp.any(state[0]), next_batch, (chosen, earlier))[1]


def _in_parallel(
    objective: Objective, earlier: Result, chosen: Array, options: SearchOptions
) -> Result:
    """`resume` for restarts that all fit in one batch."""
    stall_steps = getattr(objective, "patience", 1) * _STALL_STEPS[options.solver]

    def go_on(cost: Callable[[PyTree], Array], restart: tuple[Result, Array]) -> Result:
        before, is_chosen = restart
        solver: Callable[..., Result] = cg.adam
        if options.solver == "cg":
            precondition = objective.preconditioner(before.point)
            solver = functools.partial(cg.conjugate_gradient, precondition=precondition)
        steps_left = jnp.where(is_chosen, options.max_steps - before.steps, 0)
        run = options.bind(solver, steps_left)(cost, before.point, stall_steps=stall_steps)
        if run.history is not None and before.history is not None:
            is_old = jnp.arange(len(run.history), dtype=before.steps.dtype) < before.steps
            joined = jnp.where(is_old, before.history, jnp.roll(run.history, before.steps))
            run = run._replace(history=joined)
        return select(is_chosen, run._replace(steps=before.steps + run.steps), before)

    if len(chosen) == 1:  # alone, it need not pay for the selects of a batched loop
        alone = go_on(objective.cost, take((earlier, chosen), 0))
        return jax.tree.map(lambda leaf: leaf[None], alone)
    return cg.run_restarts(go_on, objective.cost, (earlier, chosen))


def mask_of(index: Array, runs: Result) -> Array:
    """(restarts,): True at `index` alone."""
    return library(index).arange(len(runs.cost), dtype=index.dtype) == index


def argmin_finite(scores: Array) -> Array:
    """The index of the least score that is not NaN."""
    xp = library(scores)
    return xp.argmin(xp.where(xp.isnan(scores), xp.inf, scores)).astype(xp.int32)


def ranking(scores: Array) -> Array:
    """For each score, how many are lower. NaN comes last, and a tie goes to the first."""
    xp = library(scores)
    scores = xp.nan_to_num(scores, nan=xp.inf)
    index = xp.arange(len(scores), dtype=xp.int32)
    is_lower = scores[None] < scores[:, None]
    wins_tie = (scores[None] == scores[:, None]) & (index[None] < index[:, None])
    return xp.sum(is_lower | wins_tie, axis=1, dtype=xp.int32)


def mark_dropped(runs: Result, behind: Array) -> Result:
    """`runs` with the status DROPPED where `behind` is True, unless they ended in NaN."""
    xp = library(behind)
    status = xp.where(behind & xp.isfinite(runs.cost), Status.DROPPED.value, runs.status)
    return runs._replace(status=status)


@public_in("grassgeo")
class Solution(NamedTuple):
    """The best geodesic that a search found."""

    geodesic: AnyGeodesic
    error: Array  # its relative error
    status: Values  # a `Status` code: why the winning restart stopped
    restarts: Restarts  # where every restart stopped
    best: Array  # the winner's index among the restarts


def solution_of(winner: AnyGeodesic, runs: Result, best: Array) -> Solution:
    """The solution `winner`, found by the restart with the index `best` in the batch `runs`."""
    return Solution(winner, runs.cost[best], runs.status[best], Restarts.of(runs), best)
