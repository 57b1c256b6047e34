"""Join a series of files, or of steps that a file lists, into one lazy array with time last.

A step may hold one snapshot or several. A `Timeline` says, for each snapshot of the result, which
step holds it and at which index.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from grassgeo._data.snapshots.cells import by_name
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.lazy import LazyArray, fetch, is_small, taken
from grassgeo._data.snapshots.tiles import chunks_of, real_dtype, strides_of, working_dtype
from grassgeo._data.snapshots.time_axis import Clock
from grassgeo._host.arrays import Box, Sliceable
from grassgeo._host.notices import ChoiceNeeded, warn
from grassgeo._host.progress import progress
from grassgeo._io.contents import Contents, Step, single_time
from grassgeo._io.infer.timing import TimeOptions, infer_timing
from grassgeo._io.infer.variables import (
    default_names,
    fields_in,
    notes_on_non_fields,
    snapshots_in_file,
    with_inferred_roles_and_steps,
)
from grassgeo._io.numbering import in_natural_order, natural_key, times_in_names
from grassgeo._io.series.merge_times import Timeline, merged_timeline

_REPEATED_TIMES_MESSAGE = (
    "The files repeat or overlap each other's times, and do not continue one run. If each is a "
    "run, pass runs=True (--runs); else narrow the pattern."
)


class _SeriesReader:
    """Reads the snapshots of any step of a series, with their cells in the first step's order.

    Attributes:
        steps: the members of the series.
        first: the snapshots of the first step.
        notes: sentences for the user on the first step and on the choice of variables.
        keeps_values: whether the series is small enough to stay in memory.
        contents: `contents(i)` describes step i. Only the latest step stays open.
        read_step: `read_step(i)` gives the array (field shape + (snapshots,)) and the clock of
            step i. It is cached: for all steps of a small series, and else for the latest.
    """

    def __init__(self, steps: Sequence[Step], names: Sequence[str], options: TimeOptions) -> None:
        self.steps = steps
        self._options = options
        self.contents = functools.lru_cache(maxsize=1)(
            lambda index: with_inferred_roles_and_steps(steps[index].open())
        )
        self.notes = list(self.contents(0).notes)
        self._names = names or self._default_names()
        self.first = self._snapshots(0)
        # Opening the files is the main cost of a small series, so each is opened only once.
        self.keeps_values = is_small(self.first.values, len(steps))
        cache_size = None if self.keeps_values else 1
        self.read_step = functools.lru_cache(maxsize=cache_size)(self._read_step)

    def _snapshots(self, index: int) -> Snapshots:
        return snapshots_in_file(
            self.contents(index),
            self.steps[index].name,
            self._names,
            self._options,
            one_snapshot=True,
        )

    def snapshot(self, step: int, index: int) -> np.ndarray:
        """The field at this `index` within one `step`."""
        return fetch(self.read_step(int(step))[0], (..., int(index)))

    def _read_step(self, index: int) -> tuple[Sliceable, Clock | None]:
        snapshots = self._snapshots(index) if index else self.first
        try:
            array = _in_cell_order_of(self.first, snapshots)
        except ValueError as error:
            may_be_time = self.first._layout.labels is not None and self.first._is_one_step
            raise (ChoiceNeeded if may_be_time else ValueError)(
                f"{self.steps[index].name} is not on the same grid as {self.steps[0].name}. {error}"
                + " If that is time, name it with time_axis= (--time-axis)." * may_be_time
            ) from None
        if self.keeps_values and is_small(array):
            array = fetch(array)
        return array, snapshots._clock

    def _default_names(self) -> list[str]:
        """The variables to read if the user named none. Adds the reasons to `notes`.

        If the files have a time axis, the first file decides. If each is one snapshot, the fields
        that change along the series are read.
        """
        first = self.contents(0)
        fields = fields_in(first, 1)
        if self._options.time_axis is None:
            with_time_axis = [
                name
                for name in fields_in(first, 2)
                if infer_timing(first, name, self._options, one_snapshot=True).axis is not None
            ]
        else:
            with_time_axis = fields
        if with_time_axis or not fields:
            names, notes = default_names(first, self.steps[0].name, self._options)
        else:
            names, notes = _changing_fields(self.contents, self.steps, fields)
            _warn_of_a_clock_among(names, self.contents, self.steps)
        late = [
            name
            for name in fields_in(self.contents(len(self.steps) - 1), 1)
            if name not in first.variables
        ]
        if late:
            notes.append(
                f"Left out {', '.join(late)}, which the first step lacks. Name it with variable= "
                "(--variable) to read the steps that have it."
            )
        self.notes += notes
        return names


def join(steps: Sequence[Step], names: Sequence[str], options: TimeOptions) -> Snapshots:
    """The variables `names` of all `steps`, sorted by time. Without names, a default is chosen.

    If `options.times` is an array, it holds one time for each snapshot, in the order of `steps`.
    """
    if not options.gives_vector or isinstance(options.times, str):
        if steps[0].time is None:
            steps = sorted(steps, key=lambda step: natural_key(step.name))
        start = _first_step_with(steps, names)
        reader = _SeriesReader(steps[start:], names, options)
        timeline = _inferred_timeline(reader)
        if start:
            timeline.notes.append(
                f"Left out the first {start} of {len(steps)} steps, which lack {', '.join(names)}."
            )
    else:
        times = np.asarray(options.times)
        reader = _SeriesReader(steps, names, options._replace(times=None))
        timeline = _given_timeline(reader, times)
    # The first step's first note is on its own times, which the timeline's notes replace.
    notes = *reader.notes, *reader.first.notes[1:], *timeline.notes
    series = dataclasses.replace(reader.first, values=_joined_array(reader, timeline), notes=notes)
    return series._with_clock(timeline.clock)


def _first_step_with(steps: Sequence[Step], names: Sequence[str]) -> int:
    """The index of the first step that holds all `names`, if the last does; else 0."""

    def holds_all(step: Step) -> bool:
        contents = with_inferred_roles_and_steps(step.open())
        try:
            return all(contents.resolve(name, step.name) for name in names)
        except ValueError:
            return False

    if not names or holds_all(steps[0]) or not holds_all(steps[-1]):
        return 0
    return next(index for index, step in enumerate(steps) if holds_all(step))


def _inferred_timeline(reader: _SeriesReader) -> Timeline:
    """The timeline by the times that are listed or stated in the files, or else by their names."""
    steps = reader.steps
    names = [step.name for step in steps]
    clocks = _stated_clocks(reader)
    all_have_times = len(clocks) == len(steps)
    counts = [len(clock.values) for clock in clocks] if all_have_times else _snapshot_counts(reader)
    timeline = merged_timeline(clocks, names, reader.snapshot) if all_have_times else None
    if timeline is not None:
        note = f"A series of {len(steps)}, with the times from {clocks[0].source}."
        timeline.notes.insert(0, note)
        return timeline
    # Names can replace unusable times only for unlisted files with one snapshot each.
    if clocks and (max(counts) > 1 or steps[0].time is not None):
        raise ChoiceNeeded(
            _REPEATED_TIMES_MESSAGE
            if all_have_times
            else "Only some of the files state their times. Give all with times= (--times)."
        )

    numbers = times_in_names(names) if len(steps) > 1 else np.zeros(1)
    if max(counts) > 1:
        timeline = Timeline.in_order(counts, None)
        timeline.notes.append(
            f"{len(steps)} files, one after another. Found no times, so steps are even."
        )
        return timeline.take(np.argsort(numbers[timeline.files], kind="stable"))
    timeline = Timeline.in_order(counts, Clock(numbers, None, "the names"))
    unused = " The times in the files repeat or are missing." if clocks else ""
    timeline.notes.append(f"{len(steps)} files; the times are the numbers in their names.{unused}")
    return timeline.take(np.argsort(numbers, kind="stable"))


def _stated_clocks(reader: _SeriesReader) -> list[Clock]:
    """The clocks of the steps that have one, from the file that lists them or from their own."""
    steps = reader.steps
    listed = [single_time(x.time, "the list of steps") for x in steps if x.time is not None]
    if len(listed) == len(steps) and reader.first.values.shape[-1] == 1:
        return listed
    if reader.first._clock is None:
        return []
    clocks = [reader.read_step(index)[1] for index in progress(range(len(steps)), "opening")]
    return [clock for clock in clocks if clock is not None]


def _snapshot_counts(reader: _SeriesReader) -> list[int]:
    """The number of snapshots in each step. Opens all steps only if the first has a time axis."""
    if reader.first._is_one_step:
        return [1] * len(reader.steps)
    indices = progress(range(len(reader.steps)), "opening")
    return [reader.read_step(index)[0].shape[-1] for index in indices]


def _given_timeline(reader: _SeriesReader, times: np.ndarray) -> Timeline:
    """The timeline by the user's `times`, one for each snapshot in the order of the steps."""
    counts = _snapshot_counts(reader)
    names = [step.name for step in reader.steps]
    if times.shape != (sum(counts),):
        raise ValueError(
            f"There are {sum(counts)} snapshots in {len(counts)} files but {times.size} times. "
            "Give one for each snapshot, or none where the files have their own."
        )
    order = np.argsort(times, kind="stable")
    is_only_alphabetical = names == sorted(names) and names != in_natural_order(names)
    if is_only_alphabetical and np.all(np.diff(order) > 0):
        warn(
            "The files are listed alphabetically, with 10 before 2, and the times go with that "
            "order. Pass the folder or a quoted pattern to order them by number."
        )
    return Timeline.in_order(counts, Clock(times, None, "the argument")).take(order)


def _in_cell_order_of(first: Snapshots, snapshots: Snapshots) -> Sliceable:
    """`snapshots.values` with its cells in the order of `first`. Raises if they are other cells."""
    shape = snapshots.values.shape[:-1]
    wanted = first.values.shape[:-1]
    if shape != wanted:
        raise ValueError(f"Its field has the shape {shape}, not {wanted}.")
    ours, theirs = first._layout, snapshots._layout
    if ours.labels and theirs.labels:
        ours.labels.check_same(theirs.labels)
    try:
        order = ours.reordering(theirs)
    except ValueError as error:
        if not (ours.geometry and ours.cell_names and theirs.cell_names):
            raise ValueError(
                f"{error} Interpolate onto one grid; or, if the points move with the flow, name "
                "their coordinates among the variables."
            ) from None
        # The points move but have labels, as tracked particles do, so match them by label.
        order = by_name(ours.cell_names, theirs.cell_names)
    if order is None:
        return snapshots.values
    return taken(snapshots.values, order.indices, order.axis % len(shape))


def _joined_array(reader: _SeriesReader, timeline: Timeline) -> Sliceable:
    """A lazy array, field shape + (K,), that opens only the steps that a slice needs."""

    def widest(files: Sequence[int]) -> np.dtype:
        return np.result_type(
            *{working_dtype(reader.read_step(i)[0].dtype) for i in progress(files, "opening")}
        )

    # A large series is opened once more only if a step between its ends could be more precise.
    dtype = widest(timeline.files[[0, -1]].tolist())
    if reader.keeps_values or real_dtype(dtype) == np.float32:
        dtype = widest(np.unique(timeline.files).tolist())

    def read(box: Box) -> np.ndarray:
        *field_box, time_slice = box
        files = timeline.files[time_slice]
        indices = timeline.indices[time_slice]
        # With time as the first axis, each snapshot is copied into contiguous memory.
        out = np.empty([part.stop - part.start for part in (time_slice, *field_box)], dtype)
        order = np.argsort(files, kind="stable")
        positions_by_file = np.split(order, np.flatnonzero(np.diff(files[order])) + 1)
        for positions in progress(positions_by_file, "reading"):
            file = int(files[positions[0]])
            array, _ = reader.read_step(file)
            if reader.first._is_one_step and array.shape[-1] > 1:
                raise ValueError(
                    f"{reader.steps[file].name} has several steps, unlike the first file. "
                    "Read them apart."
                )
            wanted = indices[positions]
            block = fetch(array, (*field_box, slice(wanted.min(), wanted.max() + 1)))
            if dtype.kind != "c" and np.iscomplexobj(block):
                raise ValueError(
                    "Some snapshots are complex and some real. Save them all as complex."
                )
            out[positions] = np.moveaxis(block, -1, 0)[wanted - wanted.min()]
        return np.moveaxis(out, 0, -1)

    first = reader.first.values
    shape = (*first.shape[:-1], len(timeline.files))
    if first.shape[-1] != 1:
        return LazyArray(read, shape, dtype, chunks_of(first), strides_of(first))
    # Each file is one snapshot: a chunk is a whole field, and time is the slowest axis.
    chunks = (*shape[:-1], 1)
    strides = (*range(len(shape) - 1, 0, -1), len(shape))
    return LazyArray(read, shape, dtype, chunks, strides)


def _warn_of_a_clock_among(
    fields: list[str], contents: Callable[[int], Contents], steps: Sequence[Step]
) -> None:
    """Warn if one of the `fields` of single snapshots rises on from one file into the next."""
    first = contents(0)
    for name in fields:
        item = first.variables[name]
        if item.long_axes != 1 or np.dtype(item.array.dtype).kind not in "fi" or len(steps) < 2:
            continue
        values = fetch(item.array).ravel()
        if values[-1] > values[0] and np.all(np.diff(values) >= 0):
            later = fetch(contents(1).find(name, steps[1].name).array).ravel()
            if np.all(np.diff(np.r_[values[-1], later]) >= 0):
                warn(
                    f"Each file is read as one snapshot, but {name} rises through {steps[0].name} "
                    "and on through the next. If it is the time, say so with times= (--times)."
                )


def _changing_fields(
    contents: Callable[[int], Contents], steps: Sequence[Step], fields: list[str]
) -> tuple[list[str], list[str]]:
    """The names among `fields` whose values change along the series, and notes on the others.

    `contents(i)` describes step i. A single field is taken without comparing. Raises if no field
    changes, or if several do that cannot be stacked.
    """
    first = contents(0)
    constant = {name: fetch(first.variables[name].array) for name in fields if len(fields) > 1}
    for index in progress(range(len(steps) - 1, 0, -1), "comparing"):
        if not constant:
            break
        later = contents(index)
        constant = {
            name: array
            for name, array in constant.items()
            if np.array_equal(
                array, fetch(later.find(name, steps[index].name).array), equal_nan=True
            )
        }
    for name, array in constant.items():
        if (
            array.dtype == np.float32
            and np.ptp(array) < np.spacing(np.abs(array).max()) * array.any()
        ):
            warn(
                f"{name} is {array.flat[0]:g} everywhere in float32, which hides any change below "
                f"{np.spacing(np.abs(array).max()):.1g}. If it does vary, subtract its mean in the "
                "solver, or export it in float64."
            )
    names = [name for name in fields if name not in constant]
    if not names:
        raise ValueError(
            f"Nothing differs between {steps[0].name} and the other files of the series."
        )
    if len(names) > 1 and not first.on_points:
        raise ChoiceNeeded(
            f"Several variables change in this series: {first.listing(names)}. "
            "Choose with variable= (--variable), which may repeat."
        )
    notes = [f"Left out what is the same in every file: {', '.join(constant)}."] if constant else []
    return names, notes_on_non_fields(first, names) + notes
