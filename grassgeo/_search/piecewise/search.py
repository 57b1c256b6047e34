"""The search for the best piecewise geodesic, in two stages.

The first stage moves the joints, the subspaces at the knots. All restarts take a few steps in
parallel (the screening), and then the best one converges alone. This is fast, but no segment can
turn past pi / 2. The second stage moves the directions and angles. It runs only if a segment came
near that limit, or if a single geodesic might still be better.

`knots` (m + 1,) are in the time of the problem, and infinite past the last segment. The geodesics
themselves have the knots 0, 1, ..., m.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from grassgeo._blocks import segment_count
from grassgeo._geodesic import Geodesic
from grassgeo._linalg.arithmetic import epsilon, matmul, nonzero
from grassgeo._linalg.lapack import principal_axes
from grassgeo._linalg.sharding import while_loop
from grassgeo._linalg.trees import select, take
from grassgeo._optim.results import Result, Status
from grassgeo._piecewise import (
    AnyGeodesic,
    PiecewiseGeodesic,
    segment_geodesics,
    split_into_segments,
)
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.blocks import into_blocks
from grassgeo._search.piecewise.cost import ByAngles, ByJoints
from grassgeo._search.piecewise.joints import Joints, geodesic_of
from grassgeo._search.piecewise.starts import joint_starts
from grassgeo._search.problem import Problem, pod_energy
from grassgeo._search.restarts import (
    argmin_finite,
    as_results,
    limited_by_memory,
    map_restarts,
    mask_of,
    ranking,
    resume,
    with_member,
)
from grassgeo._search.single.stages import search_single
from grassgeo._search.solution import Solution, solution_of

# The second stage is for up to this many segments. With more it takes long, and gains little.
FEW_SEGMENTS = 16
# The second stage runs if a segment turns further than this. A smaller angle would run it more
# often, for segments that do not want to pass pi / 2.
_WIDE_ANGLE = 1.2
# The steps of the screening. More pick the best restart more surely, at the cost of all restarts.
# With many segments each has little to decide.
_SCREENING_STEPS_FEW = 40
_SCREENING_STEPS_MANY = 8
# The second stage converges slowly, so its stall rule looks at this many times more steps. Less
# would stop it on plateaus.
_PATIENCE_BY_ANGLES = 5
# At an effort of 1, this number over the size of Y is how many restarts join the best one in the
# second stage. More finds better minima on larger problems, and takes longer.
_AFFORDABLE_VALUES = 6e4


class JointsResult(NamedTuple):
    """What the first stage found."""

    runs: Result  # a batch of restarts, whose points are `Joints`
    scores: Array  # (restarts,): squared errors on and between the snapshots, after the screening
    best: Array  # the index of the restart that was converged
    is_wide: Array  # whether it might gain from turns past pi / 2
    is_behind: Array  # whether one geodesic, or the given start, might be better


def screen_joints(
    key: Array,
    problem: Problem,
    objective: ByJoints,
    knots: Array,
    start: PiecewiseGeodesic | None,
    options: SearchOptions,
) -> tuple[Result, Array]:
    """A few steps for every restart: the batch of results, and their scores (restarts,)."""
    options = limited_by_memory(options, problem.Y)
    between = ByJoints.of(*problem.neighbour_averages(), knots)
    is_few = segment_count(knots) <= FEW_SEGMENTS
    steps = jnp.where(is_few, _SCREENING_STEPS_FEW, _SCREENING_STEPS_MANY)
    starts = joint_starts(key, objective.blocks, len(knots) - 1, start, options)
    limits = options.replace(max_steps=jnp.minimum(steps, options.max_steps))
    runs = resume(objective, as_results(starts, options), limits)
    return runs, runs.cost**2 + map_restarts(between.residual_energy, options, runs.point)


def skip_screening(
    key: Array,
    problem: Problem,
    objective: ByJoints,
    knots: Array,
    start: PiecewiseGeodesic | None,
    options: SearchOptions,
) -> tuple[Result, Array]:
    """What `screen_joints` returns, but cheaply: the first restart's start, as the best one."""
    alone = options.replace(restarts=1, batch_size=1)
    first = joint_starts(key, objective.blocks, len(knots) - 1, start, alone)
    runs = as_results(Joints(jnp.repeat(first.bases, options.restarts, axis=0)), options)
    return runs, jnp.arange(options.restarts, dtype=problem.Y.dtype)


def converge_joints(
    problem: Problem,
    objective: ByJoints,
    knots: Array,
    runs: Result,
    scores: Array,
    start: PiecewiseGeodesic | None,
    options: SearchOptions,
) -> tuple[Solution, JointsResult]:
    """Converge the restart in `runs` that has the least of the `scores`, and judge it."""
    by_angles = ByAngles(objective.blocks)
    best = argmin_finite(scores)
    is_best = mask_of(best, runs)
    has_stopped = (runs.steps > 0) & (runs.status != Status.MAX_STEPS.value)
    runs = resume(objective, runs, options.in_batches_of(1), chosen=is_best & ~has_stopped)

    path = geodesic_of(take(runs.point, best))
    # Not the cost by the joints, which is only approximate near a right angle.
    squared_error = by_angles.residual_energy(path)
    runs = runs._replace(cost=jnp.where(is_best, jnp.sqrt(squared_error), runs.cost))
    bound = pod_energy(problem.energies, jnp.int32(2 * options.padded_rank))  # on one geodesic
    if start is not None:
        bound = by_angles.residual_energy(start) * (1 + epsilon(bound) ** 0.6)
    count = segment_count(knots)
    is_segment = jnp.arange(len(knots) - 1, dtype=jnp.int32)[:, None] < count
    is_wide = (count <= FEW_SEGMENTS) & jnp.any(is_segment & (path.angles > _WIDE_ANGLE))
    found = JointsResult(runs, scores, best, is_wide, ~(squared_error <= bound))
    return solution_of(canonical(path, by_angles), _mark_dropped(runs, is_best), best), found


def search_angles(
    problem: Problem,
    knots: Array,
    found: JointsResult,
    fallback: PiecewiseGeodesic,
    options: SearchOptions,
) -> tuple[Solution, PiecewiseGeodesic]:
    """The second stage: the solution, and the batch of geodesics at which the restarts ended.

    It takes no step unless `found` is wide or behind. If it is behind, `fallback` takes the place
    of the worst restart, and the winner is no worse than that.
    """
    options = limited_by_memory(options, problem.Y)
    objective = ByAngles(into_blocks(problem.Y, problem.tau, knots))
    between = ByAngles(into_blocks(*problem.neighbour_averages(), knots))
    runs = found.runs._replace(point=map_restarts(geodesic_of, options, found.runs.point))
    place = ranking(found.scores)
    worst = jnp.argmax(place).astype(jnp.int32)
    from_fallback = take(runs, worst)._replace(point=fallback, steps=jnp.int32(0))
    runs = select(found.is_behind, with_member(runs, worst, from_fallback), runs)
    affordable = _AFFORDABLE_VALUES / problem.Y.size
    is_leading = place <= (options.effort * affordable).astype(jnp.int32)
    chosen = (found.is_wide & is_leading) | (found.is_behind & mask_of(worst, runs))

    def one_round(state: tuple[Array, Result]) -> tuple[Array, Result]:
        """Round 0 is strict, to cross a plateau. It leaves steps for round 1's usual rule."""
        number, runs = state
        limits = options.in_batches_of(1 + int(affordable)).replace(
            stall_tol=options.stall_tol / _PATIENCE_BY_ANGLES * jnp.where(number == 0, 0.5, 1),
            max_steps=jnp.where(number == 0, options.max_steps // 3, options.max_steps),
        )
        goes_on = chosen & ((number == 0) | (runs.status == Status.MAX_STEPS.value))
        runs = resume(objective, runs, limits, patience=_PATIENCE_BY_ANGLES, chosen=goes_on)
        return number + 1, runs

    runs = while_loop(lambda state: state[0] < 2, one_round, (jnp.int32(0), runs))[1]
    finished = chosen | mask_of(found.best, runs)
    scores = runs.cost**2 + map_restarts(between.residual_energy, options, runs.point)
    eligible = finished & (~found.is_behind | (runs.cost <= runs.cost[worst]))
    best = argmin_finite(jnp.where(eligible, scores, jnp.inf))
    winner = canonical(take(runs.point, best), objective)
    return solution_of(winner, _mark_dropped(runs, finished), best), runs.point


def search_piecewise(
    key: Array, problem: Problem, knots: Array, start: AnyGeodesic | None, options: SearchOptions
) -> tuple[Solution, PiecewiseGeodesic]:
    """Both stages in one program: the solution, and the geodesics at which the restarts ended."""
    given = start if isinstance(start, PiecewiseGeodesic) else None
    objective = ByJoints.of(problem.Y, problem.tau, knots)
    runs, scores = screen_joints(key, problem, objective, knots, given, options)
    _, found = converge_joints(problem, objective, knots, runs, scores, given, options)
    if given is None:
        assert not isinstance(start, PiecewiseGeodesic)
        if_needed = options.replace(max_steps=jnp.where(found.is_behind, options.max_steps, 0))
        single, _ = search_single(key, problem, jnp.int32(options.padded_rank), start, if_needed)
        assert isinstance(single.geodesic, Geodesic)
        given = split_into_segments(single.geodesic, knots)
    return search_angles(problem, knots, found, given, options)


def canonical(path: PiecewiseGeodesic, objective: ByAngles) -> PiecewiseGeodesic:
    """The same subspaces in columns that do not depend on the search.

    They are the principal axes of the coordinates, each positive in its weighted mean. The
    directions are made orthogonal to the joints that they leave.
    """
    Z = objective.coordinates(path)
    blocks = objective.blocks
    axes = principal_axes(jnp.sum(matmul(Z, Z.mT), axis=0))
    # Early times count most, since a wave's plain mean is zero.
    elapsed = (blocks.segment.astype(Z.dtype)[:, None] + blocks.local)[:, None]
    means = matmul(jnp.sum(Z / (1 + elapsed) ** 2, axis=(0, 2)), axes)
    axes = axes * nonzero(jnp.sign(lax.stop_gradient(means)))[None]
    return dataclasses.replace(
        path,
        start=matmul(path.start, axes),
        directions=segment_geodesics(path).frame[..., len(axes) :],
        rotations=matmul(axes.T[None], path.rotations),
    )


def _mark_dropped(runs: Result, finished: Array) -> Result:
    """`runs`, with the status DROPPED for those that were cut short and not `finished`."""
    dropped = ~finished & (runs.status == Status.MAX_STEPS.value)
    return runs._replace(status=jnp.where(dropped, Status.DROPPED.value, runs.status))
