"""The names and coordinates of an xarray field, kept so that results can carry them again."""

import dataclasses
import sys
from typing import Any, TypeGuard

import numpy as np

from grassgeo._data.snapshots.geometry import float32_rounding
from grassgeo._host.arrays import DataArray
from grassgeo._host.notices import require

# Dimensions, values and attributes. A plain tuple, since that is how xarray takes a coordinate.
Coordinate = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]

# Coordinates are the same if they agree to this share of their spacing: some have few digits.
_GRID_TOLERANCE = 1e-2


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """What a DataArray says about its field, apart from the values and the times.

    Attributes:
        name: the name of the variable.
        dims: the dimensions of the field, without time.
        time_dim: the name of the time dimension.
        attrs: the attributes that JSON can hold.
        coords: the coordinates that do not depend on time, by name.
    """

    name: str | None
    dims: tuple[str, ...]
    time_dim: str
    attrs: dict[str, Any]
    coords: dict[str, Coordinate]

    @classmethod
    def of(cls, array: DataArray, time_axis: int) -> "Labels":
        """The labels of the DataArray `array`, which has time along `time_axis`."""
        # A MultiIndex is left out, since its levels are coordinates of their own.
        multi_indexes = [
            name
            for name, index in array.indexes.items()
            if name in array.dims and index.nlevels > 1
        ]
        coords = {
            str(name): (tuple(map(str, coord.dims)), coord.values, coord.attrs)
            for name, coord in array.coords.items()
            if name not in multi_indexes and array.dims[time_axis] not in coord.dims
        }
        name = None if array.name is None else str(array.name)
        return cls.of_parts(name, tuple(map(str, array.dims)), time_axis, array.attrs, coords)

    @classmethod
    def of_parts(
        cls,
        name: str | None,
        dims: tuple[str, ...],
        time_axis: int | None,
        attrs: dict[str, Any],
        coords: dict[str, Coordinate],
    ) -> "Labels":
        """The labels of an array with these `dims` and `coords`. `time_axis` may be None."""
        time_dim = "time" if time_axis is None else dims[time_axis]
        kept = {
            key: (coord_dims, _storable(values), _json_attributes(coord_attrs))
            for key, (coord_dims, values, coord_attrs) in coords.items()
            if time_dim not in coord_dims and key != time_dim
        }
        field_dims = tuple(dim for dim in dims if dim != time_dim)
        return cls(name, field_dims, time_dim, _json_attributes(attrs), kept)

    def stacked(self, names: tuple[str, ...], units: list[str]) -> "Labels":
        """The labels of several variables on this grid, stacked along a new axis "variable"."""
        coords = {**self.coords, "variable": (("variable",), np.array(names), {})}
        if any(units):
            coords["variable_units"] = ("variable",), np.array(units), {}
        return Labels(None, ("variable", *self.dims), self.time_dim, {}, coords)

    def attach(
        self, values: np.ndarray, times: np.ndarray, time_axis: int, units: str | None = None
    ) -> DataArray:
        """`values` as a DataArray with these labels, at a vector of `times` or a scalar time."""
        dims = list(self.dims)
        if times.ndim:
            dims.insert(time_axis, self.time_dim)
        time_dims = (self.time_dim,) * times.ndim
        time_attrs = {"units": units} if units else {}
        coords = {**self.coords, self.time_dim: (time_dims, times, time_attrs)}
        return require("xarray", "io").DataArray(values, coords, dims, self.name, self.attrs)

    def align(self, array: DataArray) -> DataArray:
        """`array` transposed to these dimensions, with any other last. Raises for another grid."""
        if not set(self.dims) <= set(array.dims):
            raise ValueError(
                f"The model's field has the dimensions {self.dims}, but these snapshots have "
                f"{array.dims}. Rename them, or pass their .values."
            )
        array = array.transpose(*self.dims, ...)
        self.check_same_grid(
            {name: array[name].values for name in self.coords if name in array.coords}
        )
        return array

    def check_same(self, other: "Labels") -> None:
        """Raise unless `other` has this grid, with its dimensions in this order."""
        if self.dims != other.dims and set(self.dims) == set(other.dims):
            raise ValueError(f"The dimensions are {other.dims}, not {self.dims}. Transpose them.")
        self.check_same_grid({name: values for name, (_, values, _) in other.coords.items()})

    def check_same_grid(self, coords: dict[str, np.ndarray]) -> None:
        """Raise if any of `coords` differs from the coordinate of that name here.

        Scalar coordinates and the units of variables locate no cell, so they may differ.
        """
        for name in sorted(set(self.coords) & set(coords)):
            dims, fitted, _ = self.coords[name]
            if not dims or name == "variable_units":
                continue
            given = _storable(coords[name])
            if _same_coordinate(fitted, given):
                continue
            if fitted.dtype.kind == "U":
                remedy = f"Select {fitted.tolist()}, in that order."
            elif np.array_equal(fitted, given[::-1]):
                remedy = "It runs the other way: reverse it."
            else:
                remedy = "Reindex or interpolate onto their grid."
            raise ValueError(
                f"The coordinate {name!r} differs from that of the earlier snapshots. {remedy}"
            )


def is_labelled(array: object) -> TypeGuard[DataArray]:
    """Whether `array` is an xarray DataArray, without importing xarray."""
    return isinstance(array, getattr(sys.modules.get("xarray"), "DataArray", ()))


def _same_coordinate(fitted: np.ndarray, given: np.ndarray) -> bool:
    """Whether two coordinates are equal; floats, to within a share of their spacing."""
    if fitted.shape != given.shape:
        return False
    if fitted.dtype.kind == "f" and given.dtype.kind in "fiu":
        tolerance = 1e-6 * np.nanmax(np.abs(fitted))  # for a constant, which has no spacing
        steps = [
            np.nanmean(np.abs(np.diff(fitted, axis=axis)))
            for axis in range(fitted.ndim)
            if fitted.shape[axis] > 1
        ]
        if spacing := max(steps, default=0):
            rounding = min(float32_rounding(fitted, given), spacing / 2)
            tolerance = max(min(tolerance, _GRID_TOLERANCE * spacing), rounding)
        return np.allclose(fitted, given, rtol=0, atol=tolerance, equal_nan=True)
    return np.array_equal(fitted, given)


def _storable(values: np.ndarray) -> np.ndarray:
    """`values` with Python objects turned into text, since a model file holds no pickles."""
    values = np.asarray(values)
    if values.dtype.kind not in "OT":
        return values
    return np.array([str(item) for item in values.flat]).reshape(values.shape)


def _json_attributes(attrs: dict[Any, Any]) -> dict[str, Any]:
    """The `attrs` that are text, numbers or arrays of those, as plain Python values."""
    arrays = {str(name): np.asarray(value, object) for name, value in attrs.items()}
    return {
        name: np.array(array.tolist()).tolist()
        for name, array in arrays.items()
        if all(
            isinstance(item, str | int | float | np.integer | np.floating) for item in array.flat
        )
    }
