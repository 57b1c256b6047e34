"""`solve`: fit a geodesic to features. Works under jit, vmap and grad."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from grassgeo import _search, loss
from grassgeo._compile import solver_jit
from grassgeo._geodesic import Geodesic, check_rank, shift
from grassgeo._implicit import follow_data, follow_errors
from grassgeo._numerics import magnitude, matmul, nonzero, take
from grassgeo._problem import Problem, pod_coordinates
from grassgeo._search import STALL_TOL, Limits, Plan
from grassgeo._status import Status


class Restarts(NamedTuple):
    """How each restart fared."""

    error: Array  # (restarts,), relative, over all features
    steps: Array  # (restarts,)
    status: Array  # (restarts,), `Status` codes
    history: Array | None  # (restarts, max_steps + 1): the error at each step, then NaN


class Solution(NamedTuple):
    """The winning geodesic, with its relative error and `Status` code."""

    geodesic: Geodesic
    error: Array
    status: Array
    restarts: Restarts
    best: Array  # the winner's index among the restarts


def solve(
    key: Array,
    Y: ArrayLike,
    tau: ArrayLike,
    rank: int,
    *,
    solver: str = "cg",
    restarts: int = 5,
    init: str | Geodesic = "auto",
    grad_tol: ArrayLike = 1e-4,
    stall_tol: ArrayLike = STALL_TOL,
    max_steps: ArrayLike = 5000,
    race: bool = False,
    history: bool = False,
) -> Solution:
    """Find the geodesic of rank r that leaves the least of `Y` out.

    The solution is differentiable in `Y` and `tau`, implicitly. Values that are not finite give
    `Status.BAD_INPUT` and NaN rather than an exception, as they must under `jit`.

    Args:
        key: a JAX random key for the starts.
        Y: (n, K), real, in any coordinates, with n >= 2r.
        tau: (K,), normalised times in any order.
        rank: r.
        solver: "cg" or "adam".
        restarts: how many searches run in parallel.
        init: "auto" for starts guided by the data, with POD(r) as a fallback; "random" for the
            paper's; or a `Geodesic` in the coordinates of `Y` to go on from.
        grad_tol: stop when the Riemannian gradient of the relative error is at most this.
        stall_tol: stop when ten steps (Adam: 100) gain at most this share of the error; 0 turns
            the rule off.
        max_steps: the most steps for each restart.
        race: finish only the restart that leads after 30 steps.
        history: record the error at each step; `max_steps` then sets an array's size.
    """
    Y, tau = _checked_data(Y, tau)
    check_rank(rank, len(Y))
    if isinstance(init, Geodesic):
        shapes = jnp.shape(init.frame), jnp.shape(init.angles)
        if shapes != ((len(Y), 2 * rank), (rank,)):
            raise ValueError(
                f"init has a frame and angles of shapes {shapes}, but Y and rank {rank} need "
                f"{(len(Y), 2 * rank)} and {(rank,)}."
            )
    plan, limits = settings(
        rank, solver, restarts, init, grad_tol, stall_tol, max_steps, race, history
    )
    return solve_padded(key, Y, tau, rank, init, plan, limits)[0]


DEFAULTS: dict[str, Any] = dict(solve.__kwdefaults__ or {})  # for those who pass options on


def settings(
    width: int,
    solver: str,
    restarts: int,
    init: str | Geodesic,
    grad_tol: ArrayLike,
    stall_tol: ArrayLike,
    max_steps: ArrayLike,
    race: bool,
    history: bool,
) -> tuple[Plan, Limits]:
    """Check the options of `solve`, and sort them into the static and the traced."""
    if solver not in ("cg", "adam"):
        raise ValueError(f'solver must be "cg" or "adam", not {solver!r}.')
    if not isinstance(init, Geodesic) and not (
        isinstance(init, str) and init in ("auto", "random")
    ):
        raise ValueError(f'init must be "auto", "random" or an earlier fit, not {init!r}.')
    if not isinstance(restarts, numbers.Integral) or int(restarts) < 1:
        raise ValueError(f"restarts must be a positive integer, not {restarts!r}.")
    given = {"grad_tol": grad_tol, "stall_tol": stall_tol, "max_steps": max_steps}
    for name, value in given.items():
        if isinstance(value, jax.core.Tracer):
            continue
        if not isinstance(value, numbers.Real | Array) or not 0 <= float(value) < float("inf"):
            raise ValueError(f"{name} must be a finite number that is not negative, not {value!r}.")
    if history and isinstance(max_steps, jax.core.Tracer):
        raise ValueError("history=True sizes an array by max_steps, so that cannot be traced.")
    recorded = int(max_steps) if history else None  # type: ignore[arg-type]
    plan = Plan(int(width), solver, int(restarts), bool(race), recorded)
    return plan, Limits(grad_tol, stall_tol, max_steps)


def solve_padded(
    key: Array, Y: Array, tau: Array, rank: int, init: str | Geodesic, plan: Plan, limits: Limits
) -> tuple[Solution, Array]:
    """`solve` after its checks, and whether a guided search beat POD(r) only by chance.

    With `init="auto"` and CG, `plan.width` may exceed the rank. Ranks padded to one width share a
    compilation. The planes past the rank come back as zeros.
    """
    start = init if isinstance(init, Geodesic) else None
    guided = start is None and init == "auto"
    # One set of dtypes, so that 0 in place of 0.0 does not compile again.
    dtypes = Limits(Y.dtype, Y.dtype, jnp.int32)
    limits = Limits(*(jnp.asarray(limit, dtype) for limit, dtype in zip(limits, dtypes)))
    return _compiled_solve(key, Y, tau, jnp.int32(rank), start, limits, plan, guided)


def _solve(
    key: Array,
    Y: Array,
    tau: Array,
    rank: Array,
    start: Geodesic | None,
    limits: Limits,
    plan: Plan,
    guided: bool,
) -> tuple[Solution, Array]:
    valid = jnp.all(jnp.isfinite(Y)) & jnp.all(jnp.isfinite(tau))
    # The optimum does not depend on these scales, so they are constants to every derivative.
    Y = Y / magnitude(Y)
    Y = Y / nonzero(jnp.sqrt(jnp.sum(lax.stop_gradient(Y) ** 2)))
    first, last = lax.stop_gradient((jnp.min(tau), jnp.max(tau)))
    middle, span = (first + last) / 2, nonzero(last - first)
    tau = (tau - middle) / span
    if start is not None:
        start = shift(jax.tree.map(lambda leaf: leaf.astype(Y.dtype), start), middle, span)
    # Measuring time from its middle can shorten the gradient by up to the root of 2.
    limits = limits._replace(grad_tol=limits.grad_tol / 2**0.5)

    clean = jnp.where(valid, Y, 0), jnp.where(valid, tau, 0)
    frozen = lax.stop_gradient((*clean, start, limits))
    winner, everyone, report, best, by_chance = _optimise(key, rank, *frozen, plan, guided)

    turns = (report.status[best] != Status.POD_FALLBACK.value).astype(Y.dtype)
    winner = follow_data(winner, Y, tau, turns)
    error = loss.relative_error(winner, Y, tau)
    errors = follow_errors(report.error, everyone, Y, tau).at[best].set(error)
    errors = jnp.where(valid, errors, jnp.nan)
    status = jnp.where(valid, report.status, Status.BAD_INPUT.value)
    winner = jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1, jnp.nan), winner)
    solution = Solution(
        shift(winner, -middle / span, 1 / span),
        error,
        status[best],
        report._replace(error=errors, status=status),
        best,
    )
    return solution, by_chance


_compiled_solve = solver_jit(_solve, "plan", "guided")


def _optimise(
    key: Array,
    rank: Array,
    Y: Array,
    tau: Array,
    start: Geodesic | None,
    limits: Limits,
    plan: Plan,
    guided: bool,
) -> tuple[Geodesic, Geodesic, Restarts, Array, Array]:
    """The winner and all restarts in the coordinates of `Y`, their report, and the verdict."""
    room = jnp.zeros((len(Y), 2 * plan.width), Y.dtype) if start is None else start.frame
    modes, Y = pod_coordinates(Y, room)
    problem = Problem.of(Y, tau, rank)
    if guided:
        runs, best, by_chance = _search.search_guided(key, problem, rank, plan, limits)
    else:
        if start is None:
            starts = _search.random_starts(key, len(problem.Y), plan, Y.dtype)
        else:
            start = Geodesic(matmul(modes.T, start.frame), start.angles)
            starts = _search.starts_around(key, start, plan)
        runs, best = _search.search_from(starts, problem, plan, limits)
        by_chance = jnp.array(False)

    def lift(geodesic: Geodesic) -> Geodesic:
        return Geodesic(matmul(modes, geodesic.frame), geodesic.angles)

    winner = lift(_search.canonical(take(runs.point, best), problem))
    report = Restarts(runs.cost, runs.steps, runs.status, runs.history)
    return winner, jax.vmap(lift)(runs.point), report, best, by_chance


def _checked_data(Y: ArrayLike, tau: ArrayLike) -> tuple[Array, Array]:
    Y, tau = jnp.asarray(Y), jnp.asarray(tau)
    if jnp.iscomplexobj(Y) or jnp.iscomplexobj(tau):
        raise ValueError("solve takes real data. Stack the real and imaginary parts, or use fit.")
    if Y.ndim != 2 or tau.shape != Y.shape[1:] or len(tau) < 2:
        raise ValueError(
            f"Y must be (n, K) and tau (K,), with K >= 2, but they are {Y.shape} and {tau.shape}. "
            "Time is the last axis; use jax.vmap for a batch."
        )
    if not jnp.issubdtype(Y.dtype, jnp.floating):
        Y = Y.astype(float)
    elif Y.dtype.itemsize < 4:
        Y = Y.astype(jnp.float32)
    return Y, tau.astype(Y.dtype)
