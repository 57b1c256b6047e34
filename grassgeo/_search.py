"""The search for the best geodesic: trial starts, restarts in stages, and a winner."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo import _overfit, _starts, cg
from grassgeo._geodesic import Geodesic, shift
from grassgeo._numerics import epsilon, nonzero, select, take
from grassgeo._problem import Problem, leading_count, pod_energy
from grassgeo._qr import orthonormalize
from grassgeo._status import Status

_TRIAL_STEPS, _RACE_STEPS = 25, 30
STALL_TOL = 5e-4


class Plan(NamedTuple):
    """The options that shape the program."""

    width: int  # the rank, or the rank that it is padded to
    solver: str
    restarts: int
    race: bool
    history: int | None


class Limits(NamedTuple):
    """The options that can change without a new compilation."""

    grad_tol: Any
    stall_tol: Any
    max_steps: Any


def search_guided(
    key: Array, problem: Problem, rank: Array, plan: Plan, limits: Limits
) -> tuple[cg.Result, Array, Array]:
    """Every restart from the data's guidance, the winner's index, and whether it won by chance.

    Most steps are taken in the leading features alone, where they are cheap.
    """
    head = problem.leading(leading_count(plan.width, len(problem.Y)))
    rough = _rough_runs(key, head, rank, plan, limits)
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
        point=pod_geodesic(len(problem.Y), rank, plan.width, problem.Y.dtype),
        cost=pod_error,
        status=jnp.int32(Status.POD_FALLBACK),
    )
    return select(fallback, _put(runs, best, pod), runs), best, by_chance & ~fallback


def search_from(
    starts: Geodesic, problem: Problem, plan: Plan, limits: Limits
) -> tuple[cg.Result, Array]:
    """Every restart from given starts, in all features, and the index of the least error."""
    if not plan.race:
        runs = _run(problem, starts, plan, limits)
        return runs, _least(runs.cost)
    heat = limits._replace(max_steps=jnp.minimum(limits.max_steps, _RACE_STEPS))
    rough = _run(problem, starts, plan, heat)
    return _finish(problem, rough, rough.cost, plan, limits), _least(rough.cost)


def random_starts(key: Array, size: int, plan: Plan, dtype: jnp.dtype) -> Geodesic:
    """The paper's starts, moved to the middle of the window."""
    draw = functools.partial(Geodesic.random, n=size, rank=plan.width, dtype=dtype)
    return jax.vmap(lambda key: shift(draw(key), 0.5))(jax.random.split(key, plan.restarts))


def starts_around(key: Array, start: Geodesic, plan: Plan) -> Geodesic:
    """`start` itself, and small disturbances of it for the other restarts."""
    size, dtype = len(start.frame), start.frame.dtype
    noise = jax.random.normal(key, (plan.restarts, size + 1, 2 * plan.width), dtype).at[0].set(0)
    return Geodesic(
        orthonormalize(start.frame[None] + 0.02 / size**0.5 * noise[:, 1:]),
        start.angles[None] + 0.1 * noise[:, 0, : plan.width],
    )


def pod_geodesic(size: int, rank: Array, width: int, dtype: jnp.dtype) -> Geodesic:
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


def canonical(geodesic: Geodesic, problem: Problem) -> Geodesic:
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
