"""Snapshots whose axes and times have been checked, before any of their values is read."""

import dataclasses

import numpy as np

from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_traced
from grassgeo._snapshots.containers import unpack, warn_if_listed
from grassgeo._snapshots.layout import Layout
from grassgeo._snapshots.tiles import TiledArray, real_dtype
from grassgeo._snapshots.times import Window, checked_times, time_order


@dataclasses.dataclass(frozen=True, eq=False)
class CheckedSnapshots:
    """K snapshots, their place in time, and which of them are fitted."""

    source: TiledArray
    layout: Layout
    window: Window
    tau: np.ndarray  # (K,)
    train: np.ndarray  # (K,) of bool
    train_order: np.ndarray  # the indices of the training snapshots, in order of time

    @property
    def dtype(self) -> np.dtype:
        """That of the model's real arrays."""
        return real_dtype(self.source.array.dtype)


def check_snapshots(
    snapshots: SnapshotsLike, times: TimesLike, time_axis: int | str | None, holdout: bool
) -> CheckedSnapshots:
    """From the arguments of `fit`. With `holdout`, every other snapshot is kept back."""
    data = unpack(snapshots, time_axis)
    if is_traced(data.array):
        raise ValueError("fit cannot be traced by jit, vmap or grad. Use solve there.")
    source = TiledArray(data.array, data.time_axis)
    given_times = times
    if times is not None:
        data = data._replace(time_units=None)
    else:
        times = np.arange(source.count) if data.times is None else data.times
    times = checked_times(times, source.shape, data.time_axis)
    if time_axis is None:
        warn_if_listed(snapshots, given_times)
    order = time_order(times)
    train = np.ones(source.count, bool)
    train[order[1::2]] = not holdout
    window = Window.around(times[train])
    layout = Layout.of(snapshots, data)
    return CheckedSnapshots(
        source, layout, window, window.normalize(times), train, order[train[order]]
    )
