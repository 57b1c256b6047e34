"""The first pass over the snapshots: find the mask, the reference state and the scales."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from grassgeo._host.devices import to_host
from grassgeo._pod.encoding import Encoding, entries_of
from grassgeo._pod.nonfinite import NonFiniteCounter
from grassgeo._pod.norm import Norm
from grassgeo._snapshots.tiles import Tile, TiledArray

NO_VARIATION = "The snapshots do not vary in time, so there is no basis to fit. Check time_axis."


class RunningMoments:
    """Sums over a pass of tiles. They are taken about the first snapshot, so that none cancels."""

    def __init__(self, norm: Norm) -> None:
        self.norm, self.varies = norm, False
        self.gaps = NonFiniteCounter(norm.field_shape, norm.is_complex, len(norm.train))
        self.first, self.blended = np.zeros(self.gaps.size), np.zeros(self.gaps.size)
        self.moments = None if norm.variables is None else np.zeros((2, self.gaps.size))

    def add(self, tile: Tile) -> np.ndarray:
        """Take in a tile, and return its values less the first snapshot."""
        entries, columns, values = tile
        if columns.start == 0:
            self.norm.check_defined(entries[~np.isnan(values[:, 0])])
        self.gaps.add(tile)
        if columns.start == 0:
            self.first[entries] = values[:, 0]
        values -= self.first[entries, None].astype(values.dtype)
        self.varies = self.varies or bool(values.any())
        self.blended[entries] += values @ self.norm.blend[columns].astype(values.dtype)
        if self.moments is not None:
            share = self.norm.train[columns] / self.norm.train.sum()
            self.moments[:, entries] += values @ share, values**2 @ share
        return values

    def encoded_blocks(
        self, source: TiledArray, precision: DTypeLike = float
    ) -> Iterator[np.ndarray]:
        """Take in blocks of whole rows, and encode each at once. Not for scaled variables."""
        for tile in source.tiles("times", "features", precision):
            kept, entries = ~np.isnan(tile.values[:, 0]), tile.entries
            values = self.add(tile)
            values -= np.where(kept, self._shift(entries), 0)[:, None].astype(precision)
            if self.norm.weights is not None:
                values *= np.sqrt(np.where(kept, self.norm.weights[entries], 0))[:, None]
            yield values

    def encoding(self) -> Encoding:
        """The encoding, unless the pass found that the data cannot be fitted."""
        kept, shift = self.gaps.fixed_mask(), self._shift(slice(None))
        if not self.varies:
            raise ValueError(NO_VARIATION)
        squares = None
        if self.moments is not None:
            squares = self.moments[1] - 2 * shift * self.moments[0] + shift**2
        reference = self.first + shift if self.norm.fixed is None else self.norm.fixed
        return self.norm.encoding(kept, reference, squares)

    def _shift(self, entries: np.ndarray | slice) -> np.ndarray:
        """The reference less the first snapshot."""
        if self.norm.fixed is None:
            return self.blended[entries]
        return self.norm.fixed[entries] - self.first[entries]


def encoding_on_device(fields: jax.Array, norm: Norm) -> Encoding:
    """The same for JAX `fields`, field shape + (K,). The reference stays on their devices."""
    gaps = NonFiniteCounter(norm.field_shape, norm.is_complex, len(norm.train))
    gaps.add_device(fields)
    kept = gaps.fixed_mask()
    values = entries_of(fields, norm.is_complex)
    varies, reference, squares = _measure(values, norm.fixed, norm.blend, norm.train)
    if not to_host(varies):
        raise ValueError(NO_VARIATION)
    return norm.encoding(kept, reference, None if norm.variables is None else to_host(squares))


@jax.jit
def _measure(
    values: jax.Array, fixed: jax.Array | None, blend: jax.Array, train: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Whether `values` (entries, K) vary, their reference and their mean squares about it."""
    values = values.astype(float)
    shifted = values - values[:, :1]
    # Adding zeros gives a fixed reference the sharding of the data.
    reference = (
        values[:, 0] + (shifted * blend).sum(axis=1) if fixed is None else 0 * values[:, 0] + fixed
    )
    squares = ((values - reference[:, None]) ** 2).mean(axis=1, where=train[None])
    return jnp.any(jnp.abs(shifted) > 0), reference, squares
