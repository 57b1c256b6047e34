"""Run the search on a fit's features, for one geodesic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.padding import padded_count
from grassgeo._geodesic import Geodesic, shift
from grassgeo._optim.results import Status
from grassgeo._search.compile import call
from grassgeo._search.options import SearchOptions
from grassgeo._search.overfit import wins_by_chance
from grassgeo._search.problem import Problem
from grassgeo._search.solution import Solution
from grassgeo._search.stages import search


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
    found = call(_search_window, *numbers, sample, start, options.search.in_dtype(float))
    solution, by_chance = jax.device_get(found)
    if options.noise_guard and by_chance and solution.status != Status.POD_FALLBACK:
        return solution._replace(
            geodesic=_pod_path(len(sample.Y), rank), status=Status.POD_FALLBACK
        )
    padded, width = solution.geodesic, options.search.width
    live = np.r_[:rank, width : width + rank]
    return solution._replace(geodesic=Geodesic(padded.frame[:, live], padded.angles[:rank]))


def _search_window(
    seed: Array, rank: Array, sample: Sample, start: Geodesic | None, options: SearchOptions
) -> tuple[Solution, Array | bool]:
    """`search` for tau from 0 to 1, and whether it beat POD(r) by mere chance."""
    problem = sample.problem(rank)
    start = None if start is None else shift(start, 0.5)
    solution, _ = search(jax.random.key(seed), problem, rank, start, options)
    winner = solution.geodesic
    assert isinstance(winner, Geodesic)
    by_chance: Array | bool = False
    if options.guided and start is None:
        by_chance = wins_by_chance(problem, rank, winner, solution.error)
    return solution._replace(geodesic=shift(winner, -0.5)), by_chance


def _pod_path(size: int, rank: int) -> Geodesic:
    """POD(r) in POD coordinates."""
    return Geodesic(np.eye(size, 2 * rank), np.zeros(rank))  # type: ignore[arg-type]
