"""Snapshots whose axes and times have been checked, before any of their values is read."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_traced
from grassgeo._host.notices import warn
from grassgeo._snapshots.containers import Unpacked, unpack, warn_if_listed
from grassgeo._snapshots.labels import is_labelled
from grassgeo._snapshots.layout import Layout
from grassgeo._snapshots.lazy import concatenated
from grassgeo._snapshots.runs import Axis, split_runs, times_by_run, within_a_run
from grassgeo._snapshots.tiles import TiledArray, real_dtype
from grassgeo._snapshots.times import Window, checked_times, time_order
from grassgeo._snapshots.units import converted


@dataclasses.dataclass(frozen=True, eq=False)
class CheckedSnapshots:
    """K snapshots, their place in time, and which of them are fitted."""

    source: TiledArray
    layout: Layout
    window: Window
    tau: np.ndarray  # (K,)
    train: np.ndarray  # (K,) of bool
    train_order: np.ndarray  # the indices of the training snapshots: run by run, in order of time
    run: np.ndarray  # (K,): the index of each one's run

    @property
    def dtype(self) -> np.dtype:
        """That of the model's real arrays."""
        return real_dtype(self.source.array.dtype)

    def validation_split(self) -> tuple[np.ndarray, np.ndarray]:
        """`train_order` in two: to fit, and to judge by (whole runs, or every other snapshot)."""
        order, run = self.train_order, self.run[self.train_order]
        if len(runs := np.unique(run)) > 1:
            left_out = np.isin(run, _runs_to_leave_out(runs))
        else:
            left_out = np.arange(len(order)) % 2 == 1
            left_out[-1] = False  # so that none lies outside the fitted times
        return order[~left_out], order[left_out]


class Run(NamedTuple):
    """One run, unpacked."""

    data: Unpacked  # with checked times
    layout: Layout


def check_snapshots(
    snapshots: SnapshotsLike,
    times: TimesLike,
    time_axis: Axis,
    holdout: bool | str,
    run_axis: Axis = None,
) -> CheckedSnapshots:
    """From the arguments of `fit`."""
    if isinstance(holdout, str) and holdout != "runs":
        raise ValueError(f'holdout must be True, False or "runs", not {holdout!r}.')
    runs = checked_runs(snapshots, times, time_axis, run_axis)
    if holdout == "runs" and len(runs) < 2:
        raise ValueError('holdout="runs" needs several runs. Give run_axis, or use holdout=True.')
    first, arrays = runs[0], [run.data.array for run in runs]
    axis = first.data.time_axis
    source = TiledArray(concatenated(arrays, axis), axis)

    run = np.repeat(np.arange(len(runs)), [len(run.data.times) for run in runs])
    orders = [time_order(each.data.times) + np.searchsorted(run, i) for i, each in enumerate(runs)]
    train = np.ones(source.count, bool)
    if holdout == "runs":
        train = ~np.isin(run, _runs_to_leave_out(np.arange(len(runs))))
    elif holdout:
        train[np.concatenate([order[1::2] for order in orders])] = False
    for each in runs[1:]:
        Window.around(first.data.times).normalize(each.data.times)  # refuses another kind of time
    times = np.concatenate([each.data.times for each in runs])
    window = Window.around(times[train])
    tau = window.normalize(times)
    # Later starts first, so that tau falls at the start of every run: the search tells them so.
    orders.sort(key=lambda order: -tau[order[0]])
    if len(runs) > 1 and all(tau[b[-1]] < tau[a[0]] for a, b in itertools.pairwise(orders)):
        warn(
            "No two runs overlap in time, so each has a stretch of the basis to itself. If they "
            "repeat one process, give times that count from the start of each."
        )
    order = np.concatenate(orders)
    return CheckedSnapshots(source, first.layout, window, tau, train, order[train[order]], run)


def checked_runs(
    snapshots: SnapshotsLike, times: TimesLike, time_axis: Axis, run_axis: Axis
) -> list[Run]:
    """Runs that have the same field, and the same time axis."""
    parts = split_runs(snapshots, run_axis)
    if parts[0] is snapshots:
        if time_axis is None:
            warn_if_listed(snapshots, times)
        return [_checked_run(snapshots, times, time_axis)]
    time_axis = within_a_run(snapshots, run_axis, time_axis, "time_axis")
    runs: list[Run] = []
    for index, (part, own_times) in enumerate(zip(parts, times_by_run(times, len(parts)))):
        try:
            if runs and is_labelled(part) and is_labelled(parts[0]):
                part = part.transpose(*parts[0].dims)
            run = _checked_run(part, own_times, time_axis)
            runs.append(_like(runs[0], run) if runs else run)
        except ValueError as error:
            raise ValueError(f"Run {index}: {error}") from None
    return runs


def _checked_run(snapshots: SnapshotsLike, times: TimesLike, time_axis: Axis) -> Run:
    data = unpack(snapshots, time_axis)
    if is_traced(data.array):
        raise ValueError("fit cannot be traced by jit, vmap or grad. Use solve there.")
    shape = tuple(int(size) for size in data.array.shape)
    if times is not None:
        data = data._replace(time_units=None)
    else:
        times = np.arange(shape[data.time_axis]) if data.times is None else data.times
    data = data._replace(times=checked_times(times, shape, data.time_axis))
    time_order(data.times)
    return Run(data, Layout.of(snapshots, data))


def _like(first: Run, run: Run) -> Run:
    """`run` in the time units of the `first`, unless its field is another."""
    ours, theirs = (TiledArray(x.data.array, x.data.time_axis) for x in (first, run))
    if (theirs.field_shape, theirs.time_axis) != (ours.field_shape, ours.time_axis):
        raise ValueError(
            f"Its shape is {theirs.shape} with time on axis {theirs.time_axis}, but the first "
            f"run's is {ours.shape} with time on axis {ours.time_axis}. Runs may differ only in "
            f"their times."
        )
    first.layout.check_same(run.data, run.layout.variables)
    times = converted(run.data.times, run.data.time_units, first.data.time_units)
    return run._replace(data=run.data._replace(times=times))


def _runs_to_leave_out(runs: np.ndarray) -> np.ndarray:
    """Every fourth, and not the first or the last: runs are often listed by a parameter."""
    return runs[1 : max(len(runs) - 1, 2) : 4]
