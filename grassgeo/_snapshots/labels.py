"""The names and coordinates of an xarray field, kept so that results can carry them again."""

import dataclasses
import sys
from typing import Any

import numpy as np

from grassgeo._host.arrays import (
    DataArray,
)
from grassgeo._host.notices import require
from grassgeo._snapshots.times import without_calendar

TIME_NAMES = ("time", "times", "t", "tt", "tspan", "timestamp", "timestamps")

# Dimensions, values and attributes. A plain tuple, since that is how xarray takes a coordinate.
Coordinate = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """What a DataArray says about its field, apart from the values and the times."""

    name: str | None
    dims: tuple[str, ...]  # of the field
    time_dim: str
    attrs: dict[str, Any]
    coords: dict[str, Coordinate]

    @classmethod
    def of(cls, array: DataArray, time_axis: int) -> "Labels":
        """The labels of a DataArray."""
        time_dim = array.dims[time_axis]
        coords = {
            str(name): (tuple(map(str, coord.dims)), _storable(coord.values), _plain(coord.attrs))
            for name, coord in array.coords.items()
            if time_dim not in coord.dims
        }
        dims = tuple(str(dim) for dim in array.dims if dim != time_dim)
        name = None if array.name is None else str(array.name)
        return cls(name, dims, str(time_dim), _plain(array.attrs), coords)

    def stacked(self, names: tuple[str, ...], units: list[str]) -> "Labels":
        """The labels of several such variables along a new first axis."""
        coords = {**self.coords, "variable": (("variable",), np.array(names), {})}
        if any(units):
            coords["variable_units"] = ("variable",), np.array(units), {}
        return Labels(None, ("variable", *self.dims), self.time_dim, {}, coords)

    def attach(self, values: np.ndarray, times: np.ndarray, time_axis: int) -> DataArray:
        """A DataArray of fields at `times`, or of one field at a scalar time."""
        dims = list(self.dims)
        if times.ndim:
            dims.insert(time_axis, self.time_dim)
        coords = {**self.coords, self.time_dim: ((self.time_dim,) * times.ndim, times)}
        return require("xarray", "io").DataArray(values, coords, dims, self.name, self.attrs)

    def align(self, array: DataArray) -> DataArray:
        """`array` with its field dimensions in the fitted order and any other one last."""
        if not set(self.dims) <= set(array.dims):
            raise ValueError(
                f"The model's field has the dimensions {self.dims}, but these snapshots have "
                f"{array.dims}. Rename them, or pass their .values."
            )
        self.check_same_grid(
            {name: array[name].values for name in self.dims if name in array.coords}
        )
        return array.transpose(*self.dims, ...)

    def check_same_grid(self, coords: dict[str, np.ndarray]) -> None:
        """Raise if a dimension's coordinate is not the fitted one."""
        for name in set(self.dims) & set(self.coords) & set(coords):
            fitted, given = self.coords[name][1], _storable(coords[name])
            same = fitted.shape == given.shape and (
                np.allclose(fitted, given, rtol=0, atol=1e-6 * np.abs(fitted).max())
                if fitted.dtype.kind == "f" and given.dtype.kind in "fiu"
                else np.array_equal(fitted, given)
            )
            if not same:
                remedy = "Reindex or interpolate onto their grid."
                if fitted.dtype.kind == "U":
                    remedy = f"Select {fitted.tolist()}, in that order."
                raise ValueError(
                    f"The coordinate {name!r} differs from the snapshots that were fitted. {remedy}"
                )


def is_labelled(array: object) -> bool:
    """Whether `array` is an xarray DataArray, without importing xarray."""
    return isinstance(array, getattr(sys.modules.get("xarray"), "DataArray", ()))


def time_axes(array: DataArray) -> list[int]:
    """The axes of a DataArray that look like time, by their name or else by their coordinate."""
    named = [axis for axis, dim in enumerate(array.dims) if str(dim).lower() in TIME_NAMES]
    return named or [axis for axis, dim in enumerate(array.dims) if _holds_times(array[dim])]


def _holds_times(coord: DataArray) -> bool:
    marked = coord.attrs.get("axis") == "T" or coord.attrs.get("standard_name") == "time"
    return marked or coord.dtype.kind in "mM" or without_calendar(coord.values)[1] is not None


def _storable(values: np.ndarray) -> np.ndarray:
    """Objects become text, since a model file holds no pickles."""
    values = np.asarray(values)
    return np.array(values.tolist(), str) if values.dtype.kind in "OT" else values


def _plain(attrs: dict[Any, Any]) -> dict[str, Any]:
    """The attributes that JSON can hold."""
    arrays = {str(name): np.asarray(value, object) for name, value in attrs.items()}
    return {
        name: np.array(array.tolist()).tolist()
        for name, array in arrays.items()
        if all(
            isinstance(item, str | int | float | np.integer | np.floating) for item in array.flat
        )
    }
