"""The search for the best piecewise geodesic, in two stages.

The first stage moves the joints, the subspaces at the knots. It is fast, but no segment can turn
past pi / 2. The second moves the directions and angles, and runs only if a segment came near that
limit, or if a single geodesic might still be better.

`knots` (m + 1,) are in the time of the problem, and infinite past the last segment. The geodesics
themselves have the knots 0, 1, ..., m.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._geodesic import Geodesic
from grassgeo._linalg.arithmetic import epsilon, matmul, nonzero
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
from grassgeo._search.piecewise.blocks import into_blocks, segment_count
from grassgeo._search.piecewise.cost import ByAngles, ByJoints
from grassgeo._search.piecewise.joints import Joints, geodesic_of, principal_axes
from grassgeo._search.piecewise.starts import joint_starts
from grassgeo._search.problem import Problem, pod_energy
from grassgeo._search.restarts import (
    argmin_finite,
    as_results,
    map_restarts,
    mask_of,
    ranking,
    resume,
    with_member,
)
from grassgeo._search.single.stages import search_single
from grassgeo._search.solution import Solution, solution_of

FEW_SEGMENTS = 16  # with more, the search by angles takes long and gains little
_WIDE_ANGLE = 1.2  # a segment that turns further by its joints may want to turn past pi / 2
# What every restart gets before only the leader goes on: with few segments, and with many.
_HEAT_STEPS = 40, 8
_PATIENCE_BY_ANGLES = 5  # it converges slowly, so the stall rule looks at so many more steps
_AFFORDABLE = 6e4  # values of Y, times the restarts that an effort of 1 adds to that search


class PiecewiseRestarts(NamedTuple):
    """Where the restarts ended."""

    runs: Result  # a batch
    scores: Array  # the squared errors, on the snapshots plus on the averages of neighbours
    leader: Array  # an index
    is_wide: Array  # whether the leader might gain from wider turns
    is_behind: Array  # whether one geodesic, or the interpolant that it began from, might be better


def search_joints(
    key: Array,
    problem: Problem,
    knots: Array,
    start: PiecewiseGeodesic | None,
    entrants: Array,
    options: SearchOptions,
) -> tuple[Solution, PiecewiseRestarts]:
    """The first stage, from local POD bases or from `start`. Only so many `entrants` take part."""
    objective = ByJoints.of(problem.Y, problem.tau, knots)
    by_angles, between = (
        ByAngles(objective.blocks),
        ByAngles(into_blocks(*problem.neighbour_averages(), knots)),
    )
    bound = pod_energy(problem.energies, jnp.int32(2 * options.padded_rank))
    if start is not None:
        bound = by_angles.residual_energy(start) * (1 + epsilon(bound) ** 0.6)
    is_live = jnp.arange(len(knots) - 1, dtype=jnp.int32)[:, None] < segment_count(knots)

    def judge(joints: Joints) -> tuple[PiecewiseGeodesic, Array, Array]:
        path = geodesic_of(joints)
        # Not the cost by the joints, which is only approximate at a right angle.
        square = by_angles.residual_energy(path)
        return path, jnp.sqrt(square), square + between.residual_energy(path)

    in_heat = jnp.arange(options.restarts, dtype=jnp.int32) < entrants
    is_few = segment_count(knots) <= FEW_SEGMENTS
    heat_steps = jnp.minimum(jnp.where(is_few, *_HEAT_STEPS), options.max_steps)

    # The heat and the leader's finish share one loop, so that the solver is compiled once.
    def one_round(
        state: tuple[Array, Result, PiecewiseRestarts],
    ) -> tuple[Array, Result, PiecewiseRestarts]:
        number, runs, found = state
        chosen = jnp.where(number == 0, in_heat, mask_of(found.leader, runs))
        steps = jnp.where(number == 0, heat_steps, options.max_steps)
        runs = resume(objective, runs, options.replace(max_steps=steps), chosen=chosen)
        before = found.runs.point, found.runs.cost, found.scores
        paths, errors, scores = jax.vmap(select)(
            chosen, map_restarts(judge, runs.point, needed=chosen), before
        )
        leader = argmin_finite(jnp.where(chosen, scores, jnp.inf))
        is_wide = is_few & jnp.any(is_live & (paths.angles[leader] > _WIDE_ANGLE))
        found = PiecewiseRestarts(
            runs._replace(point=paths, cost=errors),
            scores,
            leader,
            is_wide,
            ~(errors[leader] ** 2 <= bound),
        )
        has_stopped = (runs.status[leader] != Status.MAX_STEPS.value) | (steps == options.max_steps)
        return number + 1 + (is_wide | has_stopped).astype(jnp.int32), runs, found

    runs = as_results(
        joint_starts(key, objective.blocks, len(knots) - 1, start, in_heat, options), options
    )
    paths = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(geodesic_of), runs.point))
    blank = PiecewiseRestarts(runs._replace(point=paths), runs.cost, jnp.int32(0), is_few, is_few)
    found = while_loop(lambda state: state[0] < 2, one_round, (jnp.int32(0), runs, blank))[2]
    return _solution(found, mask_of(found.leader, runs), by_angles), found


def search_angles(
    problem: Problem,
    knots: Array,
    found: PiecewiseRestarts,
    incumbent: PiecewiseGeodesic,
    options: SearchOptions,
) -> tuple[Solution, PiecewiseRestarts]:
    """The second stage, which leaves `found` as it is unless that is wide or behind.

    If it is behind, `incumbent` takes the place of the worst restart, and the winner is no worse.
    """
    objective = ByAngles(into_blocks(problem.Y, problem.tau, knots))
    between = ByAngles(into_blocks(*problem.neighbour_averages(), knots))
    runs, scores = found.runs, jnp.nan_to_num(found.scores, nan=jnp.inf)
    place = ranking(scores.at[found.leader].set(-jnp.inf))
    worst = jnp.argmax(place).astype(jnp.int32)
    begun = take(runs, worst)._replace(point=incumbent, steps=jnp.int32(0))
    runs = select(found.is_behind, with_member(runs, worst, begun), runs)
    followers = (options.effort * _AFFORDABLE / problem.Y.size).astype(jnp.int32)
    chosen = (found.is_wide & (place <= followers)) | (found.is_behind & mask_of(worst, runs))

    def one_round(state: tuple[Array, Result]) -> tuple[Array, Result]:
        """The first is strict, to cross a plateau. It leaves steps for the usual rule to end it."""
        number, runs = state
        limits = options.replace(
            stall_tol=options.stall_tol / _PATIENCE_BY_ANGLES * jnp.where(number == 0, 0.5, 1),
            max_steps=jnp.where(number == 0, options.max_steps // 3, options.max_steps),
        )
        goes_on = chosen & ((number == 0) | (runs.status == Status.MAX_STEPS.value))
        return number + 1, resume(
            objective, runs, limits, patience=_PATIENCE_BY_ANGLES, chosen=goes_on
        )

    runs = while_loop(lambda state: state[0] < 2, one_round, (jnp.int32(0), runs))[1]
    finished = chosen | mask_of(found.leader, runs)
    scores = runs.cost**2 + map_restarts(between.residual_energy, runs.point, needed=finished)
    eligible = finished & (~found.is_behind | (runs.cost <= runs.cost[worst]))
    found = found._replace(
        runs=runs, scores=scores, leader=argmin_finite(jnp.where(eligible, scores, jnp.inf))
    )
    return _solution(found, finished, objective), found


def search_piecewise(
    key: Array, problem: Problem, knots: Array, start: AnyGeodesic | None, options: SearchOptions
) -> tuple[Solution, PiecewiseGeodesic]:
    """Both stages in one program: the solution, and the batch of chains at which restarts ended."""
    given = start if isinstance(start, PiecewiseGeodesic) else None
    _, found = search_joints(key, problem, knots, given, jnp.int32(options.restarts), options)
    if given is None:
        assert not isinstance(start, PiecewiseGeodesic)
        if_needed = options.replace(max_steps=jnp.where(found.is_behind, options.max_steps, 0))
        single = search_single(key, problem, jnp.int32(options.padded_rank), start, if_needed)[
            0
        ].geodesic
        assert isinstance(single, Geodesic)
        given = split_into_segments(single, knots)
    solution, found = search_angles(problem, knots, found, given, options)
    return solution, found.runs.point


def canonical(path: PiecewiseGeodesic, objective: ByAngles) -> PiecewiseGeodesic:
    """The same subspaces in columns that do not depend on the search.

    They are the principal axes of the coordinates, each positive in its weighted mean. The
    directions are made orthogonal to the joints that they leave.
    """
    Z, blocks = objective.coordinates(path), objective.blocks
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


def _solution(found: PiecewiseRestarts, finished: Array, objective: ByAngles) -> Solution:
    runs = found.runs
    dropped = ~finished & (runs.status == Status.MAX_STEPS.value)
    runs = runs._replace(status=jnp.where(dropped, Status.DROPPED.value, runs.status))
    return solution_of(canonical(take(runs.point, found.leader), objective), runs, found.leader)
