"""Take the several runs of one input apart, without reading them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_jax, is_traced
from grassgeo._host.devices import to_host
from grassgeo._snapshots.containers import Snapshots, axis_index, sliceable
from grassgeo._snapshots.labels import is_labelled
from grassgeo._snapshots.lazy import picked

Axis = int | str | None


def is_listed(snapshots: SnapshotsLike) -> bool:
    """Whether the runs come as a list, and not along an axis."""
    return isinstance(snapshots, list | tuple)


def split_runs(snapshots: SnapshotsLike, run_axis: Axis) -> list[SnapshotsLike]:
    """Each run in the container that it came in. Without `run_axis`, there is one."""
    if is_listed(snapshots) and snapshots and isinstance(snapshots[0], Snapshots):
        run_axis = 0 if run_axis is None else run_axis  # as `read` gives them
    if run_axis is None:
        return [snapshots]
    if is_listed(snapshots):
        if run_axis != 0 or not snapshots:
            raise ValueError("A list of runs takes run_axis=0, and must hold at least one run.")
        return [_on_host(run) for run in snapshots]
    axis = run_index(snapshots, run_axis)
    if isinstance(snapshots, Snapshots):
        return [
            _one_of_file(snapshots, axis, index) for index in range(snapshots.values.shape[axis])
        ]
    if is_labelled(snapshots):
        dim = snapshots.dims[axis]
        apart = [name for name, x in snapshots.coords.items() if x.dims == (dim,)]
        return [
            snapshots.drop_vars(apart).isel({dim: index}) for index in range(snapshots.shape[axis])
        ]
    array = _on_host(sliceable(snapshots))
    return [picked(array, axis, index) for index in range(array.shape[axis])]


def run_index(snapshots: SnapshotsLike, run_axis: int | str) -> int:
    """`run_axis` as a number from zero."""
    array = snapshots.values if isinstance(snapshots, Snapshots) else snapshots
    array = array if is_labelled(array) else sliceable(array)
    if len(array.shape) < 3 or 0 in array.shape:
        raise ValueError(
            f"snapshots has the shape {tuple(array.shape)}, but with run_axis it needs an axis of "
            "runs, one of times and at least one of the field. Stack the runs, or list them."
        )
    if (
        isinstance(snapshots, Snapshots)
        and snapshots._labels
        and run_axis in snapshots._labels.dims
    ):
        return snapshots._labels.dims.index(run_axis)
    return axis_index(run_axis, array, "run_axis")


def within_a_run(snapshots: SnapshotsLike, run_axis: Axis, axis: Axis, option: str) -> Axis:
    """An `axis` of `snapshots`, counted in one run. Those of a list are counted so already."""
    if run_axis is None or is_listed(snapshots) or axis is None or isinstance(axis, str):
        return axis
    array = snapshots.values if isinstance(snapshots, Snapshots) else snapshots
    index, of_runs = axis_index(axis, sliceable(array), option), run_index(snapshots, run_axis)
    if index == of_runs:
        raise ValueError(f"{option} and run_axis are the same axis, {index}. Name two axes.")
    return index - (index > of_runs)


def times_by_run(times: TimesLike, count: int) -> list[TimesLike]:
    """From one vector for all `count` runs, or one for each."""
    if times is None:
        return [None] * count
    is_nested = np.ndim(times[0]) > 0 if is_listed(times) and times else np.ndim(times) == 2
    is_matlab_vector = not is_listed(times) and 1 in np.shape(times)
    if not is_nested or is_matlab_vector:
        return [times] * count
    if len(times) != count:
        raise ValueError(
            f"There are {len(times)} vectors of times, but {count} runs. Give one vector for all "
            "runs, or one for each."
        )
    return list(times if is_listed(times) else np.asarray(times))


def _one_of_file(found: Snapshots, axis: int, index: int) -> Snapshots:
    if axis == len(found.values.shape) - 1:
        raise ValueError("run_axis is the time axis, which read has put last. Name another.")
    labels, in_file = found._labels, found._file_time_axis % len(found.values.shape)
    if labels:
        dim = labels.dims[axis]
        coords = {name: coord for name, coord in labels.coords.items() if dim not in coord[0]}
        labels = dataclasses.replace(labels, dims=_without(labels.dims, axis), coords=coords)
    return dataclasses.replace(
        found,
        values=picked(found.values, axis, index),
        _labels=labels,
        _file_time_axis=in_file - (in_file > axis),
        _cells=found._cells.without_axis(axis, len(found.values.shape) - 1),
    )


def _on_host(run: SnapshotsLike) -> SnapshotsLike:
    """Runs are streamed through the host, where a JAX array is sliced without compiling."""
    return to_host(run) if is_jax(run) and not is_traced(run) else run


def _without(items: Sequence[Any], axis: int) -> tuple[Any, ...]:
    return (*items[:axis], *items[axis + 1 :])
