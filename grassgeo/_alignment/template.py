"""What a typical run looks like at each phase.

Snapshots are compared by their shapes y / ||y||, so that a run's amplitude does not move its phase.
The template T(phase) is the mean shape of the runs at that phase, scaled to unit norm. The mismatch
of a shape s at a phase is ||s - T(phase)||^2: 0 for the same shape, and 2 for an unrelated one.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

# A snapshot's norm counts as at least this share of a typical one. Less would give full weight to
# the arbitrary shape of a snapshot near zero; more would let amplitudes matter.
_LEAST_NORM = 0.02
# A run's weight in the template rises over this share of its snapshots at each end. Less leaves
# kinks where a run begins or ends, which pull on the other clocks; more wastes data.
_TAPER = 0.15
# The template has at most this many nodes for each snapshot of the longest run. More would resolve
# very slow runs, at a cost in time and memory.
_MOST_NODES = 4


class RunShapes(NamedTuple):
    """One run of k snapshots, as alignment sees it."""

    times: np.ndarray  # (k,), ascending
    shapes: np.ndarray  # (k, q)


def shapes_of(vectors: np.ndarray, typical_norm: float) -> np.ndarray:
    """The rows of `vectors` (k, q) at unit norm, except those far below the `typical_norm`."""
    return vectors / softened_norms(vectors, typical_norm)[:, None]


def softened_norms(vectors: np.ndarray, typical_norm: float) -> np.ndarray:
    """(k,): what `shapes_of` divides each row of `vectors` by."""
    return np.sqrt(np.sum(vectors**2, axis=1) + (_LEAST_NORM * typical_norm) ** 2)


class Template:
    """T(phase), as a cubic spline through the `shapes` (G, q) at the ascending `phases` (G,)."""

    def __init__(self, phases: np.ndarray, shapes: np.ndarray) -> None:
        self.phases = phases
        self.shapes = shapes

    @classmethod
    def of(cls, runs: Sequence[RunShapes], clocks: Sequence[np.ndarray]) -> "Template":
        """The mean of `runs`, whose snapshots have the phases `clocks`, over all their phases."""
        first = min(clock[0] for clock in clocks)
        last = max(clock[-1] for clock in clocks)
        step = np.median(np.concatenate([np.diff(clock) for clock in clocks]))
        count = min(round((last - first) / step), _MOST_NODES * max(map(len, clocks)))
        phases = np.linspace(first, last, max(count, 2) + 1)
        total = np.zeros((len(phases), runs[0].shapes.shape[1]))
        weights = np.zeros(len(phases))
        for run, clock in zip(runs, clocks):
            covered = (clock[0] <= phases) & (phases <= clock[-1])
            place = np.interp(phases[covered], clock, np.linspace(0, 1, len(clock)))
            weight = np.minimum(np.minimum(place, 1 - place) / _TAPER, 1) ** 2 + 1e-3
            spline = scipy.interpolate.CubicSpline(clock, run.shapes)
            total[covered] += weight[:, None] * spline(phases[covered])
            weights[covered] += weight
        is_known = weights > 0
        return cls(phases[is_known], shapes_of(total[is_known] / weights[is_known, None], 1.0))

    @functools.cached_property
    def _spline(self) -> "scipy.interpolate.CubicSpline":
        return scipy.interpolate.CubicSpline(self.phases, self.shapes)

    @property
    def step(self) -> float:
        """The usual distance between two nodes."""
        return float(np.median(np.diff(self.phases)))

    def at(self, phases: np.ndarray, derivative: int = 0) -> np.ndarray:
        """T or one of its derivatives, (k, q). Beyond its ends it is taken at the ends."""
        return self._spline(np.clip(phases, self.phases[0], self.phases[-1]), derivative)

    def mismatch(self, shapes: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """(k,): ||shape - T(phase)||^2 for each of the `shapes` (k, q)."""
        return np.sum((shapes - self.at(phases)) ** 2, axis=1)

    def covers(self, phases: np.ndarray) -> np.ndarray:
        """(k,): whether each of the `phases` is within a step of the template's range."""
        return (self.phases[0] - self.step <= phases) & (phases <= self.phases[-1] + self.step)
