"""Fill the gaps in the snapshots for `fit(gaps="fill")`, and keep the measured values beside them.

POD and the search need a full matrix, so the gaps are filled from a factor model of the training
snapshots. To judge the result, a second version is filled with some measured values withheld.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from grassgeo._basis.gaps.factor_model import filled
from grassgeo._data.pod.encoding import Encoding
from grassgeo._data.pod.nonfinite import ALL_MISSING, NonFiniteCounter
from grassgeo._data.pod.norm import Norm
from grassgeo._data.snapshots.checked import CheckedSnapshots
from grassgeo._data.snapshots.tiles import TiledArray, working_dtype
from grassgeo._host.memory import check_fits
from grassgeo._host.notices import counted, warn

_PEAK_BYTES_PER_VALUE = 14 * 8  # filling holds about 14 copies of the data in float64 at its peak
# The factor model has three factors for each coordinate of the basis, within these bounds.
_MIN_FACTORS = 48
_MAX_FACTORS = 96
_WITHHELD_SHARE = 0.05  # of the measured values
# If copies of the real gaps hide less than this share, random values are withheld too. They are the
# second choice, being easier to fill than real gaps.
_MIN_WITHHELD_SHARE = 0.01
_TIME_BLOCKS = 40  # values are withheld in whole blocks of time, to keep the duration of gaps


class Completed(NamedTuple):
    """Snapshots whose gaps are filled, with the values that were really measured."""

    snapshots: CheckedSnapshots
    measured: np.ndarray  # (entries, K), with NaN in the gaps
    withheld: np.ndarray | None  # (entries, K) of bool: measured, but filled as if missing

    def states(self, encoding: Encoding) -> np.ndarray:
        """The measured values as encoded states (n, K), with NaN in the gaps."""
        states = self.measured[encoding.rows >= 0] - encoding.offset[:, None]
        return states if encoding.gain is None else states * encoding.gain[:, None]

    def gap_share(self) -> float:
        """The share of the values that are gaps. Masked cells do not count."""
        missing = np.isnan(self.measured)
        return float(missing[~missing.all(axis=1)].mean())


def complete(
    snapshots: CheckedSnapshots, norm: Norm, rank: int, seed: int
) -> tuple[Completed, Completed] | None:
    """Fill the gaps of `snapshots` for a fit of this `rank`; None if they have no gaps.

    Returns two versions. The first keeps every measured value. In the second, some that `seed`
    picks are withheld and filled too. Snapshots without any value are left out of both.
    """
    measured = _load(snapshots.source)
    present = ~np.isnan(measured)
    order = snapshots.train_order
    kept = present[:, order].any(axis=1)  # the entries that are not masked
    if not kept.any():
        raise ValueError(ALL_MISSING)
    if np.array_equal(present, np.broadcast_to(kept[:, None], present.shape)):
        return None
    has_values = present.any(axis=0)
    if not has_values.all():
        warn(
            f"Left out {counted(int(np.sum(~has_values)), 'empty snapshot')}, the first at index "
            f"{np.argmin(has_values)}."
        )
    measured[~kept] = np.nan
    training = np.ix_(kept, order)
    mean = np.nanmean(measured[training], axis=1, keepdims=True)
    gain = _gain(norm, kept, measured[training] - mean)
    withheld = np.zeros(measured.shape, bool)
    withheld[training] = _choose_withheld(
        present[training], snapshots.source.is_complex, np.random.default_rng(seed)
    )
    remaining = _selected(snapshots, has_values)

    def completed(states: np.ndarray, withheld: np.ndarray | None) -> Completed:
        entries = measured.copy()
        # A held-out snapshot defines no mode and is judged where it has values, so any fill does.
        entries[kept] = np.where(present[kept], measured[kept], mean)
        entries[training] = states / gain + mean
        source = _as_source(entries[:, has_values], snapshots.source)
        filled_snapshots = dataclasses.replace(remaining, source=source)
        return Completed(filled_snapshots, measured[:, has_values], withheld)

    factor_count = int(np.clip(3 * rank, _MIN_FACTORS, _MAX_FACTORS))
    timeline = snapshots.timeline(order)
    versions = filled(
        (measured[training] - mean) * gain, withheld[training], timeline, factor_count
    )
    trial = completed(next(versions), withheld[:, has_values])
    return completed(next(versions), None), trial


def _load(source: TiledArray) -> np.ndarray:
    """All real entries (entries, K) of `source`, with NaN in the gaps. Infinities raise."""
    check_fits(
        _PEAK_BYTES_PER_VALUE * source.entry_count * source.count,
        f"Filling the gaps of {source.count:,} snapshots of size {source.entry_count:,}",
        "It works in memory: fit a part of the field, or fewer snapshots.",
    )
    entries = np.empty((source.entry_count, source.count))
    infinities = NonFiniteCounter(source.field_shape, source.is_complex, source.count)
    for tile in source.tiles(None, "reading"):
        entries[tile.entries, tile.columns] = tile.values
        tile.values[np.isnan(tile.values)] = 0
        infinities.add(tile)
    infinities.raise_if_any(None, "Only NaN and masked values are filled")
    return entries


def _gain(norm: Norm, kept: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """(n, 1): sqrt(weight) / scale for each kept entry, from `deviations` (n, K) with gaps."""
    squares = np.zeros(len(kept))
    squares[kept] = np.nanmean(deviations**2, axis=1)
    gain = norm.encoding(kept, np.zeros(len(kept)), squares).gain  # any reference gives this gain
    return np.ones((len(deviations), 1)) if gain is None else gain[:, None]


def _choose_withheld(present: np.ndarray, is_complex: bool, rng: np.random.Generator) -> np.ndarray:
    """(n, K) of bool: which of the `present` values to withhold.

    The gaps of other times are copied over random blocks of time, so that the withheld values are
    as hard to fill as the real gaps.
    """
    if is_complex:  # both parts of a value go together
        return np.tile(_choose_withheld(present[: len(present) // 2], False, rng), (2, 1))
    count = present.shape[1]
    present_count = present.sum()
    withheld = np.zeros_like(present)
    withheld_count = 0
    blocks = np.array_split(np.arange(count), min(_TIME_BLOCKS, count))
    for index in rng.permutation(len(blocks)):
        columns = blocks[index]
        shifted = present[:, (columns + rng.integers(1, count)) % count]
        withheld[:, columns] = present[:, columns] & ~shifted & shifted.any(axis=0)
        withheld_count += withheld[:, columns].sum()
        if withheld_count >= _WITHHELD_SHARE * present_count:
            break
    if withheld_count < _MIN_WITHHELD_SHARE * present_count:
        withheld |= present & (rng.random(present.shape) < _WITHHELD_SHARE)
    # No snapshot and no entry may lose all its values.
    left = present & ~withheld
    return withheld & left.any(axis=0) & left.any(axis=1, keepdims=True)


def _selected(snapshots: CheckedSnapshots, used: np.ndarray) -> CheckedSnapshots:
    """`snapshots` with the times and split of those that are `used` (K,), and the old source."""
    new_index = np.cumsum(used) - 1
    order = snapshots.train_order
    return dataclasses.replace(
        snapshots,
        tau=snapshots.tau[used],
        train=snapshots.train[used],
        train_order=new_index[order[used[order]]],
        run=snapshots.run[used],
    )


def _as_source(entries: np.ndarray, like: TiledArray) -> TiledArray:
    """Real `entries` (entries, K) as snapshots with the axes and the working dtype of `like`."""
    if like.is_complex:
        real, imaginary = np.split(entries, 2)
        entries = real + 1j * imaginary
    values = entries.astype(working_dtype(like.array.dtype), copy=False)
    fields = values.reshape(*like.field_shape, -1)
    return TiledArray(np.moveaxis(fields, -1, like.time_axis), like.time_axis)


def fills_gaps(gaps: str) -> bool:
    """Whether the option `gaps` is "fill". Anything but that or "error" raises."""
    if not isinstance(gaps, str) or gaps not in ("error", "fill"):
        raise ValueError(f'gaps must be "error" or "fill", not {gaps!r}.')
    return gaps == "fill"
