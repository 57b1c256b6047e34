"""The names and coordinates of an xarray field, kept so that results can carry them again."""

import dataclasses
import sys
from typing import Any

import numpy as np

from grassgeo._host.arrays import DataArray
from grassgeo._host.notices import require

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
        # The tuples of a MultiIndex are in its levels too.
        stacked = [
            name
            for name, index in array.indexes.items()
            if name in array.dims and index.nlevels > 1
        ]
        coords = {
            str(name): (tuple(map(str, coord.dims)), coord.values, coord.attrs)
            for name, coord in array.coords.items()
            if name not in stacked and array.dims[time_axis] not in coord.dims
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
        """Those of an array with the dimensions `dims`, of which none need be time."""
        time_dim = "time" if time_axis is None else dims[time_axis]
        kept = {
            key: (on, _storable(values), _plain(described))
            for key, (on, values, described) in coords.items()
            if time_dim not in on and key != time_dim
        }
        return cls(
            name, tuple(dim for dim in dims if dim != time_dim), time_dim, _plain(attrs), kept
        )

    def stacked(self, names: tuple[str, ...], units: list[str]) -> "Labels":
        """The labels of several such variables along a new first axis."""
        coords = {**self.coords, "variable": (("variable",), np.array(names), {})}
        if any(units):
            coords["variable_units"] = ("variable",), np.array(units), {}
        return Labels(None, ("variable", *self.dims), self.time_dim, {}, coords)

    def attach(
        self, values: np.ndarray, times: np.ndarray, time_axis: int, units: str | None = None
    ) -> DataArray:
        """A DataArray of fields at `times`, or of one field at a scalar time."""
        dims = list(self.dims)
        if times.ndim:
            dims.insert(time_axis, self.time_dim)
        clock = (self.time_dim,) * times.ndim, times, {"units": units} if units else {}
        coords = {**self.coords, self.time_dim: clock}
        return require("xarray", "io").DataArray(values, coords, dims, self.name, self.attrs)

    def align(self, array: DataArray) -> DataArray:
        """`array` with its field dimensions in the fitted order and any other one last."""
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
        self.check_same_grid({name: coord[1] for name, coord in other.coords.items()})

    def check_same_grid(self, coords: dict[str, np.ndarray]) -> None:
        """Raise if a coordinate that tells the cells apart is not the same as here."""
        for name in sorted(set(self.coords) & set(coords)):
            if not self.coords[name][0] or name == "variable_units":
                continue
            fitted, given = self.coords[name][1], _storable(coords[name])
            same = fitted.shape == given.shape and (
                np.allclose(fitted, given, 0, 1e-6 * np.nanmax(np.abs(fitted)), equal_nan=True)
                if fitted.dtype.kind == "f" and given.dtype.kind in "fiu"
                else np.array_equal(fitted, given)
            )
            if not same:
                remedy = "Reindex or interpolate onto their grid."
                if np.array_equal(fitted, given[::-1]):
                    remedy = "It runs the other way: reverse it."
                if fitted.dtype.kind == "U":
                    remedy = f"Select {fitted.tolist()}, in that order."
                raise ValueError(
                    f"The coordinate {name!r} differs from that of the earlier snapshots. {remedy}"
                )


def is_labelled(array: object) -> bool:
    """Whether `array` is an xarray DataArray, without importing xarray."""
    return isinstance(array, getattr(sys.modules.get("xarray"), "DataArray", ()))


def _storable(values: np.ndarray) -> np.ndarray:
    """Objects become text, since a model file holds no pickles."""
    values = np.asarray(values)
    if values.dtype.kind not in "OT":
        return values
    return np.array([str(item) for item in values.flat]).reshape(values.shape)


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
