"""The search for the best single geodesic.

From guided starts it has two stages. The coarse stage takes most of the steps, in the leading
features and in float32, where they are cheap. The final stage converges the leading restarts in all
features and in the precision of the data, and picks the winner. From random or given starts, every
restart simply runs to its stop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo._geodesics.single import Geodesic
from grassgeo._linalg.arithmetic import epsilon
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._linalg.trees import cast, library, select, take, with_member
from grassgeo._optim.results import Result, Status
from grassgeo._search.options import SearchOptions
from grassgeo._search.problem import Problem, leading_count, pod_energy
from grassgeo._search.restarts import (
    Solution,
    argmin_finite,
    as_results,
    limited_by_memory,
    mark_dropped,
    mask_of,
    resume,
    solution_of,
)
from grassgeo._search.single import overfitting, starts
from grassgeo._search.single.rounds import RACE_STEPS, finalist_count, run_rounds

# A restart enters the final stage if its error is within this factor of the leader's. It may then
# still win, by doing better between the snapshots.
_CONTENDER_FACTOR = 1.01
_FLOAT32_ERROR = 1e-3  # errors that differ by less cannot be told apart after the coarse stage
# A coordinate counts as large from this share of its peak. Any value would do, except a round one,
# with which a sampled wave could tie.
_LARGE_SHARE = 0.61


class Origin(NamedTuple):
    """Where a search begins."""

    key: Array  # for its random starts; or an integer seed
    start: Geodesic | None  # where to go on from; without it, the starts are guided or random

    def random_key(self) -> Array:
        """`key`, as a key."""
        is_seed = self.key.ndim == 0 and jnp.issubdtype(self.key.dtype, jnp.integer)
        return jax.random.key(self.key) if is_seed else self.key


# From the last stage's result, the problem, the rank r and the options. With guided starts and CG,
# r may be less than `options.padded_rank`, and the planes past it come back as zeros.
Stage = Callable[[Any, Problem, Array, SearchOptions], Any]


def stages_of(start: Geodesic | None, options: SearchOptions) -> tuple[Stage, ...]:
    """The stages that lead from an `Origin` to the solution, and to all restarts' geodesics."""
    return (coarse_stage, final_stage) if start is None and options.guided else (plain_stage,)


def search_single(
    origin: Origin, problem: Problem, options: SearchOptions
) -> tuple[Solution, Geodesic]:
    """All stages, within one program."""
    state: Any = origin
    for stage in stages_of(origin.start, options):
        state = stage(state, problem, jnp.int32(options.padded_rank), options)
    return state


def coarse_stage(origin: Origin, problem: Problem, rank: Array, options: SearchOptions) -> Result:
    """The batch of restarts after a guided search in the leading features and in float32."""
    leading = problem.leading(leading_count(options.padded_rank, len(problem.Y))).in_float32(rank)
    options = limited_by_memory(cast(_for_centred_time(options), jnp.float32), leading.Y)
    return run_rounds(origin.random_key(), leading, rank, options)


def final_stage(
    coarse: Result, problem: Problem, rank: Array, options: SearchOptions
) -> tuple[Solution, Geodesic]:
    """Converge the leading restarts of the batch `coarse` in all features, and pick the winner."""
    options = limited_by_memory(options, problem.Y)
    coarse = coarse._replace(point=_pad_features(coarse.point, len(problem.Y)))
    coarse = cast(coarse, problem.Y.dtype)
    leader = argmin_finite(overfitting.scores(problem, coarse.point, coarse.cost, options))
    is_close = coarse.cost <= _CONTENDER_FACTOR * coarse.cost[leader] + _FLOAT32_ERROR
    has_stopped = (coarse.status != Status.MAX_STEPS.value) | (coarse.steps >= options.max_steps)
    # Whoever turns the stall rule off wants every restart at its minimum.
    also_goes_on = (is_close & has_stopped) | (options.stall_tol == 0)
    chosen = mask_of(leader, coarse) | (also_goes_on & (not options.race))
    limits = _for_centred_time(options).in_batches_of(finalist_count(options))
    runs = resume(problem, coarse, limits, chosen)
    runs = mark_dropped(runs, ~chosen & (options.race | ~has_stopped))
    return _solution(*_winner_or_pod(runs, problem, rank, options), problem)


def plain_stage(
    origin: Origin, problem: Problem, _: Array, options: SearchOptions
) -> tuple[Solution, Geodesic]:
    """Every restart from a random or a given start, in all features. The least error wins."""
    key = origin.random_key()
    if origin.start is None:
        batch = starts.random_starts(key, len(problem.Y), options, problem.Y.dtype)
    else:
        batch = starts.starts_around(key, origin.start, options)
    options = limited_by_memory(_for_centred_time(options), problem.Y)
    steps = jnp.minimum(options.max_steps, RACE_STEPS) if options.race else options.max_steps
    runs = resume(problem, as_results(batch, options), options.replace(max_steps=steps))
    best = argmin_finite(runs.cost)
    if options.race:
        is_best = mask_of(best, runs)
        runs = mark_dropped(resume(problem, runs, options.in_batches_of(1), is_best), ~is_best)
    return _solution(runs, best, problem)


def _for_centred_time(options: SearchOptions) -> SearchOptions:
    """A stricter `grad_tol`: centring the time shortens the gradient by up to sqrt(2)."""
    return options.replace(grad_tol=options.grad_tol / 2**0.5)


def _solution(runs: Result, best: Array, problem: Problem) -> tuple[Solution, Geodesic]:
    """The solution that restart `best` found, and the batch of all restarts' geodesics."""
    return solution_of(canonical(take(runs.point, best), problem), runs, best), runs.point


def _winner_or_pod(
    runs: Result, problem: Problem, rank: Array, options: SearchOptions
) -> tuple[Result, Array]:
    """`runs`, with POD(r) among them if none beats it, and the winner's index."""
    pod_error = jnp.sqrt(pod_energy(problem.energies, rank))

    # A restart that is behind POD(r) cannot win, however well it does between the snapshots.
    beats_pod = runs.cost < pod_error - 8 * epsilon(pod_error)
    finished = runs.status != Status.DROPPED.value
    best = overfitting.winner(problem, rank, runs.point, runs.cost, beats_pod & finished, options)
    fallback = ~jnp.any(beats_pod & finished)
    best = jnp.where(fallback, argmin_finite(jnp.where(finished, runs.cost, jnp.inf)), best)
    pod = take(runs, best)._replace(
        point=pod_geodesic(problem, rank, options.padded_rank),
        cost=pod_error,
        status=jnp.int32(Status.POD_FALLBACK),
    )
    return select(fallback, with_member(runs, best, pod), runs), best


def pod_geodesic(problem: Problem, rank: Values, padded_rank: int) -> Geodesic:
    """POD(r) in POD coordinates: zero angles, with the next r modes to fill the frame."""
    xp, dtype = library(problem), problem.Y.dtype
    plane = xp.arange(padded_rank, dtype=xp.int32)
    mode = xp.concatenate([xp.where(plane < rank, plane + offset, -1) for offset in (0, rank)])
    frame = xp.arange(len(problem.Y), dtype=xp.int32)[:, None] == mode[None]
    return Geodesic(frame.astype(dtype), xp.zeros(padded_rank, dtype))


def _pad_features(batch: Geodesic, size: int) -> Geodesic:
    """A batch of geodesics in the leading features, as geodesics in all `size` features."""
    rows = (0, size - batch.frame.shape[1])
    return Geodesic(jnp.pad(batch.frame, ((0, 0), rows, (0, 0))), batch.angles)


def canonical(geodesic: Geodesic, problem: Problem) -> Geodesic:
    """The same basis with a fixed order and sign, which do not depend on the coordinates.

    Columns fall in energy, angles are not negative, and each coordinate is positive the first
    time that it is large. (Its peak would not do: the peaks of a wave tie.)
    """
    xp = library(geodesic)
    Z = geodesic._segments().at(0, problem.tau).compress(problem.Y)
    large = xp.abs(Z) >= _LARGE_SHARE * xp.max(xp.abs(Z), axis=1, keepdims=True)
    is_negative = xp.take_along_axis(Z, xp.argmax(large, axis=1)[:, None], axis=1)[:, 0] < 0
    flips = xp.concatenate([is_negative, is_negative ^ (geodesic.angles < 0)])
    order = xp.argsort(-xp.sum(Z**2, axis=1), stable=True)  # stable, so padding stays last
    frame = xp.where(flips[None], -geodesic.frame, geodesic.frame)
    return Geodesic(
        frame[:, xp.concatenate([order, order + len(order)])], abs(geodesic.angles)[order]
    )
