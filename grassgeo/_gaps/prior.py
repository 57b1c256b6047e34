"""Statistics of the coordinates z in a fit. They are the prior on z where values are missing.

size^2 = mean z^2
variation^2 = mean (z - its mean in the run)^2
roughness^2 = sum (z[k+1] - z[k])^2 / sum (tau[k+1] - tau[k]), over the steps within runs
residual^2 = mean ||state - V z||^2
"""

from typing import NamedTuple

import numpy as np


class RunTimes(NamedTuple):
    """The times of K columns that list one run after another, each in order of time."""

    tau: np.ndarray  # (K,)
    links: np.ndarray  # (K - 1,) of bool: whether columns k and k + 1 belong to the same run

    @classmethod
    def of(cls, tau: np.ndarray) -> "RunTimes":
        """The timeline of `tau` (K,), in which a new run begins wherever tau does not rise."""
        return cls(tau, np.diff(tau) > 0)


class CoordinateStatistics(NamedTuple):
    """Root mean squares over the fitted snapshots."""

    size: np.ndarray  # (r,), of each coordinate
    variation: np.ndarray  # (r,), of its deviation from its mean in the run
    roughness: np.ndarray  # (r,), of its change over a unit of tau, if it were a random walk
    residual: np.ndarray  # a scalar, of the norm of what the basis misses in a snapshot

    @classmethod
    def of(cls, Z: np.ndarray, timeline: RunTimes, missed: float) -> "CoordinateStatistics":
        """The statistics of `Z` (r, K). `missed` is the squared residual of all K snapshots."""
        tau, links = timeline
        runs = np.split(Z, np.flatnonzero(~links) + 1, axis=1)
        deviations = np.hstack([run - run.mean(axis=1, keepdims=True) for run in runs])
        squared_steps = np.sum(np.diff(Z)[:, links] ** 2, axis=1)
        duration = np.diff(tau)[links].sum() or 1
        return cls(
            size=np.sqrt(np.mean(Z**2, axis=1)),
            variation=np.sqrt(np.mean(deviations**2, axis=1)),
            roughness=np.sqrt(squared_steps / duration),
            residual=np.sqrt(max(missed, 0) / len(tau)),
        )

    def prior_sizes(self) -> np.ndarray:
        """(r,): `size`, raised slightly so that a coordinate that was always zero can divide."""
        return self.size + 1e-8 * self.size.max()
