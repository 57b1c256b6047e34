"""The search for the best geodesic: trial starts, restarts in stages, and a winner."""

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo._geodesic import Geodesic
from grassgeo._linalg.arithmetic import epsilon, nonzero
from grassgeo._linalg.trees import cast, select, take
from grassgeo._optim.results import Result, Status
from grassgeo._search.options import SearchOptions
from grassgeo._search.problem import Problem, leading_count, pod_energy
from grassgeo._search.restarts import least, only, put, resume, unstarted
from grassgeo._search.single import overfitting, starts
from grassgeo._search.single.rounds import RACE_STEPS, run_rounds
from grassgeo._search.solution import Solution, solution_of

_LAST_PATIENCE = 0.4  # shortens that stretch for restarts that have stalled once
# A restart that has stopped further behind the leader than this cannot catch up in all features,
# unless float32 blurs their errors.
_CONTENDER, _SINGLE_BLUR = 1.01, 1e-3
_LARGE = 0.61  # of a coordinate's peak; no round number, which a sampled wave could tie with


def search(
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
    return _solution(*_search_from(batch, problem, _centred(options)), problem)


def coarse_stage(key: Array, problem: Problem, rank: Array, options: SearchOptions) -> Result:
    """Most steps of a guided search, in the leading features and in float32, which are cheap."""
    head = problem.leading(leading_count(options.padded_rank, len(problem.Y)))
    return run_rounds(key, head.in_single(rank), rank, cast(_centred(options), jnp.float32))


def final_stage(
    rough: Result, problem: Problem, rank: Array, options: SearchOptions
) -> tuple[Solution, Geodesic]:
    """The rest of it, in all features, with the answer of `search`."""
    rough = cast(rough._replace(point=_pad(rough.point, len(problem.Y))), problem.Y.dtype)
    leader = least(overfitting.scores(problem, rough.point, rough.cost))
    is_close = rough.cost <= _CONTENDER * rough.cost[leader] + _SINGLE_BLUR
    has_stopped = (rough.status != Status.MAX_STEPS.value) | (rough.steps >= options.max_steps)
    # Whoever turns the stall rule off wants every restart at its minimum.
    follows = (is_close & has_stopped) | (options.stall_tol == 0)
    chosen = only(leader, rough) | (follows & (not options.race))
    patience = 1 if options.race else _LAST_PATIENCE
    runs = resume(problem, rough, _centred(options), patience=patience, chosen=chosen)
    runs = _dropping(runs, ~chosen & (options.race | ~has_stopped))
    return _solution(*_winner_or_pod(runs, problem, rank, options), problem)


def _centred(options: SearchOptions) -> SearchOptions:
    """Measuring time from its middle can shorten the gradient by up to the root of 2."""
    return options.replace(grad_tol=options.grad_tol / 2**0.5)


def _solution(runs: Result, best: Array, problem: Problem) -> tuple[Solution, Geodesic]:
    return solution_of(_canonical(take(runs.point, best), problem), runs, best), runs.point


def _winner_or_pod(
    runs: Result, problem: Problem, rank: Array, options: SearchOptions
) -> tuple[Result, Array]:
    """`runs`, with POD(r) among them if none beats it, and the winner's index."""
    pod_error = jnp.sqrt(pod_energy(problem.energies, rank))

    # A restart that is behind POD(r) cannot win, however well it does between the snapshots.
    beats_pod = runs.cost < pod_error - 8 * epsilon(pod_error)
    finished = runs.status != Status.DROPPED.value
    best = overfitting.winner(problem, rank, runs.point, runs.cost, beats_pod & finished)
    fallback = ~jnp.any(beats_pod & finished)
    best = jnp.where(fallback, least(jnp.where(finished, runs.cost, jnp.inf)), best)
    pod = take(runs, best)._replace(
        point=_pod_geodesic(len(problem.Y), rank, options.padded_rank, problem.Y.dtype),
        cost=pod_error,
        status=jnp.int32(Status.POD_FALLBACK),
    )
    return select(fallback, put(runs, best, pod), runs), best


def _search_from(batch: Geodesic, problem: Problem, options: SearchOptions) -> tuple[Result, Array]:
    """Every restart from given starts, in all features, and the index of the least error."""
    if not options.race:
        runs = resume(problem, unstarted(batch, options), options)
        return runs, least(runs.cost)
    heat = options.replace(max_steps=jnp.minimum(options.max_steps, RACE_STEPS))
    rough = resume(problem, unstarted(batch, heat), heat)
    leads = only(least(rough.cost), rough)
    return _dropping(resume(problem, rough, options, chosen=leads), ~leads), least(rough.cost)


def _pod_geodesic(size: int, rank: Array, width: int, dtype: jnp.dtype) -> Geodesic:
    """POD(r) in POD coordinates: zero angles, with the next r modes to fill the frame."""
    plane = jnp.arange(width, dtype=rank.dtype)
    mode = jnp.concatenate([jnp.where(plane < rank, plane + offset, -1) for offset in (0, rank)])
    return Geodesic(jax.nn.one_hot(mode, size, dtype=dtype).T, jnp.zeros(width, dtype))


def _dropping(runs: Result, behind: Array) -> Result:
    status = jnp.where(behind & jnp.isfinite(runs.cost), Status.DROPPED.value, runs.status)
    return runs._replace(status=status)


def _pad(batch: Geodesic, size: int) -> Geodesic:
    rows = (0, size - batch.frame.shape[1])
    return Geodesic(jnp.pad(batch.frame, ((0, 0), rows, (0, 0))), batch.angles)


def _canonical(geodesic: Geodesic, problem: Problem) -> Geodesic:
    """The same basis with a fixed order and sign, which do not depend on the coordinates.

    Columns fall in energy, angles are not negative, and each coordinate is positive the first
    time that it is large. (Its peak would not do: the peaks of a wave tie.)
    """
    Z = geodesic.compress(problem.Y, problem.tau)
    large = jnp.abs(Z) >= _LARGE * jnp.max(jnp.abs(Z), axis=1, keepdims=True)
    sign = nonzero(jnp.sign(jnp.take_along_axis(Z, jnp.argmax(large, axis=1)[:, None], axis=1)))
    signs = jnp.concatenate([sign[:, 0], sign[:, 0] * nonzero(jnp.sign(geodesic.angles))])
    order = jnp.argsort(-jnp.sum(Z**2, axis=1), stable=True)  # stable, so padding stays last
    columns = jnp.concatenate([order, order + len(order)])
    return Geodesic((geodesic.frame * signs[None])[:, columns], jnp.abs(geodesic.angles)[order])
