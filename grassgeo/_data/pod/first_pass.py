"""The first pass over the snapshots, which finds their mask, reference field and scales.

For each entry it sums the differences d_k = q_k - q_0 from the first snapshot, so that a large
mean cancels no digits. With the weights w_k that define the reference,

    shift = reference - q_0 = sum_k w_k d_k,
    mean (q_k - reference)^2 = mean d_k^2 - 2 shift mean d_k + shift^2.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from grassgeo._data.pod.encoding import Encoding, entries_of
from grassgeo._data.pod.nonfinite import NonFiniteCounter
from grassgeo._data.pod.norm import Norm
from grassgeo._data.snapshots.on_device import blocks_in_time
from grassgeo._data.snapshots.tiles import Tile, TiledArray
from grassgeo._host.devices import to_host
from grassgeo._linalg.numpy_or_jax import Values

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
        return _encoding(self._norm, kept, self._first_snapshot, self._weighted_sum, self._moments)

    def _shift(self, entries: np.ndarray | slice) -> np.ndarray:
        """The reference minus the first snapshot, at `entries`."""
        if self._norm.fixed_reference is None:
            return self._weighted_sum[entries]
        return self._norm.fixed_reference[entries] - self._first_snapshot[entries]


def encoding_on_device(source: TiledArray, norm: Norm) -> Encoding:
    """The `Encoding` of snapshots on devices. Its reference stays there."""
    non_finite = NonFiniteCounter(norm.field_shape, norm.is_complex, source.count)
    mean_weights = norm.train / norm.train.sum()
    sums: Values = 0
    first, varies = None, False
    for columns, fields in blocks_in_time(source, "reference"):
        non_finite.add_device(fields, source.time_axis, columns.start)
        weights = norm.reference_weights[columns], mean_weights[columns]
        first, own, differs = _sums(fields, first, *weights, source.time_axis)
        sums, varies = sums + own, bool(to_host(differs)) or varies
    kept = non_finite.fixed_mask()
    if not varies:
        raise ValueError(NO_VARIATION)
    return _encoding(norm, kept, first, sums[0], None if norm.variables is None else sums[1:])


@functools.partial(jax.jit, static_argnums=4)
def _sums(
    fields: jax.Array, first: jax.Array | None, weights: Values, mean_weights: Values, axis: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Of a block of snapshots: q_0, the three sums (3, entries), and whether any d is not 0."""
    values = entries_of(jnp.moveaxis(fields, axis, -1), jnp.iscomplexobj(fields)).astype(float)
    first = values[:, 0] if first is None else first
    d = values - first[:, None]
    sums = [(d * weights).sum(1), (d * mean_weights).sum(1), (d**2 * mean_weights).sum(1)]
    return first, jnp.stack(sums), jnp.any(jnp.abs(d) > 0)


def _encoding(
    norm: Norm, kept: np.ndarray, first: Values, weighted_sum: Values, moments: Values
) -> Encoding:
    """From q_0, sum_k w_k d_k and any means of d and d^2, each (entries,) in NumPy or JAX."""
    reference = first + weighted_sum
    if norm.fixed_reference is not None:
        reference = 0 * first + norm.fixed_reference  # the zeros give it the data's sharding
    if moments is None:
        return norm.encoding(kept, reference, None)
    shift = weighted_sum if norm.fixed_reference is None else reference - first
    return norm.encoding(kept, reference, to_host(moments[1] - 2 * shift * moments[0] + shift**2))
