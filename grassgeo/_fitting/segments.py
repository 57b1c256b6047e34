"""Cut the fitted window into pieces, and sort the snapshots into them."""

import numpy as np

from grassgeo._host.arrays import TimesLike
from grassgeo._search.chain import Grouped
from grassgeo._snapshots.times import Window

Knots = tuple[float, ...]  # the m + 1 ascending values of tau that bound the pieces

_AT_THE_END = 1e-12  # a breakpoint this close to an end of the window is that end


def knots_of(segments: int | TimesLike, window: Window, tau: np.ndarray, rank: int) -> Knots:
    """From the number of pieces or their breakpoints."""
    if isinstance(segments, int | np.integer) and segments >= 1:
        if segments == 1:
            return 0.0, 1.0
        knots = np.linspace(0, 1, min(int(segments), len(tau)) + 1)
    elif np.ndim(segments) != 1:
        raise ValueError(
            f"segments must be a positive integer or a list of breakpoints, not {segments!r}."
        )
    else:
        inner = window.normalize(segments) if np.size(segments) else np.zeros(0)
        if np.any(np.diff(inner) <= 0) or np.any(np.abs(inner - 0.5) > 0.5 + _AT_THE_END):
            raise ValueError(
                "The breakpoints in segments must ascend and lie within the fitted times, "
                f"{window.physical(0)} to {window.physical(1)}."
            )
        knots = np.concatenate([[0], inner[np.abs(inner - 0.5) < 0.5 - _AT_THE_END], [1]])
    _check_pieces(knots, tau, rank)
    return tuple(knots.tolist())


def _check_pieces(knots: Knots | np.ndarray, tau: np.ndarray, rank: int) -> None:
    """Raise unless every piece holds more snapshots than the r modes that it adds."""
    counts = _counts(knots, tau)
    if len(counts) > 1 and counts.min() <= rank:
        candidates = range(len(tau) // (rank + 1), 1, -1)
        fits = (m for m in candidates if _counts(np.linspace(0, 1, m + 1), tau).min() > rank)
        raise ValueError(
            f"Piece {counts.argmin() + 1} would hold {counts.min()} snapshots, but rank {rank} "
            f"needs at least {rank + 1} in each. With equal pieces, use at most "
            f"segments={next(fits, 1)}."
        )


def largest_rank(knots: Knots | np.ndarray, tau: np.ndarray) -> int:
    """The largest rank that the snapshots allow."""
    return int(_counts(knots, tau).min()) - 1


def piece_of(knots: Knots | np.ndarray, tau: np.ndarray) -> np.ndarray:
    """The index of the piece that each time falls in."""
    return np.searchsorted(np.asarray(knots)[1:-1], tau, side="right")


def group(Y: np.ndarray, tau: np.ndarray, knots: Knots) -> Grouped:
    """Features (n, K) at `tau` (K,), piece by piece."""
    index, counts = piece_of(knots, tau), _counts(knots, tau)
    values = np.zeros((len(counts), len(Y), counts.max()))
    local = np.zeros((len(counts), counts.max()))
    for piece, count in enumerate(counts):
        values[piece, :, :count] = Y[:, index == piece]
        local[piece, :count] = (tau[index == piece] - knots[piece]) / np.diff(knots)[piece]
    return Grouped(values, local)  # type: ignore[arg-type]


def _counts(knots: Knots | np.ndarray, tau: np.ndarray) -> np.ndarray:
    return np.bincount(piece_of(knots, tau), minlength=len(knots) - 1)
