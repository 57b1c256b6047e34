"""The search for the best piecewise geodesic, in two stages.

The first stage moves the joints, the subspaces at the knots. All restarts take a few steps in
parallel (the screening), and then the best one converges alone. This is fast, but no segment can
turn past pi / 2. The second stage moves the directions and angles. It runs only if a segment came
near that limit, or if a single geodesic might still be better.

Only the solver's loops need JAX. All else is written for NumPy too, so that `fit` compiles nothing
but those loops, and only the ones that it needs. The geodesics here have the knots 0, 1, ..., m.
"""

import dataclasses
from collections.abc import Callable

from jax import Array

from grassgeo._geodesics.piecewise import PiecewiseGeodesic, split_into_segments
from grassgeo._geodesics.single import Geodesic
from grassgeo._linalg.arithmetic import epsilon
from grassgeo._linalg.numpy_or_jax import Values, eigh, product, scan
from grassgeo._linalg.trees import library, select, take, with_member
from grassgeo._optim.results import Result, Status
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.cost import ByAngles, ByJoints
from grassgeo._search.piecewise.joints import geodesic_of
from grassgeo._search.piecewise.starts import joint_starts
from grassgeo._search.problem import Problem, pod_energy
from grassgeo._search.restarts import (
    Solution,
    argmin_finite,
    as_results,
    limited_by_memory,
    map_restarts,
    mark_dropped,
    mask_of,
    ranking,
    solution_of,
)

FEW_SEGMENTS = 16  # the most for the second stage. With more it takes long, and gains little
_WIDE_ANGLE = 1.2  # the second stage runs if a segment turns further than this
# The steps of the screening. With many segments each has little to decide.
_SCREENING_STEPS_FEW = 40
_SCREENING_STEPS_MANY = 8
# The second stage crosses plateaus, so its stall rule looks at this many times more steps.
_PATIENCE_BY_ANGLES = 5
# At an effort of 1, this number over the size of Y is how many restarts join the best one in the
# second stage.
_AFFORDABLE_VALUES = 6e4

# `restarts.resume`, with the class of the objective in place of the objective itself.
Resume = Callable[..., Result]


def search_piecewise(
    noise: Array,
    problem: Problem,
    knots: Values,
    start: PiecewiseGeodesic | None,
    options: SearchOptions,
    resume: Resume,
    one_geodesic: Callable[[Array], Geodesic],
) -> tuple[Solution, PiecewiseGeodesic]:
    """The solution, and the batch of geodesics at which the restarts ended.

    Args:
        noise: (restarts, m + 1, n, r), standard normal, for the starts.
        problem: the features.
        knots: (m + 1,), in the time of `problem`.
        start: where to go on from, or None.
        options: as for `solve`.
        resume: runs the solver on this problem and these knots.
        one_geodesic: gives the best single geodesic, or any if its argument is False.
    """
    xp = library(problem)
    options = limited_by_memory(options, problem.Y)
    on_snapshots = ByAngles.of(problem.Y, problem.tau, knots)
    between = ByAngles.of(*problem.neighbour_averages(), knots)
    is_few = len(knots) - 1 <= FEW_SEGMENTS

    def scores_of(runs: Result) -> Array:
        """The squared errors on the snapshots plus those between them."""
        return runs.cost**2 + map_restarts(between.residual_energy, options, runs.point)

    # Screen all restarts by their joints.
    steps = xp.minimum(_SCREENING_STEPS_FEW if is_few else _SCREENING_STEPS_MANY, options.max_steps)
    starts = as_results(joint_starts(noise, on_snapshots.blocks, start, options), options)
    joints = resume(ByJoints, starts, options.replace(max_steps=steps))
    runs = joints._replace(point=map_restarts(geodesic_of, options, joints.point))
    place = ranking(scores_of(runs))
    best, worst = (index.astype(xp.int32) for index in (xp.argmin(place), xp.argmax(place)))

    # Converge the best. Its cost by the joints is only approximate near a right angle.
    goes_on = mask_of(best, runs) & (runs.status == Status.MAX_STEPS.value)
    leader = take(resume(ByJoints, joints, options.in_batches_of(1), chosen=goes_on), best)
    path = geodesic_of(leader.point)
    squared_error = on_snapshots.residual_energy(path)
    runs = with_member(runs, best, leader._replace(point=path, cost=xp.sqrt(squared_error)))

    # If the given start or one geodesic might be better, that takes the place of the worst restart.
    if start is None:
        is_behind = ~(squared_error <= pod_energy(problem.energies, xp.int32(2 * noise.shape[3])))
        start = split_into_segments(one_geodesic(is_behind), knots)
    else:
        margin = 1 + epsilon(squared_error) ** 0.6
        is_behind = ~(squared_error <= margin * on_snapshots.residual_energy(start))
    from_start = take(runs, worst)._replace(point=start, steps=xp.int32(0))
    runs = select(is_behind, with_member(runs, worst, from_start), runs)

    # Go on by the angles: from there, and from the leading restarts if a segment turns far.
    affordable = _AFFORDABLE_VALUES / problem.Y.size
    is_wide = is_few & xp.any(path.angles > _WIDE_ANGLE)
    is_leading = place <= (options.effort * affordable).astype(xp.int32)
    chosen = (is_wide & is_leading) | (is_behind & mask_of(worst, runs))
    runs = _by_angles(resume, runs, chosen, options.in_batches_of(1 + int(affordable)))

    finished = chosen | mask_of(best, runs)
    eligible = finished & (~is_behind | (runs.cost <= runs.cost[worst]))
    best = argmin_finite(xp.where(eligible, scores_of(runs), xp.inf))
    runs = mark_dropped(runs, ~finished & (runs.status == Status.MAX_STEPS.value))
    return solution_of(canonical(take(runs.point, best), on_snapshots), runs, best), runs.point


def _by_angles(resume: Resume, runs: Result, chosen: Array, options: SearchOptions) -> Result:
    """`runs` after the second stage for the `chosen`, in two rounds.

    The first has a stricter stall rule, to cross a plateau, and leaves steps for the usual rule.
    """
    xp = library(chosen)

    def one_round(runs: Result, is_first: Array) -> tuple[Result, None]:
        limits = options.replace(
            stall_tol=options.stall_tol / _PATIENCE_BY_ANGLES * xp.where(is_first, 0.5, 1),
            max_steps=xp.where(is_first, options.max_steps // 3, options.max_steps),
        )
        goes_on = chosen & (is_first | (runs.status == Status.MAX_STEPS.value))
        return resume(ByAngles, runs, limits, patience=_PATIENCE_BY_ANGLES, chosen=goes_on), None

    return scan(one_round, runs, xp.array([True, False]))[0]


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
