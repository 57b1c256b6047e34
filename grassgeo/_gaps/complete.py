"""`gaps="fill"`: complete the snapshots for the search, and keep what was measured."""

import dataclasses
from typing import NamedTuple

import numpy as np

from grassgeo._gaps.factor_model import filled
from grassgeo._gaps.timeline import Timeline
from grassgeo._host.memory import check_fits
from grassgeo._host.notices import counted, warn
from grassgeo._pod.encoding import Encoding
from grassgeo._pod.nonfinite import NonFiniteCounter
from grassgeo._pod.norm import Norm
from grassgeo._snapshots.checked import CheckedSnapshots
from grassgeo._snapshots.tiles import TiledArray, working_dtype

_BYTES_FOR_EACH_VALUE = 14 * 8  # the copies that filling holds at its peak
_FEWEST_FACTORS, _MOST_FACTORS = 48, 96  # between them, three for each coordinate
_WITHHELD, _LEAST_WITHHELD = 0.05, 0.01  # of the values that are there
_STRETCHES = 40  # of time, in some of which values are withheld


class Completed(NamedTuple):
    """Snapshots whose gaps are filled."""

    snapshots: CheckedSnapshots
    measured: np.ndarray  # (entries, K), with NaN in the gaps
    withheld: np.ndarray | None  # (entries, K) of bool: measured values that count as gaps here

    def states(self, encoding: Encoding) -> np.ndarray:
        """(n, K): the measured values, encoded."""
        states = self.measured[encoding.rows >= 0] - encoding.offset[:, None]
        return states if encoding.gain is None else states * encoding.gain[:, None]

    def share(self) -> float:
        """That of the gaps, in the cells that are ever seen."""
        missing = np.isnan(self.measured)
        return float(missing[~missing.all(axis=1)].mean())


def complete(
    snapshots: CheckedSnapshots, norm: Norm, rank: int, seed: int
) -> tuple[Completed, Completed] | None:
    """All that was measured, and a trial with some of it withheld; or None without gaps."""
    measured = _load(snapshots.source)
    present, order = ~np.isnan(measured), snapshots.train_order
    kept, is_used = present[:, order].any(axis=1), present.any(axis=0)
    if not kept.any():
        raise ValueError("Every value of the snapshots is NaN or masked. Check how they were read.")
    if np.array_equal(present, np.broadcast_to(kept[:, None], present.shape)):
        return None
    if not is_used.all():
        warn(
            f"Left out {counted(int(np.sum(~is_used)), 'empty snapshot')}, the first at index "
            f"{np.argmin(is_used)}."
        )
    measured[~kept] = np.nan
    fitted = np.ix_(kept, order)
    mean = np.nanmean(measured[fitted], axis=1, keepdims=True)
    gain = _gain(norm, kept, measured[fitted] - mean)
    hidden = np.zeros(measured.shape, bool)
    hidden[fitted] = _withhold(
        present[fitted], snapshots.source.is_complex, np.random.default_rng(seed)
    )

    factors = int(np.clip(3 * rank, _FEWEST_FACTORS, _MOST_FACTORS))
    versions = filled(
        (measured[fitted] - mean) * gain, hidden[fitted], Timeline.of(snapshots.tau[order]), factors
    )
    remaining, results = _only(snapshots, is_used), []
    for states, withheld in zip(versions, [hidden[:, is_used], None]):
        # A held-out snapshot defines no mode and is measured where it has values, so any fill does.
        entries = measured.copy()
        entries[kept] = np.where(present[kept], measured[kept], mean)
        entries[fitted] = states / gain + mean
        source = _as_source(entries[:, is_used], snapshots.source)
        results.append(
            Completed(dataclasses.replace(remaining, source=source), measured[:, is_used], withheld)
        )
    return results[1], results[0]


def _load(source: TiledArray) -> np.ndarray:
    check_fits(
        _BYTES_FOR_EACH_VALUE * source.entry_count * source.count,
        f"Filling the gaps of {source.count:,} snapshots of size {source.entry_count:,}",
        "It works in memory: fit a part of the field, or fewer snapshots.",
    )
    entries, gaps = (
        np.empty((source.entry_count, source.count)),
        NonFiniteCounter(source.field_shape, source.is_complex, source.count),
    )
    for tile in source.tiles(None, "reading"):
        entries[tile.entries, tile.columns] = tile.values
        tile.values[np.isnan(tile.values)] = 0
        gaps.add(tile)
    gaps.refuse(None, "Only NaN and masked values are filled")
    return entries


def _gain(norm: Norm, kept: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """(n, 1): the fit's weights and scales, from the values that are there."""
    squares = np.zeros(len(kept))
    squares[kept] = np.nanmean(deviations**2, axis=1)
    gain = norm.encoding(kept, squares, squares).gain
    return np.ones((len(deviations), 1)) if gain is None else gain[:, None]


def _withhold(present: np.ndarray, is_complex: bool, rng: np.random.Generator) -> np.ndarray:
    """Values to hide, in the shape of the real gaps: those of other times are laid over them."""
    if is_complex:
        return np.tile(_withhold(present[: len(present) // 2], False, rng), (2, 1))
    hidden, count, wanted, so_far = (
        np.zeros_like(present),
        present.shape[1],
        _WITHHELD * present.sum(),
        0,
    )
    stretches = np.array_split(np.arange(count), min(_STRETCHES, count))
    for columns in (stretches[index] for index in rng.permutation(len(stretches))):
        other = present[:, (columns + rng.integers(1, count)) % count]
        hidden[:, columns] = present[:, columns] & ~other & other.any(axis=0)
        if (so_far := so_far + hidden[:, columns].sum()) >= wanted:
            break
    if so_far < _LEAST_WITHHELD * present.sum():
        hidden |= present & (rng.random(present.shape) < _WITHHELD)
    left = present & ~hidden
    return hidden & left.any(axis=0) & left.any(axis=1, keepdims=True)


def _only(snapshots: CheckedSnapshots, used: np.ndarray) -> CheckedSnapshots:
    order = (np.cumsum(used) - 1)[snapshots.train_order[used[snapshots.train_order]]]
    tau, train, run = (values[used] for values in (snapshots.tau, snapshots.train, snapshots.run))
    return dataclasses.replace(snapshots, tau=tau, train=train, train_order=order, run=run)


def _as_source(entries: np.ndarray, like: TiledArray) -> TiledArray:
    if like.is_complex:
        entries = entries[: len(entries) // 2] + 1j * entries[len(entries) // 2 :]
    fields = entries.astype(working_dtype(like.array.dtype), copy=False).reshape(
        *like.field_shape, -1
    )
    return TiledArray(np.moveaxis(fields, -1, like.time_axis), like.time_axis)


def fills_gaps(gaps: str) -> bool:
    """From the option of that name."""
    if not isinstance(gaps, str) or gaps not in ("error", "fill"):
        raise ValueError(f'gaps must be "error" or "fill", not {gaps!r}.')
    return gaps == "fill"
