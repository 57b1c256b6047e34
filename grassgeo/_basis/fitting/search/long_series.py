"""Find one geodesic for a long series: search on a subset of its times, and finish on all of them.

The subset consists of bursts of a few consecutive snapshots, at random times. Evenly spaced ones
could not tell an angle from its aliases, and the bursts show the search how the state changes from
one snapshot to the next.

To finish, the solver minimises the cost f_S of the subset with a linear correction,

    f_S(x) + f(a) - f_S(a) + <grad f(a) - grad f_S(a), x - a>.

At the anchor a this has the value and the gradient of the cost f of all snapshots. Its minimum is
the next anchor, and so the anchors converge to a minimum of f, with one pass over the series each.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from grassgeo import cg, loss
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.search import programs
from grassgeo._basis.fitting.search.padding import padded_count, padded_problem
from grassgeo._basis.fitting.search.single import find_geodesics
from grassgeo._basis.fitting.sizes import searched_count
from grassgeo._data.snapshots.checked import RunTimes
from grassgeo._geodesics.single import Geodesic
from grassgeo._host.progress import progress, stage
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._linalg.trees import combine, inner, take
from grassgeo._optim.results import Status
from grassgeo._optim.space import Space
from grassgeo._search.compile import FOR_A_SOLVER
from grassgeo._search.options import SearchOptions
from grassgeo._search.problem import Problem, leading_count
from grassgeo._search.restarts import Solution, as_results, resume
from grassgeo._search.single.stages import canonical, pod_geodesic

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

    def subset(self, size: int, rank: int, rng: np.random.Generator) -> Problem:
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
        sample = padded_problem(Y.reshape(len(Y), -1), timeline, rank)
        return sample._replace(lagged=self._lagged(2 * rank))

    def _lagged(self, count: int) -> np.ndarray:
        """sum_j y_{j+1} y_j^T within the runs, for `count` features of the series at unit norm."""
        pairs = np.flatnonzero(self.timeline.links)
        blocks = np.array_split(pairs, 1 + len(pairs) // _BLOCK)
        Y, columns = self.Y[:count], self.columns
        return sum(Y[:, columns[j + 1]] @ Y[:, columns[j]].T for j in blocks) / self.energies.sum()

    def evaluate(self, geodesics: list[Geodesic], length: int) -> list["_Anchor"]:
        """f and its gradient at each of the `geodesics`, from blocks of this `length`."""
        unit = np.sqrt(self.energies.sum())
        parts = []
        for first in progress(range(0, len(self.columns), length), "all snapshots"):
            own = slice(first, first + length)
            padding = 0, length - len(self.columns[own])
            Y = np.pad(self.Y[:, self.columns[own]] / unit, ((0, 0), padding))
            tau = np.pad(self.timeline.tau[own] - 0.5, padding)
            stages = [(_cost_and_gradient, FOR_A_SOLVER)]
            parts.append(programs.run(stages, geodesics, Y, tau, floats=Y.size))
        totals = jax.tree.map(lambda *each: sum(each), *parts)
        return [_Anchor(point, *total) for point, total in zip(geodesics, totals)]


class _Anchor(NamedTuple):
    """A geodesic, with f and its Riemannian gradient there."""

    point: Geodesic
    cost: Values
    gradient: Geodesic


def find_in_long_series(
    series: Series, rank: int, start: Geodesic | None, options: FitOptions, seeds: Sequence[int]
) -> list[Solution]:
    """`find_geodesics` for a long series. The errors of its restarts are those on the subset."""
    count, padded_rank = len(series.columns), options.search.padded_rank
    size = searched_count(count, padded_rank)
    subsets = [series.subset(size, padded_rank, np.random.default_rng(seed)) for seed in seeds]
    options = options.with_search(sampled_from=padded_count(count))
    solutions = find_geodesics(subsets, rank, start, options, seeds)
    search = options.search.replace(padded_rank=rank, restarts=1, batch_size=1, history=None)
    search = programs.watched_if_long(search.in_dtype(float), subsets[0].Y.size)
    found: list[Any] = [solution.geodesic for solution in solutions]
    is_pod = np.array([solution.status == Status.POD_FALLBACK for solution in solutions])
    anchors = _finish(series, subsets, series.evaluate(found, size), search, ~is_pod)

    if start is None and search.guided:
        weak = series.Y[rank:]
        missed = np.einsum("ij,ij->j", weak, weak)[series.columns].sum() / series.energies.sum()
        is_pod |= [missed < anchor.cost for anchor in anchors]
    pod = {"geodesic": pod_geodesic(subsets[0], rank, rank), "status": Status.POD_FALLBACK}
    return [
        own._replace(**pod if falls_back else {"geodesic": canonical(anchor.point, subset)})
        for own, falls_back, anchor, subset in zip(solutions, is_pod, anchors, subsets)
    ]


@stage("finishing")
def _finish(
    series: Series,
    subsets: list[Problem],
    anchors: list[_Anchor],
    options: SearchOptions,
    chosen: np.ndarray,
) -> list[_Anchor]:
    """The minimum of f near each of the `chosen` `anchors`. The others take no step."""
    steps = (chosen * min(int(options.max_steps), _STEPS_IN_A_PASS)).astype(np.int32)
    stages, floats = [(_minimise, FOR_A_SOLVER)], 4 * subsets[0].Y.size
    for _ in range(_MOST_PASSES):
        if not steps.any():
            break
        moved = programs.run(stages, list(zip(subsets, anchors, steps)), options, floats=floats)
        for seed, new in enumerate(series.evaluate(moved, len(subsets[0].tau))):
            before, after = np.sqrt([anchors[seed].cost, new.cost])
            if steps[seed] and after < before:
                anchors[seed] = new
            else:
                steps[seed] //= 4
            if abs(after - before) <= options.stall_tol * before:
                steps[seed] = 0
    return anchors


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


def _minimise(member: tuple[Problem, _Anchor, Array], options: SearchOptions) -> Geodesic:
    """So many steps on the subset's cost, corrected to agree with f at the anchor."""
    subset, (point, cost, gradient), steps = member
    own_cost, own_gradient = _cost_and_gradient(point, subset.Y, subset.tau)
    objective = _Corrected(
        subset, point, cost - own_cost, combine((1, gradient), (-1, own_gradient))
    )
    start = as_results(take(point, None), options)
    return take(resume(objective, start, options.replace(max_steps=steps)).point, 0)


def _cost_and_gradient(geodesic: Geodesic, Y: Array, tau: Array) -> tuple[Array, Geodesic]:
    """The energy that `geodesic` misses of `Y`, and its Riemannian gradient."""
    cost, gradient = jax.value_and_grad(loss._squared_error)(geodesic, Y, tau, use_residual=True)
    return cost, Space.of(geodesic).project(geodesic, gradient)
