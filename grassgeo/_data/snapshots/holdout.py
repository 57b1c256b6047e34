"""Which snapshots the option `holdout` keeps back from a fit."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._data.snapshots.containers import AS_RUNS
from grassgeo._data.snapshots.labels import is_labelled
from grassgeo._data.snapshots.runs import Axis, run_dimension, run_labels
from grassgeo._data.snapshots.time_axis import Clock, clock_along, coordinates_of
from grassgeo._data.snapshots.times import Window, as_text
from grassgeo._data.snapshots.units import converted
from grassgeo._host.arrays import SnapshotsLike

Holdout = bool | float | str | ArrayLike  # a share, "runs", or a boolean mask

_BLOCKS = 4  # in which a share is kept back. Fewer would sample too few parts of the window
_SAME_TIME = 0.01  # the share of a step by which a mask's time may differ, as float32 makes it
_CHOICES = (
    'holdout must be True, False or "runs", a share between 0 and 1 such as 0.2, or a boolean '
    "mask over the snapshots"
)


def kept_back(holdout: Holdout, orders: Sequence[np.ndarray]) -> np.ndarray:
    """(K,) of bool, over the snapshots of all runs. `orders` sort those of each run by time."""
    lengths = [len(order) for order in orders]
    if isinstance(holdout, str) and holdout == "runs":
        if len(orders) < 2:
            raise ValueError(f'holdout="runs" needs several runs; one takes a share. {AS_RUNS}')
        return np.repeat(np.isin(range(len(orders)), held_out_runs(len(orders))), lengths)
    if isinstance(holdout, list | tuple) or np.ndim(holdout):
        return _checked_mask(holdout, lengths)
    value = np.asarray(holdout).item()
    if value is None or (isinstance(value, int) and value in (0, 1)):  # which a bool is too
        in_time = [
            np.arange(length) % 2 == 1 if value else np.zeros(length, bool) for length in lengths
        ]
    elif isinstance(value, numbers.Real) and 0 < float(value) < 1:
        in_time = [_blocks(length, float(value)) for length in lengths]
        if not any(map(np.any, in_time)):
            raise ValueError(f"holdout={value:g} is none of {max(lengths)} snapshots. Raise it.")
    else:
        raise ValueError(f"{_CHOICES}, not {holdout!r}.")
    return np.concatenate([own[np.argsort(order)] for own, order in zip(in_time, orders)])


def by_labels(
    holdout: Holdout, snapshots: SnapshotsLike, run_axis: Axis, clocks: Sequence[Clock]
) -> Holdout:
    """`holdout`, with a labelled mask put in the order of the runs and of their `clocks`."""
    masks: list[SnapshotsLike] = (
        list(holdout) if isinstance(holdout, list | tuple) else [holdout] * len(clocks)
    )
    if not all((is_labelled(mask) and mask.ndim) or _is_timed_series(mask) for mask in masks):
        return holdout
    if is_labelled(holdout):
        dim = run_dimension(snapshots, run_axis)
        if (
            dim is not None
            and dim in holdout.coords
            and (labels := run_labels(snapshots, run_axis))
        ):
            own = [str(label) for label in holdout[dim].values]
            if missing := set(labels) - set(own):
                raise ValueError(f"The mask in holdout lacks the run {min(missing)}. Add it.")
            holdout = holdout.isel({dim: [own.index(label) for label in labels]})
        if dim in holdout.dims or holdout.ndim > 1:
            masks = list(holdout.transpose(dim, ...) if dim in holdout.dims else holdout)
    if len(masks) != len(clocks):
        raise ValueError(f"holdout has {len(masks)} masks, but there are {len(clocks)} runs.")
    return [_at_times(mask, clock) for mask, clock in zip(masks, clocks)]


def _is_timed_series(mask: SnapshotsLike) -> bool:
    """Whether `mask` is a pandas Series whose index is more than the numbers of its rows."""
    return hasattr(mask, "iloc") and mask.ndim == 1 and mask.index.dtype.kind in "fmM"


def _at_times(mask: SnapshotsLike, clock: Clock) -> np.ndarray:
    """The entries (K,) of one run's labelled `mask` at the times of `clock`."""
    values = np.asarray(mask)
    if values.ndim == 0:  # the whole run
        return np.full(len(clock.values), values)
    if is_labelled(mask):
        own = clock_along(str(mask.dims[0]), coordinates_of(mask))
    else:
        own = Clock(np.asarray(mask.index), None, "")
    if own is None or values.ndim > 1:
        return values
    window = Window.around(clock.values)
    wanted = window.normalize(clock.values)
    given = window.normalize(converted(own.values, own.units, clock.units))
    order = np.argsort(given)
    slack = _SAME_TIME * np.diff(np.sort(wanted)).min(initial=1)
    nearest = order[np.searchsorted(given[order], wanted - slack).clip(max=len(order) - 1)]
    if np.any(is_absent := np.abs(given[nearest] - wanted) > slack):
        raise ValueError(
            f"The mask in holdout has no entry for the time {as_text(clock.values[is_absent][0])}. "
            "Give it the times of the snapshots, or pass its bare values to go by position."
        )
    return values[nearest]


def held_out_runs(count: int) -> list[int]:
    """The indices that `holdout="runs"` keeps back: every fourth run, or of fewer the second."""
    return list(range(3, count, 4)) or [1]


def _blocks(count: int, share: float) -> np.ndarray:
    """(count,) of bool: this `share`, in evenly spaced blocks between fitted snapshots."""
    held = max(min(round(share * count), count - 2), 0)
    blocks = min(_BLOCKS, held // 2 or held, count - held - 1)
    sizes = np.zeros(2 * blocks + 1, int)
    sizes[0::2] = np.diff(np.linspace(0, count - held, blocks + 2).astype(int))
    sizes[1::2] = np.diff(np.linspace(0, held, blocks + 1).astype(int))
    return np.repeat(np.arange(len(sizes)) % 2 == 1, sizes)


def _checked_mask(given: Any, lengths: list[int]) -> np.ndarray:
    """One mask over all snapshots: from that, from one for each run, or from one for every run."""
    rows = [np.asarray(row) for row in given] if len(given) and np.ndim(given[0]) else None
    if rows is None:
        rows = [np.asarray(given)]
        rows *= len(lengths) if len(given) != sum(lengths) else 1
    if any(row.dtype != bool for row in rows):
        raise ValueError(
            f"{_CHOICES}, not {rows[0].dtype}. For indices, use np.isin(range(K), them)."
        )
    if [row.shape for row in rows] not in ([(sum(lengths),)], [(x,) for x in lengths]):
        counts = lengths[0] if len(lengths) == 1 else f"{lengths} in the runs"
        raise ValueError(
            f"The mask in holdout has {' and '.join(sorted({str(row.size) for row in rows}))} "
            f"entries, but there are {counts} snapshots. Give one entry for each."
        )
    mask = np.concatenate(rows)
    if np.sum(~mask) < 2:
        raise ValueError("The mask in holdout leaves too little to fit. True means kept back.")
    return mask
