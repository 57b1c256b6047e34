"""How the snapshots of a fit were laid out, so that later ones can be read and returned alike."""

import dataclasses
import math

import numpy as np

from grassgeo._data.snapshots.cells import UNKNOWN_CELLS, Cells
from grassgeo._data.snapshots.containers import AS_RUNS, Snapshots, sliceable, unpack
from grassgeo._data.snapshots.labels import Labels, is_labelled
from grassgeo._data.snapshots.names import leaf
from grassgeo._data.snapshots.time_axis import clock_along, clock_of, coordinates_of, time_axes
from grassgeo._data.snapshots.times import checked_times
from grassgeo._data.snapshots.units import converted
from grassgeo._host.arrays import DataArray, SnapshotsLike, TimesLike, is_jax


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """What a model remembers of the container that its snapshots came in.

    Attributes:
        time_axis: the axis of the fitted array that was time.
        container: "array", "masked" or "xarray".
        labels: the dimension names and coordinates of the field, if it had any.
        variables: the names of the variables that `read` took from a file.
        file_time_axis: where time was before `read` put it last. Several variables add a first
            axis, which this counts.
        cells: the positions and names of the cells, as far as they are known.
        time_units: the units of numeric times, if the snapshots stated them.
        runs_in_file: if the command line fitted one file of several runs, the text of its options
            --run-axis, --time-axis and --times, so that it can read another such file alike.
        in_groups: whether a slash in `variables` leads into a group. If not, it is text.
    """

    time_axis: int
    container: str
    labels: Labels | None
    variables: tuple[str, ...]
    file_time_axis: int
    cells: Cells = UNKNOWN_CELLS
    time_units: str | None = None
    runs_in_file: tuple[str | None, ...] | None = None
    in_groups: bool = True

    @classmethod
    def of(cls, data: Snapshots) -> "Layout":
        """The layout of what `unpack` gave."""
        is_masked = isinstance(data.values, np.ma.MaskedArray)
        return cls(
            data._time_axis,
            "xarray" if data._is_xarray else "masked" if is_masked else "array",
            data._labels,
            data.variables,
            (data._file_time_axis or 0) % len(data.values.shape),
            data._cells,
            data._time_units,
            in_groups=data._in_groups,
        )

    def own_name(self, variable: str) -> str:
        """The name of one of the `variables`, without the groups that it lay in."""
        return leaf(variable) if self.in_groups else variable.removeprefix("cells/")

    @property
    def field_name(self) -> str:
        """What to call the whole field."""
        if self.labels and self.labels.name:
            return self.labels.name
        return self.own_name(self.variables[0]) if len(self.variables) == 1 else "values"

    @property
    def file_has_time_first(self) -> bool:
        """Whether each variable in the fitted file had time as its first axis."""
        first_axis_of_a_variable = 1 if len(self.variables) > 1 else 0
        return self.file_time_axis == first_axis_of_a_variable

    def part_names(self, axis: int, count: int) -> tuple[str, ...] | None:
        """The names of the `count` variables or components along a field `axis`, if it has any."""
        if axis == self.cells.part_axis and len(self.cells.parts) == count:
            return self.cells.parts
        coord = self.labels.coords.get(self.labels.dims[axis]) if self.labels else None
        if coord is not None:
            _, values, _ = coord
            if values.dtype.kind == "U" and values.shape == (count,):
                return tuple(values.tolist())
        return self.variables if axis == 0 and len(self.variables) == count > 1 else None

    def accept(
        self,
        snapshots: SnapshotsLike,
        t: TimesLike,
        field_shape: tuple[int, ...],
        *,
        numbered: bool = False,
    ) -> Snapshots:
        """Check `snapshots` against the fitted field, and find their times if `t` is None.

        Snapshots without times are an error, unless they may be `numbered` from 0. A scalar `t`
        goes with one snapshot, which is given a time axis of length 1.
        """
        if _are_swapped(snapshots, t, field_shape):
            raise ValueError(
                f"snapshots has the shape {np.shape(snapshots)} and t {np.shape(t)}, so they seem "
                "to be swapped. Pass the snapshots first, and then their times."
            )
        time_axis = self.time_axis
        labels = None
        # With a scalar time or a field of several axes, a DataFrame is just an array of values.
        is_frame = (
            hasattr(snapshots, "columns")
            and len(field_shape) == 1
            and (t is None or np.ndim(t) == 1)
        )
        if isinstance(snapshots, Snapshots) or is_frame:
            data = unpack(snapshots, time_axis if is_frame else None)
            self.check_same(data)
            if t is None and data.times is not None:
                t = converted(data.times, data._time_units, self.time_units)
            snapshots = data.values
            time_axis = data._time_axis
        elif is_labelled(snapshots):
            data = self._accept_labelled(snapshots, t, field_shape)
            snapshots, time_axis, t, labels = data.values, data._time_axis, data.times, data._labels
        if t is None and not numbered:
            raise ValueError("These snapshots carry no times. Pass t, one time for each.")

        array = sliceable(snapshots)
        shape = tuple(array.shape)
        if t is None:
            t = np.arange(shape[time_axis] if time_axis < len(shape) else 0)
        if np.ndim(t) == 0 and shape == (*field_shape, 1) and time_axis == len(field_shape):
            return Snapshots(
                array, t, _labels=labels, _time_axis=time_axis
            )  # as `read` gives one snapshot
        if np.ndim(t) == 0 and shape == field_shape:
            if not (isinstance(array, np.ndarray) or is_jax(array)):
                array = np.asarray(array[...])
            return Snapshots(array[..., None], t, _labels=labels, _time_axis=len(field_shape))
        without_time = shape[:time_axis] + shape[time_axis + 1 :]
        is_series = len(shape) > len(field_shape) and without_time == field_shape
        if np.ndim(t) == 0 or not is_series:
            expected = [str(size) for size in field_shape]
            expected.insert(self.time_axis, "K")
            raise ValueError(
                f"snapshots has the shape {shape} and t {np.shape(t)}. The model takes "
                f"({', '.join(expected)}) with K times, or {field_shape} with a scalar time."
                + hint_at_runs(field_shape, shape[:-1] if np.ndim(t) else shape)
            )
        if np.shape(t) != (shape[time_axis],):
            t = checked_times(t, shape, time_axis, movable=False)
        return Snapshots(array, t, _labels=labels, _time_axis=time_axis)

    def check_same(self, data: Snapshots) -> None:
        """Raise if the variables, labels or cells of `data` show that it is another field."""
        self._check_variable_order(data.variables)
        if self.labels and data._labels:
            self.labels.check_same(data._labels)
        self._check_same_cells(data._cells)

    def _check_same_cells(self, cells: Cells) -> None:
        """Raise unless these are the fitted cells, in the fitted order."""
        try:
            reordered = self.cells.reordering(cells) is not None
        except ValueError as error:
            raise ValueError(
                f"These are not the cells that were fitted. {error} Interpolate onto them, or "
                "pass the bare values to match them by position."
            ) from None
        if reordered:
            raise ValueError(
                "These are the points or columns that were fitted, but in another order. "
                "Put them in the order of the fit."
            )

    def _check_variable_order(self, variables: tuple[str, ...]) -> None:
        """Raise if a fitted variable is in another position. Other files may use other names."""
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
    ) -> Snapshots:
        """Transpose a DataArray to the fitted order, and take its times if `t` is None."""
        time_axis = self.time_axis
        time_dim = "time"
        if self.labels:
            array = self.labels.align(array)
            time_axis = len(field_shape)
            time_dim = self.labels.time_dim
        elif len(found := time_axes(array.shape, array.dims, coordinates_of(array))) == 1:
            time_axis = found[0]
        if array.ndim > len(field_shape):
            time_dim = array.dims[time_axis]
        clock = clock_along(time_dim, coordinates_of(array))
        if clock is None and time_dim in array.coords:  # one snapshot
            clock = clock_of(time_dim, array[time_dim].values, array[time_dim].attrs)
        if t is None and clock is not None:
            t = converted(clock.values, clock.units, self.time_units)
        with_time = array if time_dim in array.dims else array.expand_dims(time_dim, time_axis)
        return Snapshots(array, t, _labels=Labels.of(with_time, time_axis), _time_axis=time_axis)

    def present(self, fields: np.ndarray, t: TimesLike, *, labelled: bool = True) -> SnapshotsLike:
        """`fields` at the times `t`, in the container that was fitted.

        That is a DataArray only if it may be `labelled`. The axes of `fields` must be in the fitted
        order already.
        """
        if labelled and self.labels and self.container == "xarray":
            return self.labels.attach(fields, np.asarray(t), self.time_axis, self.time_units)
        return np.ma.masked_invalid(fields, copy=False) if self.container == "masked" else fields


def hint_at_runs(field_shape: tuple[int, ...], given: tuple[int, ...]) -> str:
    """A sentence for an error, if the `given` field is one item of what was fitted as one field."""
    is_one_item = len(field_shape) > 1 and given == field_shape[1:]
    return f" Its field has an axis more, of length {field_shape[0]}. {AS_RUNS}" * is_one_item


def _are_swapped(snapshots: SnapshotsLike, t: TimesLike, field_shape: tuple[int, ...]) -> bool:
    """Whether `snapshots` has the shape of times, and `t` that of fields at those times."""
    of_times = getattr(snapshots, "shape", () if np.isscalar(snapshots) else None)
    of_fields = getattr(t, "shape", ())
    if of_times is None or len(of_times) > 1 or len(of_fields) != len(field_shape) + len(of_times):
        return False
    return math.prod(of_fields) == math.prod(field_shape) * math.prod(of_times)
