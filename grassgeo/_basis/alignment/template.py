"""What a typical run looks like at each phase.

Snapshots y, less their mean, are compared by their shapes P y / ||P y||, so that a run's amplitude
does not move its phase. P projects out a few fixed directions, in which runs differ at all phases
alike. The usual one is the background of a wave: with y = background + amplitude * wave(phase),
only P y is in proportion to the amplitude.

The template T(phase) is the mean shape of the runs at that phase, scaled to unit norm. The mismatch
of a shape s at a phase is ||s - T(phase)||^2: 0 for the same shape, and 2 for an unrelated one.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from grassgeo._basis.alignment.matching import Spline, mismatch, newton_steps
from grassgeo._linalg.numpy_or_jax import Values, product

# A snapshot's norm counts as at least this share of a typical one, since the shape of a snapshot
# near zero is arbitrary.
_LEAST_NORM = 0.02
# A run's weight in the template rises over this share of its snapshots at each end. Kinks where a
# run begins or ends would pull on the other clocks.
_TAPER = 0.15
_MOST_NODES = 4  # of the template, for each snapshot of the longest run
# A template repeats if its mismatch with a shifted copy dips by the first number, to below the
# second. The second tells a periodic flow from one that slowly changes.
_LEAST_DIP = 0.5
_REPEATS = 0.01
_PERIOD_STEPS = 4  # of Gauss-Newton, from the nearest whole number of nodes


class Run(NamedTuple):
    """One run of k snapshots, in q coordinates."""

    times: Values  # (k,), ascending
    vectors: Values  # (k, q)


class RunShapes(NamedTuple):
    """A `Run` with shapes in place of its snapshots."""

    times: Values  # (k,), ascending
    shapes: Values  # (k, q)
    is_counted: Values = (
        None  # (k,): in JAX, which cannot drop any, those that a clock is fitted to
    )


class ShapeMap(NamedTuple):
    """The map from snapshots to their shapes, in NumPy or in JAX."""

    mean: Values  # (q,), of the fitted snapshots
    ignored: Values  # (d, q): the orthonormal directions that P projects out
    typical_norm: Values  # the root mean square of ||P y|| over the fitted snapshots

    @classmethod
    def of(cls, runs: Sequence[Run], ignored: np.ndarray | None = None) -> "ShapeMap":
        """For snapshots like those of `runs`. By default no direction is ignored."""
        vectors = np.concatenate([run.vectors for run in runs])
        unscaled = cls(vectors.mean(axis=0), vectors[:0] if ignored is None else ignored, 1.0)
        typical_norm = float(np.linalg.norm(unscaled._projected(vectors))) / len(vectors) ** 0.5
        return unscaled._replace(typical_norm=typical_norm or 1.0)

    def norms(self, vectors: Values) -> Values:
        """(k,): what the shapes of the snapshots `vectors` (k, q) are divided by."""
        return _softened_norms(self._projected(vectors), self.typical_norm)

    def apply(self, run: Run) -> RunShapes:
        """The shapes of `run`."""
        projected = self._projected(run.vectors)
        norms = _softened_norms(projected, self.typical_norm)
        return RunShapes(run.times, projected / norms[:, None])

    def _projected(self, vectors: Values) -> Values:
        """P applied to each row of `vectors` (k, q), less the mean."""
        mean, ignored = (x.astype(vectors.dtype) for x in (self.mean, self.ignored))
        centred = vectors - mean[None]
        return centred - product(product(centred, ignored.T), ignored)


def _softened_norms(vectors: Values, typical_norm: Values) -> Values:
    """The norms (k,) of the rows of `vectors` (k, q), kept away from zero."""
    squares = ((vectors / typical_norm) ** 2).sum(axis=1)  # which stay within float32's range
    return typical_norm * (squares + _LEAST_NORM**2) ** 0.5


class Template:
    """T(phase), as a cubic spline through the `shapes` (G, q) at the ascending `phases` (G,)."""

    def __init__(self, phases: np.ndarray, shapes: np.ndarray) -> None:
        self.phases = phases
        self.shapes = shapes

    @classmethod
    def of(cls, runs: Sequence[RunShapes], clocks: Sequence[np.ndarray]) -> "Template":
        """The template of `runs`, whose snapshots have the phases `clocks`."""
        mean = cls.mean([Run(run.times, run.shapes) for run in runs], clocks)
        return cls(mean.phases, mean.shapes / _softened_norms(mean.shapes, 1.0)[:, None])

    @classmethod
    def mean(cls, runs: Sequence[Run], clocks: Sequence[np.ndarray]) -> "Template":
        """The plain mean of `runs` at equal phases, over all the phases in their `clocks`."""
        first = min(clock[0] for clock in clocks)
        last = max(clock[-1] for clock in clocks)
        step = np.median(np.concatenate([np.diff(clock) for clock in clocks]))
        count = min(round((last - first) / step), _MOST_NODES * max(map(len, clocks)))
        phases = np.linspace(first, last, max(count, 2) + 1)
        total = np.zeros((len(phases), runs[0].vectors.shape[1]))
        weights = np.zeros(len(phases))
        for run, clock in zip(runs, clocks):
            covered = (clock[0] <= phases) & (phases <= clock[-1])
            place = np.interp(phases[covered], clock, np.linspace(0, 1, len(clock)))
            weight = np.minimum(np.minimum(place, 1 - place) / _TAPER, 1) ** 2 + 1e-3
            spline = scipy.interpolate.CubicSpline(clock, run.vectors)
            total[covered] += weight[:, None] * spline(phases[covered])
            weights[covered] += weight
        is_known = weights > 0
        return cls(phases[is_known], total[is_known] / weights[is_known, None])

    @functools.cached_property
    def spline(self) -> Spline:
        """T, as a pytree."""
        return Spline.of(scipy.interpolate.CubicSpline(self.phases, self.shapes))

    @functools.cached_property
    def step(self) -> float:
        """The usual distance between two nodes."""
        return float(np.median(np.diff(self.phases)))

    @property
    def speed(self) -> float:
        """The median of ||dT / dphase||: how well a shape tells its phase."""
        return float(np.median(np.linalg.norm(np.diff(self.shapes, axis=0), axis=1)) / self.step)

    def period(self, tolerance: float) -> float | None:
        """The least shift of the phase after which T repeats, to within this mismatch; or None."""
        count = len(self.phases)
        spectrum = np.abs(np.fft.rfft(self.shapes, 2 * count, axis=0)) ** 2
        overlaps = np.fft.irfft(spectrum.sum(axis=1))[:count] / np.arange(count, 0, -1)
        # At least a third of the template must show that it repeats.
        mismatches = 2 * (overlaps[0] - overlaps[: 2 * count // 3])
        is_minimum = np.diff(np.sign(np.diff(mismatches))) > 0
        dips = (np.maximum.accumulate(mismatches) - mismatches)[1:-1]
        for lag in 1 + np.flatnonzero(is_minimum & (dips > _LEAST_DIP)):
            if mismatches[lag] > tolerance + _LEAST_DIP:
                continue
            period = lag * self.step
            early = self.phases + period + self.step < self.phases[-1]
            shapes, phases = self.shapes[early], self.phases[early]
            for _ in range(_PERIOD_STEPS):
                steps, curvatures = newton_steps(self.spline, shapes, phases + period)
                period += np.average(steps, weights=curvatures)
            repeated = self.mismatch(shapes, phases + period)
            if repeated.mean() < tolerance + _REPEATS:
                return float(period)
        return None

    def at(self, phases: Values) -> Values:
        """T, (k, q). Beyond its ends it is taken at the ends."""
        return self.spline.at(phases)

    def mismatch(self, shapes: Values, phases: Values) -> Values:
        """(k,): ||shape - T(phase)||^2 for each of the `shapes` (k, q)."""
        return mismatch(self.spline, shapes, phases)

    def covers(self, phases: Values) -> Values:
        """(k,): whether each of the `phases` is within a step of the template's range."""
        first, last = self.phases[[0, -1]].tolist()
        return (first - self.step <= phases) & (phases <= last + self.step)
