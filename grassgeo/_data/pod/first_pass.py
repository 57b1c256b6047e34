"""The first pass over the snapshots, which finds their mask, reference field and scales.

For each entry it sums the differences d_k = q_k - q_0 from the first snapshot, so that a large
mean cancels no digits. With the weights w_k that define the reference,

    shift = reference - q_0 = sum_k w_k d_k,
    mean (q_k - reference)^2 = mean d_k^2 - 2 shift mean d_k + shift^2.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from grassgeo._data.pod.encoding import Encoding, entries_of
from grassgeo._data.pod.nonfinite import NonFiniteCounter
from grassgeo._data.pod.norm import Norm
from grassgeo._data.snapshots.tiles import Tile, TiledArray
from grassgeo._host.devices import to_host

NO_VARIATION = (
    "The snapshots do not vary in time by more than the rounding of their type, so there is no "
    "basis to fit. Check time_axis, or save them in float64."
)


class RunningMoments:
    """Accumulates, tile by tile, the sums from which the `Encoding` of a `Norm` follows."""

    def __init__(self, norm: Norm) -> None:
        self._norm = norm
        self._non_finite = NonFiniteCounter(norm.field_shape, norm.is_complex, len(norm.train))
        self._varies = False
        size = self._non_finite.size
        self._first_snapshot = np.zeros(size)
        self._weighted_sum = np.zeros(size)  # sum_k w_k d_k
        # The means of d and of d^2 over the training snapshots. Only scaling needs them.
        self._moments = None if norm.variables is None else np.zeros((2, size))

    def add(self, tile: Tile) -> np.ndarray:
        """Add `tile` to the sums. Its values become the differences d (c, k), which are returned.

        For each entry, the tile with the first snapshot must come first.
        """
        entries, columns, values = tile
        norm = self._norm
        if columns.start == 0:
            norm.check_defined(entries[~np.isnan(values[:, 0])])
        self._non_finite.add(tile)  # zeroes the non-finite values
        if columns.start == 0:
            self._first_snapshot[entries] = values[:, 0]
        values -= self._first_snapshot[entries, None].astype(values.dtype)
        self._varies = self._varies or bool(values.any())
        self._weighted_sum[entries] += values @ norm.reference_weights[columns].astype(values.dtype)
        if self._moments is not None:
            mean_weights = norm.train[columns] / norm.train.sum()
            self._moments[:, entries] += values @ mean_weights, values**2 @ mean_weights
        return values

    def encoded_blocks(
        self, source: TiledArray, precision: DTypeLike = float
    ) -> Iterator[np.ndarray]:
        """Add all of `source`, and yield its encoded rows in blocks (c, K) in the same pass.

        Masked rows are zero. The norm must have no scaling, since scales need a whole pass.
        """
        weights = self._norm.weights
        for tile in source.tiles("times", "features", precision):
            kept = ~np.isnan(tile.values[:, 0])
            values = self.add(tile)
            values -= np.where(kept, self._shift(tile.entries), 0)[:, None].astype(precision)
            if weights is not None:
                values *= np.sqrt(np.where(kept, weights[tile.entries], 0))[:, None]
            yield values

    def encoding(self) -> Encoding:
        """The encoding, after a whole pass. Raises if the data is constant or not finite."""
        kept = self._non_finite.fixed_mask()
        if not self._varies:
            raise ValueError(NO_VARIATION)
        shift = self._shift(slice(None))
        squares = None
        if self._moments is not None:
            mean, mean_square = self._moments
            squares = mean_square - 2 * shift * mean + shift**2
        reference = self._norm.fixed_reference
        if reference is None:
            reference = self._first_snapshot + shift
        return self._norm.encoding(kept, reference, squares)

    def _shift(self, entries: np.ndarray | slice) -> np.ndarray:
        """The reference minus the first snapshot, at `entries`."""
        if self._norm.fixed_reference is None:
            return self._weighted_sum[entries]
        return self._norm.fixed_reference[entries] - self._first_snapshot[entries]


def encoding_on_device(fields: jax.Array, norm: Norm) -> Encoding:
    """The `Encoding` of JAX `fields` (*field_shape, K). Its reference stays on their devices."""
    non_finite = NonFiniteCounter(norm.field_shape, norm.is_complex, len(norm.train))
    non_finite.add_device(fields)
    kept = non_finite.fixed_mask()
    varies, reference, squares = _measure(
        entries_of(fields, norm.is_complex),
        norm.fixed_reference,
        norm.reference_weights,
        norm.train,
    )
    if not to_host(varies):
        raise ValueError(NO_VARIATION)
    return norm.encoding(kept, reference, None if norm.variables is None else to_host(squares))


@jax.jit
def _measure(
    values: jax.Array,
    fixed_reference: jax.Array | None,
    reference_weights: jax.Array,
    train: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Whether `values` (entries, K) vary, their reference, and their mean squares about it."""
    values = values.astype(float)
    differences = values - values[:, :1]
    if fixed_reference is None:
        reference = values[:, 0] + (differences * reference_weights).sum(axis=1)
    else:
        reference = 0 * values[:, 0] + fixed_reference  # the zeros give it the data's sharding
    squares = ((values - reference[:, None]) ** 2).mean(axis=1, where=train[None])
    return jnp.any(jnp.abs(differences) > 0), reference, squares
