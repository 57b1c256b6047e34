"""Make sense of what a user passes as snapshots."""

import dataclasses
import os
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from grassgeo._host.arrays import (
    Sliceable,
    SnapshotsLike,
    TimesLike,
)
from grassgeo._public import public_in
from grassgeo._snapshots.labels import TIME_NAMES, Labels, is_labelled, time_axes
from grassgeo._snapshots.times import as_text


@public_in("grassgeo")
@dataclasses.dataclass(frozen=True, eq=False)
class Snapshots:
    """What `read` found. `fit`, `sweep` and a model's methods take it in place of an array.

    Attributes:
        values: field shape + (K,), time last. A NumPy array, or for a big file a lazy array that
            can be sliced.
        times: (K,), or None if the file has none.
        variables: the names of what was read; several are stacked along the first axis.
        notes: the choices that were made in reading, as sentences.
    """

    values: Sliceable
    times: np.ndarray | None = None
    variables: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    _labels: Labels | None = None
    _file_time_axis: int = -1

    def __repr__(self) -> str:
        times = "no times"
        if self.times is not None:
            times = f"times {as_text(self.times[0])} to {as_text(self.times[-1])}"
        names = f"{', '.join(self.variables)}: " if self.variables else ""
        return f"Snapshots({names}shape {self.values.shape}, {self.values.dtype}, {times})"


class Unpacked(NamedTuple):
    """An array that can be sliced, with what its container knew about it."""

    array: Sliceable
    time_axis: int
    times: TimesLike
    labels: Labels | None


def unpack(snapshots: SnapshotsLike, time_axis: int | str | None) -> Unpacked:
    """Take `snapshots` out of their container, and find the time axis."""
    if isinstance(snapshots, Snapshots):
        array = sliceable(snapshots.values)
        if time_axis not in (None, -1, len(array.shape) - 1):
            raise ValueError("read has put time last already. Pass time_axis to read instead.")
        return Unpacked(array, len(array.shape) - 1, snapshots.times, snapshots._labels)
    array = sliceable(snapshots)
    if len(array.shape) < 2 or 0 in array.shape:
        raise ValueError(
            f"snapshots has the shape {tuple(array.shape)}, but needs a time axis and at least "
            "one field axis, none of them empty: for instance (N, K) for K snapshots of size N."
        )
    if hasattr(snapshots, "iloc"):
        return _unpack_frame(snapshots, array, time_axis)
    if not is_labelled(snapshots):
        axis = axis_index(-1 if time_axis is None else time_axis, array, "time_axis")
        return Unpacked(array, axis, None, None)
    if time_axis is None:
        candidates = time_axes(snapshots)
        if len(candidates) != 1:
            raise ValueError(
                f"Cannot tell which of the dimensions {snapshots.dims} is time. "
                "Name it with time_axis."
            )
        time_axis = candidates[0]
    axis = axis_index(time_axis, snapshots, "time_axis")
    dim = snapshots.dims[axis]
    times = snapshots[dim].values if dim in snapshots.coords else None
    return Unpacked(array, axis, times, Labels.of(snapshots, axis))


def _unpack_frame(frame: SnapshotsLike, array: Sliceable, time_axis: int | str | None) -> Unpacked:
    """A pandas DataFrame: the labels along time are the times, if they are numbers or dates."""
    if time_axis is None:
        timed = frame.index.dtype.kind in "mM" or str(frame.index.name).lower() in TIME_NAMES
        time_axis = 0 if timed else 1
    axis = axis_index(time_axis, array, "time_axis")
    labels = frame.axes[axis]
    usable = labels.dtype.kind in "fiumM" and labels.is_unique
    return Unpacked(array, axis, np.asarray(labels) if usable else None, None)


def sliceable(snapshots: SnapshotsLike) -> Sliceable:
    """`snapshots` as an object of numbers with a shape, a dtype and slices, read no further."""
    if isinstance(snapshots, str | os.PathLike):
        raise ValueError("snapshots is a path. Pass grassgeo.read(path) instead.")
    if hasattr(snapshots, "data_vars"):
        raise ValueError(
            f"snapshots is a Dataset. Pass one of {list(snapshots.data_vars)}, or all of them as "
            'dataset.to_dataarray() with scale_axis="variable".'
        )
    if is_labelled(snapshots):
        variable = snapshots.variable
        snapshots = variable.data if getattr(variable, "_in_memory", False) else variable
    lazy = hasattr(snapshots, "shape") and hasattr(snapshots, "__getitem__")
    typed = isinstance(getattr(snapshots, "dtype", None), np.dtype | type)
    if not (lazy and typed) or hasattr(snapshots, "iloc") or isinstance(snapshots, np.matrix):
        snapshots = np.asarray(snapshots)
    dtype = np.dtype(snapshots.dtype)
    if dtype.kind not in "biufc" and not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"snapshots must hold numbers, not {dtype}. Convert them to floats.")
    return snapshots


def axis_index(axis: int | str, array: Sliceable, option: str) -> int:
    """An axis of `array` given by its number or, for xarray, its name, as a number from zero."""
    dims, count = tuple(getattr(array, "dims", ())), len(array.shape)
    if isinstance(axis, str) and axis in dims:
        return dims.index(axis)
    if not isinstance(axis, int | np.integer) or not -count <= axis < count:
        names = f" or one of {dims}" if is_labelled(array) else ""
        raise ValueError(
            f"{option} must be a number from {-count} to {count - 1}{names}, not {axis!r}."
        )
    return int(axis) % count
