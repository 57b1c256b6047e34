"""The search for the best geodesic: trial starts, restarts in stages, and a winner."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo import cg
from grassgeo._geodesic import Geodesic
from grassgeo._linalg.arithmetic import epsilon, nonzero
from grassgeo._linalg.sharding import while_loop
from grassgeo._linalg.trees import cast, select, take
from grassgeo._optim.results import Result, Status
from grassgeo._search import overfit, starts
from grassgeo._search.options import STALL_TOL, SearchOptions
from grassgeo._search.problem import Problem, leading_count, pod_energy
from grassgeo._search.solution import Solution, solution_of

_TRIAL_STEPS, _RACE_STEPS = 25, 30  # enough to tell a good basin from a bad one
_TRIAL_COLUMNS = 20  # the rank times the number of trials: low ranks get the most
_STALL_STEPS = {"cg": 10, "adam": 100}  # over which a stall is judged
_LAST_PATIENCE = 0.4  # shortens that stretch for restarts that have stalled once
_SETTLED = 1.01  # times the squared error of POD(2r), which no geodesic beats
_LARGE = 0.61  # of a coordinate's peak; no round number, which a sampled wave could tie with


class _Rounds(NamedTuple):
    number: Array
    finished: Array
    kept: Result  # a batch: each restart's best trial so far
    scores: Array  # (restarts,), theirs


def search(
    key: Array, problem: Problem, rank: Array, start: Geodesic | None, options: SearchOptions
) -> tuple[Solution, Geodesic]:
    """The solution, and the batch of geodesics at which the restarts ended.

    Args:
        key: for the starts.
        problem: the features.
        rank: r. With guided starts and CG it may be less than `options.width`, so that ranks
            share a compilation. The planes past it come back as zeros.
        start: where to go on from; without it, the starts are guided or random.
        options: as for `solve`.
    """
    # Measuring time from its middle can shorten the gradient by up to the root of 2.
    options = options.replace(grad_tol=options.grad_tol / 2**0.5)
    if start is not None:
        runs, best = _search_from(starts.starts_around(key, start, options), problem, options)
    elif options.guided:
        runs, best = _search_guided(key, problem, rank, options)
    else:
        drawn = starts.random_starts(key, len(problem.Y), options, problem.Y.dtype)
        runs, best = _search_from(drawn, problem, options)
    return solution_of(_canonical(take(runs.point, best), problem), runs, best), runs.point


def _search_guided(
    key: Array, problem: Problem, rank: Array, options: SearchOptions
) -> tuple[Result, Array]:
    """Every restart from the data's guidance, and the winner's index.

    Most steps are taken in the leading features alone, where they are cheap.
    """
    head = problem.leading(leading_count(options.width, len(problem.Y)))
    rough_dtype = jnp.float32 if options.rough_in_float32 else problem.Y.dtype
    rough = cast(_rough_runs(key, cast(head, rough_dtype), rank, options), problem.Y.dtype)
    rough = rough._replace(point=_pad(rough.point, len(problem.Y)))
    pod_error = jnp.sqrt(pod_energy(problem.energies, rank))
    runs = _finish(problem, rough, overfit.scores(problem, rough.point, rough.cost), options)

    # A restart that is behind POD(r) cannot win, however well it does between the snapshots.
    beats_pod = runs.cost < pod_error - 8 * epsilon(pod_error)
    finished = runs.status != Status.DROPPED.value
    best = overfit.winner(problem, rank, runs.point, runs.cost, beats_pod & finished)
    fallback = ~jnp.any(beats_pod & finished)
    best = jnp.where(fallback, _least(jnp.where(finished, runs.cost, jnp.inf)), best)
    pod = take(runs, best)._replace(
        point=_pod_geodesic(len(problem.Y), rank, options.width, problem.Y.dtype),
        cost=pod_error,
        status=jnp.int32(Status.POD_FALLBACK),
    )
    return select(fallback, _put(runs, best, pod), runs), best


def _search_from(batch: Geodesic, problem: Problem, options: SearchOptions) -> tuple[Result, Array]:
    """Every restart from given starts, in all features, and the index of the least error."""
    if not options.race:
        runs = _run(problem, batch, options)
        return runs, _least(runs.cost)
    heat = options.replace(max_steps=jnp.minimum(options.max_steps, _RACE_STEPS))
    rough = _run(problem, batch, heat)
    return _finish(problem, rough, rough.cost, options), _least(rough.cost)


def _pod_geodesic(size: int, rank: Array, width: int, dtype: jnp.dtype) -> Geodesic:
    """POD(r) in POD coordinates: zero angles, with the next r modes to fill the frame."""
    plane = jnp.arange(width, dtype=rank.dtype)
    mode = jnp.concatenate([jnp.where(plane < rank, plane + offset, -1) for offset in (0, rank)])
    return Geodesic(jax.nn.one_hot(mode, size, dtype=dtype).T, jnp.zeros(width, dtype))


def _rough_runs(key: Array, head: Problem, rank: Array, options: SearchOptions) -> Result:
    """Give each restart a few short trials, then go on from its best one until it stalls.

    Low ranks have distinct local minima and cheap steps, so they get the most trials. All rounds
    share one loop, so that the solver is compiled once.
    """
    Y, size = head.Y[: 2 * options.width], len(head.Y)
    guides = starts.guide_frames(Y, head.tau, rank)
    trials = jnp.clip(_TRIAL_COLUMNS // rank, 1, 1 if options.race else starts.MAX_TRIALS)
    short = _RACE_STEPS if options.race else _TRIAL_STEPS
    bound = pod_energy(head.energies, 2 * rank) + head.outside

    def one_round(state: _Rounds) -> _Rounds:
        index, _, kept, kept_score = state
        settled = jnp.min(kept.cost) ** 2 <= _SETTLED * bound  # more trials have nothing to find
        resuming = (index > 0) & ((index == trials) | settled)
        last = resuming | (trials == 1)
        round_key = jax.random.fold_in(key, index)
        fresh = starts.draw_starts(round_key, guides, Y, head.tau, rank, index, options.restarts)
        earlier = kept._replace(
            point=select(resuming, kept.point, _pad(fresh, size)),
            steps=jnp.where(resuming, kept.steps, 0),
        )
        to_the_end = last & (not options.race)
        this_round = options.replace(
            stall_tol=jnp.where(options.stall_tol > 0, options.stall_tol, STALL_TOL),
            max_steps=jnp.where(
                to_the_end, options.max_steps, jnp.minimum(options.max_steps, short)
            ),
        )
        runs = _resume(head, earlier, this_round)
        score = overfit.scores(head, runs.point, runs.cost)
        better = (index == 0) | resuming | (score < kept_score) | jnp.isnan(kept_score)
        kept, kept_score = jax.vmap(select)(better, (runs, score), (kept, kept_score))
        return _Rounds(index + 1, last, kept, kept_score)

    def zeros(*shape: int, dtype: jnp.dtype = Y.dtype) -> Array:
        return jnp.zeros((options.restarts, *shape), dtype)

    point = Geodesic(zeros(size, 2 * options.width), zeros(options.width))
    counts = zeros(dtype=rank.dtype)
    history = None if options.history is None else zeros(options.history + 1)
    blank = Result(point, zeros(), zeros(), counts, counts, history)
    state = _Rounds(jnp.int32(0), jnp.array(False), blank, zeros())
    return while_loop(lambda state: ~state.finished, one_round, state).kept


def _finish(problem: Problem, rough: Result, scores: Array, options: SearchOptions) -> Result:
    """Take every restart to its stop in all features; in a race, only the leader."""
    if not options.race:
        return _resume(problem, rough, options, _LAST_PATIENCE)
    leader = _least(scores)
    finished = take(_resume(problem, take(rough, leader[None]), options), 0)
    behind = jnp.where(jnp.isfinite(rough.cost), Status.DROPPED.value, rough.status)
    return _put(rough._replace(status=behind), leader, finished)


def _resume(
    problem: Problem, earlier: Result, options: SearchOptions, patience: float = 1.0
) -> Result:
    """Go on from a batch of earlier results, whose steps count against the limit.

    `patience` shortens the stretch over which a stall is judged, at the same gain per step.
    """
    solver = _solver(problem, options.replace(stall_tol=patience * options.stall_tol))
    stall_steps = round(patience * _STALL_STEPS[options.solver])

    def one(earlier: Result) -> Result:
        left = options.max_steps - earlier.steps
        run = solver(problem.cost, earlier.point, max_steps=left, stall_steps=stall_steps)
        if run.history is not None and earlier.history is not None:
            before = jnp.arange(len(run.history), dtype=earlier.steps.dtype) < earlier.steps
            joined = jnp.where(before, earlier.history, jnp.roll(run.history, earlier.steps))
            run = run._replace(history=joined)
        return run._replace(steps=earlier.steps + run.steps)

    return jax.vmap(one)(earlier)


def _run(problem: Problem, batch: Geodesic, options: SearchOptions) -> Result:
    return cg.run_restarts(_solver(problem, options), problem.cost, batch)


def _solver(problem: Problem, options: SearchOptions) -> Callable[..., Result]:
    if options.solver == "adam":
        return options.bind(cg.adam)
    return functools.partial(options.bind(cg.conjugate_gradient), precondition=problem.precondition)


def _least(scores: Array) -> Array:
    return jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores)).astype(jnp.int32)


def _put(runs: Result, index: Array, run: Result) -> Result:
    return jax.tree.map(lambda every, one: every.at[index].set(one), runs, run)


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
