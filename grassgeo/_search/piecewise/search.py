"""The search for the best piecewise geodesic, in the four steps of `search_piecewise`.

Moving the joints, the subspaces at the knots, is fast, but no segment can then turn past pi / 2.
Moving the directions and angles has no such limit, but is slow, so it is done only where needed.

Only the solver's loops need JAX. All else is written for NumPy too, so that `fit` compiles nothing
but those loops, and only the ones that it needs. The geodesics here have the knots 0, 1, ..., m.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

from jax import Array

from grassgeo._geodesics.piecewise import PiecewiseGeodesic, split_into_segments
from grassgeo._geodesics.single import Geodesic
from grassgeo._linalg.arithmetic import epsilon
from grassgeo._linalg.numpy_or_jax import Values, eigh, product
from grassgeo._linalg.trees import library, select, take, with_member
from grassgeo._optim.results import Result, Status
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.cost import Blocks, ByAngles, ByJoints
from grassgeo._search.piecewise.joints import Joints, geodesic_of
from grassgeo._search.piecewise.starts import joint_starts
from grassgeo._search.problem import Problem, pod_energy
from grassgeo._search.restarts import (
    Solution,
    argmin_finite,
    as_results,
    limited_by_memory,
    mark_dropped,
    solution_of,
)

FEW_SEGMENTS = 16  # the most that are moved by their angles. More take long, and gain little
# The steps of all restarts. Few segments often converge within theirs, and `fit` then has one
# program less to compile. Many segments have little to decide each.
_SCREENING_STEPS_FEW = 40
_SCREENING_STEPS_MANY = 8
_WIDE_ANGLE = 1.2  # a segment that turns further than this is moved by its angles

# `restarts.resume` for each of several seeds, with the class of the objective in place of the
# objective. It takes a batch of restarts for each seed, and whether that batch goes on.
Solver = Callable[[type[ByJoints | ByAngles], list[Result], SearchOptions, list[Any]], list[Result]]


def search_piecewise(
    noises: Iterable[Array],
    problem: Problem,
    knots: Values,
    start: PiecewiseGeodesic | None,
    options: SearchOptions,
    solver: Solver,
    one_geodesic: Callable[[list[Any]], list[Geodesic]],
) -> list[tuple[Solution, Joints]]:
    """For each seed the solution, and the batch of joints at which its restarts were screened.

    The seeds take each step together, so that `solver` can run them as one batch.

    Args:
        noises: for each seed (restarts, m + 1, n, r), standard normal, for the starts.
        problem: the features.
        knots: (m + 1,), in the time of `problem`.
        start: where to go on from, or None.
        options: as for `solve`.
        solver: for this problem and these knots.
        one_geodesic: gives each seed's best single geodesic, or any where its argument is False.
    """
    xp = library(problem)
    options = limited_by_memory(options, problem.Y)
    objective = ByAngles.of(problem.Y, problem.tau, knots)

    # 1. All restarts take a few steps by their joints.
    is_few = len(knots) - 1 <= FEW_SEGMENTS
    steps = _SCREENING_STEPS_FEW if is_few else _SCREENING_STEPS_MANY
    few_steps = options.replace(max_steps=xp.minimum(steps, options.max_steps))
    screened = screen(noises, objective.blocks, start, few_steps, solver)

    # 2. The best one goes on alone.
    bests = [argmin_finite(runs.cost) for runs in screened]
    leaders = [take(runs, best[None]) for runs, best in zip(screened, bests)]
    is_unfinished = [run.status[0] == Status.MAX_STEPS.value for run in leaders]
    leaders = solver(ByJoints, leaders, options, is_unfinished)
    leaders = [_at(geodesic_of(take(run.point, 0)), run, objective) for run in leaders]

    # 3. The given start, or else one geodesic, takes its place if that is better.
    if start is not None:
        paths = [start] * len(leaders)
    else:
        bound = pod_energy(problem.energies, xp.int32(2 * options.padded_rank))
        may_win = [~(run.cost[0] ** 2 <= bound) for run in leaders]
        paths = [split_into_segments(single, knots) for single in one_geodesic(may_win)]
    rivals = [_at(path, run, objective) for path, run in zip(paths, leaders)]
    margin = 1 + epsilon(problem.Y) ** 0.6
    is_behind = [~(run.cost[0] <= margin * rival.cost[0]) for run, rival in zip(leaders, rivals)]
    leaders = list(map(select, is_behind, rivals, leaders))

    # 4. That goes on by its angles, and so does a leader with a segment that turns far.
    is_wide = [is_few & xp.any(run.point.angles > _WIDE_ANGLE) for run in leaders]
    winners = solver(ByAngles, leaders, options, list(map(operator.or_, is_behind, is_wide)))
    return list(map(functools.partial(_outcome, objective), screened, bests, winners))


def screen(
    noises: Iterable[Array],
    blocks: Blocks,
    start: PiecewiseGeodesic | None,
    options: SearchOptions,
    solver: Solver,
) -> list[Result]:
    """For each seed, its restarts after at most `options.max_steps` steps by their joints."""
    starts = [as_results(joint_starts(noise, blocks, start, options), options) for noise in noises]
    return solver(ByJoints, starts, options, [True] * len(starts))


def _at(path: PiecewiseGeodesic, run: Result, objective: ByAngles) -> Result:
    """The batch of one `run` at `path`. A cost by the joints is inexact near a right angle."""
    return run._replace(point=take(path, None), cost=objective.residual_energy(path)[None] ** 0.5)


def _outcome(
    objective: ByAngles, screened: Result, best: Array, winner: Result
) -> tuple[Solution, Joints]:
    """The result of one seed, whose restart `best` has become the batch of one `winner`."""
    runs = mark_dropped(screened, screened.status == Status.MAX_STEPS.value)._replace(point=None)
    runs = with_member(runs, best[None], winner._replace(point=None))
    return solution_of(canonical(take(winner.point, 0), objective), runs, best), screened.point


def canonical(path: PiecewiseGeodesic, objective: ByAngles) -> PiecewiseGeodesic:
    """The same subspaces in columns that do not depend on the search.

    They are the principal axes of the coordinates, each positive in its weighted mean. The
    directions are made orthogonal to the joints that they leave.
    """
    xp = library(path)
    Z = objective.coordinates(path)
    blocks = objective.blocks
    axes = eigh(xp.sum(product(Z, Z.mT), axis=0))[1]
    # Early times count most, since a wave's plain mean is zero.
    elapsed = (blocks.segment.astype(Z.dtype)[:, None] + blocks.local)[:, None]
    means = product(xp.sum(Z / (1 + elapsed) ** 2, axis=(0, 2)), axes)
    axes = xp.where(means[None] < 0, -axes, axes)
    return dataclasses.replace(
        path,
        start=product(path.start, axes),
        directions=path._segments().frames[..., len(axes) :],
        rotations=product(axes.T[None], path.rotations),
    )
