"""`Snapshots`, the record that files, arrays, DataArrays and DataFrames all become at the door."""

import dataclasses
import os
from typing import Any

import numpy as np

from grassgeo._data.snapshots.frames import unpack_frame
from grassgeo._data.snapshots.labels import Labels, is_labelled
from grassgeo._data.snapshots.layout import Layout
from grassgeo._data.snapshots.time_axis import Clock, clock_along, coordinates_of, time_axes
from grassgeo._data.snapshots.times import as_text
from grassgeo._host.arrays import Sliceable, SnapshotsLike, TimesLike
from grassgeo._host.notices import warn
from grassgeo._public import public_in

# For messages to someone who may have given `fit` several runs, and no `run_axis`.
AS_RUNS = "For several runs, use fit_runs (--runs, --run-axis): fit takes a list for one field."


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
    times: SnapshotsLike = None
    variables: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    _layout: Layout = dataclasses.field(default_factory=Layout)
    _time_source: str = ""  # what the times came from, for messages
    _is_one_step: bool = False  # for `read`: whether the file had no time axis
    _has_gaps: bool = False  # for a model: whether NaN marks a missing value, or is an error

    @property
    def _time_axis(self) -> int:
        """From zero. `read` puts time last, and `unpack` leaves an array's axes as they are."""
        return self._layout.time_axis % len(self.values.shape)

    @property
    def _clock(self) -> Clock | None:
        if self.times is None:
            return None
        return Clock(self.times, self._layout.time_units, self._time_source)

    def _with_clock(self, clock: Clock | None) -> "Snapshots":
        times, units, source = clock or (None, None, "")
        timed = dataclasses.replace(self, times=times, _time_source=source)
        return timed._with_layout(time_units=units)

    def _with_layout(self, **changes: Any) -> "Snapshots":
        return dataclasses.replace(self, _layout=dataclasses.replace(self._layout, **changes))

    def __repr__(self) -> str:
        times = "no times"
        if self.times is not None:
            times = f"times {as_text(self.times[0])} to {as_text(self.times[-1])}"
        names = f"{', '.join(self.variables)}: " if self.variables else ""
        return f"Snapshots({names}shape {self.values.shape}, {self.values.dtype}, {times})"


def unpack(snapshots: SnapshotsLike, time_axis: int | str | None) -> Snapshots:
    """`snapshots` of any kind as `Snapshots`, with their time axis and their times found.

    Without a `time_axis`, time is the last axis of a bare array, and the labels of any other
    container must show where it is.
    """
    if isinstance(snapshots, Snapshots):
        ndim = len(snapshots.values.shape)
        if time_axis not in (None, -1, ndim - 1):
            raise ValueError("read has put time last already. Pass time_axis to read instead.")
        return dataclasses.replace(snapshots, values=sliceable(snapshots.values))._with_layout(
            time_axis=ndim - 1,
            container=_container_of(snapshots.values),
            variables=snapshots.variables,
            file_time_axis=snapshots._layout.file_time_axis % ndim,
        )
    is_data_frame = hasattr(snapshots, "columns") and hasattr(snapshots, "iloc")
    if is_data_frame and not snapshots.empty:
        given_axis = None if time_axis is None else axis_index(time_axis, snapshots, "time_axis")
        values, layout, clock = unpack_frame(snapshots, given_axis)
        return Snapshots(values, _layout=layout)._with_clock(clock)
    array = sliceable(snapshots)
    if len(array.shape) < 2 or 0 in array.shape:
        raise ValueError(
            f"snapshots has the shape {tuple(array.shape)}, but needs a time axis and at least "
            "one field axis, none of them empty: for instance (N, K) for K snapshots of size N."
        )
    if not is_labelled(snapshots):
        axis = axis_index(-1 if time_axis is None else time_axis, array, "time_axis")
        return Snapshots(array, _layout=Layout(axis, _container_of(array), file_time_axis=axis))
    coords = coordinates_of(snapshots)
    dims = tuple(map(str, snapshots.dims))
    if time_axis is None:
        candidates = time_axes(
            snapshots.shape, dims, coords, snapshots.encoding.get("unlimited_dims", ())
        )
        if len(candidates) != 1:
            raise ValueError(
                f"Cannot tell which of the dimensions {dims} is time. Name it with time_axis."
            )
        time_axis = candidates[0]
    axis = axis_index(time_axis, snapshots, "time_axis")
    layout = Layout(axis, "xarray", Labels.of(snapshots, axis), file_time_axis=axis)
    return Snapshots(array, _layout=layout)._with_clock(clock_along(dims[axis], coords))


def _container_of(array: Sliceable) -> str:
    return "masked" if isinstance(array, np.ma.MaskedArray) else "array"


def warn_if_listed(snapshots: SnapshotsLike, times: TimesLike | None) -> None:
    """Warn if `snapshots` is a list of arrays that may each be one snapshot.

    Like any array, a list is read with time last, which would make each item a row of the field.
    """
    if not isinstance(snapshots, list | tuple) or not hasattr(snapshots[0], "shape"):
        return
    if times is None or np.size(times) == len(snapshots):
        warn(
            f"snapshots is a list of {len(snapshots)} arrays, and time is taken along their last "
            "axis. If each is one snapshot, pass time_axis=0; if each is a run, use fit_runs; if "
            "each is a variable, time_axis=-1 says so."
        )


def sliceable(snapshots: SnapshotsLike) -> Sliceable:
    """`snapshots` as a numeric array with a shape, a dtype and slices. A lazy one is not read."""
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
    has_slices = hasattr(snapshots, "shape") and hasattr(snapshots, "__getitem__")
    has_numpy_dtype = isinstance(getattr(snapshots, "dtype", None), np.dtype | type)
    slices_unlike_numpy = hasattr(snapshots, "iloc") or isinstance(snapshots, np.matrix)
    if not (has_slices and has_numpy_dtype) or slices_unlike_numpy:
        try:
            snapshots = np.asarray(snapshots)
        except ValueError:
            raise ValueError("The items of snapshots differ in their shapes.") from None
    dtype = np.dtype(snapshots.dtype)
    if dtype.kind not in "biufc" and not dtype.name.startswith(("bfloat", "float")):
        raise ValueError(f"snapshots must hold numbers, not {dtype}. Convert them to floats.")
    return snapshots


def axis_index(axis: int | str, array: Sliceable, option: str, dims: tuple[str, ...] = ()) -> int:
    """The index from zero of an `axis` of `array`, given by number or by name.

    The names are `dims`, or those of an xarray. `option` is the user's argument, for the error.
    """
    has_names = bool(dims) or is_labelled(array)
    dims = dims or tuple(getattr(array, "dims", ()))
    count = len(array.shape)
    if isinstance(axis, str) and axis in dims:
        return dims.index(axis)
    if not isinstance(axis, int | np.integer) or not -count <= axis < count:
        names = f" or one of {dims}" if has_names else ""
        raise ValueError(
            f"{option} must be a number from {-count} to {count - 1}{names}, not {axis!r}."
        )
    return int(axis) % count
