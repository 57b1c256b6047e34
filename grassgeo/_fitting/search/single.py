"""Run the search on a fit's features, for one geodesic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.search import programs
from grassgeo._fitting.search.padding import padded_count
from grassgeo._geodesic import Geodesic, shift
from grassgeo._optim.results import Result, Status
from grassgeo._search.compile import FOR_A_SOLVER, FOR_FAST_COMPILATION, Options
from grassgeo._search.options import SearchOptions
from grassgeo._search.problem import Problem
from grassgeo._search.single.overfitting import wins_by_chance
from grassgeo._search.single.stages import coarse_stage, final_stage, search
from grassgeo._search.solution import Solution


class Sample(NamedTuple):
    """Snapshots as the search takes them; see `Problem`."""

    Y: np.ndarray  # (n_f, K), of unit norm
    tau: np.ndarray  # (K,), from 0 to 1
    size: np.ndarray  # how many of the columns are snapshots

    @classmethod
    def of(cls, Y: np.ndarray, tau: np.ndarray, columns: int) -> "Sample":
        """From features in POD coordinates, padded to at least so many `columns`."""
        padding = 0, padded_count(columns) - len(tau)
        Y = np.pad(Y / (np.linalg.norm(Y) or 1), ((0, 0), padding))
        return cls(Y, np.pad(tau, padding, mode="edge"), np.array(len(tau)))

    def problem(self, rank: Array) -> Problem:
        """Inside a compiled function. Features need none of the preparation that `solve` does."""
        Y, tau, size = map(jnp.asarray, self)
        return Problem.of(Y, tau - 0.5, rank, size)


def find_geodesic(
    sample: Sample, rank: int, start: Geodesic | None, options: FitOptions
) -> Solution:
    """The best single geodesic, or POD(r) if that gains only by chance."""
    numbers = np.int64(options.seed), np.int32(rank)
    search, for_last = _settings(sample, options)
    if start is None and search.guided:
        prepare_search(sample, options)
        rough = programs.run(_coarse_search, *numbers, sample, search, options=FOR_A_SOLVER)
        solution, by_chance = programs.run(
            _final_search, rough, numbers[1], sample, search, options=for_last
        )
    else:
        solution = programs.run(_search_from, *numbers, sample, start, search, options=FOR_A_SOLVER)
        by_chance = False
    if options.noise_guard and by_chance and solution.status != Status.POD_FALLBACK:
        return solution._replace(
            geodesic=_pod_path(len(sample.Y), rank), status=Status.POD_FALLBACK
        )
    padded, width = solution.geodesic, options.search.padded_rank
    live = np.r_[:rank, width : width + rank]
    return solution._replace(geodesic=Geodesic(padded.frame[:, live], padded.angles[:rank]))


def prepare_search(sample: Sample, options: FitOptions) -> None:
    """Begin to compile both stages of a guided search side by side, for samples of this shape."""
    (search, for_last), seed, rank = _settings(sample, options), np.int64(0), np.int32(0)
    rough = programs.prepare(
        _coarse_search, seed, rank, sample, search, options=FOR_A_SOLVER
    ).outputs
    programs.prepare(_final_search, rough, rank, sample, search, options=for_last)


def _settings(sample: Sample, options: FitOptions) -> tuple[SearchOptions, Options]:
    """Those of the search, and the compiler's for its last stage, which is mostly brief."""
    search = programs.watched_if_long(options.search.in_dtype(float), sample.Y.size)
    is_brief = search.watcher is None and search.solver == "cg" and search.stall_tol > 0
    return search, FOR_FAST_COMPILATION if is_brief else FOR_A_SOLVER


def _coarse_search(seed: Array, rank: Array, sample: Sample, options: SearchOptions) -> Result:
    return coarse_stage(jax.random.key(seed), sample.problem(rank), rank, options)


def _final_search(
    rough: Result, rank: Array, sample: Sample, options: SearchOptions
) -> tuple[Solution, Array]:
    """The solution for tau from 0 to 1, and whether it beat POD(r) by mere chance."""
    problem = sample.problem(rank)
    solution, _ = final_stage(rough, problem, rank, options)
    winner = solution.geodesic
    assert isinstance(winner, Geodesic)
    by_chance = wins_by_chance(problem, rank, winner, solution.error)
    return solution._replace(geodesic=shift(winner, -0.5)), by_chance


def _search_from(
    seed: Array, rank: Array, sample: Sample, start: Geodesic | None, options: SearchOptions
) -> Solution:
    """`search` from `start` or at random, for tau from 0 to 1."""
    start = None if start is None else shift(start, 0.5)
    solution, _ = search(jax.random.key(seed), sample.problem(rank), rank, start, options)
    assert isinstance(solution.geodesic, Geodesic)
    return solution._replace(geodesic=shift(solution.geodesic, -0.5))


def _pod_path(size: int, rank: int) -> Geodesic:
    """POD(r) in POD coordinates."""
    return Geodesic(np.eye(size, 2 * rank), np.zeros(rank))  # type: ignore[arg-type]
