"""Find which axis of an array in a file is time, and the times of its snapshots.

Many files do not say. A .mat file may hold u (200, 50) beside the vectors t (50,) and x (200,), and
only their lengths, names and values show that time is the last axis of u. A wrong guess would fit
the transposed snapshot matrix without any sign of trouble. So whatever speaks against a guess leads
to an error or a warning, which names the argument that settles it.

`infer_timing` is the procedure. The rules for what looks like time are shared with tables and
DataArrays, in `_data.snapshots.time_axis`; this module gathers what a file has for them to judge.
"""

from typing import NamedTuple

import numpy as np

from grassgeo._data.snapshots import names
from grassgeo._data.snapshots.containers import axis_index
from grassgeo._data.snapshots.lazy import fetch
from grassgeo._data.snapshots.time_axis import (
    Clock,
    Evidence,
    Finding,
    Vector,
    clock_along,
    clock_of,
    find_time,
    vectors_among,
)
from grassgeo._data.snapshots.times import checked_times
from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._host.notices import ChoiceNeeded, warn
from grassgeo._io.contents import Contents, Variable
from grassgeo._io.infer.bare_arrays import clocks_in, vectors_beside

# A vector of times this close in length to an axis probably belongs to it, with the first or last
# snapshot unsaved.
_LENGTH_TOLERANCE = 2
_ASK_FOR_AXIS = "Say which axis is time with time_axis= (--time-axis)"


class TimeOptions(NamedTuple):
    """The user's arguments to `read` that concern time.

    Attributes:
        times: the times, the name of the vector that holds them, or the number (from 1) of a
            table's time column.
        time_axis: the index of the time axis as the file stores the array, or its name.
    """

    times: SnapshotsLike = None
    time_axis: int | str | None = None

    @property
    def column(self) -> int | None:
        """`times` if it is the number of a table's column."""
        return int(self.times) if isinstance(self.times, int | np.integer) else None

    @property
    def gives_vector(self) -> bool:
        """Whether `times` is a vector, or the name of one."""
        return self.times is not None and self.column is None


class FoundTime(NamedTuple):
    """Where time is in one variable.

    Attributes:
        axis: the time axis, or None if the variable is one snapshot.
        clock: the times along that axis or the time of the one snapshot, if known.
        note: a sentence for the user on what was decided.
    """

    axis: int | None
    clock: Clock | None
    note: str = ""


def infer_timing(
    contents: Contents, name: str, options: TimeOptions, one_snapshot: bool
) -> FoundTime:
    """The time axis and the times of the variable `name`. Raises if they are ambiguous.

    `one_snapshot` says that the file is one of a series, so that the variable needs no time axis.
    """
    item = contents.variables[name]

    # 1. The user or the file states the axis, and the file has times along it.
    axis = _stated_axis(item, options.time_axis, one_snapshot)
    clock = None if options.gives_vector else _stated_clock(item, axis, options.column)
    if axis is not None and clock is not None:
        return _timed_by(clock, axis)

    # 2. A vector of times, the user's or one in the file, is as long as an axis. In a series, a
    # variable with one value for each point is one snapshot, even if that length agrees.
    clocks = _given_clock(contents, options.times) if options.gives_vector else clocks_in(contents)
    may_be_one_snapshot = one_snapshot and axis is None
    if may_be_one_snapshot and (contents.on_points or item.long_axes < 2):
        return _as_one_snapshot(contents, item, clocks)
    vectors = _as_vectors(clocks, item) if options.gives_vector else _vectors_near(contents, name)
    if axis is not None:
        finding = _find_along(axis, item, vectors)
    elif options.gives_vector:
        finding = find_time(item.shape, vectors, item.dims or ())
    else:
        finding = find_time(item.shape, _with_coordinates(vectors, contents, item), item.dims or ())
    if finding.vectors and finding.evidence >= Evidence.COUNTS:
        return _only_timing_in(finding, name, item.shape, clocks)

    # 3. Nothing shows a time axis, so in a series the variable is one snapshot.
    if may_be_one_snapshot:
        return _as_one_snapshot(contents, item, clocks)
    if options.gives_vector:  # the user's times fit no axis, which `checked_times` explains
        (given,) = clocks.values()
        checked_times(given.values, item.shape, len(item.shape) - 1 if axis is None else axis)

    # 4. A vector merely rises, but every other axis is known to be space.
    if axis is None and _is_only_choice(finding, item.shape):
        return _timed_by(finding.vectors[0].clock(), finding.axes[0])

    # 5. There are no times. The steps are even, along the stated axis or by convention the last.
    lengths = {key: len(clock.values) for key, clock in clocks.items() if len(clock.values) > 1}
    unused = f" ({', '.join(lengths)} has another length)" if lengths else ""
    if axis is None:
        _check_last_axis(name, item, finding.space, lengths)
        axis = len(item.shape) - 1
        note = (
            f"Found no times{unused}, so time is the last axis in even steps; "
            "time_axis= (--time-axis) changes that."
        )
    else:
        note = f"Time is axis {axis}. Found no times{unused}, so steps are even."
    _warn_of_possible_times(name, item.shape, axis, finding.vectors, lengths)
    return FoundTime(axis, None, note)


def _timed_by(clock: Clock, axis: int) -> FoundTime:
    return FoundTime(axis, clock, f"Time is axis {axis}, with the times from {clock.source}.")


def _stated_axis(item: Variable, given: int | str | None, one_snapshot: bool) -> int | None:
    """The time axis that the user has `given`, or else the one that the file marks, or None."""
    if given is not None:
        return axis_index(given, item.array, "time_axis", item.dims or ())
    if one_snapshot:
        # Each file of a series may hold one step, beside a longer axis such as a forecast's lead.
        for axis, (dim, size) in enumerate(zip(item.dims or (), item.shape)):
            if size == 1 and names.is_time(dim):
                return axis
    return item.time_axis


def _stated_clock(item: Variable, axis: int | None, column: int | None) -> Clock | None:
    """The times that the file attaches to this `axis` of `item`, or None.

    If the user chose a `column`, a table's reader has attached it. Any other file then raises.
    """
    clock = None
    if axis is not None and axis == item.time_axis:
        clock = item.clock
    if axis is not None and clock is None and item.dims:
        clock = clock_along(item.dims[axis], item.coords)
    if column is not None and (clock is None or clock.source != f"column {column}"):
        raise ValueError(f"times={column} counts the columns of a table. Give a name.")
    return clock


def _given_clock(contents: Contents, times: TimesLike) -> dict[str, Clock]:
    """{name: clock} for the user's `times`: an array, or the name of a vector in the file."""
    if not isinstance(times, str):
        return {"the argument": Clock(np.asarray(times).ravel(), None, "the argument")}
    item = contents.find(times, "The file")
    if item.long_axes > 1:
        raise ValueError(f"times={times!r} has the shape {item.shape}. Name a vector.")
    return {times: clock_of(times, fetch(item.array).ravel(), item.attrs)}


def _as_vectors(given: dict[str, Clock], item: Variable) -> list[Vector]:
    """The user's times as a vector that is certainly time, along each axis of its length."""
    ((name, clock),) = given.items()
    axes = [axis for axis, size in enumerate(item.shape) if size == len(clock.values)]
    return [Vector(name, clock.values, {"axis": "T"}, axes)]


def _vectors_near(contents: Contents, name: str) -> list[Vector]:
    """The file's vectors, each with the axes of the variable `name` that have its length.

    One in the variable's own group hides its namesakes: for run2/u, run2/t hides run1/t.
    """
    vectors = vectors_beside(contents, contents.variables[name].shape)
    group = name.rpartition("/")[0]
    own = {names.leaf(x.name): x for x in vectors if x.name.rpartition("/")[0] == group and x.axes}
    return [x for x in vectors if own.get(names.leaf(x.name), x) is x]


def _with_coordinates(vectors: list[Vector], contents: Contents, item: Variable) -> list[Vector]:
    """The file's `vectors`, revised by the coordinates of `item` if it names its dimensions.

    Dimensions say where a vector lies, and its length only suggests it. So a vector that has
    dimensions counts by its length only if it is likely to be time.
    """
    if not item.dims:
        return vectors
    by_length = [
        vector
        for vector in vectors
        if contents.variables[vector.name].dims is None or vector.evidence() >= Evidence.LIKELY
    ]
    return by_length + vectors_among(item.dims, item.coords)


def _find_along(axis: int, item: Variable, vectors: list[Vector]) -> Finding:
    """`find_time` where the `axis` is known, and only the choice among the `vectors` is open."""
    length = item.shape[axis]
    along = [
        vector._replace(axes=[0])
        for vector in vectors
        if (axis in vector.axes or len(vector.values) == length == 1)
        and vector.evidence() > Evidence.NONE
    ]
    return find_time([length], along)._replace(axes=[axis])


def _only_timing_in(
    finding: Finding, name: str, shape: tuple[int, ...], clocks: dict[str, Clock]
) -> FoundTime:
    """The axis and the times in `finding`. Raises if it leaves a choice of either.

    `clocks` has the times of the vectors that are decoded already, by name.
    """
    axes = [axis for axis in finding.axes if axis not in finding.space] or finding.axes
    if len(axes) > 1:
        raise ChoiceNeeded(f"Two axes of {name} {shape} are as long as the times. {_ASK_FOR_AXIS}.")
    first, *others = (
        vector for vector in finding.vectors if len(finding.axes) == 1 or axes[0] in vector.axes
    )
    if not all(np.array_equal(other.values, first.values) for other in others):
        listed = ", ".join(vector.name for vector in finding.vectors)
        raise ChoiceNeeded(f"The times could be any of {listed}. Choose with times= (--times).")
    return _timed_by(clocks.get(first.name) or first.clock(), axes[0])


def _as_one_snapshot(contents: Contents, item: Variable, clocks: dict[str, Clock]) -> FoundTime:
    """`item` without a time axis, at its own time, the file's, or a constant among `clocks`."""
    constants = (
        clock._replace(values=clock.values[:1])
        for clock in clocks.values()
        if clock.distinct_count == 1
    )
    return FoundTime(None, item.clock or contents.time or next(constants, None))


def _is_only_choice(finding: Finding, shape: tuple[int, ...]) -> bool:
    """Whether `finding` has one vector, along the one axis that is left beside those of space."""
    left = [axis for axis, size in enumerate(shape) if size > 1 and axis not in finding.space]
    return bool(finding.space) and finding.axes == left and len(left) == len(finding.vectors) == 1


def _check_last_axis(
    name: str, item: Variable, space: dict[int, str], lengths: dict[str, int]
) -> None:
    """Raise if anything speaks against the convention that time comes last.

    `space` names what shows each axis to be space, and `lengths` are those of the vectors of times.
    """
    shape = item.shape
    for key, length in lengths.items():
        near = [size for size in shape if abs(size - length) <= _LENGTH_TOLERANCE]
        if near and shape[-1] not in near:
            raise ChoiceNeeded(
                f"{key} has {length} times, but {name} has the shape {shape}. {_ASK_FOR_AXIS}, "
                f"and give {near[0]} times with times= (--times)."
            )
    last = len(shape) - 1
    if item.dims and (last in space or names.is_run(item.dims[-1])):
        raise ChoiceNeeded(
            f"None of the dimensions {item.dims} of {name} is marked as time. {_ASK_FOR_AXIS}."
        )
    if last in space:
        raise ChoiceNeeded(
            f"The last axis of {name} {shape} is as long as {space[last]}, so it is not "
            f"time. {_ASK_FOR_AXIS}."
        )
    if shape[0] == shape[-1]:
        raise ChoiceNeeded(
            f"The first and last axes of {name} {shape} have the same length. {_ASK_FOR_AXIS}."
        )


def _warn_of_possible_times(
    name: str, shape: tuple[int, ...], axis: int, rising: list[Vector], lengths: dict[str, int]
) -> None:
    """Warn of what could be the times of a variable that is read in even steps along `axis`.

    That is a vector of times, among those with these `lengths`, that nearly fits the axis; or one
    that is `rising` along any axis, and of which nothing else is known.
    """
    count = shape[axis]
    for key, length in lengths.items():
        if abs(length - count) <= _LENGTH_TOLERANCE:
            warn(
                f"{key} has {length} times but {name} has {count} snapshots, so the steps are "
                "taken as even. If they are not, give the right times with times= (--times)."
            )
    # One that only counts the snapshots would change nothing.
    unknown = [x.name for x in rising if len(x.values) != count or np.any(np.diff(x.values) != 1)]
    if unknown:
        warn(
            f"Nothing says what {', '.join(unknown)} is, which rises along an axis of {name} "
            f"{shape}. Time is taken along axis {axis}, in even steps. If that is wrong, pass "
            "times= (--times) or time_axis= (--time-axis)."
        )
