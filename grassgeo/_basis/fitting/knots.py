"""Place the knots: the values of tau, from 0 to 1, that cut the fitted times into segments."""

import numpy as np

from grassgeo._data.snapshots.times import Window
from grassgeo._geodesics.segments import segment_of
from grassgeo._host.arrays import TimesLike
from grassgeo._host.devices import known

Knots = tuple[float, ...]  # the m + 1 ascending values of tau that bound the segments

ONE_SEGMENT: Knots = 0.0, 1.0

_AT_THE_END = 1e-12  # a breakpoint this close to an end of the window is that end
_BISECTIONS = 30  # which find a spacing of knots far more closely than it matters


def knots_of(segments: int | TimesLike, window: Window, tau: np.ndarray, rank: int) -> Knots:
    """The knots for a number of segments or a list of breakpoints, checked against `tau`."""
    if isinstance(segments, int | np.integer) and segments >= 1:
        if segments == 1:
            return ONE_SEGMENT
        knots = np.linspace(0, 1, min(int(segments), len(tau)) + 1)
    elif np.ndim(segments) != 1:
        raise ValueError(
            f'segments must be a positive integer, "auto" or a list of breakpoints, not '
            f"{segments!r}."
        )
    else:
        inner = window.normalize(known(segments)) if np.size(segments) else np.zeros(0)
        if np.any(np.diff(inner) <= 0) or np.any(np.abs(inner - 0.5) > 0.5 + _AT_THE_END):
            raise ValueError(
                "The breakpoints in segments must ascend and lie within the fitted times, "
                f"{window.physical(0)} to {window.physical(1)}."
            )
        knots = np.concatenate([[0], inner[np.abs(inner - 0.5) < 0.5 - _AT_THE_END], [1]])
    _check_counts(knots, tau, rank)
    return tuple(knots.tolist())


def _check_counts(knots: Knots | np.ndarray, tau: np.ndarray, rank: int) -> None:
    """Raise unless every segment holds more snapshots than the r modes that it adds."""
    counts = _counts(knots, tau)
    if len(counts) > 1 and counts.min() <= rank:
        candidates = range(len(tau) // (rank + 1), 1, -1)
        fits = (m for m in candidates if _counts(np.linspace(0, 1, m + 1), tau).min() > rank)
        raise ValueError(
            f"Segment {counts.argmin() + 1} would hold {counts.min()} snapshots, but rank {rank} "
            f"needs at least {rank + 1} in each. With equal segments, use at most "
            f"segments={next(fits, 1)}."
        )


def largest_rank(knots: Knots | np.ndarray, tau: np.ndarray) -> int:
    """The largest rank at which every segment holds more snapshots than the rank."""
    return int(_counts(knots, tau).min()) - 1


def _counts(knots: Knots | np.ndarray, tau: np.ndarray) -> np.ndarray:
    """How many of the times `tau` fall in each segment."""
    return np.bincount(segment_of(knots, tau), minlength=len(knots) - 1)


def is_auto(segments: int | TimesLike) -> bool:
    """Whether the segments are to be chosen."""
    return isinstance(segments, str) and segments == "auto"


def even_knots(count: int, tau: np.ndarray, rank: int, *, are_phases: bool = False) -> Knots | None:
    """Knots for `count` segments of equal length, or else of equally many snapshots, or None.

    Dense times suggest a fast flow, but dense phases only that many runs reach them. So if `tau`
    `are_phases`, segments are first made longer only where they must be.
    """
    choices = [np.linspace(0, 1, count + 1), _quantile_knots(count, tau)]
    if are_phases:
        choices.insert(1, _most_even_knots(count, tau, rank))
    for knots in choices:
        if has_enough_snapshots(knots, tau, rank):
            return tuple(knots.tolist())
    return None


def has_enough_snapshots(knots: np.ndarray, tau: np.ndarray, rank: int) -> bool:
    """Whether each segment has more than r snapshots, and two times to tell its turn from."""
    if np.any(np.diff(knots) <= 0):
        return False
    return bool(_counts(knots, tau).min() > rank and _counts(knots, np.unique(tau)).min() >= 2)


def _quantile_knots(count: int, tau: np.ndarray) -> np.ndarray:
    return np.r_[0, np.quantile(tau, np.linspace(0, 1, count + 1)[1:-1]), 1]


def _most_even_knots(count: int, tau: np.ndarray, rank: int) -> np.ndarray:
    """Knots of one spacing, except where a segment would hold fewer than r + 2 of the `tau`."""
    marks = np.r_[0, np.unique(tau[(tau > 0) & (tau < 1)]), 1]
    marks = np.r_[marks[: -rank - 2 : rank + 2], 1]  # with r + 2 snapshots or more between two
    gaps = np.diff(marks)
    # Each gap holds one segment, or its share of one of that spacing. Bisection finds the spacing.
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        spacing = (low + high) / 2
        shares = np.minimum(gaps / spacing, 1)
        low, high = (spacing, high) if shares.sum() > count else (low, spacing)
    if not len(gaps):
        return np.linspace(0, 1, count + 1)
    return np.interp(np.linspace(0, shares.sum(), count + 1), np.r_[0, np.cumsum(shares)], marks)
