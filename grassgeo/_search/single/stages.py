"""The search for the best single geodesic.

From guided starts it has two stages. The coarse stage takes most of the steps, in the leading
features and in float32, where they are cheap. The final stage converges the leading restarts in all
features and in the precision of the data, and picks the winner. From random or given starts, every
restart simply runs to its stop.
"""

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo._geodesics.single import Geodesic
from grassgeo._linalg.arithmetic import epsilon, nonzero
from grassgeo._linalg.trees import cast, select, take, with_member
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

# The final stage judges a stall over this share of the usual steps, since its restarts have stalled
# once already.
_FINAL_PATIENCE = 0.4
# A restart enters the final stage if its error is within this factor of the leader's.
_CONTENDER_FACTOR = 1.01
_FLOAT32_ERROR = 1e-3  # errors that differ by less cannot be told apart after the coarse stage
# A coordinate counts as large from this share of its peak. Any value would do, except a round one,
# with which a sampled wave could tie.
_LARGE_SHARE = 0.61


def search_single(
    key: Array, problem: Problem, rank: Array, start: Geodesic | None, options: SearchOptions
) -> tuple[Solution, Geodesic]:
    """The solution, and the batch of geodesics at which the restarts ended.

    Args:
        key: for the starts.
        problem: the features.
        rank: r. With guided starts and CG it may be less than `options.padded_rank`, so that ranks
            share a compilation. The planes past it come back as zeros.
        start: where to go on from; without it, the starts are guided or random.
        options: as for `solve`.
    """
    if start is None and options.guided:
        return final_stage(coarse_stage(key, problem, rank, options), problem, rank, options)
    if start is None:
        batch = starts.random_starts(key, len(problem.Y), options, problem.Y.dtype)
    else:
        batch = starts.starts_around(key, start, options)
    return _solution(*_search_from(batch, problem, _for_centred_time(options)), problem)


def coarse_stage(key: Array, problem: Problem, rank: Array, options: SearchOptions) -> Result:
    """The batch of restarts after a guided search in the leading features and in float32."""
    leading = problem.leading(leading_count(options.padded_rank, len(problem.Y))).in_float32(rank)
    options = limited_by_memory(cast(_for_centred_time(options), jnp.float32), leading.Y)
    return run_rounds(key, leading, rank, options)


def final_stage(
    coarse: Result, problem: Problem, rank: Array, options: SearchOptions
) -> tuple[Solution, Geodesic]:
    """Converge the leading restarts of the batch `coarse` in all features, and pick the winner.

    Returns the solution, and the batch of geodesics at which the restarts ended.
    """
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
    patience = 1 if options.race else _FINAL_PATIENCE
    runs = resume(problem, coarse, limits, patience=patience, chosen=chosen)
    runs = mark_dropped(runs, ~chosen & (options.race | ~has_stopped))
    return _solution(*_winner_or_pod(runs, problem, rank, options), problem)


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
        point=_pod_geodesic(len(problem.Y), rank, options.padded_rank, problem.Y.dtype),
        cost=pod_error,
        status=jnp.int32(Status.POD_FALLBACK),
    )
    return select(fallback, with_member(runs, best, pod), runs), best


def _search_from(batch: Geodesic, problem: Problem, options: SearchOptions) -> tuple[Result, Array]:
    """Every restart from given starts, in all features, and the index of the least error."""
    options = limited_by_memory(options, problem.Y)
    if not options.race:
        runs = resume(problem, as_results(batch, options), options)
        return runs, argmin_finite(runs.cost)
    screening = options.replace(max_steps=jnp.minimum(options.max_steps, RACE_STEPS))
    runs = resume(problem, as_results(batch, options), screening)
    best = argmin_finite(runs.cost)
    is_best = mask_of(best, runs)
    runs = resume(problem, runs, options.in_batches_of(1), chosen=is_best)
    return mark_dropped(runs, ~is_best), best


def _pod_geodesic(size: int, rank: Array, padded_rank: int, dtype: jnp.dtype) -> Geodesic:
    """POD(r) in POD coordinates: zero angles, with the next r modes to fill the frame."""
    plane = jnp.arange(padded_rank, dtype=rank.dtype)
    mode = jnp.concatenate([jnp.where(plane < rank, plane + offset, -1) for offset in (0, rank)])
    return Geodesic(jax.nn.one_hot(mode, size, dtype=dtype).T, jnp.zeros(padded_rank, dtype))


def _pad_features(batch: Geodesic, size: int) -> Geodesic:
    """A batch of geodesics in the leading features, as geodesics in all `size` features."""
    rows = (0, size - batch.frame.shape[1])
    return Geodesic(jnp.pad(batch.frame, ((0, 0), rows, (0, 0))), batch.angles)


def canonical(geodesic: Geodesic, problem: Problem) -> Geodesic:
    """The same basis with a fixed order and sign, which do not depend on the coordinates.

    Columns fall in energy, angles are not negative, and each coordinate is positive the first
    time that it is large. (Its peak would not do: the peaks of a wave tie.)
    """
    Z = geodesic.compress(problem.Y, problem.tau)
    large = jnp.abs(Z) >= _LARGE_SHARE * jnp.max(jnp.abs(Z), axis=1, keepdims=True)
    sign = nonzero(jnp.sign(jnp.take_along_axis(Z, jnp.argmax(large, axis=1)[:, None], axis=1)))
    signs = jnp.concatenate([sign[:, 0], sign[:, 0] * nonzero(jnp.sign(geodesic.angles))])
    order = jnp.argsort(-jnp.sum(Z**2, axis=1), stable=True)  # stable, so padding stays last
    columns = jnp.concatenate([order, order + len(order)])
    return Geodesic((geodesic.frame * signs[None])[:, columns], jnp.abs(geodesic.angles)[order])
