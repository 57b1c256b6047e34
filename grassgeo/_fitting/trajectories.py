"""The coordinates of several runs, brought onto one grid of times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

_SAME_TIME = 1e-3  # of a step: times this close are one time, rounded differently
_SHARED_GRID = 1.5  # the runs' times together may be so many times as dense as one run's


class Trajectories(NamedTuple):
    """R runs at K times. Each covers one unbroken stretch of them."""

    grid: np.ndarray  # (K,)
    Z: np.ndarray  # (R, K, r), zero where a run has no value
    covered: np.ndarray  # (R, K) of bool
    parameters: np.ndarray  # (R, P), in standard units

    @classmethod
    def of(
        cls, taus: Sequence[np.ndarray], Zs: Sequence[np.ndarray], parameters: np.ndarray
    ) -> "Trajectories":
        """From each run's ascending times (k,) and coordinates (r, k)."""
        step = float(np.median(np.concatenate([np.diff(tau) for tau in taus])))
        grid = _common_grid(taus, step)
        Z, covered = (
            np.zeros((len(taus), len(grid), len(Zs[0]))),
            np.zeros((len(taus), len(grid)), bool),
        )
        for run, (tau, values) in enumerate(zip(taus, Zs)):
            slack = _SAME_TIME * np.diff(tau).min()
            covered[run] = (tau[0] - slack <= grid) & (grid <= tau[-1] + slack)
            covered[run, np.argmin(np.abs(grid - tau.mean()))] = True  # also if it is very short
            Z[run, covered[run]] = scipy.interpolate.CubicSpline(tau, values.T)(
                np.clip(grid[covered[run]], tau[0], tau[-1])
            )
        return cls(grid, Z, covered, parameters)

    def only(self, runs: np.ndarray) -> "Trajectories":
        """Some of the runs, on the same grid."""
        return Trajectories(self.grid, self.Z[runs], self.covered[runs], self.parameters[runs])

    def steps(self) -> np.ndarray:
        """(R, K - 1): whether a run covers both ends of a step."""
        return self.covered[:, 1:] & self.covered[:, :-1]

    def average(self, values: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The mean (k, c) over the runs of `values` (R, k, c), interpolated where there is none."""
        counts, index = where.sum(axis=0), np.arange(where.shape[1])
        if not counts.any():
            return np.zeros(values.shape[1:])
        known = np.sum(values * where[..., None], axis=0)[counts > 0] / counts[counts > 0, None]
        return np.stack([np.interp(index, index[counts > 0], column) for column in known.T], axis=1)


def _common_grid(taus: Sequence[np.ndarray], step: float) -> np.ndarray:
    """The runs' own times if they share them, and else even steps."""
    every = np.sort(np.concatenate(taus))
    finest = min(np.diff(tau).min() for tau in taus)
    every = every[np.r_[True, np.diff(every) > _SAME_TIME * finest]]
    within = [np.ptp(np.searchsorted(every, tau[[0, -1]])) / (len(tau) - 1) for tau in taus]
    if max(within) <= _SHARED_GRID:
        return every
    return np.linspace(every[0], every[-1], max(round((every[-1] - every[0]) / step), 1) + 1)
