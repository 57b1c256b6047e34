"""The search for the best geodesic: trial starts, restarts in stages, and a winner."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo import _overfit, _starts, cg
from grassgeo._geodesic import Geodesic
from grassgeo._numerics import cast, epsilon, nonzero, select, take
from grassgeo._plan import STALL_TOL, Limits, Plan, Restarts
from grassgeo._problem import Problem, leading_count, pod_energy
from grassgeo._status import Status

_TRIAL_STEPS, _RACE_STEPS = 25, 30


class Found(NamedTuple):
    """What a search found."""

    winner: Geodesic
    everyone: Geodesic  # a batch: where each restart ended
    restarts: Restarts
    best: Array  # the winner's index
    by_chance: Array  # whether it beat POD(r) only by fitting noise; judged for guided starts


def search(
    key: Array,
    Y: Array,
    tau: Array,
    rank: Array,
    start: Geodesic | None,
    limits: Limits,
    plan: Plan,
) -> Found:
    """Search from `start`, or else from guided or random starts.

    Args:
        key: for the starts.
        Y: (m, K), in POD coordinates and in order of time, with unit norm.
        tau: (K,), from -1/2 to 1/2.
        rank: r. With guided starts and CG it may be less than `plan.width`, so that ranks share a
            compilation. The planes past it come back as zeros.
        start, limits, plan: as for `solve`.
    """
    problem = Problem.of(Y, tau, rank)
    # Measuring time from its middle can shorten the gradient by up to the root of 2.
    limits = limits._replace(grad_tol=limits.grad_tol / 2**0.5)
    by_chance = jnp.array(False)
    if start is not None:
        runs, best = _search_from(_starts.starts_around(key, start, plan), problem, plan, limits)
    elif plan.guided:
        runs, best, by_chance = _search_guided(key, problem, rank, plan, limits)
    else:
        runs, best = _search_from(
            _starts.random_starts(key, len(Y), plan, Y.dtype), problem, plan, limits
        )
    winner = _canonical(take(runs.point, best), problem)
    return Found(winner, runs.point, Restarts.of(runs), best, by_chance)


def _search_guided(
    key: Array, problem: Problem, rank: Array, plan: Plan, limits: Limits
) -> tuple[cg.Result, Array, Array]:
    """Every restart from the data's guidance, the winner's index, and whether it won by chance.

    Most steps are taken in the leading features alone, where they are cheap.
    """
    head = problem.leading(leading_count(plan.width, len(problem.Y)))
    rough_dtype = jnp.float32 if plan.rough_in_float32 else problem.Y.dtype
    rough = cast(_rough_runs(key, cast(head, rough_dtype), rank, plan, limits), problem.Y.dtype)
    rough = rough._replace(point=_pad(rough.point, len(problem.Y)))
    pod_error = jnp.sqrt(pod_energy(problem.energies, rank))
    runs = _finish(problem, rough, _overfit.scores(problem, rough.point, rough.cost), plan, limits)

    # A restart that is behind POD(r) cannot win, however well it does between the snapshots.
    beats_pod = runs.cost < pod_error - 8 * epsilon(pod_error)
    finished = runs.status != Status.DROPPED.value
    best, by_chance = _overfit.winner(problem, rank, runs.point, runs.cost, beats_pod & finished)
    fallback = ~jnp.any(beats_pod & finished)
    best = jnp.where(fallback, _least(jnp.where(finished, runs.cost, jnp.inf)), best)
    pod = take(runs, best)._replace(
        point=_pod_geodesic(len(problem.Y), rank, plan.width, problem.Y.dtype),
        cost=pod_error,
        status=jnp.int32(Status.POD_FALLBACK),
    )
    return select(fallback, _put(runs, best, pod), runs), best, by_chance & ~fallback


def _search_from(
    starts: Geodesic, problem: Problem, plan: Plan, limits: Limits
) -> tuple[cg.Result, Array]:
    """Every restart from given starts, in all features, and the index of the least error."""
    if not plan.race:
        runs = _run(problem, starts, plan, limits)
        return runs, _least(runs.cost)
    heat = limits._replace(max_steps=jnp.minimum(limits.max_steps, _RACE_STEPS))
    rough = _run(problem, starts, plan, heat)
    return _finish(problem, rough, rough.cost, plan, limits), _least(rough.cost)


def _pod_geodesic(size: int, rank: Array, width: int, dtype: jnp.dtype) -> Geodesic:
    """POD(r) in POD coordinates: zero angles, with the next r modes to fill the frame."""
    plane = jnp.arange(width, dtype=rank.dtype)
    mode = jnp.concatenate([jnp.where(plane < rank, plane + offset, -1) for offset in (0, rank)])
    return Geodesic(jax.nn.one_hot(mode, size, dtype=dtype).T, jnp.zeros(width, dtype))


def _rough_runs(key: Array, head: Problem, rank: Array, plan: Plan, limits: Limits) -> cg.Result:
    """Give each restart a few short trials, then go on from its best one until it stalls.

    Low ranks have distinct local minima and cheap steps, so they get the most trials. All rounds
    share one loop, so that the solver is compiled once.
    """
    Y, size = head.Y[: 2 * plan.width], len(head.Y)
    guides = _starts.guide_frames(Y, head.tau, rank)
    trials = jnp.clip(20 // rank, 1, 1 if plan.race else _starts.MAX_TRIALS)
    short = _RACE_STEPS if plan.race else _TRIAL_STEPS
    bound = pod_energy(head.energies, 2 * rank) + head.outside

    def one_round(state: tuple) -> tuple:
        index, _, kept, kept_score = state
        # No geodesic beats POD(2r), so close to it further trials have nothing to find.
        settled = jnp.min(kept.cost) ** 2 <= 1.01 * bound
        resuming = (index > 0) & ((index == trials) | settled)
        last = resuming | (trials == 1)
        round_key = jax.random.fold_in(key, index)
        fresh = _starts.draw_starts(round_key, guides, Y, head.tau, rank, index, plan.restarts)
        earlier = kept._replace(
            point=select(resuming, kept.point, _pad(fresh, size)),
            steps=jnp.where(resuming, kept.steps, 0),
        )
        rough_limits = Limits(
            limits.grad_tol,
            jnp.where(limits.stall_tol > 0, limits.stall_tol, STALL_TOL),
            jnp.where(
                last & (not plan.race), limits.max_steps, jnp.minimum(limits.max_steps, short)
            ),
        )
        runs = _resume(head, earlier, plan, rough_limits)
        score = _overfit.scores(head, runs.point, runs.cost)
        better = (index == 0) | resuming | (score < kept_score) | jnp.isnan(kept_score)
        return index + 1, last, *jax.vmap(select)(better, (runs, score), (kept, kept_score))

    def zeros(*shape: int, dtype: jnp.dtype = Y.dtype) -> Array:
        return jnp.zeros((plan.restarts, *shape), dtype)

    point, counts = (
        Geodesic(zeros(size, 2 * plan.width), zeros(plan.width)),
        zeros(dtype=rank.dtype),
    )
    history = None if plan.history is None else zeros(plan.history + 1)
    blank = cg.Result(point, zeros(), zeros(), counts, counts, history)
    state = (jnp.int32(0), jnp.array(False), blank, zeros())
    return lax.while_loop(lambda state: ~state[1], one_round, state)[2]


def _finish(
    problem: Problem, rough: cg.Result, scores: Array, plan: Plan, limits: Limits
) -> cg.Result:
    """Take every restart to its stop in all features; in a race, only the leader."""
    if not plan.race:
        return _resume(problem, rough, plan, limits, patience=0.4)  # they have stalled once
    leader = _least(scores)
    finished = take(_resume(problem, take(rough, leader[None]), plan, limits), 0)
    behind = jnp.where(jnp.isfinite(rough.cost), Status.DROPPED.value, rough.status)
    return _put(rough._replace(status=behind), leader, finished)


def _resume(
    problem: Problem, earlier: cg.Result, plan: Plan, limits: Limits, patience: float = 1.0
) -> cg.Result:
    """Go on from a batch of earlier results, whose steps count against the limit.

    `patience` shortens the stretch over which a stall is judged, at the same gain per step.
    """
    stall_steps = round(patience * (10 if plan.solver == "cg" else 100))
    solver = functools.partial(_solver(problem, plan), stall_steps=stall_steps)
    limits = limits._replace(stall_tol=patience * limits.stall_tol)

    def one(earlier: cg.Result) -> cg.Result:
        left = limits._replace(max_steps=limits.max_steps - earlier.steps)
        run = solver(problem.cost, earlier.point, **left._asdict())
        if run.history is not None and earlier.history is not None:
            before = jnp.arange(len(run.history), dtype=earlier.steps.dtype) < earlier.steps
            joined = jnp.where(before, earlier.history, jnp.roll(run.history, earlier.steps))
            run = run._replace(history=joined)
        return run._replace(steps=earlier.steps + run.steps)

    return jax.vmap(one)(earlier)


def _run(problem: Problem, starts: Geodesic, plan: Plan, limits: Limits) -> cg.Result:
    return cg.run_restarts(_solver(problem, plan), problem.cost, starts, **limits._asdict())


def _solver(problem: Problem, plan: Plan) -> functools.partial[cg.Result]:
    if plan.solver == "adam":
        return functools.partial(cg.adam, squared=True, history=plan.history)
    return functools.partial(
        cg.conjugate_gradient, precondition=problem.precondition, squared=True, history=plan.history
    )


def _least(scores: Array) -> Array:
    return jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores)).astype(jnp.int32)


def _put(runs: cg.Result, index: Array, run: cg.Result) -> cg.Result:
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
    large = jnp.abs(Z) >= 0.61 * jnp.max(jnp.abs(Z), axis=1, keepdims=True)
    sign = nonzero(jnp.sign(jnp.take_along_axis(Z, jnp.argmax(large, axis=1)[:, None], axis=1)))
    signs = jnp.concatenate([sign[:, 0], sign[:, 0] * nonzero(jnp.sign(geodesic.angles))])
    order = jnp.argsort(-jnp.sum(Z**2, axis=1), stable=True)  # stable, so padding stays last
    columns = jnp.concatenate([order, order + len(order)])
    return Geodesic((geodesic.frame * signs[None])[:, columns], jnp.abs(geodesic.angles)[order])
