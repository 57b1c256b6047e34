"""The sizes that the coordinates had in a fit, which are the prior where values are missing."""

from typing import NamedTuple

import numpy as np

from grassgeo._gaps.timeline import Timeline


class CoordinateStatistics(NamedTuple):
    """Root mean squares over the fitted snapshots."""

    size: np.ndarray  # (r,), of each coordinate
    variation: np.ndarray  # (r,), of its deviation from its mean in the run
    roughness: np.ndarray  # (r,), of its steps over the root of their length in tau
    residual: np.ndarray  # of the norm that the basis misses

    @classmethod
    def of(cls, Z: np.ndarray, timeline: Timeline, missed: float) -> "CoordinateStatistics":
        """From the coordinates (r, K), and the energy that they miss in all."""
        tau, links = timeline
        runs = np.split(Z, np.flatnonzero(~links) + 1, axis=1)
        deviations = np.hstack([run - run.mean(axis=1, keepdims=True) for run in runs])
        steps = np.sum(np.diff(Z)[:, links] ** 2, axis=1) / (np.diff(tau)[links].sum() or 1)
        squares = (
            np.mean(Z**2, axis=1),
            np.mean(deviations**2, axis=1),
            steps,
            max(missed, 0) / len(tau),
        )
        return cls(*map(np.sqrt, squares))

    def prior_sizes(self) -> np.ndarray:
        """`size`, but never zero."""
        return self.size + 1e-8 * self.size.max()
