"""Run the search for a piecewise geodesic on the features of a fit.

That search runs in NumPy here, and only its solver is compiled. The solver works on arrays that are
padded with zeros to common sizes, so that fits share its programs.
"""

import dataclasses
import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np

from grassgeo._basis.fitting.knots import Knots
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.search import programs
from grassgeo._basis.fitting.search.padding import padded_sizes
from grassgeo._basis.fitting.search.single import find_geodesics
from grassgeo._geodesics.piecewise import (
    AnyGeodesic,
    PiecewiseGeodesic,
    made_orthonormal,
    with_knots,
)
from grassgeo._linalg.numpy_or_jax import orthonormal
from grassgeo._linalg.trees import take
from grassgeo._optim.results import Result
from grassgeo._search.compile import FOR_FEW_STEPS, FOR_SMALL_PRODUCTS
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.cost import Blocks, ByJoints
from grassgeo._search.piecewise.joints import Joints, geodesic_of
from grassgeo._search.piecewise.search import screen, search_piecewise
from grassgeo._search.problem import Problem
from grassgeo._search.restarts import Objective, Solution, floats_of_a_restart, resume
from grassgeo._search.single.stages import pod_geodesic

_ROUGH_STEPS = 12  # of a rough fit
_COPIES = 20  # of its point, that the solver holds in a step

Point = Joints | PiecewiseGeodesic


def find_piecewise(
    problem: Problem,
    knots: Knots,
    start: AnyGeodesic | None,
    padded_segments: int,
    options: FitOptions,
    seeds: Sequence[int],
) -> list[Solution]:
    """For each seed the best piecewise geodesic. Equal `padded_segments` share a compilation."""
    search = options.search.in_dtype(float)
    rank = search.padded_rank
    solver = _Solver(problem, np.subtract(knots, 0.5), padded_segments)
    given = with_knots(start, range(len(knots))) if isinstance(start, PiecewiseGeodesic) else None

    def one_geodesic(is_needed: list[Any]) -> list[Any]:
        assert not isinstance(start, PiecewiseGeodesic)
        found = iter(find_geodesics([problem], rank, start, options, [*compress(seeds, is_needed)]))
        pod = pod_geodesic(problem, rank, rank)
        return [next(found).geodesic if needed else pod for needed in is_needed]

    noises = _noises(problem, knots, search, seeds)
    found = search_piecewise(noises, problem, solver.knots, given, search, solver, one_geodesic)
    return [each._replace(geodesic=with_knots(each.geodesic, knots)) for each, _ in found]


def rough_piecewise(
    problem: Problem, knots: Knots, padded_segments: int, options: FitOptions, seeds: Sequence[int]
) -> list[PiecewiseGeodesic]:
    """For each seed a fit from one start and few steps, good enough to compare sets of knots."""
    steps = min(int(options.search.max_steps), _ROUGH_STEPS)
    search = options.search.replace(max_steps=steps, restarts=1, batch_size=1)
    solver = _Solver(problem, np.subtract(knots, 0.5), padded_segments)
    blocks = Blocks.of(problem.Y, problem.tau, solver.knots)
    runs = screen(_noises(problem, knots, search, seeds), blocks, None, search, solver)
    return [with_knots(geodesic_of(take(run.point, 0)), knots) for run in runs]


def _noises(problem: Problem, knots: Knots, options: SearchOptions, seeds: Sequence[int]) -> Any:
    shape = options.restarts, len(knots), len(problem.Y), options.padded_rank
    return (np.random.default_rng(seed).normal(size=shape) for seed in seeds)


@dataclasses.dataclass(frozen=True)
class _Solver:
    """`restarts.resume`, padded and compiled. In float32 round-off would pass for a stall."""

    problem: Problem
    knots: np.ndarray
    padded_segments: int

    def __call__(
        self, kind: Any, runs: list[Result], options: SearchOptions, chosen: list[Any]
    ) -> list[Result]:
        """The `runs` of each seed, of which the `chosen` have gone on."""
        if not any(chosen):
            return runs
        Y, tau = self.problem.Y, self.problem.tau
        sizes = len(self.knots) - 1, len(Y), options.padded_rank
        # By angles the segments are worked out one after the other, so padding is costly there.
        least = self.padded_segments if kind is ByJoints else 0
        padded = segments, features, rank = padded_sizes(*sizes, least, len(tau))
        knots = np.pad(self.knots, (0, segments - sizes[0]), constant_values=np.inf)
        Y = np.pad(Y, ((0, features - len(Y)), (0, 0)))
        count = len(runs[0].cost)
        options = options.replace(padded_rank=rank, restarts=count).in_batches_of(count)
        floats = floats_of_a_restart(len(tau), features, rank) + _COPIES * math.prod(padded)
        found = programs.run(
            [(_resume, FOR_FEW_STEPS if count > 1 else FOR_SMALL_PRODUCTS)],
            [x._replace(point=_resized(x.point, *padded)) for x in compress(runs, chosen)],
            kind.of(Y, tau, knots),
            programs.watched_if_long(options.in_dtype(float), Y.size),
            floats=count * floats,
        )
        ends = (x._replace(point=_orthonormal(_resized(x.point, *sizes))) for x in found)
        return [next(ends) if own else run for own, run in zip(chosen, runs)]


def _resume(runs: Result, objective: Objective, options: SearchOptions) -> Result:
    return resume(objective, runs, options)


def _orthonormal(batch: Point) -> Any:
    return (
        Joints(orthonormal(batch.bases)) if isinstance(batch, Joints) else made_orthonormal(batch)
    )


def _resized(batch: Point, m: int, n: int, r: int) -> Point:
    """A `batch` of points for m segments, n features and rank r: cut, or padded with zeros."""

    def resized(array: Any, *shape: int) -> Any:
        array = array[:, *map(slice, shape)]
        return np.pad(array, [(0, 0), *((0, a - b) for a, b in zip(shape, array.shape[1:]))])

    if isinstance(batch, Joints):
        return Joints(resized(batch.bases, m + 1, n, r))
    shapes = (n, r), (m, n, r), (m, r, r), (m, r)
    arrays = (resized(leaf, *shape) for leaf, shape in zip(jax.tree.leaves(batch), shapes))
    return PiecewiseGeodesic(*arrays, tuple(range(m + 1)))  # type: ignore[call-arg]
