"""Find the time axis and its times among named dimensions, of a DataArray or a file's variable.

A coordinate is a tuple (dimensions, values, attributes), as xarray takes it.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from grassgeo._host.arrays import DataArray
from grassgeo._snapshots import names
from grassgeo._snapshots.labels import Coordinate
from grassgeo._snapshots.times import without_calendar
from grassgeo._snapshots.units import decoded_times


class Clock(NamedTuple):
    """The times along an axis."""

    values: np.ndarray  # numbers, dates or time spans
    units: str | None  # of numbers, if they are stated
    source: str  # the name of the coordinate or column that they came from, for messages


def time_axes(
    dims: tuple[str, ...], coords: Mapping[str, Coordinate], unlimited: Collection[str] = ()
) -> list[int]:
    """The axes that may be time: all that pass the strongest test which any of `dims` passes.

    `unlimited` lists the dimensions along which a NetCDF file can grow.
    """
    # For each coordinate that holds times, its dimension.
    time_coords = {
        name: coord_dims[0]
        for name, (coord_dims, values, attrs) in coords.items()
        if _holds_times(name, coord_dims, values, attrs)
    }
    tests_by_strength = (
        names.is_time,
        lambda dim: dim in time_coords,
        lambda dim: dim in time_coords.values(),
        lambda dim: dim.lower() in (*names.STEPS, "snapshot", "snapshots"),
        lambda dim: dim in unlimited and not (names.is_space(dim) or names.is_run(dim)),
    )
    for passes in tests_by_strength:
        if axes := [axis for axis, dim in enumerate(dims) if passes(dim)]:
            return axes
    return []


def clock_along(dim: str, coords: Mapping[str, Coordinate]) -> Clock | None:
    """The times along the dimension `dim`; None if no coordinate gives them.

    They are its own coordinate, unless that is absent or only counts, and another holds times.
    """
    others = [
        name
        for name, (coord_dims, values, attrs) in coords.items()
        if coord_dims == (dim,)
        and name != dim
        and "reference" not in name  # a forecast's reference time is when it was started
        and _holds_times(name, coord_dims, values, attrs)
    ]
    others.sort(key=lambda name: not names.is_time(name))  # those named like time first
    if dim in coords:
        _, values, attrs = coords[dim]
        only_counts = values.dtype.kind in "iu" and not attrs.get("units")
        if not (only_counts and others):
            return clock_of(dim, values, attrs)
    if not others:
        return None
    _, values, attrs = coords[others[0]]
    return clock_of(others[0], values, attrs)


def clock_of(name: str, values: np.ndarray, attrs: Mapping[str, object]) -> Clock:
    """The times in the variable `name`: dates if its values mean dates, else numbers and units."""
    values = decoded_times(names.leaf(name), values, attrs)
    has_units = values.dtype.kind in "fiu" and attrs.get("units")
    return Clock(values, str(attrs["units"]) if has_units else None, name)


def coordinates_of(array: DataArray) -> dict[str, Coordinate]:
    """The one-dimensional coordinates of `array`, by name. Dates with a time zone come in UTC."""
    return {
        str(name): ((str(coord.dims[0]),), _numpy_values(coord), coord.attrs)
        for name, coord in array.coords.items()
        if coord.ndim == 1
    }


def _numpy_values(coord: DataArray) -> np.ndarray:
    """The values of a one-dimensional coordinate, with dates in UTC if they have a time zone."""
    if getattr(coord.dtype, "tz", None) is None:
        return coord.values
    # pandas deprecates `.values` for these, since it drops the zone silently.
    return coord.to_index().tz_convert(None).to_numpy()


def _holds_times(name: str, dims: tuple[str, ...], values: np.ndarray, attrs: Mapping) -> bool:
    """Whether a one-dimensional coordinate holds times, by its name, CF attributes or values."""
    if len(dims) != 1:
        return False
    # T is a temperature, unless it is a dimension of its own.
    named = names.is_time(name) and (name != "T" or dims == ("T",))
    marked = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    dated = values.dtype.kind in "mM" or without_calendar(values)[1] is not None
    return named or marked or dated or " since " in str(attrs.get("units", ""))
