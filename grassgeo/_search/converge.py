"""Converge the winner of a search as far as its derivative needs, if it is differentiated.

A search stops when the error no longer falls. The error is flat at an optimum, so the geodesic can
then still be far from it, and the derivative of `implicit` holds only at the optimum itself.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo import cg
from grassgeo._geodesics.piecewise import PiecewiseGeodesic, change_coordinates, spanning
from grassgeo._geodesics.single import Geodesic
from grassgeo._linalg.arithmetic import epsilon, nonzero
from grassgeo._linalg.sharding import on_own_devices, varying_like, while_loop
from grassgeo._linalg.trees import select
from grassgeo._optim.results import Result, Status
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.cost import ByAngles, ByJoints
from grassgeo._search.piecewise.joints import geodesic_of, is_short, joints_of
from grassgeo._search.problem import Problem
from grassgeo._search.restarts import Solution
from grassgeo._search.single.stages import canonical

_GRAD_TOL = 1e-8  # leaves the derivative off by under 0.3 % on the reference cases
_NOISE = 0.5  # the round-off in the gradient of the error is about this times epsilon / error
# Segments that turn far lie in long flat valleys, which take many times the steps of the search.
_MOST_STEPS = 20  # times `max_steps`
_ROUND_STEPS = 1000
_STALL = 0.6  # a round must gain epsilon to this power, as a share of the error


@jax.custom_jvp
def converged_if_differentiated(
    found: Solution, Y: Array, tau: Array, knots: Array | None, options: SearchOptions
) -> Solution:
    """`found`, which moves on to its optimum where `Y` (n, K) or `tau` (K,) is differentiated.

    `Y` has unit norm, and `knots` is None for one geodesic. The result has no derivative itself.
    """
    return found


@converged_if_differentiated.defjvp
def _when_differentiated(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    return jax.jvp(lambda *x: on_own_devices(_converge)(*lax.stop_gradient(x)), primals, tangents)


@jax.jit  # traced once, however many times it is mapped
def _converge(
    found: Solution, Y: Array, tau: Array, knots: Array | None, options: SearchOptions
) -> Solution:
    """Run conjugate gradient in rounds, until it converges or a round gains next to nothing."""
    rank = options.padded_rank
    modes, problem = Problem.in_pod_coordinates(Y, tau, spanning(found.geodesic), rank)
    noise = _NOISE * epsilon(Y) / nonzero(found.error)
    grad_tol = jnp.maximum(jnp.minimum(options.grad_tol, _GRAD_TOL), noise)
    minimise = functools.partial(cg.conjugate_gradient, grad_tol=grad_tol, squared=True)
    most_steps = _MOST_STEPS * options.max_steps.astype(Y.dtype)

    def one_round(before: Result) -> Result:
        steps = jnp.minimum(most_steps - before.steps.astype(Y.dtype), _ROUND_STEPS)
        steps = steps.astype(jnp.int32)
        if knots is None:
            precondition = problem.precondition
            run = minimise(problem.cost, before.point, precondition=precondition, max_steps=steps)
        else:
            run = _piecewise_round(minimise, before.point, problem, knots, steps)
        is_stuck = (run.cost >= (1 - epsilon(Y) ** _STALL) * before.cost) & (before.steps > 0)
        is_cut_short = (run.status == Status.MAX_STEPS.value) | (
            run.status == Status.ROUND_OFF.value
        )
        status = jnp.where(is_stuck, Status.STALLED.value, Status.MAX_STEPS.value)
        return run._replace(
            steps=before.steps + run.steps + 1, status=jnp.where(is_cut_short, status, run.status)
        )

    def unfinished(run: Result) -> Array:
        return (run.status == Status.MAX_STEPS.value) & (run.steps.astype(Y.dtype) < most_steps)

    is_pod = found.status == Status.POD_FALLBACK.value  # which is exact
    status = jnp.where(is_pod, found.status, Status.MAX_STEPS.value)
    start = change_coordinates(found.geodesic, modes.T)
    run = Result(start, found.error, found.error, jnp.int32(0), status, None)
    run = while_loop(unfinished, one_round, varying_like(run, Y))

    winner = canonical(run.point, problem) if isinstance(run.point, Geodesic) else run.point
    is_best = jnp.arange(options.restarts, dtype=found.best.dtype) == found.best
    restarts = found.restarts._replace(
        steps=found.restarts.steps + jnp.where(is_best, run.steps, 0),
        status=jnp.where(is_best, run.status, found.restarts.status),
    )
    return Solution(change_coordinates(winner, modes), run.cost, run.status, restarts, found.best)


def _piecewise_round(
    minimise: Callable[..., Result],
    path: PiecewiseGeodesic,
    problem: Problem,
    knots: Array,
    steps: Array,
) -> Result:
    """A round by the joints if they determine `path`, and then by the angles if they do not."""
    by_joints = ByJoints.of(problem.Y, problem.tau, knots)
    joints = joints_of(path)
    first = minimise(
        by_joints.cost,
        joints,
        precondition=by_joints.preconditioner(joints),
        max_steps=jnp.where(is_short(path), steps, 0),
    )
    first = first._replace(point=select(is_short(path), geodesic_of(first.point), path))

    # Only the part of a direction outside its joint counts. Left alone, that part can dwindle
    # until the cost loses its digits.
    headings = jnp.split(first.point._segments().frames, 2, axis=2)[1]
    second = minimise(
        ByAngles(by_joints.blocks).cost,
        dataclasses.replace(first.point, directions=headings),
        max_steps=jnp.where(is_short(first.point), 0, steps),
    )
    return select(is_short(first.point), first, second._replace(steps=first.steps + second.steps))
