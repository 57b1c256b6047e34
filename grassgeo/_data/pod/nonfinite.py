"""Count non-finite values, to tell a mask from values that are missing or infinite by accident.

A mask is a set of cells that are NaN in every snapshot.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._data.pod.encoding import cell_index, entries_of
from grassgeo._data.snapshots.tiles import Tile
from grassgeo._host.devices import to_host
from grassgeo._host.notices import counted
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._linalg.trees import library

ALL_MISSING = "Every value of the snapshots is NaN or masked. Check how they were read."


class _Counts(NamedTuple):
    """Arrays (entries,), over the snapshots that were added so far."""

    nan: np.ndarray  # how often the entry is NaN
    non_finite: np.ndarray  # how often it is NaN or infinite
    first_snapshot: np.ndarray  # the first one in which it is not finite, if there is any


class NonFiniteCounter:
    """Counts the non-finite values of each real entry of a field, over `count` snapshots."""

    def __init__(self, field_shape: tuple[int, ...], is_complex: bool, count: int) -> None:
        self.field_shape = field_shape
        self.is_complex = is_complex
        self.count = count
        self.size = (1 + is_complex) * math.prod(field_shape)  # the number of entries
        self._counts: _Counts | None = None  # allocated only once there is something to count

    def add(self, tile: Tile) -> None:
        """Count the non-finite values of `tile`, and overwrite them with zeros."""
        entries, columns, values = tile
        # A sum is finite only if all its terms are, and BLAS sums faster than `isfinite` tests.
        with np.errstate(invalid="ignore", over="ignore"):
            if np.isfinite((values @ np.ones_like(values[0])).sum()):
                return
        self._count(entries, columns.start, values)
        values[~np.isfinite(values)] = 0

    def add_device(self, fields: jax.Array, time_axis: int, first_column: int = 0) -> None:
        """Count the non-finite values of the snapshots `fields`, from this column on."""
        if not to_host(_are_finite(fields)):
            values = entries_of(jnp.moveaxis(fields, time_axis, -1), self.is_complex)
            self._count(slice(None), first_column, values)

    def _count(self, entries: np.ndarray | slice, first_column: int, values: Values) -> None:
        if self._counts is None:
            zeros = np.zeros((2, self.size), np.int64)
            self._counts = _Counts(zeros[0], zeros[1], np.full(self.size, self.count))
        counts, xp = self._counts, library(values)
        bad = ~xp.isfinite(values)
        first = to_host(xp.where(bad.any(axis=1), first_column + bad.argmax(axis=1), self.count))
        counts.nan[entries] += to_host(xp.isnan(values).sum(axis=1))
        counts.non_finite[entries] += to_host(bad.sum(axis=1))
        counts.first_snapshot[entries] = np.minimum(counts.first_snapshot[entries], first)

    def fixed_mask(self) -> np.ndarray:
        """(entries,): False where every snapshot is NaN. Any other non-finite value raises."""
        kept = np.ones(self.size, bool) if self._counts is None else self._counts.nan < self.count
        if not kept.any():
            raise ValueError(ALL_MISSING)
        self.raise_if_any(kept, "A mask must be the same in every snapshot")
        return kept

    def raise_if_any(self, kept: np.ndarray | None, rule: str) -> None:
        """Raise if any of the `kept` entries (all, for None) had a non-finite value.

        `rule` is a sentence for the message, without its full stop, that says what is allowed.
        """
        if self._counts is None:
            return
        nan, non_finite, first_snapshot = self._counts
        refused = non_finite if kept is None else non_finite * kept
        # The two entries of a complex value count once.
        total = refused.reshape(1 + self.is_complex, -1).max(axis=0).sum()
        if total:
            entry = int(np.argmin(np.where(refused > 0, first_snapshot, self.count)))
            remedy = 'If they are gaps in a measurement, pass gaps="fill" (--gaps fill)'
            if np.any((non_finite > nan) & (refused > 0)):
                remedy = "Infinite values are never gaps"
            raise ValueError(
                f"The snapshots hold {counted(total, 'non-finite value')} (NaN, masked or "
                f"infinite), the first in snapshot {first_snapshot[entry]} at cell "
                f"{cell_index(entry, self.field_shape)}. {rule}. {remedy}; if a solver diverged, "
                "drop those snapshots."
            )


@jax.jit
def _are_finite(array: jax.Array) -> jax.Array:
    return jnp.isfinite(array).all()
