"""Run the search for one geodesic on the features of a fit.

The two stages of a guided search are separate programs here, so that they compile at the same time.
A fit's tau runs from 0 to 1 and the search's from -1/2 to 1/2, so results are shifted on the way.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.search import programs
from grassgeo._basis.fitting.search.padding import padded_count, padded_features
from grassgeo._data.snapshots.checked import RunTimes
from grassgeo._geodesics.single import Geodesic, shift
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._linalg.trees import library, take
from grassgeo._optim.results import Result, Status
from grassgeo._search.compile import FOR_A_SOLVER, FOR_FAST_COMPILATION
from grassgeo._search.options import SearchOptions
from grassgeo._search.problem import Problem
from grassgeo._search.restarts import Solution, batch_size_in_memory, floats_of_a_restart
from grassgeo._search.single.overfitting import wins_by_chance
from grassgeo._search.single.stages import coarse_stage, final_stage, search_single


class SearchData(NamedTuple):
    """The features and times of the training snapshots, padded with columns of zeros."""

    Y: Values  # (n_f, K), of unit norm
    tau: Values  # (K,), from 0 to 1
    links: Values  # (K - 1,), 1 where a snapshot and the next belong to one run, and else 0
    size: Values  # how many of the columns are snapshots
    lagged: Values = None  # see `Problem`

    @classmethod
    def of(cls, Y: np.ndarray, timeline: RunTimes, columns: int = 0) -> "SearchData":
        """From features in POD coordinates, padded to at least so many `columns`."""
        tau, links = timeline
        padding = 0, padded_count(max(columns, len(tau))) - len(tau)
        Y = np.pad(Y / (np.linalg.norm(Y) or 1), ((0, 0), padding))
        links = np.pad(links.astype(float), padding)
        return cls(Y, np.pad(tau, padding, mode="edge"), links, np.array(len(tau)))

    def problem(self, rank: Values) -> Problem:
        """The search's `Problem`: in NumPy, or inside a compiled program in JAX."""
        Y, tau, links, size = map(library(self).asarray, self[:4])
        return Problem.of(Y, tau - 0.5, links, rank, size)._replace(lagged=self.lagged)


def find_geodesic(
    data: SearchData, rank: int, start: Geodesic | None, options: FitOptions
) -> Solution:
    """The best single geodesic, or POD(r) if that gains only by chance."""
    return find_geodesics(data, rank, start, options, [options.seed])[0]


def find_geodesics(
    data: SearchData, rank: int, start: Geodesic | None, options: FitOptions, seeds: Sequence[int]
) -> list[Solution]:
    """`find_geodesic` for each of the `seeds`, under vmap in batches that fit in memory."""
    search = programs.watched_if_long(options.search.in_dtype(float), data.Y.size)
    floats = search.restarts * floats_of_a_restart(len(data.tau), len(data.Y), search.padded_rank)
    batches = np.array_split(
        np.array(seeds, np.int64), -(-len(seeds) // batch_size_in_memory(floats, 8))
    )
    solutions = []
    for batch in batches:
        if len(batches[0]) == 1:
            results = [_search(batch[0], np.int32(rank), data, start, search)]
        else:  # all of one size, to share a compilation
            both = _search(np.resize(batch, len(batches[0])), np.int32(rank), data, start, search)
            results = [take(both, index) for index in range(len(batch))]
        for solution, by_chance in results:
            columns = np.r_[:rank, search.padded_rank : search.padded_rank + rank]
            frame, angles = solution.geodesic.frame, solution.geodesic.angles
            path = Geodesic(frame[: len(data.Y), columns], angles[:rank])
            if options.noise_guard and by_chance and solution.status != Status.POD_FALLBACK:
                path = pod_path(len(data.Y), rank)
                solution = solution._replace(status=Status.POD_FALLBACK)
            solutions.append(solution._replace(geodesic=path))
    return solutions


def _search(
    seed: Values, rank: Values, data: SearchData, start: Geodesic | None, search: SearchOptions
) -> Any:
    """The padded solution, and whether it won by chance; for a vector `seed`, a batch of both."""
    stages = _coarse_search, _final_search, _search_from
    first, final, whole = map(_over_seeds, stages) if seed.ndim else stages
    if start is not None or not search.guided:
        solution = programs.run(whole, seed, rank, data, start, search, options=FOR_A_SOLVER)
        return solution, np.zeros(seed.shape, bool)
    # The final stage mostly takes so few steps that compiling it fast gains more.
    is_brief = search.step_callback is None and search.solver == "cg" and search.stall_tol > 0
    for_final = FOR_FAST_COMPILATION if is_brief and not seed.ndim else FOR_A_SOLVER
    rows = padded_features(len(data.Y), search.padded_rank) - len(data.Y)
    rest = rank, data._replace(Y=np.pad(data.Y, ((0, rows), (0, 0)))), search
    shapes = programs.prepare(first, seed, *rest, options=FOR_A_SOLVER).outputs
    programs.prepare(final, shapes, *rest, options=for_final)
    coarse = programs.run(first, seed, *rest, options=FOR_A_SOLVER)
    return programs.run(final, coarse, *rest, options=for_final)


@functools.cache  # the same object each time, so that its programs are kept
def _over_seeds(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, under vmap over its first argument."""
    return lambda batch, *rest: jax.vmap(lambda each: function(each, *rest))(batch)


def _coarse_search(seed: Array, rank: Array, data: SearchData, options: SearchOptions) -> Result:
    return coarse_stage(jax.random.key(seed), data.problem(rank), rank, options)


def _final_search(
    coarse: Result, rank: Array, data: SearchData, options: SearchOptions
) -> tuple[Solution, Array]:
    """The solution for tau from 0 to 1, and whether it beat POD(r) by mere chance."""
    problem = data.problem(rank)
    solution, _ = final_stage(coarse, problem, rank, options)
    winner = solution.geodesic
    assert isinstance(winner, Geodesic)
    by_chance = wins_by_chance(problem, rank, winner, solution.error)
    return solution._replace(geodesic=shift(winner, -0.5)), by_chance


def _search_from(
    seed: Array, rank: Array, data: SearchData, start: Geodesic | None, options: SearchOptions
) -> Solution:
    """A search from `start`, or from random starts, for tau from 0 to 1."""
    start = None if start is None else shift(start, 0.5)
    solution, _ = search_single(jax.random.key(seed), data.problem(rank), rank, start, options)
    assert isinstance(solution.geodesic, Geodesic)
    return solution._replace(geodesic=shift(solution.geodesic, -0.5))


def pod_path(size: int, rank: int) -> Geodesic:
    """POD(r) in POD coordinates."""
    return Geodesic(np.eye(size, 2 * rank), np.zeros(rank))  # type: ignore[arg-type]
