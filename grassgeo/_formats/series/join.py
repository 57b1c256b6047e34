"""Join a series of files, or of steps that a file lists, along time."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from grassgeo._formats.contents import Contents, Step, single_time
from grassgeo._formats.infer.time_axis import TimeOptions, infer_timing
from grassgeo._formats.infer.variables import (
    FileSnapshots,
    default_names,
    fields_in,
    notes_on_non_fields,
    snapshots_in_file,
    with_inferred_roles_and_steps,
)
from grassgeo._formats.series.merge_times import Timeline, merged_timeline
from grassgeo._formats.series.numbering import natural_key, times_in_names
from grassgeo._host.arrays import Box, Sliceable, TimesLike
from grassgeo._host.notices import progress, warn
from grassgeo._snapshots.cells import Cells
from grassgeo._snapshots.lazy import LazyArray, fetch, is_small, taken
from grassgeo._snapshots.tiles import chunks_of, strides_of, working_dtype
from grassgeo._snapshots.time_axis import Clock

_SAME_TIMES = (
    "The files repeat each other's times, so they do not continue one run. If each is a run, pass "
    "runs=True (--runs); else narrow the pattern."
)


class _Members:
    """The snapshots of each step, on the cells of the first. Only the latest file stays open."""

    def __init__(self, steps: Sequence[Step], names: Sequence[str], options: TimeOptions) -> None:
        self.steps, self._said = steps, options
        self.contents = functools.lru_cache(maxsize=1)(
            lambda i: with_inferred_roles_and_steps(steps[i].open())
        )
        self.notes = list(self.contents(0).notes)
        self._names = names or self._default_names()
        self.first = self._piece(0)
        # Opening is the cost of a small series, so its values are kept from the first time.
        self._keeps = is_small(self.first.array, len(steps))
        self.get = functools.lru_cache(maxsize=None if self._keeps else 1)(self._get)

    def _piece(self, index: int) -> FileSnapshots:
        return snapshots_in_file(
            self.contents(index), self.steps[index].name, self._names, self._said, in_series=True
        )

    def _get(self, index: int) -> tuple[Sliceable, Clock | None]:
        piece = self._piece(index) if index else self.first
        try:
            array = _aligned(piece, self.first)
        except ValueError as error:
            raise ValueError(
                f"{self.steps[index].name} is not on the same grid as {self.steps[0].name}. {error}"
            ) from None
        return fetch(array) if self._keeps and is_small(array) else array, piece.clock

    def _default_names(self) -> list[str]:
        first, where = self.contents(0), self.steps[0].name
        fields = fields_in(first, 1)
        timed = (
            [
                x
                for x in fields_in(first, 2)
                if infer_timing(first, x, self._said, True).axis is not None
            ]
            if self._said.time_axis is None
            else fields
        )
        if timed or not fields:
            names, notes = default_names(first, where, self._said)
        else:
            names, notes = _changing(self.contents, self.steps, fields)
        self.notes += notes
        return names


def join(steps: Sequence[Step], names: Sequence[str], options: TimeOptions) -> FileSnapshots:
    """Times that are given go with the steps in their order."""
    given = (
        None
        if options.times is None or isinstance(options.times, str | int | np.integer)
        else np.asarray(options.times)
    )
    if given is None and steps[0].time is None:
        steps = sorted(steps, key=lambda step: natural_key(step.name))
    members = _Members(steps, names, options if given is None else options._replace(times=None))
    line = _timeline(members) if given is None else _given_timeline(members, given)
    first = members.first
    notes = [*members.notes, *first.notes[1:], *line.notes]
    return dataclasses.replace(
        first, array=_along_time(members, line), clock=line.clock, notes=notes
    )


def _timeline(members: _Members) -> Timeline:
    """From a listing, or from the times in the files, or from their names."""
    steps, first = members.steps, members.first
    names, clocks = [step.name for step in steps], []
    if all(step.time is not None for step in steps) and first.array.shape[-1] == 1:
        clocks = [single_time(step.time, "the list of steps") for step in steps]
    elif first.clock is not None:
        stated = [members.get(index)[1] for index in progress(range(len(steps)), "opening")]
        clocks = [clock for clock in stated if clock is not None]
    counts = _counts(members) if len(clocks) < len(steps) else [len(x.values) for x in clocks]
    line = merged_timeline(clocks, names) if len(clocks) == len(steps) else None
    if line is not None:
        line.notes.insert(0, f"A series of {len(steps)}, with the times from {clocks[0].source}.")
        return line
    if clocks and (max(counts) > 1 or steps[0].time is not None):
        raise ValueError(
            _SAME_TIMES
            if len(clocks) == len(steps)
            else "Only some of the files state their times. Give all with times= (--times)."
        )

    numbers = times_in_names(names) if len(steps) > 1 else np.zeros(1)
    if max(counts) > 1:
        line = Timeline.in_order(counts, None)
        line.notes.append(
            f"{len(steps)} files, one after another. Found no times, so steps are even."
        )
        return line.at(np.argsort(numbers[line.files], kind="stable"))
    line = Timeline.in_order(counts, Clock(numbers, None, "the names"))
    unused = " The times in the files repeat or are missing." if clocks else ""
    line.notes.append(f"{len(steps)} files; the times are the numbers in their names.{unused}")
    return line.at(np.argsort(numbers, kind="stable"))


def _counts(members: _Members) -> list[int]:
    if members.first.file_time_axis is None:
        return [1] * len(members.steps)
    return [members.get(i)[0].shape[-1] for i in progress(range(len(members.steps)), "opening")]


def _given_timeline(members: _Members, times: TimesLike) -> Timeline:
    counts, names = _counts(members), [step.name for step in members.steps]
    if times.shape != (sum(counts),):
        raise ValueError(
            f"There are {sum(counts)} snapshots in {len(counts)} files but {times.size} times. "
            "Give one for each snapshot, or none where the files have their own."
        )
    order = np.argsort(times, kind="stable")
    if names == sorted(names) != sorted(names, key=natural_key) and np.all(np.diff(order) > 0):
        warn(
            "The files are listed alphabetically, with 10 before 2, and the times go with that "
            "order. Pass the folder or a quoted pattern to order them by number."
        )
    return Timeline.in_order(counts, Clock(times, None, "the argument")).at(order)


def _aligned(piece: FileSnapshots, first: FileSnapshots) -> Sliceable:
    shape, wanted = piece.array.shape[:-1], first.array.shape[:-1]
    if shape != wanted:
        raise ValueError(f"Its field has the shape {shape}, not {wanted}.")
    if first.labels and piece.labels:
        first.labels.check_same(piece.labels)
    try:
        order = first.cells.reordering(piece.cells)
    except ValueError as error:
        if not (first.cells.geometry and first.cells.names and piece.cells.names):
            raise ValueError(
                f"{error} Interpolate onto one grid; or, if the points move with the flow, name "
                "their coordinates among the variables."
            ) from None
        order = Cells(names=first.cells.names).reordering(piece.cells)  # numbered particles
    if order is None:
        return piece.array
    return taken(piece.array, order.indices, order.axis % len(shape))


def _along_time(members: _Members, line: Timeline) -> Sliceable:
    first = members.first.array
    # A field at rest is often saved as real, or as integers, and the later ones are not.
    ends = (members.get(int(index))[0] for index in (line.files[0], line.files[-1]))
    dtype = np.result_type(*(working_dtype(array.dtype) for array in ends))

    def read(box: Box) -> np.ndarray:
        files, indices = line.files[box[-1]], line.indices[box[-1]]
        # Time is slowest in memory, since the files are.
        out = np.empty([part.stop - part.start for part in (box[-1], *box[:-1])], dtype)
        order = np.argsort(files, kind="stable")
        for mine in progress(np.split(order, np.flatnonzero(np.diff(files[order])) + 1), "reading"):
            array, wanted = members.get(int(files[mine[0]]))[0], indices[mine]
            if members.first.file_time_axis is None and array.shape[-1] > 1:
                raise ValueError(
                    f"{members.steps[files[mine[0]]].name} has several steps, unlike the first "
                    "file. Read them apart."
                )
            part = fetch(array, (*box[:-1], slice(wanted.min(), wanted.max() + 1)))
            if dtype.kind != "c" and np.iscomplexobj(part):
                raise ValueError(
                    "Some snapshots are complex and some real. Save them all as complex."
                )
            out[mine] = np.moveaxis(part, -1, 0)[wanted - wanted.min()]
        return np.moveaxis(out, 0, -1)

    shape, chunks, strides = (
        (*first.shape[:-1], len(line.files)),
        chunks_of(first),
        strides_of(first),
    )
    if first.shape[-1] == 1:
        chunks, strides = (*shape[:-1], 1), (*range(len(shape) - 1, 0, -1), len(shape))
    return LazyArray(read, shape, dtype, chunks, strides)


def _changing(
    contents: Callable[[int], Contents], steps: Sequence[Step], fields: list[str]
) -> tuple[list[str], list[str]]:
    """Those of `fields` that change along the series, and notes on the others."""
    first = contents(0)
    fixed = {name: fetch(first.variables[name].array) for name in fields if len(fields) > 1}
    for index in progress(range(len(steps) - 1, 0, -1), "comparing"):
        if not fixed:
            break
        later = contents(index)
        fixed = {
            name: array
            for name, array in fixed.items()
            if np.array_equal(
                array, fetch(later.find(name, steps[index].name).array), equal_nan=True
            )
        }
    names = [name for name in fields if name not in fixed]
    if not names:
        raise ValueError(
            f"Nothing differs between {steps[0].name} and the other files of the series."
        )
    if len(names) > 1 and not first.on_points:
        raise ValueError(
            f"Several variables change in this series: {first.listing(names)}. "
            "Choose with variable= (--variable), which may repeat."
        )
    notes = [f"Left out what is the same in every file: {', '.join(fixed)}."] if fixed else []
    return names, notes_on_non_fields(first, names) + notes
