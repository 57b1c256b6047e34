"""The runs that a reduced model learns from: checked, and in the coordinates of its basis."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grassgeo._basis.model.arguments import accept
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.on_device import is_on_device
from grassgeo._data.snapshots.runs import split_runs, times_by_run
from grassgeo._data.snapshots.times import checked_times, time_order, warn_if_outside
from grassgeo._host.arrays import SnapshotsLike, TimesLike


def runs_of(model: DynamicBasis, runs: SnapshotsLike, run_axis: int | str) -> list[SnapshotsLike]:
    """The `runs` in a list. An array with no axis for them is one run."""
    shape = getattr(runs.values if isinstance(runs, Snapshots) else runs, "shape", ())
    is_one_run = len(shape) == len(model._encoding.field_shape) + 1
    return [runs] if is_one_run else split_runs(runs, run_axis)


def accepted_runs(
    model: DynamicBasis, runs: list[SnapshotsLike], times: TimesLike | None
) -> list[Snapshots]:
    """The `runs`, checked, with one vector of `times` for all or one for each."""
    pairs = zip(runs, times_by_run(times, len(runs)))
    return [_accepted(model, *pair, index) for index, pair in enumerate(pairs)]


def _accepted(
    model: DynamicBasis, run: SnapshotsLike, times: TimesLike | None, index: int
) -> Snapshots:
    """The run with this `index`, checked against the model. None of its values is read."""
    try:
        given = accept(model, run, times, numbered=True)
        if np.size(given.times) < 2:
            raise ValueError("It has one snapshot, which shows no change. Leave it out.")
        times = checked_times(
            given.times, tuple(given.values.shape), given._time_axis, movable=False
        )
        time_order(times)
        warn_if_outside(model._timing.window.normalize(times))
    except ValueError as error:
        raise ValueError(f"Run {index}: {error}") from None
    return dataclasses.replace(given, times=times)


class ProjectedRun(NamedTuple):
    """One run of k snapshots, in order of time."""

    times: np.ndarray  # (k,), in units of the model's window
    tau: np.ndarray  # (k,), where the basis is evaluated: the times, or if aligned the phases
    Z: np.ndarray  # (r, k)
    weights: np.ndarray  # (p, k), of the snapshots in the stored modes
    energies: np.ndarray  # (k,), the squared norms of the snapshots, less the reference

    @classmethod
    def of(cls, basis: DynamicBasis, run: Snapshots) -> "ProjectedRun":
        """From one pass over the snapshots of `run`."""
        modes = basis._in_jax(np.dtype(float)) if is_on_device(run.values) else basis._on_host()
        weights, energies = modes.overlaps_and_energies(run)
        times = basis._timing.window.normalize(run.times)
        order = np.argsort(times)
        return cls.from_weights(basis, times[order], weights[:, order], energies[order])

    @classmethod
    def from_weights(
        cls, basis: DynamicBasis, times: np.ndarray, weights: np.ndarray, energies: np.ndarray
    ) -> "ProjectedRun":
        """From snapshots that are already in the stored modes."""
        tau = np.asarray(basis._timing.tau_of_run(weights, times))
        return cls(times, tau, basis._segments.compress(weights, tau), weights, energies)

    def snapshot(self, basis: DynamicBasis, index: int) -> "ProjectedRun":
        """One snapshot, as a prediction would get it: with a phase found from it alone."""
        return self.from_weights(
            basis, self.times[[index]], self.weights[:, [index]], self.energies[[index]]
        )

    def between(self, first: float, last: float) -> "ProjectedRun":
        """The part whose tau is in this range, or all if that would be less than two snapshots."""
        is_inside = (first <= self.tau) & (self.tau <= last)
        return self if is_inside.sum() < 2 else ProjectedRun(*(x[..., is_inside] for x in self))

    def missed(self) -> np.ndarray:
        """(k,): the squared norm of what the basis leaves out of each snapshot."""
        return np.maximum(self.energies - np.sum(self.Z**2, axis=0), 0)

    def squared_errors(self, basis: DynamicBasis, Z: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """(k,): the squared norms of the snapshots less the fields with the coordinates `Z`."""
        outside = np.maximum(self.energies - np.sum(self.weights**2, axis=0), 0)
        return outside + np.sum((self.weights - basis._segments.decompress(Z, tau)) ** 2, axis=0)


def speed_of(runs: Sequence[ProjectedRun]) -> float:
    """The median of ||d snapshot / d tau|| over `runs`, or 1 if they stand still."""
    speeds = [np.linalg.norm(np.diff(run.weights), axis=0) / np.diff(run.tau) for run in runs]
    return float(np.median(np.concatenate(speeds))) or 1.0
