"""From the option `segments` to knots, checked against the snapshots before any is read."""

import dataclasses

import numpy as np

from grassgeo._basis.fitting.align import check_alignable
from grassgeo._basis.fitting.knots import Knots, even_knots, is_auto, knots_of
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.selection.segments import most_segments
from grassgeo._basis.fitting.sizes import check_sizes
from grassgeo._data.snapshots.checked import CheckedSnapshots
from grassgeo._host.arrays import TimesLike
from grassgeo._limits import MOST_ITEMS, check_limit


def checked_knots(
    snapshots: CheckedSnapshots, rank: int, segments: int | TimesLike, options: FitOptions
) -> Knots | None:
    """The knots that `segments` asks for, or None for "auto". Raises if the data is too small.

    If the snapshots are to be aligned, their phases are not yet known, and only the count is right.
    """
    check_limit("segments", segments, MOST_ITEMS)
    if options.align:
        check_alignable(snapshots, options)
    check_sizes(snapshots, rank, options.n_features)
    if is_auto(segments):
        return None
    if options.align:
        count = len(segments) + 1 if np.ndim(segments) == 1 else segments  # type: ignore[arg-type]
        return knots_of(count, snapshots.window, np.linspace(0, 1, snapshots.train.sum()), rank)
    return knots_of(segments, snapshots.window, snapshots.tau[snapshots.train], rank)


def knots_over_phase(
    snapshots: CheckedSnapshots, rank: int, segments: int | TimesLike, options: FitOptions
) -> Knots | None:
    """`checked_knots` for aligned snapshots, of which few may reach the first and last phases."""
    if isinstance(segments, int | np.integer) and segments > 1:
        knots = even_knots(int(segments), snapshots.tau[snapshots.train], rank, are_phases=True)
        if knots is not None:
            return knots
    return checked_knots(snapshots, rank, segments, dataclasses.replace(options, align=False))


def segments_at_most(snapshots: CheckedSnapshots, rank: int, knots: Knots | None) -> int:
    """The number of segments between `knots`, or for None the most that the snapshots allow."""
    if knots is None:
        return most_segments(snapshots, snapshots.train_order, rank)
    return len(knots) - 1
