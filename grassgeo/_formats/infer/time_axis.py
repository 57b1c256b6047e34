"""Apply the decision about time to one variable of a file, and account for all else in that file.

In order:

1. the axis that the user gives or the file marks, with the times along it;
2. the axis that `find_time` picks from the vectors beside the variable;
3. in a series of files, no axis: the variable is one snapshot;
4. the last axis. If something speaks against that it is an error, and if a rising vector could mean
   another reading it is a warning.
"""

from typing import NamedTuple

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._formats.infer.bare_arrays import clocks_in, vectors_beside
from grassgeo._host.arrays import TimesLike
from grassgeo._host.notices import warn
from grassgeo._snapshots import names
from grassgeo._snapshots.lazy import fetch
from grassgeo._snapshots.time_axis import (
    Clock,
    Evidence,
    Finding,
    Vector,
    clock_along,
    clock_of,
    find_time,
    vectors_among,
)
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
    if one_snapshot and options.time_axis is None and item.dims:
        # Each file of a series may hold one step, beside a longer axis such as a forecast's lead.
        dims = enumerate(zip(item.dims, item.shape))
        axis = next(
            (index for index, (dim, size) in dims if size == 1 and names.is_time(dim)), axis
        )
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
    finding = _finding(contents, name, axis, None if options.times is None else clocks)
    if finding.evidence >= Evidence.COUNTS:
        return _timing_of(finding, name, item.shape, clocks)
    if may_be_one_snapshot:
        return Timing(None, _snapshot_time(contents, item, clocks))
    if options.times is not None:
        # The user's times fit no axis, which `checked_times` explains in its error.
        (given,) = clocks.values()
        checked_times(given.values, item.shape, len(item.shape) - 1 if axis is None else axis)
    if axis is None and (timing := _by_elimination(finding, name, item)):
        return timing
    lengths = {key: len(clock.values) for key, clock in clocks.items() if len(clock.values) > 1}
    if axis is None:
        _check_last_axis(name, item, finding, lengths)
    _warn_of_unexplained(name, item.shape, axis, finding, lengths)
    unused = f" ({', '.join(lengths)} has another length)" if lengths else ""
    if axis is not None:
        return Timing(
            axis, None, f"Time is axis {axis}. Found no times{unused}, so steps are even."
        )
    note = (
        f"Found no times{unused}, so time is the last axis in even steps; "
        "time_axis= (--time-axis) changes that."
    )
    return Timing(len(item.shape) - 1, None, note)


def _finding(
    contents: Contents, name: str, axis: int | None, given: dict[str, Clock] | None
) -> Finding:
    """`find_time` for the variable `name`, with any known `axis` and `given` times."""
    item = contents.variables[name]
    if given is not None:
        ((key, clock),) = given.items()
        fits = [index for index, size in enumerate(item.shape) if size == len(clock.values)]
        vectors = [Vector(key, clock.values, {"axis": "T"}, fits)]
    else:
        vectors = _nearest(vectors_beside(contents, item.shape), name)
    if axis is not None:
        length = item.shape[axis]
        along = [
            vector._replace(axes=[0])
            for vector in vectors
            if (axis in vector.axes or len(vector.values) == length == 1)
            and vector.evidence() > Evidence.NONE
        ]
        finding = find_time([length], along)
        return finding._replace(axes=[axis] * len(finding.axes))
    if item.dims and given is None:  # names say where each vector lies, and lengths only guess
        vectors = [
            x
            for x in vectors
            if contents.variables[x.name].dims is None or x.evidence() >= Evidence.LIKELY
        ]
        vectors += vectors_among(item.dims, item.coords)
    finding = find_time(item.shape, vectors, item.dims or ())
    return finding if finding.vectors else finding._replace(axes=[], evidence=Evidence.NONE)


def _nearest(vectors: list[Vector], name: str) -> list[Vector]:
    """`vectors` without those that have a fitting namesake in the group of the variable `name`."""
    group = name.rpartition("/")[0]
    own = {names.leaf(x.name): x for x in vectors if x.name.rpartition("/")[0] == group and x.axes}
    return [x for x in vectors if own.get(names.leaf(x.name), x) is x]


def _timing_of(
    finding: Finding, name: str, shape: tuple[int, ...], clocks: dict[str, Clock]
) -> Timing:
    """The axis and the times in `finding`. Raises if it has several of either."""
    axes = [axis for axis in finding.axes if axis not in finding.space] or finding.axes
    if len(axes) > 1:
        raise ValueError(f"Two axes of {name} {shape} are as long as the times. {_ASK_FOR_AXIS}.")
    first, *others = (
        vector for vector in finding.vectors if len(finding.axes) == 1 or axes[0] in vector.axes
    )
    if not all(np.array_equal(other.values, first.values) for other in others):
        listed = ", ".join(vector.name for vector in finding.vectors)
        raise ValueError(f"The times could be any of {listed}. Choose with times= (--times).")
    return _timing_along(axes[0], clocks.get(first.name) or clock_of(*first[:3]))


def _by_elimination(finding: Finding, name: str, item: Variable) -> Timing | None:
    """The timing by a vector that merely rises, along the only axis that is not space."""
    others = [
        axis for axis, size in enumerate(item.shape) if size > 1 and axis not in finding.space
    ]
    if finding.space and finding.axes == others and len(others) == len(finding.vectors) == 1:
        return _timing_of(finding, name, item.shape, {})
    return None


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


def _warn_of_unexplained(
    name: str, shape: tuple[int, ...], axis: int | None, finding: Finding, lengths: dict[str, int]
) -> None:
    """Warn of vectors that could be the times of a variable that is read in even steps.

    Its time is `axis`, or for None the last. `lengths` are those of the file's vectors of times.
    """
    count = shape[-1 if axis is None else axis]
    for key, length in lengths.items():
        if abs(length - count) <= _LENGTH_TOLERANCE:
            warn(
                f"{key} has {length} times but {name} has {count} snapshots, so the steps are "
                "taken as even. If they are not, give the right times with times= (--times)."
            )
    # One that only counts the snapshots would change nothing.
    rising = [
        x for x in finding.vectors if len(x.values) != count or np.any(np.diff(x.values) != 1)
    ]
    if rising:
        warn(
            f"Nothing says what {', '.join(x.name for x in rising)} is, which rises along an axis "
            f"of {name} {shape}. Time is taken along axis "
            f"{len(shape) - 1 if axis is None else axis}, in even steps. If that is wrong, pass "
            "times= (--times) or time_axis= (--time-axis)."
        )


def _check_last_axis(name: str, item: Variable, finding: Finding, lengths: dict[str, int]) -> None:
    """Raise if anything speaks against the convention that time comes last."""
    shape = item.shape
    for key, length in lengths.items():
        near = [size for size in shape if abs(size - length) <= _LENGTH_TOLERANCE]
        if near and shape[-1] not in near:
            raise ValueError(
                f"{key} has {length} times, but {name} has the shape {shape}. {_ASK_FOR_AXIS}, "
                f"and give {near[0]} times with times= (--times)."
            )
    last = len(shape) - 1
    if item.dims and (last in finding.space or names.is_run(item.dims[-1])):
        raise ValueError(
            f"None of the dimensions {item.dims} of {name} is marked as time. {_ASK_FOR_AXIS}."
        )
    if last in finding.space:
        raise ValueError(
            f"The last axis of {name} {shape} is as long as {finding.space[last]}, so it is not "
            f"time. {_ASK_FOR_AXIS}."
        )
    if shape[0] == shape[-1]:
        raise ValueError(
            f"The first and last axes of {name} {shape} have the same length. {_ASK_FOR_AXIS}."
        )
