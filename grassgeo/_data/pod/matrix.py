"""The matrix A (n, K) of encoded snapshots, with the few products that a fit needs of it.

Two classes share one interface. `StreamedMatrix` reads its source tile by tile in NumPy, and
`DeviceMatrix` holds A on the devices of a JAX array. Small results always come back in NumPy.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from grassgeo._data.pod.encoding import Encoding
from grassgeo._data.pod.first_pass import RunningMoments, encoding_on_device
from grassgeo._data.pod.norm import Norm
from grassgeo._data.snapshots.tiles import TiledArray, Whole
from grassgeo._host.arrays import HostOrDevice, is_jax
from grassgeo._host.devices import broadcast_from_host0, spans_hosts, to_host, with_automatic_axes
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
    """A in float64 on the devices of the JAX `fields`. Only small products go to the host."""

    def __init__(self, fields: jax.Array, encoding: Encoding) -> None:
        self.values = encoding.encode(fields, np.float64)
        self.encoding = encoding

    def row_blocks(self) -> Iterator[HostOrDevice]:
        """All of A, as one block of rows."""
        yield self.values

    def column_blocks(self) -> Iterator[tuple[slice, HostOrDevice]]:
        """All of A, as one block of columns with its slice of the snapshots."""
        yield slice(0, self.values.shape[1]), self.values

    def overlap(self, modes: HostOrDevice) -> np.ndarray:
        """modes^T A, (p, K), for `modes` (n, p)."""
        return cross_product(jnp.asarray(modes, float), self.values)

    def multiply(self, coefficients: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        """A @ coefficients, (n, p) of `dtype`, for `coefficients` (K, p)."""
        return (self.values @ self.same_on_all_hosts(coefficients)).astype(dtype)

    def energies_by_row(
        self, modes: HostOrDevice, weights: np.ndarray, counted: np.ndarray
    ) -> np.ndarray:
        """(2, n): each row's sum of squares in A - modes @ weights and in A, where `counted`."""
        residual = self.values - modes @ self.same_on_all_hosts(weights)
        sums = [to_host(part**2 @ counted.astype(float)) for part in (residual, self.values)]
        return np.stack(sums)

    def adopt(self, modes: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        """`modes` (n, p) as `dtype`, stored where this matrix computes: on its device."""
        return jax.device_put(modes.astype(dtype), self.values.device)

    def same_on_all_hosts(self, small: PyTree) -> PyTree:
        """The first process's copy of `small` if A spans hosts, so that all use the same bits."""
        return broadcast_from_host0(small) if spans_hosts(self.values) else small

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


def encode(source: TiledArray, norm: Norm) -> Matrix:
    """The matrix of `source`, after a pass that finds its mask, reference and scales."""
    if is_jax(source.array):
        fields = jnp.moveaxis(with_automatic_axes(source.array), source.time_axis, -1)
        return DeviceMatrix(fields, encoding_on_device(fields, norm))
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
    if is_jax(source.array) or norm.variables is not None:
        matrix = encode(source, norm)
        return matrix, reduce(matrix.row_blocks())
    moments = RunningMoments(norm)
    sums = reduce(moments.encoded_blocks(source))
    return StreamedMatrix(source, moments.encoding()), sums


def cross_product(left: HostOrDevice, right: HostOrDevice) -> np.ndarray:
    """left^T right in NumPy. It is computed where the operands are, so only the result moves."""
    if isinstance(right, jax.Array):
        return to_host(jnp.tensordot(left, right, (0, 0), precision="highest"))
    return np.asarray(left.T @ right)
