"""Find time among named dimensions, for a DataArray and for a file's variable alike."""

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

    values: np.ndarray
    units: str | None  # of plain numbers
    source: str  # what they came from, for a note


def time_axes(
    dims: tuple[str, ...], coords: Mapping[str, Coordinate], unlimited: Collection[str] = ()
) -> list[int]:
    """The axes for which the strongest evidence speaks."""
    timed = {name: coord[0][0] for name, coord in coords.items() if _tells_time(name, *coord)}
    for speaks in (
        names.is_time,
        lambda dim: dim in timed,
        lambda dim: dim in timed.values(),
        lambda dim: dim.lower() in (*names.STEPS, "snapshot", "snapshots"),
        lambda dim: dim in unlimited and not (names.is_space(dim) or names.is_run(dim)),
    ):
        if axes := [axis for axis, dim in enumerate(dims) if speaks(dim)]:
            return axes
    return []


def clock_along(dim: str, coords: Mapping[str, Coordinate]) -> Clock | None:
    """The dimension's own values, unless they only count and another coordinate tells the time."""
    own = coords.get(dim)
    others = [name for name, x in coords.items() if x[0] == (dim,) and _tells_time(name, *x)]
    others = [name for name in others if name != dim and "reference" not in name]
    others.sort(key=lambda name: not names.is_time(name))
    counts = own is None or (own[1].dtype.kind in "iu" and not own[2].get("units"))
    name = others[0] if others and counts else dim
    if name not in coords:
        return None
    return clock_of(name, *coords[name][1:])


def clock_of(name: str, values: np.ndarray, attrs: Mapping[str, object]) -> Clock:
    """Dates where the values mean dates, and else numbers with their units."""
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


def _tells_time(name: str, dims: tuple[str, ...], values: np.ndarray, attrs: Mapping) -> bool:
    if len(dims) != 1:
        return False
    named = names.is_time(name) and (name != "T" or dims == ("T",))
    marked = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    dated = values.dtype.kind in "mM" or without_calendar(values)[1] is not None
    return named or marked or dated or " since " in str(attrs.get("units", ""))
