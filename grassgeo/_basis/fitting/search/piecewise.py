"""Run the search for a piecewise geodesic on the features of a fit.

That search runs in NumPy here, and only its solver is compiled. The solver works on arrays that are
padded with zeros to common sizes, so that fits share its programs.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from grassgeo._basis.fitting.knots import Knots
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.search import programs
from grassgeo._basis.fitting.search.padding import padded_sizes
from grassgeo._basis.fitting.search.single import SearchData, find_geodesic, pod_path
from grassgeo._geodesics.piecewise import (
    AnyGeodesic,
    PiecewiseGeodesic,
    made_orthonormal,
    with_knots,
)
from grassgeo._linalg.numpy_or_jax import orthonormal
from grassgeo._linalg.trees import cast, take, with_member
from grassgeo._optim.results import Result, Status
from grassgeo._search.compile import FOR_FEW_STEPS, FOR_SMALL_PRODUCTS
from grassgeo._search.defaults import GRAD_TOL
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.cost import Blocks, ByJoints
from grassgeo._search.piecewise.joints import Joints, geodesic_of
from grassgeo._search.piecewise.search import search_piecewise
from grassgeo._search.piecewise.starts import joint_starts
from grassgeo._search.restarts import Solution, as_results, resume_in_parallel

_ROUGH_STEPS = 12  # of a rough fit
_BRIEF_STEPS = 40  # a screening of at most so many takes less time than compiling it
# The solver runs in float32, which is faster. Below this error, which is then partly round-off, its
# best result goes on in float64.
_FLOAT32_ERROR = 5e-5

Point = Joints | PiecewiseGeodesic


def find_piecewise(
    data: SearchData,
    knots: Knots,
    start: AnyGeodesic | None,
    padded_segments: int,
    options: FitOptions,
) -> Solution:
    """The best piecewise geodesic, in NumPy. Equal `padded_segments` share a compilation."""
    search = options.search.in_dtype(float)
    rank = search.padded_rank
    may_round = start is None and search.stall_tol > 0 and search.grad_tol >= GRAD_TOL
    solver = _Solver(data, knots, padded_segments, np.float32 if may_round else np.float64)
    given = with_knots(start, range(len(knots))) if isinstance(start, PiecewiseGeodesic) else None

    def one_geodesic(is_needed: Any) -> Any:
        assert not isinstance(start, PiecewiseGeodesic)
        if is_needed:
            return find_geodesic(data, rank, start, options).geodesic
        return pod_path(len(data.Y), rank)

    problem = data.problem(np.int32(rank))._replace(tau=data.tau)  # from 0 to 1, like the knots
    noise = _noise(data, knots, options)
    solution, _ = search_piecewise(
        noise, problem, np.array(knots), given, search, solver.resume, one_geodesic
    )
    return solution._replace(geodesic=with_knots(solution.geodesic, knots))


def rough_piecewise(
    data: SearchData, knots: Knots, padded_segments: int, options: FitOptions
) -> PiecewiseGeodesic:
    """A fit from one start and few steps, good enough to compare sets of knots."""
    steps = min(int(options.search.max_steps), _ROUGH_STEPS)
    options = options.with_search(max_steps=steps, restarts=1, batch_size=1)
    blocks = Blocks.of(data.Y, data.tau, np.array(knots))
    start = joint_starts(_noise(data, knots, options), blocks, None, options.search)
    solver = _Solver(data, knots, padded_segments, np.float32)
    run = solver.resume(ByJoints, as_results(start, options.search), options.search)
    return with_knots(geodesic_of(take(run.point, 0)), knots)


def _noise(data: SearchData, knots: Knots, options: FitOptions) -> Any:
    shape = options.search.restarts, len(knots), len(data.Y), options.search.padded_rank
    return np.random.default_rng(options.seed).normal(size=shape)


@dataclasses.dataclass(frozen=True)
class _Solver:
    """The compiled solver for one set of features and knots, with NumPy's float64 in and out."""

    data: SearchData
    knots: Knots
    padded_segments: int
    dtype: type

    def resume(
        self, kind: Any, runs: Result, options: SearchOptions, patience: int = 1, chosen: Any = None
    ) -> Result:
        """`restarts.resume` for the objective of this `kind`. Idle batches are not compiled."""
        waiting = np.arange(options.restarts) if chosen is None else np.flatnonzero(chosen)
        for first in range(0, len(waiting), options.batch_size):
            members = waiting[first : first + options.batch_size]
            runs = self._run(kind, runs, members, options, patience, self.dtype)
        if len(waiting) and self.dtype is np.float32:
            best = waiting[[np.argmin(runs.cost[waiting])]]
            if runs.cost[best] < _FLOAT32_ERROR and runs.status[best] != Status.MAX_STEPS:
                runs = self._run(kind, runs, best, options.in_batches_of(1), patience, np.float64)
        return runs

    def _run(
        self,
        kind: Any,
        runs: Result,
        members: np.ndarray,
        options: SearchOptions,
        patience: int,
        dtype: type,
    ) -> Result:
        """`runs` after those with the indices `members` have gone on, as one batch in `dtype`."""
        Y, tau, *_ = self.data
        sizes = len(self.knots) - 1, len(Y), options.padded_rank
        # By angles the segments are worked out one after the other, so padding is costly there.
        least = self.padded_segments if kind is ByJoints else 0
        segments, features, rank = padded_sizes(*sizes, least, len(tau))
        knots = np.pad(self.knots, (0, segments - sizes[0]), constant_values=np.inf)
        Y = np.pad(Y, ((0, features - len(Y)), (0, 0)))
        objective = kind.of(*cast((Y, tau, knots), dtype))

        batch = take(runs, np.resize(members, options.batch_size))
        batch = cast(batch._replace(point=_resized(batch.point, segments, features, rank)), dtype)
        is_member = np.arange(options.batch_size) < len(members)
        options = options.replace(padded_rank=rank, restarts=options.batch_size).in_dtype(dtype)
        arguments = objective, batch, is_member, programs.watched_if_long(options, Y.size)
        is_brief = options.max_steps <= _BRIEF_STEPS and options.batch_size > 1
        compiler = FOR_FEW_STEPS if is_brief else FOR_SMALL_PRODUCTS
        batch = programs.run(_with_patience(patience), *arguments, options=compiler)

        batch = cast(take(batch, np.arange(len(members))), float)
        point = _resized(batch.point, *sizes)
        if isinstance(point, Joints):
            return with_member(
                runs, members, batch._replace(point=Joints(orthonormal(point.bases)))
            )
        return with_member(runs, members, batch._replace(point=made_orthonormal(point)))


@functools.cache
def _with_patience(patience: int) -> Any:
    """The function to compile: the same object each time, so that its programs are kept."""
    return functools.partial(resume_in_parallel, patience=patience)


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
