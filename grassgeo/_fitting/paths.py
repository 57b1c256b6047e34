"""Run the search on a fit's features, for one geodesic or for a chain."""

import jax
import numpy as np
from jax import Array

from grassgeo._fitting.chain_starts import chain_starts, cut_up
from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.segments import Knots, group
from grassgeo._geodesic import Geodesic, shift
from grassgeo._linalg.arithmetic import midpoints
from grassgeo._optim.results import Status
from grassgeo._piecewise import Path, PiecewiseGeodesic
from grassgeo._search.chain import solve_chain
from grassgeo._search.compile import solver_jit
from grassgeo._search.options import SearchOptions
from grassgeo._search.overfit import wins_by_chance
from grassgeo._search.problem import Problem
from grassgeo._search.solution import Solution
from grassgeo._search.stages import search

_TINY_COST = 1e-6  # below it, the fast form of the cost loses too many digits


def find_path(
    Y: np.ndarray, tau: np.ndarray, rank: int, knots: Knots, start: Path | None, options: FitOptions
) -> Solution:
    """The best path, in NumPy, for `Y` (n_f, K) of unit norm at ascending `tau` from 0 to 1."""
    if len(knots) == 2 and not isinstance(start, PiecewiseGeodesic):
        return _find_geodesic(Y, tau, rank, start, options)
    return _find_chain(Y, tau, rank, knots, start, options)


def _find_geodesic(
    Y: np.ndarray, tau: np.ndarray, rank: int, start: Geodesic | None, options: FitOptions
) -> Solution:
    numbers = np.int64(options.seed), np.int32(rank)
    found = _compiled_search(*numbers, Y, tau, start, options.search.in_dtype(Y.dtype))
    solution, by_chance = jax.device_get(found)
    if options.noise_guard and by_chance and solution.status != Status.POD_FALLBACK:
        return solution._replace(geodesic=_pod_path(len(Y), rank), status=Status.POD_FALLBACK)
    padded, width = solution.geodesic, options.search.width
    live = np.r_[:rank, width : width + rank]
    return solution._replace(geodesic=Geodesic(padded.frame[:, live], padded.angles[:rank]))


def _search_window(
    seed: Array, rank: Array, Y: Array, tau: Array, start: Geodesic | None, options: SearchOptions
) -> tuple[Solution, Array | bool]:
    """`search` for tau from 0 to 1, and whether it beat POD(r) by mere chance.

    Features need none of the preparation that `solve` compiles.
    """
    problem = Problem.of(Y, tau - 0.5, rank)
    start = None if start is None else shift(start, 0.5)
    solution, _ = search(jax.random.key(seed), problem, rank, start, options)
    winner = solution.geodesic
    assert isinstance(winner, Geodesic)
    by_chance: Array | bool = False
    if options.guided and start is None:
        by_chance = wins_by_chance(problem, rank, winner, solution.error)
    return solution._replace(geodesic=shift(winner, -0.5)), by_chance


_compiled_search = solver_jit(_search_window)


def _find_chain(
    Y: np.ndarray, tau: np.ndarray, rank: int, knots: Knots, start: Path | None, options: FitOptions
) -> Solution:
    """One restart goes on from the single geodesic, cut up."""
    data, between = group(Y, tau, knots), group(midpoints(Y), midpoints(tau), knots)
    tiny = np.sum(Y[len(knots) * rank :] ** 2) < _TINY_COST

    if not isinstance(start, PiecewiseGeodesic):
        single = _find_geodesic(Y, tau, rank, start, options).geodesic
        assert isinstance(single, Geodesic)
        start = cut_up(single, knots)
    starts = chain_starts(options.seed, Y, tau, start, options.search.restarts)
    return jax.device_get(solve_chain(starts, data, between, tiny, options.search))


def _pod_path(size: int, rank: int) -> Geodesic:
    """POD(r) in POD coordinates."""
    return Geodesic(np.eye(size, 2 * rank), np.zeros(rank))  # type: ignore[arg-type]
