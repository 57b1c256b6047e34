"""The matrix A (n, K) of encoded snapshots, with the few products that a fit needs of it.

Two classes share one interface. `StreamedMatrix` reads its source tile by tile in NumPy, and
`DeviceMatrix` block by block on the devices of JAX arrays. Small results come back in NumPy.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from grassgeo._data.pod.encoding import Encoding, entries_of
from grassgeo._data.pod.first_pass import RunningMoments, encoding_on_device
from grassgeo._data.pod.norm import Norm
from grassgeo._data.snapshots.on_device import OnDevice, blocks_in_time, is_on_device
from grassgeo._data.snapshots.tiles import TiledArray, Whole
from grassgeo._host.arrays import HostOrDevice, is_jax
from grassgeo._host.devices import broadcast_from_host0, spans_hosts, to_host
from grassgeo._host.progress import progress
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._linalg.trees import PyTree

Sums = TypeVar("Sums")

_BLOCK_ROWS = 8192  # rows of the modes that are orthonormalised at once


class StreamedMatrix:
    """A, read from its source again for each product, with only one tile in memory at a time.

    `precision` is the dtype in which `multiply` and `finish_modes` compute.
    """

    def __init__(
        self, source: TiledArray, encoding: Encoding, precision: DTypeLike = float
    ) -> None:
        self.source = source
        self.encoding = encoding
        self.precision = precision

    def row_blocks(self) -> Iterator[HostOrDevice]:
        """One pass over A in blocks of rows (c, K), in no particular order."""
        return (block for _, _, block in self._blocks("times", "features"))

    def column_blocks(self) -> Iterator[tuple[slice, HostOrDevice]]:
        """One pass over A in blocks of columns (n, k), each with its slice of the snapshots."""
        return ((columns, block) for _, columns, block in self._blocks("cells", "features"))

    def overlap(self, modes: HostOrDevice) -> np.ndarray:
        """modes^T A, (p, K), for `modes` (n, p)."""
        modes = to_host(modes)
        product = np.zeros((modes.shape[1], self.source.count))
        for rows, columns, block in self._blocks(None, "features"):
            product[:, columns] += modes[rows].T @ block
        return product

    def multiply(self, coefficients: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        """A @ coefficients, (n, p) of `dtype`, for `coefficients` (K, p)."""
        product = np.empty((self.encoding.size, coefficients.shape[1]), dtype)
        coefficients = coefficients.astype(self.precision)
        for tile in self.source.tiles("times", "modes", self.precision):
            rows, block = self.encoding.encode_tile(tile)
            product[rows] = block @ coefficients
        return product

    def energies_by_row(
        self, modes: HostOrDevice, weights: np.ndarray, counted: np.ndarray
    ) -> np.ndarray:
        """(2, n): each row's sum of squares in the residual A - modes @ weights, and in A.

        `modes` is (n, p) and `weights` (p, K). The sums are over the snapshots that `counted` (K,)
        marks.
        """
        sums = np.zeros((2, self.encoding.size))
        for rows, columns, block in self._blocks(None, "variables"):
            residual = block - modes[rows] @ weights[:, columns]
            sums[0, rows] += np.square(residual, out=residual) @ counted[columns]
            sums[1, rows] += np.square(block, out=block) @ counted[columns]
        return sums

    def adopt(self, modes: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        """`modes` (n, p) as `dtype`, stored where this matrix computes: in NumPy."""
        return modes.astype(dtype)

    def same_on_all_hosts(self, small: PyTree) -> PyTree:
        """`small` itself: a streamed matrix has no other process to agree with."""
        return small

    def finish_modes(
        self, modes: HostOrDevice, completion: np.ndarray, mixing: np.ndarray
    ) -> HostOrDevice:
        """Q @ `mixing` (p, p), where Q is the Cholesky QR factor of `modes` (n, p). In place.

        First, `completion` (p, p) is added to the top rows, to fill columns that are zero.
        """
        modes = np.asarray(modes)
        modes[: len(completion)] += completion
        blocks = np.split(modes, range(_BLOCK_ROWS, len(modes), _BLOCK_ROWS))
        promoted = (block.astype(self.precision, copy=False) for block in blocks)
        gram = sum((block.T @ block).astype(float) for block in promoted)
        transform = np.linalg.solve(np.linalg.cholesky(gram).T, mixing).astype(self.precision)
        for block in blocks:
            block[...] = block @ transform
        return modes

    def _blocks(self, whole: Whole, label: str) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """One pass over A as (rows, columns, A[rows, columns]). `label` names its progress bar."""
        for tile in self.source.tiles(whole, label):
            rows, block = self.encoding.encode_tile(tile)
            yield rows, tile.columns, block


class DeviceMatrix:
    """A, encoded in float64 one block at a time, on the devices of its source.

    Rows that are sharded cannot be cut without moving them. The matrix is then its own only block
    of rows, which `@`, `cross_product` and `column_energies` take a few columns at a time.
    """

    def __init__(self, source: TiledArray, encoding: Encoding) -> None:
        self.source = source
        self.encoding = encoding
        self._like = OnDevice.of(source.array).like

    def __len__(self) -> int:
        return self.encoding.size

    def __matmul__(self, right: np.ndarray) -> Values:
        right, total = self.same_on_all_hosts(right), 0
        for columns, block in self.column_blocks():
            total = jax.block_until_ready(total + block @ right[columns])  # one block at a time
        return total

    def row_blocks(self) -> Iterator[Values]:
        """One pass over A in blocks of rows (c, K), in no particular order."""
        if len(self._like.devices()) > 1:
            yield self
            return
        source, encoding = self.source, self.encoding
        for box in progress(source.boxes("times"), "features"):
            own = encoding.restricted(source.cells(box))[0]
            if own.kept is None or own.kept.any():
                yield _states_of(source.array[box], own, source.time_axis)

    def column_blocks(self, first: int = 0) -> Iterator[tuple[slice, Values]]:
        """A from the column `first` on, in blocks (n, k), each with its slice of the snapshots."""
        for columns, fields in blocks_in_time(self.source, "features", first):
            yield columns, _states_of(fields, self.encoding, self.source.time_axis)

    def gram(self) -> np.ndarray:
        """A^T A, from the blocks on and above its diagonal."""
        gram = np.empty((self.source.count,) * 2)
        for rows, left in self.column_blocks():
            for columns, right in itertools.chain([(rows, left)], self.column_blocks(rows.stop)):
                gram[rows, columns] = cross_product(left, right)
                gram[columns, rows] = gram[rows, columns].T
        return gram

    def overlap(self, modes: HostOrDevice) -> np.ndarray:
        """modes^T A, (p, K), for `modes` (n, p)."""
        modes = (
            modes if spans_hosts(self._like) and not is_jax(modes) else jnp.asarray(modes, float)
        )
        return np.hstack([cross_product(modes, block) for _, block in self.column_blocks()])

    def multiply(self, coefficients: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        """A @ coefficients, (n, p) of `dtype`, for `coefficients` (K, p)."""
        return (self @ coefficients).astype(dtype)

    def energies_by_row(
        self, modes: HostOrDevice, weights: np.ndarray, counted: np.ndarray
    ) -> np.ndarray:
        """(2, n): each row's sum of squares in A - modes @ weights and in A, where `counted`."""
        weights = self.same_on_all_hosts(weights)
        sums = np.zeros((2, len(self)))
        for own, block in self.column_blocks():
            sums += to_host(_row_energies(block, modes, weights[:, own], counted[own]))
        return sums

    def adopt(self, modes: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        """`modes` (n, p) as `dtype`, stored where this matrix computes: on its device."""
        return jax.device_put(modes.astype(dtype), *self._like.devices())

    def same_on_all_hosts(self, small: PyTree) -> PyTree:
        """The first process's copy of `small` if A spans hosts, so that all use the same bits."""
        return broadcast_from_host0(small) if spans_hosts(self._like) else small

    def finish_modes(
        self, modes: HostOrDevice, completion: np.ndarray, mixing: np.ndarray
    ) -> HostOrDevice:
        """Q @ `mixing` (p, p), where Q is the Cholesky QR factor of `modes` (n, p).

        First, `completion` (p, p) is added to the top rows, to fill columns that are zero.
        """
        promoted = jnp.asarray(modes, float)
        if completion.any():
            promoted = promoted.at[: len(completion)].add(self.same_on_all_hosts(completion))
        gram = cross_product(promoted, promoted)
        transform = np.linalg.solve(np.linalg.cholesky(gram).T, mixing)
        return (promoted @ self.same_on_all_hosts(transform)).astype(modes.dtype)


Matrix = StreamedMatrix | DeviceMatrix


def _states_of(fields: jax.Array, encoding: Encoding, time_axis: int) -> jax.Array:
    """`encoding.encode` in float64, as one program that makes no copy but its result."""
    kept = None if encoding.kept is None else np.flatnonzero(encoding.kept)
    return _states(fields, kept, encoding.offset, encoding.gain, time_axis, encoding.is_complex)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _states(
    fields: jax.Array, kept: Values, offset: Values, gain: Values, axis: int, is_complex: bool
) -> jax.Array:
    entries = entries_of(jnp.moveaxis(fields, axis, -1), is_complex)
    flat = Encoding(offset.shape, False, None, offset, gain)
    return flat.encode(entries if kept is None else entries[kept], float)


@jax.jit
def _row_energies(block: jax.Array, modes: Values, weights: Values, counted: Values) -> jax.Array:
    return jnp.stack([(x**2).sum(1, where=counted[None]) for x in (block - modes @ weights, block)])


def encode(source: TiledArray, norm: Norm) -> Matrix:
    """The matrix of `source`, after a pass that finds its mask, reference and scales."""
    if is_on_device(source.array):
        return DeviceMatrix(source, encoding_on_device(source, norm))
    moments = RunningMoments(norm)
    for tile in source.tiles(None, "reference"):
        moments.add(tile)
    return StreamedMatrix(source, moments.encoding())


def encode_and_reduce(
    source: TiledArray, norm: Norm, reduce: Callable[[Iterator[HostOrDevice]], Sums]
) -> tuple[Matrix, Sums]:
    """The encoded matrix of `source`, and `reduce` applied to its blocks of rows.

    Both come from one pass, unless the norm has scales, which need a pass of their own.
    """
    if is_on_device(source.array) or norm.variables is not None:
        matrix = encode(source, norm)
        return matrix, reduce(matrix.row_blocks())
    moments = RunningMoments(norm)
    sums = reduce(moments.encoded_blocks(source))
    return StreamedMatrix(source, moments.encoding()), sums


def cross_product(left: Values, right: Values) -> np.ndarray:
    """left^T right in NumPy. It is computed where the operands are, so only the result moves."""
    if isinstance(right, DeviceMatrix):
        return right.gram() if left is right else right.overlap(left)
    if isinstance(right, jax.Array):
        return to_host(jnp.tensordot(left, right, (0, 0), precision="highest"))
    return np.asarray(left.T @ right)


def column_energies(block: Values) -> np.ndarray:
    """The squared norms of the columns of `block`, in NumPy."""
    if isinstance(block, DeviceMatrix):
        return np.concatenate([column_energies(part) for _, part in block.column_blocks()])
    return to_host((block**2).sum(axis=0))
