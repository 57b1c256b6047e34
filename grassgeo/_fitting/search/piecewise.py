"""Run the search for a piecewise geodesic on the features of a fit.

`solve` compiles both stages of that search, by joints and by angles, as one program. Here the host
looks at the first stage's result, so the second is compiled only when it is needed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from grassgeo._fitting.knots import Knots
from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.search import programs
from grassgeo._fitting.search.single import SearchData, find_geodesic
from grassgeo._linalg.trees import cast
from grassgeo._piecewise import (
    AnyGeodesic,
    PiecewiseGeodesic,
    in_numpy,
    made_orthonormal,
    split_into_segments,
    with_knots,
)
from grassgeo._search.compile import FOR_SMALL_PRODUCTS
from grassgeo._search.defaults import GRAD_TOL
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.cost import ByJoints
from grassgeo._search.piecewise.joints import Joints
from grassgeo._search.piecewise.search import (
    JointsResult,
    converge_joints,
    screen_joints,
    search_angles,
    skip_screening,
)
from grassgeo._search.solution import Solution

# The steps of a rough fit. More would rank close choices of knots better, at a cost for every
# choice.
_ROUGH_STEPS = 12
# A search runs in float32, which is faster, and again in float64 if its error is below this. A
# lower limit would trust errors that are mostly round-off.
_FLOAT32_ERROR = 3e-4


def find_piecewise(
    data: SearchData,
    knots: Knots,
    start: AnyGeodesic | None,
    padded_segments: int,
    options: FitOptions,
) -> Solution:
    """The best piecewise geodesic, in NumPy. Equal `padded_segments` share a compilation."""
    search = options.search
    if start is None and search.stall_tol > 0 and search.grad_tol >= GRAD_TOL:
        solution = _both_stages(cast(data, np.float32), knots, None, padded_segments, options, data)
        if solution.error > _FLOAT32_ERROR:
            return _in_float64(solution, data)
    return _both_stages(data, knots, start, padded_segments, options, data)


def rough_piecewise(
    data: SearchData, knots: Knots, padded_segments: int, options: FitOptions
) -> AnyGeodesic:
    """A fit from one start and few steps, good enough to compare sets of knots."""
    brief = options.with_search(max_steps=min(int(options.search.max_steps), _ROUGH_STEPS))
    solution = _first_stage(
        cast(data, np.float32), knots, None, padded_segments, brief, screens=False
    )[0]
    if solution.error <= _FLOAT32_ERROR:
        solution = _first_stage(data, knots, None, padded_segments, brief, screens=False)[0]
    return made_orthonormal(with_knots(solution.geodesic, knots))


def _both_stages(
    data: SearchData,
    knots: Knots,
    start: AnyGeodesic | None,
    padded_segments: int,
    options: FitOptions,
    float64_data: SearchData,
) -> Solution:
    """Search by joints, and then by angles if that may gain, in the precision of `data`."""
    dtype = data.Y.dtype
    given = None
    if isinstance(start, PiecewiseGeodesic):
        given = with_knots(start, range(len(knots)))
        start = None
    solution, found = _first_stage(data, knots, given, padded_segments, options, screens=True)
    if found.is_wide or found.is_behind:
        if given is None and found.is_behind:
            single = find_geodesic(float64_data, options.search.padded_rank, start, options)
            given = programs.run(
                split_into_segments, single.geodesic, np.array(knots), options=FOR_SMALL_PRODUCTS
            )
        fallback = cast(given or solution.geodesic, dtype)  # used only if it is behind
        arguments = data, np.array(knots, dtype), found, fallback, _search_options(options, data)
        solution = programs.run(_by_angles, *arguments, options=FOR_SMALL_PRODUCTS)
    return solution._replace(geodesic=with_knots(solution.geodesic, knots))


def _first_stage(
    data: SearchData,
    knots: Knots,
    start: PiecewiseGeodesic | None,
    padded_segments: int,
    options: FitOptions,
    *,
    screens: bool,
) -> tuple[Solution, JointsResult]:
    """Search by joints, from all restarts if it `screens` them and else from the first alone."""
    count = len(knots) - 1
    padding = 0, max(padded_segments - count, 0)
    bounds = np.pad(np.array(knots, data.Y.dtype), padding, constant_values=np.inf)
    arguments = np.int64(options.seed), data, bounds, start, np.bool_(screens)
    solution, found = programs.run(
        _by_joints, *arguments, _search_options(options, data), options=FOR_SMALL_PRODUCTS
    )
    padded = solution.geodesic
    path = PiecewiseGeodesic(
        padded.start,
        padded.directions[:count],
        padded.rotations[:count],
        padded.angles[:count],
        padded.knots[: count + 1],
    )
    runs = found.runs._replace(point=Joints(found.runs.point.bases[:, : count + 1]))
    return solution._replace(geodesic=path), found._replace(runs=runs)


def _search_options(options: FitOptions, data: SearchData) -> SearchOptions:
    return programs.watched_if_long(options.search.in_dtype(data.Y.dtype), data.Y.size)


def _by_joints(
    seed: Array,
    data: SearchData,
    knots: Array,
    start: PiecewiseGeodesic | None,
    screens: Array,
    options: SearchOptions,
) -> tuple[Solution, JointsResult]:
    """The program of the first stage. `screens` is traced, so that rough fits share it."""
    problem = data.problem(jnp.int32(options.padded_rank))
    knots = knots - 0.5
    objective = ByJoints.of(problem.Y, problem.tau, knots)
    arguments = jax.random.key(seed), problem, objective, knots, start, options
    runs, scores = lax.cond(screens, screen_joints, skip_screening, *arguments)
    return converge_joints(problem, objective, knots, runs, scores, start, options)


def _by_angles(
    data: SearchData,
    knots: Array,
    found: JointsResult,
    fallback: PiecewiseGeodesic,
    options: SearchOptions,
) -> Solution:
    """The program of the second stage."""
    problem = data.problem(jnp.int32(options.padded_rank))
    return search_angles(problem, knots - 0.5, found, fallback, options)[0]


def _in_float64(solution: Solution, data: SearchData) -> Solution:
    """A solution from float32, with its winner orthonormal and measured in float64."""
    solution = cast(solution, float)
    assert isinstance(solution.geodesic, PiecewiseGeodesic)
    path = made_orthonormal(solution.geodesic)
    error = np.linalg.norm(data.Y - in_numpy(path).project(data.Y, data.tau))
    errors = np.where(
        np.arange(len(solution.restarts.error)) == solution.best, error, solution.restarts.error
    )
    return solution._replace(
        geodesic=path, error=error, restarts=solution.restarts._replace(error=errors)
    )  # type: ignore[arg-type]
