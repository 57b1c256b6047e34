"""Split an input that holds several runs, as a list or along an axis, without reading them."""

import dataclasses

import numpy as np

from grassgeo._data.snapshots.containers import Snapshots, axis_index, sliceable
from grassgeo._data.snapshots.labels import Labels, is_labelled
from grassgeo._data.snapshots.lazy import picked
from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_jax, is_traced

Axis = int | str | None  # by number, by name for xarray, or not given

ONE_LONG_RUN = (
    "To forecast one long periodic run, cut it into overlapping windows, and give those as runs "
    "whose times count from their own starts; see docs/prediction.md."
)


def _is_list(value: object) -> bool:
    """Whether `value` is a list or a tuple, and not an array."""
    return isinstance(value, list | tuple)


def split_runs(snapshots: SnapshotsLike, run_axis: Axis) -> list[SnapshotsLike]:
    """The runs of `snapshots`, each in the same kind of container.

    Without a `run_axis` there is one run, unless `snapshots` is a list of `Snapshots`.
    """
    if _is_list(snapshots) and snapshots and isinstance(snapshots[0], Snapshots):
        run_axis = 0 if run_axis is None else run_axis  # as `read` gives them
    if run_axis is None:
        return [snapshots]
    if _is_list(snapshots):
        if run_axis != 0 or not snapshots:
            raise ValueError("A list of runs takes run_axis=0, and must hold at least one run.")
        return list(snapshots)
    axis = _run_axis_index(snapshots, run_axis)
    if isinstance(snapshots, Snapshots):
        return [
            _run_of_snapshots(snapshots, axis, index)
            for index in range(snapshots.values.shape[axis])
        ]
    if is_labelled(snapshots):
        dim = snapshots.dims[axis]
        run_labels = [name for name, coord in snapshots.coords.items() if coord.dims == (dim,)]
        unlabelled = snapshots.drop_vars(run_labels)
        return [unlabelled.isel({dim: index}) for index in range(snapshots.shape[axis])]
    array = sliceable(snapshots)
    if is_jax(array) and not is_traced(array):
        from grassgeo._data.snapshots.on_device import OnDevice  # reading files needs no JAX

        view = OnDevice.of(array)
        return [view.picked(axis, index) for index in range(array.shape[axis])]
    return [picked(array, axis, index) for index in range(array.shape[axis])]


def run_dimension(snapshots: SnapshotsLike, run_axis: Axis) -> str | None:
    """The name that an xarray or a file gives its axis of runs; None without one."""
    labels = _file_labels(snapshots)
    if run_axis is None or not (labels or is_labelled(snapshots)):
        return None
    return (labels or snapshots).dims[_run_axis_index(snapshots, run_axis)]


def run_labels(snapshots: SnapshotsLike, run_axis: Axis) -> list[str] | None:
    """The coordinate that an xarray or a file gives its axis of runs, as text; None without one."""
    labels = _file_labels(snapshots)
    dim = run_dimension(snapshots, run_axis)
    if dim is None or dim not in (labels or snapshots).coords:
        return None
    return [str(label) for label in (labels.coords[dim][1] if labels else snapshots[dim].values)]


def _file_labels(snapshots: SnapshotsLike) -> Labels | None:
    return snapshots._layout.labels if isinstance(snapshots, Snapshots) else None


def _run_axis_index(snapshots: SnapshotsLike, run_axis: int | str) -> int:
    """The index from zero of `run_axis`, which is given by number or by name."""
    array = snapshots.values if isinstance(snapshots, Snapshots) else snapshots
    array = array if is_labelled(array) else sliceable(array)
    if len(array.shape) < 3 or 0 in array.shape:
        raise ValueError(
            f"snapshots has the shape {tuple(array.shape)}, but with run_axis it needs an axis of "
            "runs, one of times and at least one of the field. Stack the runs, or list them. "
            + ONE_LONG_RUN
        )
    if (labels := _file_labels(snapshots)) and run_axis in labels.dims:
        return labels.dims.index(run_axis)
    return axis_index(run_axis, array, "run_axis")


def within_a_run(snapshots: SnapshotsLike, run_axis: Axis, axis: Axis, option: str) -> Axis:
    """The index that `axis` of `snapshots` has in one run, which lacks the run axis.

    A name stays, and so does an axis of a list of runs. `option` names the argument in errors.
    """
    if run_axis is None or _is_list(snapshots) or axis is None or isinstance(axis, str):
        return axis
    array = snapshots.values if isinstance(snapshots, Snapshots) else snapshots
    index = axis_index(axis, sliceable(array), option)
    run_index = _run_axis_index(snapshots, run_axis)
    if index == run_index:
        raise ValueError(f"{option} and run_axis are the same axis, {index}. Name two axes.")
    return index - 1 if index > run_index else index


def times_by_run(times: TimesLike | None, count: int) -> list[TimesLike | None]:
    """The times of each of `count` runs, from one vector for all or one vector for each."""
    if isinstance(times, list | tuple) and times and np.ndim(times[0]):
        rows = list(times)
    elif times is not None and np.ndim(times) == 2 and 1 not in np.shape(times):  # unlike MATLAB's
        rows = list(np.asarray(times))
    else:
        return [times] * count
    if len(rows) != count:
        raise ValueError(
            f"There are {len(rows)} vectors of times, but {count} runs. Give one vector for all "
            "runs, or one for each."
        )
    return rows


def _run_of_snapshots(snapshots: Snapshots, axis: int, index: int) -> Snapshots:
    """The run at `index` along `axis`, with that axis removed from the labels and the cells."""
    ndim = len(snapshots.values.shape)
    if axis == ndim - 1:
        raise ValueError("run_axis is the time axis, which read has put last. Name another.")
    values, layout = picked(snapshots.values, axis, index), snapshots._layout
    return dataclasses.replace(snapshots, values=values, _layout=layout.without_axis(axis, ndim))
