"""Which axis of a variable is time, and what the times are: evidence before convention."""

from typing import NamedTuple

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._formats.infer.bare_arrays import clocks_in, sizes_in_space
from grassgeo._host.arrays import TimesLike
from grassgeo._host.notices import warn
from grassgeo._snapshots import names
from grassgeo._snapshots.lazy import fetch
from grassgeo._snapshots.time_axis import Clock, clock_along, clock_of
from grassgeo._snapshots.times import checked_times

_NEARLY = 2  # times and steps differ by so many when the first or the last was not saved
_SAY_SO = "Say which axis is time with time_axis= (--time-axis)"


class TimeOptions(NamedTuple):
    """The arguments of `read` that concern time."""

    times: TimesLike = None
    time_axis: int | str | None = None


class Timing(NamedTuple):
    """Without an axis, the variable is one snapshot, and the clock is its time."""

    axis: int | None
    clock: Clock | None
    note: str = ""


def infer_timing(contents: Contents, name: str, options: TimeOptions, in_series: bool) -> Timing:
    """In a series, a variable is one snapshot unless something says otherwise."""
    item = contents.variables[name]
    axis = item.time_axis if options.time_axis is None else _axis_of(item, options.time_axis)
    if axis is not None and (options.times is None or isinstance(options.times, int | np.integer)):
        clock = item.clock if axis == item.time_axis else None
        clock = clock or (clock_along(item.dims[axis], item.coords) if item.dims else None)
        if options.times is not None and (
            clock is None or clock.source != f"column {options.times}"
        ):
            raise ValueError(f"times={options.times} counts the columns of a table. Give a name.")
        if clock is not None:
            return _found(axis, clock)

    clocks = _clocks(contents, options.times)
    whole = in_series and axis is None
    if whole and (contents.on_points or item.long_axes < 2):
        return Timing(None, _instant(contents, item, clocks))
    matches = [
        (key, index)
        for key, clock in clocks.items()
        for index in (range(len(item.shape)) if axis is None else [axis])
        if item.shape[index] == len(clock.values)
        and (axis is not None or len(np.unique(clock.values)) > 1)
    ]
    matches = [x for x in matches if x[0].rpartition("/")[0] == name.rpartition("/")[0]] or matches
    if len({index for _, index in matches}) > 1:
        raise ValueError(f"Two axes of {name} {item.shape} are as long as the times. {_SAY_SO}.")
    if not all(
        np.array_equal(clocks[key].values, clocks[matches[0][0]].values) for key, _ in matches
    ):
        listed = ", ".join(key for key, _ in matches)
        raise ValueError(f"The times could be any of {listed}. Choose with times= (--times).")
    if matches:
        return _found(matches[0][1], clocks[matches[0][0]])
    if whole:
        return Timing(None, _instant(contents, item, clocks))
    if options.times is not None:
        checked_times(
            next(iter(clocks.values())).values,
            item.shape,
            len(item.shape) - 1 if axis is None else axis,
        )
    return _without_times(
        contents, name, axis, {k: len(x.values) for k, x in clocks.items() if len(x.values) > 1}
    )


def _found(axis: int, clock: Clock) -> Timing:
    return Timing(axis, clock, f"Time is axis {axis}, with the times from {clock.source}.")


def _axis_of(item: Variable, axis: int | str) -> int:
    dims, count = item.dims or (), len(item.shape)
    if isinstance(axis, str) and axis in dims:
        return dims.index(axis)
    if not isinstance(axis, int | np.integer) or not -count <= axis < count:
        named = f" or one of {dims}" if dims else ""
        raise ValueError(
            f"time_axis must be a number from {-count} to {count - 1}{named}, not {axis!r}."
        )
    return int(axis) % count


def _clocks(contents: Contents, times: TimesLike) -> dict[str, Clock]:
    if times is None:
        return clocks_in(contents)
    if isinstance(times, int | np.integer):
        raise ValueError(f"times={times} counts the columns of a table. Give a name.")
    if not isinstance(times, str):
        return {"the argument": Clock(np.asarray(times).ravel(), None, "the argument")}
    item = contents.find(times, "The file")
    if item.long_axes > 1:
        raise ValueError(f"times={times!r} has the shape {item.shape}. Name a vector.")
    return {times: clock_of(times, fetch(item.array).ravel(), item.attrs)}


def _instant(contents: Contents, item: Variable, clocks: dict[str, Clock]) -> Clock | None:
    fixed = (
        x._replace(values=x.values[:1]) for x in clocks.values() if len(np.unique(x.values)) == 1
    )
    return item.clock or contents.time or next(fixed, None)


def _without_times(
    contents: Contents, name: str, axis: int | None, lengths: dict[str, int]
) -> Timing:
    """`lengths` are those of the vectors of times, of which none fits."""
    item = contents.variables[name]
    shape = item.shape
    if axis is None:
        _check_last_axis(contents, name, lengths)
    count = shape[-1 if axis is None else axis]
    for key, length in lengths.items():
        if abs(length - count) <= _NEARLY:
            warn(
                f"{key} has {length} times but {name} has {count} snapshots, so the steps are "
                "taken as even. If they are not, give the right times with times= (--times)."
            )
    unused = f" ({', '.join(lengths)} has another length)" if lengths else ""
    if axis is not None:
        return Timing(
            axis, None, f"Time is axis {axis}. Found no times{unused}, so steps are even."
        )
    note = (
        f"Found no times{unused}, so time is the last axis in even steps; "
        "time_axis= (--time-axis) changes that."
    )
    return Timing(len(shape) - 1, None, note)


def _check_last_axis(contents: Contents, name: str, lengths: dict[str, int]) -> None:
    """Raise if anything speaks against the convention that time comes last."""
    item = contents.variables[name]
    shape, spatial = item.shape, sizes_in_space(contents)
    for key, length in lengths.items():
        near = [size for size in shape if abs(size - length) <= _NEARLY]
        if near and shape[-1] not in near:
            raise ValueError(
                f"{key} has {length} times, but {name} has the shape {shape}. {_SAY_SO}, and give "
                f"{near[0]} times with times= (--times)."
            )
    if item.dims and (names.is_space(item.dims[-1]) or names.is_run(item.dims[-1])):
        raise ValueError(
            f"None of the dimensions {item.dims} of {name} is marked as time. {_SAY_SO}."
        )
    like_last = [key for key, size in spatial.items() if size == shape[-1]]
    if len(like_last) >= shape.count(shape[-1]):
        raise ValueError(
            f"The last axis of {name} {shape} is as long as {like_last[0]}, so it is not time. "
            f"{_SAY_SO}."
        )
    if shape[0] == shape[-1]:
        raise ValueError(
            f"The first and last axes of {name} {shape} have the same length. {_SAY_SO}."
        )
