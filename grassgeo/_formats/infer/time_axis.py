"""Decide which axis of a variable is time, and what the times are.

The rules, in order:

1. the axis that the user gives or the file marks, with the times along it;
2. the one axis that is as long as a vector of times, from the user or from the file;
3. in a series of files, no axis: the variable is one snapshot;
4. the last axis, in even steps, unless something in the file speaks against it.
"""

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

# A vector of times this close in length to an axis probably belongs to it, with the first or last
# snapshot unsaved. A larger value objects to unrelated vectors; a smaller one misses the mismatch.
_LENGTH_TOLERANCE = 2
_ASK_FOR_AXIS = "Say which axis is time with time_axis= (--time-axis)"


class TimeOptions(NamedTuple):
    """The user's arguments to `read` that concern time.

    Attributes:
        times: the times, the name of the vector that holds them, or the number (from 1) of a
            table's time column.
        time_axis: the index of the time axis as the file stores the array, or its name.
    """

    times: TimesLike = None
    time_axis: int | str | None = None


class Timing(NamedTuple):
    """Where time is in one variable.

    Attributes:
        axis: the time axis, or None if the variable is one snapshot.
        clock: the times along that axis or the time of the one snapshot, if known.
        note: a sentence for the user on what was decided.
    """

    axis: int | None
    clock: Clock | None
    note: str = ""


def infer_timing(contents: Contents, name: str, options: TimeOptions, one_snapshot: bool) -> Timing:
    """The time axis and the times of the variable `name`. Raises if they are ambiguous.

    If the file is `one_snapshot`, a variable is one snapshot unless something shows a time axis.
    """
    item = contents.variables[name]
    axis = item.time_axis if options.time_axis is None else _axis_index(item, options.time_axis)
    if axis is not None and (options.times is None or isinstance(options.times, int | np.integer)):
        clock = item.clock if axis == item.time_axis else None
        clock = clock or (clock_along(item.dims[axis], item.coords) if item.dims else None)
        if options.times is not None and (
            clock is None or clock.source != f"column {options.times}"
        ):
            raise ValueError(f"times={options.times} counts the columns of a table. Give a name.")
        if clock is not None:
            return _timing_along(axis, clock)

    clocks = _candidate_clocks(contents, options.times)
    may_be_one_snapshot = one_snapshot and axis is None
    if may_be_one_snapshot and (contents.on_points or item.long_axes < 2):
        return Timing(None, _snapshot_time(contents, item, clocks))
    if timing := _timing_by_length(name, item.shape, axis, clocks):
        return timing
    if may_be_one_snapshot:
        return Timing(None, _snapshot_time(contents, item, clocks))
    if options.times is not None:
        # The user's times fit no axis, which `checked_times` explains in its error.
        (given,) = clocks.values()
        checked_times(given.values, item.shape, len(item.shape) - 1 if axis is None else axis)
    lengths = {key: len(clock.values) for key, clock in clocks.items() if len(clock.values) > 1}
    return _without_times(contents, name, axis, lengths)


def _timing_by_length(
    name: str, shape: tuple[int, ...], axis: int | None, clocks: dict[str, Clock]
) -> Timing | None:
    """Match one of `clocks` by its length to `axis` of the variable `name`, or to any axis if None.

    Clocks in the variable's own group are preferred. Returns None if no clock fits, and raises if
    several axes or several different clocks do.
    """
    axes = range(len(shape)) if axis is None else [axis]
    matches = [
        (key, index)
        for key, clock in clocks.items()
        for index in axes
        if shape[index] == len(clock.values)
        and (axis is not None or len(np.unique(clock.values)) > 1)
    ]
    if not matches:
        return None
    group = name.rpartition("/")[0]
    matches = [(key, index) for key, index in matches if key.rpartition("/")[0] == group] or matches
    if len({index for _, index in matches}) > 1:
        raise ValueError(f"Two axes of {name} {shape} are as long as the times. {_ASK_FOR_AXIS}.")
    first_key, time_axis = matches[0]
    if not all(np.array_equal(clocks[key].values, clocks[first_key].values) for key, _ in matches):
        listed = ", ".join(key for key, _ in matches)
        raise ValueError(f"The times could be any of {listed}. Choose with times= (--times).")
    return _timing_along(time_axis, clocks[first_key])


def _timing_along(axis: int, clock: Clock) -> Timing:
    return Timing(axis, clock, f"Time is axis {axis}, with the times from {clock.source}.")


def _axis_index(item: Variable, axis: int | str) -> int:
    """The index from 0 of the axis of `item` that the user gave by its number or its name."""
    dims = item.dims or ()
    count = len(item.shape)
    if isinstance(axis, str) and axis in dims:
        return dims.index(axis)
    if not isinstance(axis, int | np.integer) or not -count <= axis < count:
        named = f" or one of {dims}" if dims else ""
        raise ValueError(
            f"time_axis must be a number from {-count} to {count - 1}{named}, not {axis!r}."
        )
    return int(axis) % count


def _candidate_clocks(contents: Contents, times: TimesLike) -> dict[str, Clock]:
    """The possible times by name: the user's `times`, or else all arrays named like times."""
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


def _snapshot_time(contents: Contents, item: Variable, clocks: dict[str, Clock]) -> Clock | None:
    """The time of the one snapshot `item`: its own, the file's, or a constant among `clocks`."""
    constants = (
        clock._replace(values=clock.values[:1])
        for clock in clocks.values()
        if len(np.unique(clock.values)) == 1
    )
    return item.clock or contents.time or next(constants, None)


def _without_times(
    contents: Contents, name: str, axis: int | None, lengths: dict[str, int]
) -> Timing:
    """Even steps along `axis`, or along the last axis if None, for a variable that no times fit.

    `lengths` has the length of each vector of times in the file. One that nearly fits is warned of.
    """
    shape = contents.variables[name].shape
    if axis is None:
        _check_last_axis(contents, name, lengths)
    count = shape[-1 if axis is None else axis]
    for key, length in lengths.items():
        if abs(length - count) <= _LENGTH_TOLERANCE:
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
    shape = item.shape
    for key, length in lengths.items():
        near = [size for size in shape if abs(size - length) <= _LENGTH_TOLERANCE]
        if near and shape[-1] not in near:
            raise ValueError(
                f"{key} has {length} times, but {name} has the shape {shape}. {_ASK_FOR_AXIS}, "
                f"and give {near[0]} times with times= (--times)."
            )
    if item.dims and (names.is_space(item.dims[-1]) or names.is_run(item.dims[-1])):
        raise ValueError(
            f"None of the dimensions {item.dims} of {name} is marked as time. {_ASK_FOR_AXIS}."
        )
    # The last axis is space if there are enough coordinates of its length for all such axes.
    like_last = [key for key, size in sizes_in_space(contents).items() if size == shape[-1]]
    if len(like_last) >= shape.count(shape[-1]):
        raise ValueError(
            f"The last axis of {name} {shape} is as long as {like_last[0]}, so it is not time. "
            f"{_ASK_FOR_AXIS}."
        )
    if shape[0] == shape[-1]:
        raise ValueError(
            f"The first and last axes of {name} {shape} have the same length. {_ASK_FOR_AXIS}."
        )
