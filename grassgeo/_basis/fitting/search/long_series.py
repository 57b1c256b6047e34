"""Find one geodesic for a long series: search on a subset of its times, and finish on all of them.

The subset consists of bursts of a few consecutive snapshots, at random times. Evenly spaced ones
could not tell an angle from its aliases, and the bursts show the search how the state changes from
one snapshot to the next.

To finish, the solver minimises the cost f_S of the subset with a linear correction,

    f_S(x) + f(a) - f_S(a) + <grad f(a) - grad f_S(a), x - a>.

At the anchor a this has the value and the gradient of the cost f of all snapshots. Its minimum is
the next anchor, and so the anchors converge to a minimum of f, with one pass over the series each.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from grassgeo import cg, loss
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.search import programs
from grassgeo._basis.fitting.search.padding import padded_count
from grassgeo._basis.fitting.search.single import SearchData, find_geodesic, pod_path
from grassgeo._basis.fitting.sizes import searched_count
from grassgeo._data.snapshots.checked import RunTimes
from grassgeo._geodesics.single import Geodesic, shift
from grassgeo._host.progress import progress, stage
from grassgeo._linalg.trees import combine, inner, take
from grassgeo._optim.results import Status
from grassgeo._optim.space import Space
from grassgeo._search.compile import FOR_A_SOLVER
from grassgeo._search.options import SearchOptions
from grassgeo._search.problem import Problem, leading_count
from grassgeo._search.restarts import Solution, as_results, resume
from grassgeo._search.single.stages import canonical

_BURST = 4  # snapshots; the noise guard takes third differences
_BLOCK = 2**15  # snapshots that are copied at once
_MOST_PASSES = 20  # over the series, to finish
_STEPS_IN_A_PASS = 40  # the correction holds only near its anchor


class Series(NamedTuple):
    """The training snapshots among the features, which are too many to copy."""

    Y: np.ndarray  # (n_f, all snapshots)
    columns: np.ndarray  # (K,), the training snapshots: run by run, in order of time
    timeline: RunTimes  # theirs
    energies: np.ndarray  # (K,), their squared norms

    def subset(self, size: int, rank: int, rng: np.random.Generator) -> SearchData:
        """`size` snapshots in bursts, weighted so that their cost estimates that of the series.

        A third of them are spread evenly, a third by the energy of the snapshots, and a third by
        their leverage: their share of each leading feature. So a brief event is not missed if it is
        strong, or if it has features to itself.
        """
        leverage = np.zeros(len(self.columns))
        for feature in self.Y[: leading_count(rank, len(self.Y))]:
            squares = feature[self.columns] ** 2
            leverage += squares / (squares.sum() or 1)
        shares = 1 + self.energies / self.energies.mean() + leverage / leverage.mean()
        density = np.convolve(shares, np.ones(_BURST), "valid")  # of the burst from each snapshot
        bursts = size // _BURST
        quantiles = (np.arange(bursts) + rng.random(bursts)) / bursts
        firsts = np.searchsorted(np.cumsum(density)[:-1], quantiles * density.sum())
        index = firsts[:, None] + np.arange(_BURST)
        Y = self.Y[:, self.columns[index]] / np.sqrt(density[firsts, None])
        links = np.c_[self.timeline.links[index[:, :-1]], np.zeros(bursts, bool)].ravel()[:-1]
        timeline = RunTimes(self.timeline.tau[index.ravel()], links)
        sample = SearchData.of(Y.reshape(len(Y), -1), timeline)
        return sample._replace(lagged=self._lagged(2 * rank))

    def _lagged(self, count: int) -> np.ndarray:
        """sum_j y_{j+1} y_j^T within the runs, for `count` features of the series at unit norm."""
        pairs = np.flatnonzero(self.timeline.links)
        blocks = np.array_split(pairs, 1 + len(pairs) // _BLOCK)
        Y, columns = self.Y[:count], self.columns
        return sum(Y[:, columns[j + 1]] @ Y[:, columns[j]].T for j in blocks) / self.energies.sum()

    def evaluate(self, geodesic: Geodesic, length: int) -> tuple[float, Geodesic]:
        """f and its gradient at `geodesic`, in centred time, from blocks of this `length`."""
        unit = np.sqrt(self.energies.sum())
        parts = []
        for first in progress(range(0, len(self.columns), length), "all snapshots"):
            own = slice(first, first + length)
            padding = 0, length - len(self.columns[own])
            Y = np.pad(self.Y[:, self.columns[own]] / unit, ((0, 0), padding))
            tau = np.pad(self.timeline.tau[own] - 0.5, padding)
            parts.append(programs.run(_cost_and_gradient, geodesic, Y, tau, options=FOR_A_SOLVER))
        return jax.tree.map(lambda *each: sum(each), *parts)


def find_in_long_series(
    series: Series, rank: int, start: Geodesic | None, options: FitOptions
) -> Solution:
    """`find_geodesic` for a long series. The errors of its restarts are those on the subset."""
    count = len(series.columns)
    size = searched_count(count, options.search.padded_rank)
    subset = series.subset(size, options.search.padded_rank, np.random.default_rng(options.seed))
    options = options.with_search(sampled_from=padded_count(count))
    solution = find_geodesic(subset, rank, start, options)
    search = options.search.replace(padded_rank=rank, restarts=1, batch_size=1, history=None)
    search = programs.watched_if_long(search.in_dtype(float), subset.Y.size)
    is_guided = start is None and search.guided
    status: Any = solution.status

    best = programs.run(shift, solution.geodesic, np.float64(0.5), options=FOR_A_SOLVER)
    cost, gradient = series.evaluate(best, size)
    if status != Status.POD_FALLBACK:
        best, cost = _finish(series, subset, best, cost, gradient, search)

    weak = series.Y[rank:]
    pod_cost = np.einsum("ij,ij->j", weak, weak)[series.columns].sum() / series.energies.sum()
    if status == Status.POD_FALLBACK or (is_guided and pod_cost < cost):
        best, status = pod_path(len(series.Y), rank), Status.POD_FALLBACK
    else:
        best = programs.run(_as_result, best, subset, options=FOR_A_SOLVER)
    return solution._replace(geodesic=best, status=status)


@stage("finishing")
def _finish(
    series: Series,
    subset: SearchData,
    anchor: Geodesic,
    cost: float,
    gradient: Geodesic,
    options: SearchOptions,
) -> tuple[Geodesic, float]:
    """The minimum of f near `anchor`, where f has this `cost` and `gradient`; and f there."""
    steps = min(int(options.max_steps), _STEPS_IN_A_PASS)
    for _ in range(_MOST_PASSES):
        own_cost, own_gradient = programs.run(
            _cost_and_gradient, anchor, subset.Y, subset.tau - 0.5, options=FOR_A_SOLVER
        )
        correction = np.asarray(cost - own_cost), jax.tree.map(np.subtract, gradient, own_gradient)
        limits = options.replace(max_steps=np.int32(steps))
        moved = programs.run(_minimise, subset, anchor, *correction, limits, options=FOR_A_SOLVER)
        new_cost, new_gradient = series.evaluate(moved, len(subset.tau))
        has_stalled = abs(np.sqrt(new_cost) - np.sqrt(cost)) <= options.stall_tol * np.sqrt(cost)
        if new_cost < cost:
            anchor, cost, gradient = moved, new_cost, new_gradient
        else:
            steps //= 4
        if has_stalled or not steps:
            break
    return anchor, cost


class _Corrected(NamedTuple):
    """The cost of the `subset`, plus offset + <slope, x - anchor>."""

    subset: Problem
    anchor: Geodesic
    offset: Array
    slope: Geodesic

    def cost(self, geodesic: Geodesic) -> Array:
        move = combine((1, geodesic), (-1, self.anchor))
        return self.subset.cost(geodesic) + self.offset + inner(self.slope, move)

    def preconditioner(self, start: Geodesic) -> cg._Preconditioner:
        return self.subset.preconditioner(start)


def _minimise(
    subset: SearchData, anchor: Geodesic, offset: Array, slope: Geodesic, options: SearchOptions
) -> Geodesic:
    objective = _Corrected(subset.problem(np.int32(options.padded_rank)), anchor, offset, slope)
    return take(resume(objective, as_results(take(anchor, None), options), options).point, 0)


def _cost_and_gradient(geodesic: Geodesic, Y: Array, tau: Array) -> tuple[Array, Geodesic]:
    """The energy that `geodesic` misses of `Y`, and its Riemannian gradient."""
    cost, gradient = jax.value_and_grad(loss._squared_error)(geodesic, Y, tau, use_residual=True)
    return cost, Space.of(geodesic).project(geodesic, gradient)


def _as_result(geodesic: Geodesic, subset: SearchData) -> Geodesic:
    """With the usual order and signs of its columns, for tau from 0 to 1."""
    return shift(canonical(geodesic, subset.problem(np.int32(len(geodesic.angles)))), -0.5)
