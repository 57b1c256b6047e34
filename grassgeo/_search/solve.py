"""`solve`: fit a geodesic to snapshots. Works under jit, vmap and grad.

It minimises sum_j ||y_j - V(tau_j) V(tau_j)^T y_j||^2 over geodesics V, in three steps: normalise
the data and change to POD coordinates; search, with no derivative; and attach to the result the
derivative that the implicit function theorem gives it. Where that is asked for, the winner first
converges further.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from grassgeo import loss
from grassgeo._geodesics.piecewise import (
    AnyGeodesic,
    PiecewiseGeodesic,
    change_coordinates,
    check_segments,
    spanning,
    with_knots,
)
from grassgeo._geodesics.single import Geodesic, check_rank, shift
from grassgeo._linalg.arithmetic import at_least_single, magnitude, nonzero, safe_sqrt
from grassgeo._linalg.sharding import on_own_devices, replicated, varying_like
from grassgeo._linalg.trees import cast
from grassgeo._optim.results import Result, Status
from grassgeo._search.compile import FOR_SMALL_PRODUCTS, call, options_for
from grassgeo._search.converge import converged_if_differentiated
from grassgeo._search.defaults import GRAD_TOL, MAX_STEPS, RESTARTS, STALL_TOL
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.derivatives import angle_energy, with_piecewise_derivative
from grassgeo._search.piecewise.joints import geodesic_of
from grassgeo._search.piecewise.search import search_piecewise
from grassgeo._search.problem import Problem
from grassgeo._search.restarts import Solution, resume
from grassgeo._search.single.derivatives import with_error_derivatives, with_single_derivative
from grassgeo._search.single.stages import Origin, search_single


def solve(
    key: Array,
    Y: ArrayLike,
    tau: ArrayLike,
    rank: int,
    *,
    solver: str = "cg",
    restarts: int = RESTARTS,
    init: str | AnyGeodesic = "auto",
    grad_tol: ArrayLike = GRAD_TOL,
    stall_tol: ArrayLike = STALL_TOL,
    max_steps: ArrayLike = MAX_STEPS,
    race: bool = False,
    history: bool = False,
    effort: ArrayLike = 0,
    segments: int = 1,
) -> Solution:
    """Find the geodesic, or piecewise geodesic, of rank r that leaves the least of `Y` out.

    The solution is differentiable in `Y` and `tau`, implicitly. When it is differentiated, the
    winner goes on from where the stopping rules left it to the optimum itself, for up to 20 times
    `max_steps`. Values that are not finite give `Status.BAD_INPUT` and NaN rather than an
    exception, as they must under `jit`.

    Args:
        key: a JAX random key for the starts.
        Y: (n, K), real, in any coordinates, with n >= 2r.
        tau: (K,), normalised times in any order.
        rank: r.
        solver: "cg" or "adam".
        restarts: how many searches run in parallel.
        init: "auto" for starts guided by the data, with POD(r) as a fallback; "random" for the
            paper's; or a `Geodesic` or `PiecewiseGeodesic` in the coordinates of `Y` to go on from.
        grad_tol: stop when the Riemannian gradient of the relative error is at most this.
        stall_tol: stop when ten steps (Adam: 100) gain at most this share of the error; 0 turns
            the rule off.
        max_steps: the most steps for each restart.
        race: finish only the restart that leads after 30 steps.
        history: record the error at each step; `max_steps` then sets an array's size.
        effort: how long to search on for a better minimum, from 0 for not at all. `fit` uses 1,
            which takes a few tenths of a second at low ranks.
        segments: for a `PiecewiseGeodesic` with so many equal segments from tau = 0 to 1. One
            that is given as `init` brings its own knots.
    """
    if isinstance(key, int):
        raise ValueError(f"key must be a JAX random key, such as jax.random.key({key}).")
    Y, tau = _checked_data(Y, tau)
    check_rank(rank, len(Y))
    start = init if isinstance(init, AnyGeodesic) else None
    knots = _checked_knots(segments, start, tau)
    if start is not None:
        _check_start(start, len(Y), rank)
    options = SearchOptions.checked(
        padded_rank=rank,
        solver=solver,
        restarts=restarts,
        init=init,
        grad_tol=grad_tol,
        stall_tol=stall_tol,
        max_steps=max_steps,
        effort=effort,
        race=race,
        history=history,
    )
    if knots is None:
        arguments = key, Y, tau, None, start, options.in_dtype(Y.dtype)
        return call(_solve, *arguments, options=options_for(rank, Y.size))
    if isinstance(start, PiecewiseGeodesic):
        start = with_knots(start, range(len(knots)))
    bounds = np.asarray(knots, Y.dtype)
    solution = call(
        _solve, key, Y, tau, bounds, start, options.in_dtype(Y.dtype), options=FOR_SMALL_PRODUCTS
    )
    return solution._replace(geodesic=with_knots(solution.geodesic, knots))


def _solve(
    key: Array, Y: Array, tau: Array, knots: Any, start: AnyGeodesic | None, options: SearchOptions
) -> Solution:
    """`solve` on checked arguments. `knots` (m + 1,) is None for one geodesic."""
    Y, tau, start = replicated((Y, tau, start))
    Y, tau = varying_like((Y, tau), key, Y, tau, start, options)
    valid = jnp.all(jnp.isfinite(Y)) & jnp.all(jnp.isfinite(tau))
    # The optimum does not depend on these scales, so they are constants to every derivative.
    Y = Y / magnitude(Y)
    Y = Y / nonzero(jnp.sqrt(jnp.sum(lax.stop_gradient(Y) ** 2)))
    first, last = lax.stop_gradient((jnp.min(tau), jnp.max(tau)))
    middle = (first + last) / 2
    span = nonzero(last - first)
    tau = (tau - middle) / span
    start = cast(start, Y.dtype)
    if isinstance(start, Geodesic):
        start = shift(start, middle, span)
    if knots is not None:
        knots = jnp.where(valid, (knots - middle) / span, knots)

    # NaN would keep the search's loops from ending early, so it gets zeros in place of bad data.
    clean = jnp.where(valid, Y, 0), jnp.where(valid, tau, 0)
    frozen = lax.stop_gradient((*clean, knots, start, options))
    found, ends = on_own_devices(_search_in_pod_coordinates)(key, *frozen)
    found = converged_if_differentiated(found, *clean, *lax.stop_gradient((knots, options)))

    def error(path: PiecewiseGeodesic) -> Array:
        return safe_sqrt(angle_energy(path, Y, tau, knots) / nonzero(jnp.sum(Y**2)))

    # At an optimum the error is stationary in the geodesic, so `ends` needs no derivative.
    winner = found.geodesic
    if isinstance(winner, Geodesic):
        winner = with_single_derivative(winner, Y, tau, found.status == Status.POD_FALLBACK.value)
        least = loss.relative_error(winner, Y, tau)
        errors = with_error_derivatives(found.restarts.error, ends, Y, tau)
        winner = shift(winner, -middle / span, 1 / span)
    else:
        winner = with_piecewise_derivative(winner, Y, tau, knots)
        least, errors = error(winner), jax.vmap(error)(ends)

    is_best = jnp.arange(options.restarts, dtype=found.best.dtype) == found.best
    errors = jnp.where(valid, jnp.where(is_best, least, errors), jnp.nan)
    status = jnp.where(valid, found.restarts.status, Status.BAD_INPUT.value)
    return Solution(
        jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1, jnp.nan), winner),
        least * jnp.where(valid, 1, jnp.nan),
        jnp.where(valid, found.status, Status.BAD_INPUT.value),
        found.restarts._replace(error=errors, status=status),
        found.best,
    )


@jax.jit  # traced once, however many times it is mapped
def _search_in_pod_coordinates(
    key: Array,
    Y: Array,
    tau: Array,
    knots: Array | None,
    start: AnyGeodesic | None,
    options: SearchOptions,
) -> tuple[Solution, AnyGeodesic]:
    """The solution, and the geodesics at which the restarts ended, in the coordinates of `Y`."""
    # The modes must also span the start, or else leave space for a frame of 2r columns.
    no_start = jnp.zeros((len(Y), 2 * options.padded_rank), Y.dtype)
    also_span = no_start if start is None else spanning(start)
    modes, problem = Problem.in_pod_coordinates(Y, tau, also_span, options.padded_rank)
    start = None if start is None else change_coordinates(start, modes.T)
    ends: AnyGeodesic
    if knots is None:
        assert not isinstance(start, PiecewiseGeodesic)
        solution, ends = search_single(Origin(key, start), problem, options)
    else:
        solution, ends = _search_piecewise(key, problem, knots, start, options)
    lift = functools.partial(change_coordinates, matrix=modes)
    return solution._replace(geodesic=lift(solution.geodesic)), jax.vmap(lift)(ends)


def _search_piecewise(
    key: Array, problem: Problem, knots: Array, start: AnyGeodesic | None, options: SearchOptions
) -> tuple[Solution, PiecewiseGeodesic]:
    """`search_piecewise` within one program. A stage that is not needed takes no step."""

    def solver(kind: Any, runs: list[Result], limits: SearchOptions, chosen: list[Any]) -> Any:
        objective = kind.of(problem.Y, problem.tau, knots)
        return [resume(objective, runs[0], limits, jnp.full(len(runs[0].cost), chosen[0]))]

    def one_geodesic(is_needed: list[Any]) -> list[Any]:
        limits = options.replace(max_steps=jnp.where(is_needed[0], options.max_steps, 0))
        assert not isinstance(start, PiecewiseGeodesic)
        return [search_single(Origin(key, start), problem, limits)[0].geodesic]

    shape = options.restarts, len(knots), len(problem.Y), options.padded_rank
    noises = [jax.random.normal(key, shape, problem.Y.dtype)]
    given = start if isinstance(start, PiecewiseGeodesic) else None
    ((found, ends),) = search_piecewise(
        noises, problem, knots, given, options, solver, one_geodesic
    )
    return found, jax.vmap(geodesic_of)(ends)


def _checked_knots(
    segments: int, start: AnyGeodesic | None, tau: Array
) -> tuple[float, ...] | None:
    """The knots of the piecewise geodesic that is asked for, or None for one geodesic."""
    check_segments(segments)
    if isinstance(start, PiecewiseGeodesic):
        if segments not in (1, len(start.knots) - 1):
            raise ValueError(
                f"init has {len(start.knots) - 1} segments, but segments={segments}. Leave out "
                f"segments."
            )
        return start.knots
    if segments == 1:
        return None
    farthest = 0.5 + 1 / segments  # from the middle: one segment's length past either end
    if not isinstance(tau, jax.core.Tracer) and np.any(np.abs(np.asarray(tau) - 0.5) > farthest):
        raise ValueError(
            f"The segments run from tau = 0 to 1, but tau runs from {np.min(np.asarray(tau)):g} to "
            f"{np.max(np.asarray(tau)):g}. Normalise it, or give as init a "
            "PiecewiseGeodesic with other knots."
        )
    return tuple(np.linspace(0, 1, segments + 1).tolist())


def _check_start(start: AnyGeodesic, size: int, rank: int) -> None:
    if isinstance(start, Geodesic):
        what = "a frame and angles"
        needed = [(size, 2 * rank), (rank,)]
    else:
        what = "a start, directions, rotations and angles"
        count = len(start.knots) - 1
        needed = [(size, rank), (count, size, rank), (count, rank, rank), (count, rank)]
    if (shapes := list(map(jnp.shape, jax.tree.leaves(start)))) != needed:
        raise ValueError(
            f"init has {what} of shapes {shapes}, but Y and rank {rank} need {needed}."
        )


def _checked_data(Y: ArrayLike, tau: ArrayLike) -> tuple[Array, Array]:
    Y = jnp.asarray(Y)
    tau = jnp.asarray(tau)
    if jnp.iscomplexobj(Y) or jnp.iscomplexobj(tau):
        raise ValueError("solve takes real data. Stack the real and imaginary parts, or use fit.")
    if Y.ndim != 2 or tau.shape != Y.shape[1:] or len(tau) < 2:
        raise ValueError(
            f"Y must be (n, K) and tau (K,), with K >= 2, but they are {Y.shape} and {tau.shape}. "
            "Time is the last axis; use jax.vmap for a batch."
        )
    Y = at_least_single(Y)
    return Y, tau.astype(Y.dtype)
