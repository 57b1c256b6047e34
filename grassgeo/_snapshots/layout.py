"""How the snapshots of a fit were laid out, so that later ones can be read and returned alike."""

import dataclasses
from typing import NamedTuple

import numpy as np

from grassgeo._host.arrays import (
    DataArray,
    Sliceable,
    SnapshotsLike,
    TimesLike,
    is_jax,
)
from grassgeo._snapshots.containers import Snapshots, Unpacked, sliceable, unpack
from grassgeo._snapshots.labels import Labels, is_labelled, time_axes
from grassgeo._snapshots.times import checked_times


class Given(NamedTuple):
    """Snapshots passed to a model."""

    array: Sliceable  # with a time axis, also for one snapshot
    time_axis: int
    times: TimesLike  # a scalar for one snapshot
    labels: Labels | None  # of the input itself


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """What a model remembers of the container that its snapshots came in."""

    time_axis: int
    container: str  # "array", "masked" or "xarray"
    labels: Labels | None
    variables: tuple[str, ...]  # what `read` took from the file
    file_time_axis: int  # where time was in that file

    @classmethod
    def of(cls, snapshots: SnapshotsLike, data: Unpacked) -> "Layout":
        """That of `snapshots`, which unpack to `data`."""
        container = "array"
        if is_labelled(snapshots):
            container = "xarray"
        elif isinstance(data.array, np.ma.MaskedArray):
            container = "masked"
        if not isinstance(snapshots, Snapshots):
            return cls(data.time_axis, container, data.labels, (), data.time_axis)
        file_time_axis = snapshots._file_time_axis % len(data.array.shape)
        return cls(data.time_axis, container, data.labels, snapshots.variables, file_time_axis)

    @property
    def file_has_time_first(self) -> bool:
        """Whether each variable in the fitted file had time as its first axis."""
        return self.file_time_axis == (len(self.variables) > 1)

    def accept(self, snapshots: SnapshotsLike, t: TimesLike, field_shape: tuple[int, ...]) -> Given:
        """Check `snapshots` against the fitted field, and find their times if `t` is None."""
        time_axis, labels = self.time_axis, None
        if isinstance(snapshots, Snapshots):
            self._check_order(snapshots.variables)
            if self.labels and snapshots._labels:
                coords = snapshots._labels.coords
                self.labels.check_same_grid({name: coord[1] for name, coord in coords.items()})
            t = snapshots.times if t is None else t
            snapshots, time_axis = snapshots.values, len(field_shape)
        elif is_labelled(snapshots):
            snapshots, time_axis, t, labels = self._accept_labelled(snapshots, t, field_shape)
        elif t is None and hasattr(snapshots, "columns"):  # pandas
            t = unpack(snapshots, time_axis).times
        if t is None:
            raise ValueError("These snapshots carry no times. Pass t, one time for each.")

        array = sliceable(snapshots)
        shape = tuple(array.shape)
        if np.ndim(t) == 0 and shape == field_shape:
            if not (isinstance(array, np.ndarray) or is_jax(array)):
                array = np.asarray(array[...])
            return Given(array[..., None], len(field_shape), t, labels)
        if (
            np.ndim(t) == 0
            or shape[:time_axis] + shape[time_axis + 1 :] != field_shape
            or len(shape) == len(field_shape)
        ):
            expected = [str(size) for size in field_shape]
            expected.insert(time_axis, "K")
            raise ValueError(
                f"snapshots has the shape {shape} and t {np.shape(t)}. The model takes "
                f"({', '.join(expected)}) with K times, or {field_shape} with a scalar time."
            )
        if np.shape(t) != (shape[time_axis],):
            t = checked_times(t, shape, time_axis, movable=False)
        return Given(array, time_axis, t, labels)

    def _check_order(self, variables: tuple[str, ...]) -> None:
        """Other names may be another file's; a fitted name in another place is a mistake."""
        if len(variables) == len(self.variables) and any(
            given != fitted and given in self.variables
            for given, fitted in zip(variables, self.variables)
        ):
            raise ValueError(
                f"The variables are {', '.join(variables)}, but the model was fitted to "
                f"{', '.join(self.variables)}. Give them in that order."
            )

    def _accept_labelled(
        self, array: DataArray, t: TimesLike, field_shape: tuple[int, ...]
    ) -> Given:
        time_axis, time_dim = self.time_axis, self.labels.time_dim if self.labels else "time"
        if self.labels:
            array, time_axis = self.labels.align(array), len(field_shape)
        elif len(found := time_axes(array)) == 1:
            time_axis = found[0]
        if array.ndim > len(field_shape):
            time_dim = array.dims[time_axis]
        if t is None and time_dim in array.coords:
            t = array[time_dim].values
        with_time = array if time_dim in array.dims else array.expand_dims(time_dim, time_axis)
        return Given(array, time_axis, t, Labels.of(with_time, time_axis))

    def present(self, fields: np.ndarray, t: TimesLike, labels: Labels | None) -> SnapshotsLike:
        """NumPy `fields`, whose axes are in order already, in the container that suits them."""
        if labels is not None:
            return labels.attach(fields, np.asarray(t), self.time_axis)
        return np.ma.masked_invalid(fields, copy=False) if self.container == "masked" else fields
