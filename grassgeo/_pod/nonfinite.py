"""Tell a fixed mask from values that are missing or infinite by accident."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._host.devices import to_host
from grassgeo._host.notices import counted
from grassgeo._pod.encoding import entries_of, place
from grassgeo._snapshots.tiles import Tile


class NonFiniteCounter:
    """For each entry: how often it is NaN, how often not finite, and in which snapshot first."""

    def __init__(self, field_shape: tuple[int, ...], is_complex: bool, count: int) -> None:
        self.field_shape, self.is_complex, self.count = field_shape, is_complex, count
        self.size = (1 + is_complex) * math.prod(field_shape)
        self.tally: np.ndarray | None = None  # (3, entries), once there is something to count

    def add(self, tile: Tile) -> None:
        """Count the gaps of `tile`, and overwrite them with zeros."""
        with np.errstate(invalid="ignore", over="ignore"):
            if np.isfinite((tile.values @ np.ones_like(tile.values[0])).sum()):
                return
        if self.tally is None:
            self.tally = np.zeros((3, self.size), np.int64)
            self.tally[2] = self.count
        bad, entries = ~np.isfinite(tile.values), tile.entries
        first = np.where(bad.any(axis=1), tile.columns.start + bad.argmax(axis=1), self.count)
        self.tally[:2, entries] += np.isnan(tile.values).sum(axis=1), bad.sum(axis=1)
        self.tally[2, entries] = np.minimum(self.tally[2, entries], first)
        tile.values[bad] = 0

    def add_device(self, fields: jax.Array) -> None:
        """Count the gaps of all snapshots in JAX `fields`, field shape + (K,)."""
        if not to_host(jnp.isfinite(fields).all()):
            values = entries_of(fields, self.is_complex)
            bad = ~jnp.isfinite(values)
            counts = jnp.isnan(values).sum(axis=1), bad.sum(axis=1), bad.argmax(axis=1)
            self.tally = np.stack([to_host(count) for count in counts])

    def fixed_mask(self) -> np.ndarray:
        """(entries,): False where every snapshot is NaN. Any other gap raises."""
        kept = np.ones(self.size, bool) if self.tally is None else self.tally[0] < self.count
        if not kept.any():
            raise ValueError(
                "Every value of the snapshots is NaN or masked. Check how they were read."
            )
        self.refuse(kept, "A mask must be the same in every snapshot")
        return kept

    def refuse(self, kept: np.ndarray | None, rule: str) -> None:
        """Raise if there is a gap in the entries that are `kept` (None for all)."""
        if self.tally is None:
            return
        counts = self.tally[1] if kept is None else self.tally[1] * kept
        total = counts.reshape(1 + self.is_complex, -1).max(axis=0).sum()
        if total:
            entry = int(np.argmin(np.where(counts > 0, self.tally[2], self.count)))
            remedy = 'If they are gaps in a measurement, pass gaps="fill" (--gaps fill)'
            if np.any((self.tally[1] > self.tally[0]) & (counts > 0)):
                remedy = "Infinite values are never gaps"
            raise ValueError(
                f"The snapshots hold {counted(total, 'non-finite value')} (NaN, masked or "
                f"infinite), the first in snapshot {self.tally[2, entry]} at cell "
                f"{place(entry, self.field_shape)}. {rule}. {remedy}; if a solver diverged, drop "
                "those snapshots."
            )
