"""The one decision about time, for files, tables and DataArrays: which axis, and which times.

Structure comes first. A clock rises, and lies along an axis. An axis along which positions run is
space, whatever it is called. An axis of length one does not beat a longer one. Names only rank what
is left. `evidence_of` judges one vector, and `find_time` all that lie beside an array.

A coordinate is a tuple (dimensions, values, attributes), as xarray takes it.
"""

import enum
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from grassgeo._data.snapshots import names
from grassgeo._data.snapshots.labels import Coordinate
from grassgeo._data.snapshots.times import without_calendar
from grassgeo._data.snapshots.units import decoded_times
from grassgeo._host.arrays import DataArray

_TIME_UNITS = re.compile(r"[muµn]?s|(milli|micro)?sec(ond)?s?|min(ute)?s?|h|hr|(hour|day|year)s?")
_SPACE_UNITS = re.compile(r"[mckuµn]?m|met(er|re)s?|degrees?_?(north|east|[ne])")
_FEWEST_RISING = 3  # values. Two would take every pair of bounds for a clock


class Evidence(enum.IntEnum):
    """How strongly a vector, or the name of a dimension, says that it is time."""

    SPACE = -1  # it holds positions
    NONE = 0
    RISES = 1  # and nothing else is known of it
    GROWS = 2  # a dimension that a NetCDF file can extend
    COUNTS = 3  # whole numbers under a name like "step"
    LIKELY = 4  # it rises, and its name or its unit hints at time
    CERTAIN = 5  # dates, CF's marks, or a name that means nothing else


class Clock(NamedTuple):
    """The times along an axis."""

    values: np.ndarray  # numbers, dates or time spans
    units: str | None  # of numbers, if they are stated
    source: str  # the name of the coordinate or column that they came from, for messages

    @property
    def distinct_count(self) -> int:
        """The number of different times."""
        return len(np.unique(without_calendar(self.values)[0]))


class Vector(NamedTuple):
    """Values that lie beside an array, and the axes of that array that they may run along."""

    name: str
    values: np.ndarray
    attrs: Mapping[str, object]
    axes: Sequence[int]

    def evidence(self) -> Evidence:
        """How strongly it says that it is time."""
        return evidence_of(names.leaf(self.name), self.values, self.attrs)

    def clock(self) -> Clock:
        """Its values as times."""
        return clock_of(self.name, self.values, self.attrs)


class Finding(NamedTuple):
    """What speaks for time on the axes of one array."""

    axes: list[int]  # those with the strongest evidence: one if all is clear, none without any
    evidence: Evidence  # for them
    vectors: list[Vector]  # along them, which could be the times; the likeliest first
    space: dict[int, str]  # the axes that are space, and what shows it


class _Rank(NamedTuple):
    """How strongly one axis is time. Ranks compare as tuples."""

    evidence: Evidence
    directness: int  # 2 for the dimension's name, 1 for its own coordinate, 0 for another vector


_NO_RANK = _Rank(Evidence.NONE, 0)


def evidence_of(name: str, values: np.ndarray, attrs: Mapping[str, object]) -> Evidence:
    """Whether the `values` (k,) are times. Their `name` is no path, and may state a unit."""
    units = str(attrs.get("units") or names.unit_in(name) or "").strip().lower()
    cf_axis = str(attrs.get("axis"))
    is_marked = cf_axis == "T" or attrs.get("standard_name") == "time" or " since " in units
    is_dated = values.dtype.kind in "mM" or without_calendar(values)[1] is not None
    if is_marked or is_dated or names.is_time(name):
        return Evidence.CERTAIN
    has_length_unit = _SPACE_UNITS.fullmatch(units)
    if names.direction_of(name) is not None or has_length_unit or cf_axis in ("X", "Y", "Z"):
        return Evidence.SPACE
    if values.dtype.kind not in "fiu" or values.ndim != 1:
        return Evidence.NONE
    has_time_unit = _TIME_UNITS.fullmatch(units)
    if names.counts_steps(name) and not np.any(values % 1) and not has_time_unit:
        return Evidence.COUNTS
    if len(values) < 2 or not rises(values):
        return Evidence.NONE
    if names.hints_at_time(name) or has_time_unit:
        return Evidence.LIKELY
    return Evidence.RISES if len(values) >= _FEWEST_RISING else Evidence.NONE


def find_time(
    shape: Sequence[int],
    vectors: Sequence[Vector],
    dims: Sequence[str] = (),
    unlimited: Collection[str] = (),
) -> Finding:
    """Weigh the `vectors` beside an array of this `shape`, and the names `dims` of its axes.

    `unlimited` lists the dimensions along which a NetCDF file can grow.
    """
    space = _axes_in_space(vectors, dims)
    # Along an axis of space, only what is certainly time counts.
    clocks = [
        [
            vector
            for vector in vectors
            if axis in vector.axes
            and vector.evidence() >= (Evidence.CERTAIN if axis in space else Evidence.RISES)
        ]
        for axis in range(len(shape))
    ]
    ranks = {
        axis: _rank_of_axis(own, dims[axis] if dims else "", axis in space, unlimited)
        for axis, own in enumerate(clocks)
    }
    longer = {axis: rank for axis, rank in ranks.items() if shape[axis] > 1}
    if longer and max(longer.values()).evidence >= Evidence.COUNTS:
        ranks = longer
    best = max(ranks.values(), default=_NO_RANK)
    if best == _NO_RANK:
        return Finding([], Evidence.NONE, [], space)

    # Rising is too weak for anything to break a tie, and gives the times only if nothing else does.
    only_rises = best.evidence == Evidence.RISES
    axes = [axis for axis, rank in ranks.items() if rank == best or (only_rises and rank.evidence)]
    along = {vector.name: vector for axis in axes for vector in clocks[axis]}.values()
    least = Evidence.RISES if only_rises else Evidence.COUNTS
    strongest = max([least, *(vector.evidence() for vector in along)])
    return Finding(axes, best.evidence, [x for x in along if x.evidence() == strongest], space)


def _axes_in_space(vectors: Sequence[Vector], dims: Sequence[str]) -> dict[int, str]:
    """The axes that positions run along, each with the name of what shows that."""
    space = {axis: dim for axis, dim in enumerate(dims) if names.is_space(dim)}
    positions = [vector for vector in vectors if vector.evidence() is Evidence.SPACE]
    for vector in positions:
        # A vector that fits several axes shows which are space only if there is one for each.
        if sum(list(other.axes) == list(vector.axes) for other in positions) >= len(vector.axes):
            space |= dict.fromkeys(vector.axes, vector.name)
    return space


def _rank_of_axis(
    clocks: Sequence[Vector], dim: str, is_space: bool, unlimited: Collection[str]
) -> _Rank:
    """The best that speaks for time on an axis, of the `clocks` along it and its name `dim`."""
    ranks = [_Rank(clock.evidence(), int(clock.name == dim)) for clock in clocks]
    if names.is_time(dim) or dim == "T":
        return _Rank(Evidence.CERTAIN, 2)
    if names.is_run(dim):  # the numbers of runs rise too
        ranks = [rank for rank in ranks if rank.evidence >= Evidence.LIKELY]
    elif not is_space:
        by_name = {
            Evidence.LIKELY: names.hints_at_time(dim),
            Evidence.COUNTS: names.counts_steps(dim),
            Evidence.GROWS: dim in unlimited,
        }
        ranks += [_Rank(evidence, 2) for evidence, applies in by_name.items() if applies]
    return max(ranks, default=_NO_RANK)


def vectors_among(dims: Sequence[str], coords: Mapping[str, Coordinate]) -> list[Vector]:
    """The `coords` of an array with these `dims`. A grid of positions counts once per axis."""
    return [
        Vector(name, values, attrs, [dims.index(dim)])
        for name, (own_dims, values, attrs) in coords.items()
        if len(own_dims) == 1 or evidence_of(name, values, attrs) is Evidence.SPACE
        for dim in own_dims
        if dim in dims and (len(own_dims) == 1 or not names.is_time(dim))
    ]


def time_axes(
    shape: Sequence[int],
    dims: Sequence[str],
    coords: Mapping[str, Coordinate],
    unlimited: Collection[str] = (),
) -> list[int]:
    """The axes of a labelled array that `find_time` picks, on more than a rising coordinate."""
    finding = find_time(shape, vectors_among(dims, coords), dims, unlimited)
    return finding.axes if finding.evidence > Evidence.RISES else []


def clock_along(dim: str, coords: Mapping[str, Coordinate]) -> Clock | None:
    """The times along the dimension `dim`; None if no coordinate gives them.

    They are its own coordinate, unless that is absent or only counts, and another holds times.
    """
    strengths = {
        name: (evidence_of(name, values, attrs), names.is_time(name))
        for name, (own_dims, values, attrs) in coords.items()
        # A forecast's reference time is when it was started.
        if own_dims == (dim,) and name != dim and "reference" not in name
    }
    other = max(strengths, key=strengths.__getitem__, default=None)
    if other is not None and strengths[other][0] < Evidence.LIKELY:
        other = None
    if dim in coords:
        _, values, attrs = coords[dim]
        only_counts = values.dtype.kind in "iu" and not attrs.get("units")
        if not (only_counts and other):
            return clock_of(dim, values, attrs)
    return None if other is None else clock_of(other, *coords[other][1:])


def rises(values: np.ndarray) -> bool:
    """Whether `values` (k,) strictly increase."""
    return bool(np.all(values[1:] > values[:-1]))


def clock_of(name: str, values: np.ndarray, attrs: Mapping[str, object]) -> Clock:
    """The times in the variable `name`: dates if its values mean dates, else numbers and units."""
    values = decoded_times(names.leaf(name), values, attrs)
    has_units = values.dtype.kind in "fiu" and attrs.get("units")
    return Clock(values, str(attrs["units"]) if has_units else None, name)


def coordinates_of(array: DataArray) -> dict[str, Coordinate]:
    """The coordinates of `array`, by name. Dates with a time zone come in UTC.

    Those of several dimensions matter only for where they lie, so their values are left out.
    """
    return {
        str(name): (
            tuple(map(str, coord.dims)),
            _numpy_values(coord) if coord.ndim == 1 else np.empty(0),
            coord.attrs,
        )
        for name, coord in array.coords.items()
        if coord.ndim
    }


def _numpy_values(coord: DataArray) -> np.ndarray:
    """The values of a one-dimensional coordinate, with dates in UTC if they have a time zone."""
    if getattr(coord.dtype, "tz", None) is None:
        return coord.values
    # pandas deprecates `.values` for these, since it drops the zone silently.
    return coord.to_index().tz_convert(None).to_numpy()
