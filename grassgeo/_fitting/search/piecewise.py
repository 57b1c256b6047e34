"""Run the search on a fit's features, for a chain. Each stage is compiled only if it is needed."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from grassgeo._fitting.knots import Knots
from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.search import programs
from grassgeo._fitting.search.single import Sample, find_geodesic
from grassgeo._host.numpy_geodesic import NumpyGeodesic
from grassgeo._linalg.trees import cast, take
from grassgeo._piecewise import AnyGeodesic, PiecewiseGeodesic, split_into_segments, with_knots
from grassgeo._search.compile import FOR_SMALL_PRODUCTS
from grassgeo._search.defaults import GRAD_TOL
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.search import PiecewiseRestarts, search_angles, search_joints
from grassgeo._search.solution import Solution

_ROUGH_STEPS = 12
_SINGLE_PRECISION = 3e-4  # the least error to which a search in float32 is trusted


def find_piecewise(
    sample: Sample, knots: Knots, start: AnyGeodesic | None, room: int, options: FitOptions
) -> Solution:
    """The best chain, in NumPy. Those with the same `room` for pieces share a compilation."""
    search = options.search
    if start is None and search.stall_tol > 0 and search.grad_tol >= GRAD_TOL:
        solution = _both_stages(cast(sample, np.float32), knots, None, room, options, sample)
        if solution.error > _SINGLE_PRECISION:
            return _in_double(solution, sample)
    return _both_stages(sample, knots, start, room, options, sample)


def rough_piecewise(
    sample: Sample, knots: Knots, room: int, options: FitOptions
) -> PiecewiseGeodesic:
    """A chain from one start and few steps, good enough to compare sets of knots."""
    brief = options.with_search(max_steps=min(int(options.search.max_steps), _ROUGH_STEPS))
    solution = _first_stage(cast(sample, np.float32), knots, None, room, 1, brief)[0]
    if solution.error <= _SINGLE_PRECISION:
        solution = _first_stage(sample, knots, None, room, 1, brief)[0]
    return _orthonormal(with_knots(solution.geodesic, knots))


def _both_stages(
    sample: Sample,
    knots: Knots,
    start: AnyGeodesic | None,
    room: int,
    options: FitOptions,
    whole: Sample,
) -> Solution:
    """In the precision of `sample`, which is `whole` perhaps rounded."""
    dtype, given = sample.Y.dtype, None
    if isinstance(start, PiecewiseGeodesic):
        given, start = with_knots(start, range(len(knots))), None
    solution, found = _first_stage(sample, knots, given, room, options.search.restarts, options)
    if found.is_wide or found.is_behind:
        if given is None and found.is_behind:
            single = find_geodesic(whole, options.search.padded_rank, start, options).geodesic
            given = programs.run(
                split_into_segments, single, np.array(knots), options=FOR_SMALL_PRODUCTS
            )
        incumbent = cast(given or take(found.runs.point, 0), dtype)
        arguments = sample, np.array(knots, dtype), found, incumbent, _search_of(options, sample)
        solution = programs.run(_by_angles, *arguments, options=FOR_SMALL_PRODUCTS)
    return solution._replace(geodesic=with_knots(solution.geodesic, knots))


def _first_stage(
    sample: Sample,
    knots: Knots,
    start: PiecewiseGeodesic | None,
    room: int,
    entrants: int,
    options: FitOptions,
) -> tuple[Solution, PiecewiseRestarts]:
    count, dtype = len(knots) - 1, sample.Y.dtype
    bounds = np.pad(np.array(knots, dtype), (0, max(room - count, 0)), constant_values=np.inf)
    arguments = np.int64(options.seed), sample, bounds, start, np.int32(entrants)
    solution, found = programs.run(
        _by_joints, *arguments, _search_of(options, sample), options=FOR_SMALL_PRODUCTS
    )

    def unpadded(path: PiecewiseGeodesic) -> PiecewiseGeodesic:
        directions, rotations = (
            path.directions[..., :count, :, :],
            path.rotations[..., :count, :, :],
        )
        angles = path.angles[..., :count, :]
        return PiecewiseGeodesic(path.start, directions, rotations, angles, path.knots[: count + 1])

    runs = found.runs._replace(point=unpadded(found.runs.point))
    return solution._replace(geodesic=unpadded(solution.geodesic)), found._replace(runs=runs)


def _search_of(options: FitOptions, sample: Sample) -> SearchOptions:
    return programs.watched_if_long(options.search.in_dtype(sample.Y.dtype), sample.Y.size)


def _by_joints(
    seed: Array,
    sample: Sample,
    knots: Array,
    start: PiecewiseGeodesic | None,
    entrants: Array,
    options: SearchOptions,
) -> tuple[Solution, PiecewiseRestarts]:
    problem = sample.problem(jnp.int32(options.padded_rank))
    return search_joints(jax.random.key(seed), problem, knots - 0.5, start, entrants, options)


def _by_angles(
    sample: Sample,
    knots: Array,
    found: PiecewiseRestarts,
    incumbent: PiecewiseGeodesic,
    options: SearchOptions,
) -> Solution:
    problem = sample.problem(jnp.int32(options.padded_rank))
    return search_angles(problem, knots - 0.5, found, incumbent, options)[0]


def _in_double(solution: Solution, sample: Sample) -> Solution:
    """A solution from float32, with its winner orthonormal and measured in float64."""
    solution = cast(solution, float)
    assert isinstance(solution.geodesic, PiecewiseGeodesic)
    path = _orthonormal(solution.geodesic)
    error = np.linalg.norm(sample.Y - NumpyGeodesic(path).project(sample.Y, sample.tau))
    errors = np.where(
        np.arange(len(solution.restarts.error)) == solution.best, error, solution.restarts.error
    )
    return solution._replace(
        geodesic=path, error=error, restarts=solution.restarts._replace(error=errors)
    )  # type: ignore[arg-type]


def _orthonormal(path: PiecewiseGeodesic) -> PiecewiseGeodesic:
    """`path` in float64. Two Newton-Schulz steps take float32's rounding to float64's."""

    def polished(frames: Array) -> Any:
        wide = np.asarray(frames, float)
        return 1.5 * wide - 0.5 * wide @ (wide.swapaxes(-1, -2) @ wide)

    start, directions, rotations = (
        polished(polished(x)) for x in (path.start, path.directions, path.rotations)
    )
    return dataclasses.replace(
        cast(path, float), start=start, directions=directions, rotations=rotations
    )
