"""Put the snapshots of several files on one time axis, dropping those that a restart replaced."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from grassgeo._data.snapshots.columns import past_midnight
from grassgeo._data.snapshots.time_axis import Clock
from grassgeo._data.snapshots.times import as_datetimes, as_numbers, as_text
from grassgeo._data.snapshots.units import converted
from grassgeo._host.notices import ChoiceNeeded

# Times closer than this fraction of the typical step count as one time, rounded differently.
_SAME_TIME_TOLERANCE = 1e-4
# Two snapshots are the same if they agree to this share of their range.
_SAME_VALUES = 1e-4


class Timeline(NamedTuple):
    """Where each of the K snapshots of a series is stored.

    Attributes:
        clock: the K times, or None if they are unknown.
        files: (K,), the index of the file that holds each snapshot.
        indices: (K,), the index of each snapshot within its file.
        notes: sentences for the user on how the times were found.
    """

    clock: Clock | None
    files: np.ndarray
    indices: np.ndarray
    notes: list[str]

    @classmethod
    def in_order(cls, counts: Sequence[int], clock: Clock | None) -> "Timeline":
        """The snapshots of one file after another, where file i holds `counts[i]` of them."""
        files = np.repeat(np.arange(len(counts)), counts)
        return cls(clock, files, np.concatenate([np.arange(count) for count in counts]), [])

    def take(self, positions: np.ndarray) -> "Timeline":
        """The timeline of the snapshots at `positions`, in that order."""
        clock = self.clock and self.clock._replace(values=self.clock.values[positions])
        return Timeline(clock, self.files[positions], self.indices[positions], self.notes)


def merged_timeline(
    clocks: Sequence[Clock], names: Sequence[str], snapshot: Callable[[int, int], np.ndarray]
) -> Timeline | None:
    """The timeline, sorted by time, of files with these `clocks` and `names`.

    Where files overlap in time, the later file is kept. Returns None if the files are separate
    runs: if two overlap and neither takes over from the other, or half of the snapshots would go.
    `snapshot(file, index)` reads one, to tell whether two files hold the same run.
    """
    clock = _concatenated(clocks, names)
    timeline = Timeline.in_order([len(own.values) for own in clocks], clock)
    times = as_numbers(clock.values)
    steps = np.diff(np.unique(times))
    # The upper quartile ignores the tiny steps between two roundings of one time.
    tolerance = _SAME_TIME_TOLERANCE * np.quantile(steps, 0.75) if len(steps) else 0

    times_by_file = np.split(times, np.flatnonzero(np.diff(timeline.files)) + 1)
    cutoffs = _cutoff_times(times_by_file, tolerance, snapshot)
    if cutoffs is None:
        return None
    order = np.flatnonzero(times < cutoffs[timeline.files])
    order = order[np.argsort(times[order], kind="stable")]

    # Of two files with the same time, drop the snapshot of the earlier file. Equal times within
    # one file are left for `fit` to refuse.
    file_changes = np.diff(timeline.files[order])
    is_repeated = (np.diff(times[order]) <= tolerance) & (file_changes != 0)
    in_earlier_file = np.flatnonzero(is_repeated) + (file_changes < 0)[is_repeated]
    kept = np.delete(order, in_earlier_file)
    if len(kept) <= len(times) // 2:
        return None
    dropped = np.setdiff1d(np.arange(len(times)), kept)
    if len(dropped):
        timeline.notes.append(
            f"The times overlap, as after a restart, from {as_text(clock.values[dropped[0]])} in "
            f"{names[timeline.files[dropped[0]]]}. Kept the later steps, in place of "
            f"{len(dropped)} earlier ones."
        )
    return timeline.take(kept)


def _cutoff_times(
    times_by_file: list[np.ndarray], tolerance: float, snapshot: Callable[[int, int], np.ndarray]
) -> np.ndarray | None:
    """For each file, the time from which the next replaces it, less `tolerance`; or infinity.

    The next file takes over if it starts no earlier than this file's second snapshot and runs at
    least as far. Other files may overlap only if they hold the same snapshots at the same times, or
    take turns in holding them. Failing that they are separate runs, and the result is None.
    """
    by_start = np.argsort([times.min() for times in times_by_file], kind="stable")
    cutoffs = np.full(len(times_by_file), np.inf)
    for earlier, later in itertools.pairwise(by_start):
        before = times_by_file[earlier]
        after = times_by_file[later]
        if min(len(before), len(after)) < 2 or after.min() > before.max() + tolerance:
            continue
        if after.min() >= before[1] - tolerance and after.max() >= before.max() - tolerance:
            cutoffs[earlier] = after.min() - tolerance
            continue
        nearest = np.argsort(before)[
            np.searchsorted(np.sort(before), after - tolerance).clip(max=len(before) - 1)
        ]
        shared = np.flatnonzero(np.abs(before[nearest] - after) <= tolerance)
        if len(shared) > 1:
            ours = snapshot(earlier, nearest[shared[-1]])
            theirs = snapshot(later, shared[-1])
            is_one_run = np.allclose(
                ours,
                theirs,
                rtol=0,
                atol=_SAME_VALUES * np.nanmax(np.abs(ours - np.nanmean(ours))),
                equal_nan=True,
            )
        else:
            is_one_run = not len(shared) and all(
                np.diff(np.searchsorted(np.sort(before), np.sort(after))) == 1
            )
        if not is_one_run:
            return None
    return cutoffs


def _concatenated(clocks: Sequence[Clock], names: Sequence[str]) -> Clock:
    """All times in one clock, in the first units stated. Raises if they cannot be compared."""
    units = next((clock.units for clock in clocks if clock.units), None)
    parts = [converted(clock.values, clock.units, units) for clock in clocks]
    if len({part.dtype for part in parts}) > 1:
        parts = [as_datetimes(part) for part in parts]
    kinds = [_kind_of_times(part) for part in parts]
    for name, kind in zip(names, kinds):
        if kind != kinds[0]:
            raise ChoiceNeeded(
                f"The times of {name} ({kind}) cannot be compared with those of {names[0]} "
                f"({kinds[0]}). Give all times with times= (--times)."
            )
    times = np.concatenate(parts)
    if times.dtype.kind == "m":  # perhaps times of day
        times = past_midnight(times, may_repeat=False)
    return Clock(times, units, clocks[0].source)


def _kind_of_times(times: np.ndarray) -> str:
    """One of "numbers", "dates" and "spans", or the calendar's name for cftime dates."""
    if times.dtype.kind in "fiu":
        return "numbers"
    return getattr(times[0], "calendar", "dates" if times.dtype.kind == "M" else "spans")
