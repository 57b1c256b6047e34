"""Statistics of the coordinates z in a fit. They are the prior on z where values are missing.

size^2 = mean z^2
variation^2 = mean (z - its mean in the run)^2
roughness^2 = sum (z[k+1] - z[k])^2 / sum (tau[k+1] - tau[k]), over the steps within runs
residual^2 = mean ||state - V z||^2
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from grassgeo._data.snapshots.checked import RunTimes


class CoordinateStatistics(NamedTuple):
    """Root mean squares over the fitted snapshots."""

    size: np.ndarray  # (r,), of each coordinate
    variation: np.ndarray  # (r,), of its deviation from its mean in the run
    roughness: np.ndarray  # (r,), of its change over a unit of tau, if it were a random walk
    residual: np.ndarray  # a scalar, of the norm of what the basis misses in a snapshot

    @classmethod
    def of(
        cls, Z: Iterable[np.ndarray], timeline: RunTimes, missed: float
    ) -> "CoordinateStatistics":
        """Of the r rows (K,) of `Z`. `missed` is the squared residual of all K snapshots."""
        tau, links = timeline
        starts = np.r_[0, np.flatnonzero(~links) + 1]
        lengths = np.diff(starts, append=len(tau))
        duration = np.diff(tau)[links].sum() or 1

        def squares(z: np.ndarray) -> list[float]:
            """Of one coordinate at a time, which saves memory in a long series."""
            deviations = z - np.repeat(np.add.reduceat(z, starts) / lengths, lengths)
            return [np.mean(z**2), np.mean(deviations**2), np.diff(z) ** 2 @ links / duration]

        size, variation, roughness = np.sqrt([squares(z) for z in Z]).T
        return cls(size, variation, roughness, np.sqrt(max(missed, 0) / len(tau)))

    def prior_sizes(self) -> np.ndarray:
        """(r,): `size`, raised slightly so that a coordinate that was always zero can divide."""
        return self.size + 1e-8 * self.size.max()
