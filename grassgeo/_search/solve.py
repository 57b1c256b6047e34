"""`solve`: fit a geodesic to features. Works under jit, vmap and grad."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from grassgeo import loss
from grassgeo._geodesic import Geodesic, check_rank, shift
from grassgeo._linalg.arithmetic import at_least_single, magnitude, matmul, nonzero
from grassgeo._linalg.sharding import on_own_devices, replicated, varying_like
from grassgeo._optim.results import Status
from grassgeo._piecewise import Path, change_coordinates
from grassgeo._search.compile import solver_jit
from grassgeo._search.implicit import follow_data, follow_errors
from grassgeo._search.options import STALL_TOL, SearchOptions
from grassgeo._search.problem import Problem, pod_coordinates
from grassgeo._search.solution import Solution
from grassgeo._search.stages import search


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
    if isinstance(key, int):
        raise ValueError(f"key must be a JAX random key, such as jax.random.key({key}).")
    Y, tau = _checked_data(Y, tau)
    check_rank(rank, len(Y))
    if isinstance(init, Geodesic):
        shapes = jnp.shape(init.frame), jnp.shape(init.angles)
        if shapes != ((len(Y), 2 * rank), (rank,)):
            raise ValueError(
                f"init has a frame and angles of shapes {shapes}, but Y and rank {rank} need "
                f"{(len(Y), 2 * rank)} and {(rank,)}."
            )
    options = SearchOptions.checked(
        width=rank,
        solver=solver,
        restarts=restarts,
        init=init,
        grad_tol=grad_tol,
        stall_tol=stall_tol,
        max_steps=max_steps,
        race=race,
        history=history,
    )
    start = init if isinstance(init, Geodesic) else None
    return _compiled_solve(key, Y, tau, start, options.in_dtype(Y.dtype))


DEFAULTS: dict[str, Any] = dict(solve.__kwdefaults__ or {})  # for those who pass options on


def _solve(
    key: Array, Y: Array, tau: Array, start: Geodesic | None, options: SearchOptions
) -> Solution:
    Y, tau, start = replicated((Y, tau, start))
    Y, tau = varying_like((Y, tau), key, Y, tau, start, options)
    valid = jnp.all(jnp.isfinite(Y)) & jnp.all(jnp.isfinite(tau))
    # The optimum does not depend on these scales, so they are constants to every derivative.
    Y = Y / magnitude(Y)
    Y = Y / nonzero(jnp.sqrt(jnp.sum(lax.stop_gradient(Y) ** 2)))
    first, last = lax.stop_gradient((jnp.min(tau), jnp.max(tau)))
    middle, span = (first + last) / 2, nonzero(last - first)
    tau = (tau - middle) / span
    if start is not None:
        start = shift(jax.tree.map(lambda leaf: leaf.astype(Y.dtype), start), middle, span)

    clean = jnp.where(valid, Y, 0), jnp.where(valid, tau, 0)
    frozen = lax.stop_gradient((*clean, start, options))
    (winner, _, found, report, best), ends = on_own_devices(_search_anywhere)(key, *frozen)

    turns = (found != Status.POD_FALLBACK.value).astype(Y.dtype)
    winner = follow_data(winner, Y, tau, turns)
    error = loss.relative_error(winner, Y, tau)
    is_best = jnp.arange(options.restarts, dtype=best.dtype) == best
    errors = jnp.where(is_best, error, follow_errors(report.error, ends, Y, tau))
    errors = jnp.where(valid, errors, jnp.nan)
    status = jnp.where(valid, report.status, Status.BAD_INPUT.value)
    winner = jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1, jnp.nan), winner)
    return Solution(
        shift(winner, -middle / span, 1 / span),
        error,
        jnp.where(valid, found, Status.BAD_INPUT.value),
        report._replace(error=errors, status=status),
        best,
    )


_compiled_solve = solver_jit(_solve)


@jax.jit  # traced once, however many times it is mapped
def _search_anywhere(
    key: Array, Y: Array, tau: Array, start: Geodesic | None, options: SearchOptions
) -> tuple[Solution, Path]:
    """`search`, for `Y` and the geodesics in any coordinates."""
    room = jnp.zeros((len(Y), 2 * options.width), Y.dtype) if start is None else start.frame
    modes, Y = pod_coordinates(Y, room)
    if start is not None:
        start = Geodesic(matmul(modes.T, start.frame), start.angles)
    order, rank = jnp.argsort(tau), jnp.int32(options.width)
    solution, ends = search(key, Problem.of(Y[:, order], tau[order], rank), rank, start, options)
    lift = functools.partial(change_coordinates, matrix=modes)
    return solution._replace(geodesic=lift(solution.geodesic)), jax.vmap(lift)(ends)


def _checked_data(Y: ArrayLike, tau: ArrayLike) -> tuple[Array, Array]:
    Y, tau = jnp.asarray(Y), jnp.asarray(tau)
    if jnp.iscomplexobj(Y) or jnp.iscomplexobj(tau):
        raise ValueError("solve takes real data. Stack the real and imaginary parts, or use fit.")
    if Y.ndim != 2 or tau.shape != Y.shape[1:] or len(tau) < 2:
        raise ValueError(
            f"Y must be (n, K) and tau (K,), with K >= 2, but they are {Y.shape} and {tau.shape}. "
            "Time is the last axis; use jax.vmap for a batch."
        )
    Y = at_least_single(Y)
    return Y, tau.astype(Y.dtype)
