"""The coordinates of several runs, brought onto one grid of times by cubic splines.

A regression on steps needs all runs at the same times. If they share their times, the grid is those
times and no value changes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from grassgeo._basis.alignment.periodic import periods_beyond
from grassgeo._geodesics.segments import Segments

_SAME_TIME = 1e-3  # of a step: times this close are one time, rounded differently
# The union of the runs' times is the grid if it is at most so many times as dense as any one run.
_SHARED_GRID = 1.5


class Trajectories(NamedTuple):
    """R runs at K times. Each covers one unbroken range of them, and may be continued beyond it."""

    grid: np.ndarray  # (K,)
    Z: np.ndarray  # (R, K, r), zero where a run has no value
    covered: np.ndarray  # (R, K) of bool: where a run is to be predicted
    known: np.ndarray  # (R, K) of bool: where it has a value to learn from
    steps: np.ndarray  # (R, K - 1) of bool: whether a value follows from the one before
    parameters: np.ndarray  # (R, P), each scaled to the range -1 to 1

    @classmethod
    def of(
        cls,
        taus: Sequence[np.ndarray],
        Zs: Sequence[np.ndarray],
        parameters: np.ndarray,
        *,
        grid: np.ndarray,
        whole_steps: bool = False,
    ) -> "Trajectories":
        """From each run's ascending times (k,) and coordinates (r, k), for the times `grid`.

        With `whole_steps`, a run that begins or ends within a step is extrapolated over that step.
        Runs with clocks often begin a little apart, and the first step would otherwise be learned
        from the earliest of them alone.
        """
        Z = np.zeros((len(taus), len(grid), len(Zs[0])))
        covered = np.zeros((len(taus), len(grid)), bool)
        for run, (tau, values) in enumerate(zip(taus, Zs)):
            slack = _SAME_TIME * np.diff(tau).min()
            ends = tau[[0, -1]]
            if whole_steps:
                first = np.searchsorted(grid, tau[0] + slack) - 1
                last = np.searchsorted(grid, tau[-1] - slack)
                ends = grid[np.clip([first, last], 0, len(grid) - 1)]
            covered[run] = (ends[0] - slack <= grid) & (grid <= ends[1] + slack)
            covered[run, np.argmin(np.abs(grid - tau.mean()))] = True  # also if it is very short
            spline = scipy.interpolate.CubicSpline(tau, values.T)
            Z[run, covered[run]] = spline(np.clip(grid[covered[run]], *ends))
        return cls(grid, Z, covered, covered, covered[:, 1:] & covered[:, :-1], parameters)

    def continued(self, period: float, basis: Segments) -> "Trajectories":
        """With each run's first and last `period` repeated over the rest of the grid."""
        Z, known, steps = self.Z.copy(), self.known.copy(), self.steps.copy()
        for run, covered in enumerate(self.covered):
            own = self.grid[covered]
            if len(own) < 2:
                continue
            shifts = periods_beyond(own, self.grid, period)
            sources = self.grid - period * shifts
            known[run] = (own[0] <= sources) & (sources <= own[-1])
            steps[run] = known[run, 1:] & known[run, :-1] & (np.diff(shifts) == 0)
            # The same states have other coordinates a period later.
            new = known[run] & ~covered
            earlier = scipy.interpolate.CubicSpline(own, Z[run, covered])(sources[new]).T
            Z[run, new] = basis.compress(basis.decompress(earlier, sources[new]), self.grid[new]).T
        return self._replace(Z=Z, known=known, steps=steps)

    def only(self, runs: np.ndarray) -> "Trajectories":
        """Some of the runs, on the same grid."""
        return Trajectories(self.grid, *(field[runs] for field in self[1:]))

    def within_the_others(self, runs: np.ndarray) -> "Trajectories":
        """The `runs` (a mask), cut to the range of times that the other runs reach."""
        reached = np.flatnonzero(self.known[~runs].any(axis=0))
        index = np.arange(len(self.grid))
        chosen = self.only(runs)
        return chosen._replace(
            covered=chosen.covered & (reached[0] <= index) & (index <= reached[-1])
        )

    def mean_steps(self) -> np.ndarray:
        """(K - 1, r): z[k+1] - z[k], averaged over the runs that cover the step."""
        return self.average(np.diff(self.Z, axis=1), self.steps)

    def at_the_edge(self) -> np.ndarray:
        """(R,): whether a run alone has the least or the largest of a parameter, start or end.

        Runs that have no parameters and start together are told apart by their first states.
        """
        traits = [
            self.parameters,
            self.covered.argmax(axis=1),
            self.covered[:, ::-1].argmax(axis=1),
        ]
        if not self.parameters.size and self.covered[:, 0].all():
            deviations = self.Z[:, 0] - self.Z[:, 0].mean(axis=0)
            traits.append(np.linalg.svd(deviations, full_matrices=False).U[:, 0])
        table = np.column_stack(traits)
        is_extreme = np.hstack([table == table.min(axis=0), table == table.max(axis=0)])
        return np.any(is_extreme & (is_extreme.sum(axis=0) == 1), axis=1)

    def average(self, values: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The mean (k, c) of `values` (R, k, c) over the runs that `where` (R, k) marks.

        At a time without any such run it is interpolated.
        """
        counts = where.sum(axis=0)
        index = np.arange(where.shape[1])
        if not counts.any():
            return np.zeros(values.shape[1:])
        known = np.sum(values * where[..., None], axis=0)[counts > 0] / counts[counts > 0, None]
        return np.stack([np.interp(index, index[counts > 0], column) for column in known.T], axis=1)


def common_grid(taus: Sequence[np.ndarray], *, is_whole: bool = False) -> np.ndarray:
    """The runs' own times if they share them, and else even steps; if `is_whole`, from 0 to 1."""
    every = np.sort(np.concatenate([*taus, [0, 1] if is_whole else []]))
    finest = min(np.diff(tau).min() for tau in taus)
    every = every[np.r_[True, np.diff(every) > _SAME_TIME * finest]]
    # For each run, how many steps of the union there are for each of its own.
    densities = [np.ptp(np.searchsorted(every, tau[[0, -1]])) / (len(tau) - 1) for tau in taus]
    if max(densities) <= _SHARED_GRID and not is_whole:
        return every
    step = float(np.median(np.concatenate([np.diff(tau) for tau in taus])))
    return np.linspace(every[0], every[-1], max(round((every[-1] - every[0]) / step), 1) + 1)
