"""Put the steps of several files on one time axis."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grassgeo._snapshots.time_axis import Clock
from grassgeo._snapshots.times import as_datetimes, as_numbers, as_text
from grassgeo._snapshots.units import converted

_SAME = 1e-4  # times closer than this share of the usual step are one time, rounded differently


class Timeline(NamedTuple):
    """For each snapshot in order of time, the file that holds it and its index there."""

    clock: Clock | None
    files: np.ndarray
    indices: np.ndarray
    notes: list[str]

    @classmethod
    def in_order(cls, counts: Sequence[int], clock: Clock | None) -> "Timeline":
        """File after file."""
        files = np.repeat(np.arange(len(counts)), counts)
        return cls(clock, files, np.concatenate([np.arange(count) for count in counts]), [])

    def at(self, positions: np.ndarray) -> "Timeline":
        """Some of the snapshots."""
        clock = self.clock and self.clock._replace(values=self.clock.values[positions])
        return Timeline(clock, self.files[positions], self.indices[positions], self.notes)


def merged_timeline(clocks: Sequence[Clock], names: Sequence[str]) -> Timeline | None:
    """From the times of each file, as they were written. None if they mostly repeat each other."""
    whole = _joined(clocks, names)
    line, times = (
        Timeline.in_order([len(x.values) for x in clocks], whole),
        as_numbers(whole.values),
    )
    steps = np.diff(np.unique(times))
    tolerance = _SAME * np.quantile(steps, 0.75) if len(steps) else 0
    own = np.split(times, np.flatnonzero(np.diff(line.files)) + 1)

    # A restart replaces all that came after its first step. Files that alternate replace nothing.
    by_start = np.argsort([x.min() for x in own], kind="stable")
    ends = np.full(len(own), np.inf)
    for earlier, later in itertools.pairwise(by_start):
        before, after = own[earlier], own[later]
        if len(before) > 1 and after.min() >= before[1] and after.max() >= before.max():
            ends[earlier] = after.min() - tolerance
    order = np.flatnonzero(times < ends[line.files])
    order = order[np.argsort(times[order], kind="stable")]
    # Within one file, equal times are left for `fit` to refuse.
    repeated = (np.diff(times[order]) <= tolerance) & (np.diff(line.files[order]) != 0)
    earlier_of_two = np.flatnonzero(repeated) + (np.diff(line.files[order]) < 0)[repeated]
    kept = np.delete(order, earlier_of_two)
    if len(kept) <= len(times) // 2:
        return None
    lost = np.setdiff1d(np.arange(len(times)), kept)
    if len(lost):
        line.notes.append(
            f"The times overlap, as after a restart, from {as_text(whole.values[lost[0]])} in "
            f"{names[line.files[lost[0]]]}. Kept the later steps, in place of {len(lost)} earlier "
            "ones."
        )
    return line.at(kept)


def _joined(clocks: Sequence[Clock], names: Sequence[str]) -> Clock:
    units = next((clock.units for clock in clocks if clock.units), None)
    parts = [converted(clock.values, clock.units, units) for clock in clocks]
    if len({part.dtype for part in parts}) > 1:
        parts = [as_datetimes(part) for part in parts]
    kinds = [
        "numbers"
        if x.dtype.kind in "fiu"
        else getattr(x[0], "calendar", "dates" if x.dtype.kind == "M" else "spans")
        for x in parts
    ]
    for name, kind in zip(names, kinds):
        if kind != kinds[0]:
            raise ValueError(
                f"The times of {name} ({kind}) cannot be compared with those of {names[0]} "
                f"({kinds[0]}). Give all times with times= (--times)."
            )
    return Clock(np.concatenate(parts), units, clocks[0].source)
