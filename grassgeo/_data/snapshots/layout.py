"""All that is known about snapshots besides their values and times. A model remembers it."""

import dataclasses

import numpy as np

from grassgeo._data.snapshots.cells import Reordering, by_name, by_place
from grassgeo._data.snapshots.geometry import Geometry
from grassgeo._data.snapshots.labels import Labels
from grassgeo._data.snapshots.names import leaf
from grassgeo._host.arrays import SnapshotsLike, TimesLike


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """How snapshots are laid out, so that later ones can be read and returned alike.

    Attributes:
        time_axis: the axis of their array that is time.
        container: "array", "masked" or "xarray".
        labels: the dimension names and coordinates of the field, if it has any.
        variables: the names of the variables that `read` took from a file.
        file_time_axis: where time was before `read` put it last. Several variables add a first
            axis, which this counts.
        geometry: the positions of the cells in space.
        cell_names: one for each index of the field's last axis, such as a table's columns.
        parts: the names of the variables or components that the field lists along `part_axis`.
        time_units: the units of numeric times, if the snapshots state them.
        runs_in_file: if the command line fitted one file of several runs, the text of its options
            --run-axis, --time-axis and --times, so that it can read another such file alike.
        in_groups: whether a slash in `variables` leads into a group. If not, it is text.
    """

    time_axis: int = -1
    container: str = "array"
    labels: Labels | None = None
    variables: tuple[str, ...] = ()
    file_time_axis: int = -1
    geometry: Geometry | None = None
    cell_names: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()
    part_axis: int = 0
    time_units: str | None = None
    runs_in_file: tuple[str | None, ...] | None = None
    in_groups: bool = False

    def without_axis(self, axis: int, ndim: int) -> "Layout":
        """The layout of the slice at one index of a field's `axis`, for `ndim` axes with time."""
        labels, geometry = self.labels, self.geometry
        if labels:
            coords = {name: x for name, x in labels.coords.items() if labels.dims[axis] not in x[0]}
            dims = *labels.dims[:axis], *labels.dims[axis + 1 :]
            labels = dataclasses.replace(labels, dims=dims, coords=coords)
        if geometry is not None and axis <= geometry.axes[-1]:
            geometry = None if axis in geometry.axes else geometry.shifted(-1)
        return dataclasses.replace(
            self,
            labels=labels,
            file_time_axis=self.file_time_axis - (self.file_time_axis > axis),
            geometry=geometry,
            cell_names=() if axis == ndim - 2 else self.cell_names,
            parts=() if axis == self.part_axis else self.parts,
            part_axis=self.part_axis - (self.part_axis > axis),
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
        if axis == self.part_axis and len(self.parts) == count:
            return self.parts
        coord = self.labels.coords.get(self.labels.dims[axis]) if self.labels else None
        if coord is not None:
            _, values, _ = coord
            if values.dtype.kind == "U" and values.shape == (count,):
                return tuple(values.tolist())
        return self.variables if axis == 0 and len(self.variables) == count > 1 else None

    def reordering(self, other: "Layout") -> Reordering | None:
        """What puts the cells of `other` in this order, by place or else by name; or None.

        Raises a ValueError if they are different cells.
        """
        if self.geometry and other.geometry:
            return by_place(self.geometry, other.geometry)
        return by_name(self.cell_names, other.cell_names)

    def check_same(self, other: "Layout") -> None:
        """Raise if the variables, labels or cells of `other` show that it is another field."""
        # Other files may use other names, but a fitted name must keep its position.
        if len(other.variables) == len(self.variables) and any(
            given != fitted and given in self.variables
            for given, fitted in zip(other.variables, self.variables)
        ):
            raise ValueError(
                f"The variables are {', '.join(other.variables)}, but the model was fitted to "
                f"{', '.join(self.variables)}. Give them in that order."
            )
        if self.labels and other.labels:
            self.labels.check_same(other.labels)
        try:
            is_reordered = self.reordering(other) is not None
        except ValueError as error:
            raise ValueError(
                f"These are not the cells that were fitted. {error} Interpolate onto them, or "
                "pass the bare values to match them by position."
            ) from None
        if is_reordered:
            raise ValueError(
                "These are the points or columns that were fitted, but in another order. "
                "Put them in the order of the fit."
            )

    def present(self, fields: np.ndarray, t: TimesLike | None) -> SnapshotsLike:
        """`fields` at the times `t`, in the container that was fitted.

        That is a DataArray only if there are times. The axes of `fields` must be in the fitted
        order already.
        """
        if t is not None and self.labels and self.container == "xarray":
            return self.labels.attach(fields, np.asarray(t), self.time_axis, self.time_units)
        return np.ma.masked_invalid(fields, copy=False) if self.container == "masked" else fields
