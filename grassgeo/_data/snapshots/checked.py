"""Check the axes, times and runs of the snapshots given to `fit`, before any value is read."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from grassgeo._data.snapshots.containers import AS_RUNS, Snapshots, unpack, warn_if_listed
from grassgeo._data.snapshots.holdout import Holdout, by_labels, kept_back
from grassgeo._data.snapshots.labels import is_labelled
from grassgeo._data.snapshots.layout import Layout
from grassgeo._data.snapshots.on_device import joined
from grassgeo._data.snapshots.runs import Axis, split_runs, times_by_run, within_a_run
from grassgeo._data.snapshots.tiles import TiledArray, real_dtype
from grassgeo._data.snapshots.time_axis import Clock
from grassgeo._data.snapshots.times import (
    Window,
    as_datetimes,
    checked_times,
    kind_of_times,
    time_order,
)
from grassgeo._data.snapshots.units import converted
from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_traced
from grassgeo._host.notices import warn


class RunTimes(NamedTuple):
    """The times of K columns that list one run after another, each in order of time."""

    tau: np.ndarray  # (K,)
    links: np.ndarray  # (K - 1,) of bool: whether columns k and k + 1 belong to the same run


@dataclasses.dataclass(frozen=True, eq=False)
class CheckedSnapshots:
    """The K snapshots of all runs, their normalised times, and which of them are fitted."""

    source: TiledArray  # all runs, joined along time
    layout: Layout  # the axes, labels and container of the first run
    window: Window  # the range of the training times
    tau: np.ndarray  # (K,), the times scaled so that the window is [0, 1]
    train: np.ndarray  # (K,) of bool: False for a held-out snapshot
    train_order: np.ndarray  # the indices of the training snapshots: run by run, in order of time
    run: np.ndarray  # (K,): the index of each one's run

    @property
    def dtype(self) -> np.dtype:
        """The real dtype of the arrays of a model that is fitted to these snapshots."""
        return real_dtype(self.source.array.dtype)

    def indices_by_run(self) -> list[np.ndarray]:
        """For each run, the indices of its snapshots in order of time."""
        order = np.lexsort([self.tau, self.run])
        return np.split(order, np.flatnonzero(np.diff(self.run[order])) + 1)

    def timeline(self, order: np.ndarray) -> RunTimes:
        """That of the snapshots with the indices `order`: run by run, in order of time."""
        return RunTimes(self.tau[order], np.diff(self.run[order]) == 0)

    def validation_split(self) -> tuple[np.ndarray, np.ndarray]:
        """`train_order` split into the indices to fit and those to validate on.

        Validation takes whole runs if there are several, and else every other snapshot.
        """
        order = self.train_order
        run = self.run[order]
        runs = np.unique(run)
        if len(runs) > 1:
            left_out = np.isin(run, _runs_to_leave_out(runs))
            return order[~left_out], self._well_covered(order[left_out], order[~left_out])
        left_out = np.arange(len(order)) % 2 == 1
        left_out[-1] = False  # so that none lies outside the fitted times
        return order[~left_out], order[left_out]

    def _well_covered(self, indices: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Those of the snapshots `indices` at whose tau a good share of the `fitted` runs are.

        Elsewhere a basis can only extrapolate, and that error would hide all others.
        """
        taus = [self.tau[fitted[self.run[fitted] == run]] for run in np.unique(self.run[fitted])]
        tau = self.tau[indices]
        counts = np.sum([(own.min() <= tau) & (tau <= own.max()) for own in taus], axis=0)
        return indices[2 * counts >= counts.max()]


def check_snapshots(
    snapshots: SnapshotsLike,
    times: TimesLike | None,
    time_axis: Axis,
    holdout: Holdout,
    run_axis: Axis = None,
    *,
    will_align: bool = False,
) -> CheckedSnapshots:
    """Check these arguments of `fit`, join the runs, and choose the training snapshots."""
    runs, own_clocks = _checked_runs(snapshots, times, time_axis, run_axis)
    axis = runs[0]._time_axis
    source = TiledArray(joined([run.values for run in runs], axis), axis)

    run_times = [run.times for run in runs]
    lengths = [len(each) for each in run_times]
    run_of = np.repeat(np.arange(len(runs)), lengths)
    starts = np.cumsum([0, *lengths[:-1]])
    # For each run, the indices of its snapshots in `source`, in order of time.
    orders = [start + time_order(each) for start, each in zip(starts, run_times)]
    clocks = [own or Clock(each, None, "") for own, each in zip(own_clocks, run_times)]
    holdout = by_labels(holdout, snapshots, run_axis, clocks)
    train = ~kept_back(holdout, orders)

    if len({kind_of_times(each) for each in run_times}) > 1:  # Gregorian dates in two forms
        run_times = [as_datetimes(each) for each in run_times]
    times = np.concatenate(run_times)
    window = Window.around(times[train])
    tau = window.normalize(times)
    ranges = sorted(tau[order[[0, -1]]].tolist() for order in orders)
    are_disjoint = all(earlier[1] < later[0] for earlier, later in itertools.pairwise(ranges))
    if len(runs) > 1 and are_disjoint and not will_align:
        warn(
            "No two runs overlap in time, so each has a part of the basis to itself. If they "
            "repeat one process, give times that count from the start of each."
        )
    order = np.concatenate(orders)
    train_order = order[train[order]]
    return CheckedSnapshots(source, runs[0]._layout, window, tau, train, train_order, run_of)


def _checked_runs(
    snapshots: SnapshotsLike, times: TimesLike | None, time_axis: Axis, run_axis: Axis
) -> tuple[list[Snapshots], list[Clock | None]]:
    """The runs in `snapshots`, checked to have one field and time axis; and their own clocks."""
    parts = split_runs(snapshots, run_axis)
    if parts[0] is snapshots:  # one run, and no run axis
        try:
            given = unpack(snapshots, time_axis)
            run = _with_times(given, times)
        except ValueError as error:
            if isinstance(snapshots, list | tuple):
                raise ValueError(f"{error} {AS_RUNS}") from None
            raise
        if time_axis is None:
            warn_if_listed(snapshots, times)
        return [run], [given._clock]
    time_axis = within_a_run(snapshots, run_axis, time_axis, "time_axis")
    runs: list[Snapshots] = []
    clocks = []
    for index, (part, own_times) in enumerate(zip(parts, times_by_run(times, len(parts)))):
        try:
            if runs and is_labelled(part) and is_labelled(parts[0]):
                part = part.transpose(*parts[0].dims)
            given = unpack(part, time_axis)
            run = _with_times(given, own_times)
            runs.append(_matched_to_first(runs[0], run) if runs else run)
            clocks.append(given._clock)
        except ValueError as error:
            raise ValueError(f"Run {index}: {error}") from None
    return runs, clocks


def _with_times(run: Snapshots, times: TimesLike | None) -> Snapshots:
    """`run` with its times checked. They are `times`, or else its own, or else 0, 1, 2, ..."""
    if is_traced(run.values):
        raise ValueError("fit cannot be traced by jit, vmap or grad. Use solve there.")
    shape = tuple(int(size) for size in run.values.shape)
    units = run._layout.time_units if times is None else None
    if times is None:
        times = np.arange(shape[run._time_axis]) if run.times is None else run.times
    times = checked_times(times, shape, run._time_axis)
    time_order(times)  # raises if any repeat
    return run._with_clock(Clock(times, units, ""))


def _matched_to_first(first: Snapshots, run: Snapshots) -> Snapshots:
    """`run` with its times in the units of the `first` run. Raises if its field differs."""
    ours, theirs = (TiledArray(each.values, each._time_axis) for each in (first, run))
    if (theirs.field_shape, theirs.time_axis) != (ours.field_shape, ours.time_axis):
        raise ValueError(
            f"Its shape is {theirs.shape} with time on axis {theirs.time_axis}, but the first "
            f"run's is {ours.shape} with time on axis {ours.time_axis}. Runs may differ only in "
            f"their times."
        )
    first._layout.check_same(run._layout)
    times = converted(run.times, run._layout.time_units, first._layout.time_units)
    if kind_of_times(as_datetimes(times)) != kind_of_times(as_datetimes(first.times)):
        raise ValueError(
            f"Its times are {kind_of_times(times)}, but the first run's are "
            f"{kind_of_times(first.times)}. Give times of one kind, such as those since each "
            "run's start."
        )
    return dataclasses.replace(run, times=times)


def _runs_to_leave_out(runs: np.ndarray) -> np.ndarray:
    """The runs to validate on: every fourth of `runs`, starting with the second.

    Runs are often listed in the order of a parameter, so the first and the last are kept (unless
    there are only two), and those left out need no extrapolation.
    """
    return runs[1 : max(len(runs) - 1, 2) : 4]
