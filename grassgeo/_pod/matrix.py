"""The encoded snapshots A (n, K), with the few products that a fit needs of them.

There are two kinds with one interface: streamed through NumPy, and held on JAX devices.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from grassgeo._host.arrays import HostOrDevice, is_jax
from grassgeo._host.devices import broadcast_from_host0, spans_hosts, to_host, with_automatic_axes
from grassgeo._linalg.trees import PyTree
from grassgeo._pod.encoding import Encoding
from grassgeo._pod.first_pass import RunningMoments, encoding_on_device
from grassgeo._pod.norm import Norm
from grassgeo._snapshots.tiles import TiledArray, Whole

Sums = TypeVar("Sums")

_SLAB = 8192  # rows of the modes that are worked on at once


class StreamedMatrix:
    """Reads its source again for each product, and never holds more than a tile of it."""

    def __init__(
        self, source: TiledArray, encoding: Encoding, precision: DTypeLike = float
    ) -> None:
        self.source, self.encoding, self.precision = source, encoding, precision  # that of `times`

    def row_blocks(self) -> Iterator[HostOrDevice]:
        """One pass of blocks (c, K), in no particular order."""
        return (block for _, _, block in self._blocks("times", "features"))

    def column_blocks(self) -> Iterator[tuple[slice, HostOrDevice]]:
        """One pass of blocks (n, k), with the snapshots that each holds."""
        return ((columns, block) for _, columns, block in self._blocks("cells", "features"))

    def overlap(self, modes: HostOrDevice) -> np.ndarray:
        """modes^T A, (p, K), for `modes` (n, p)."""
        modes = to_host(modes)
        product = np.zeros((modes.shape[1], self.source.count))
        for rows, columns, block in self._blocks(None, "features"):
            product[:, columns] += modes[rows].T @ block
        return product

    def times(self, coefficients: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        """A @ `coefficients` (K, p), state-sized."""
        product = np.empty((self.encoding.size, coefficients.shape[1]), dtype)
        coefficients = coefficients.astype(self.precision)
        for tile in self.source.tiles("times", "modes", self.precision):
            rows, block = self.encoding.encode_tile(tile)
            product[rows] = block @ coefficients
        return product

    def energies_by_row(
        self, modes: HostOrDevice, weights: np.ndarray, counted: np.ndarray
    ) -> np.ndarray:
        """(2, n): of A - `modes` @ `weights` (p, K), and of A, in the `counted` (K,) snapshots."""
        sums = np.zeros((2, self.encoding.size))
        for rows, columns, block in self._blocks(None, "variables"):
            for total, part in zip(sums, [block - modes[rows] @ weights[:, columns], block]):
                total[rows] += np.square(part, out=part) @ counted[columns]
        return sums

    def adopt(self, modes: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        """State-sized `modes`, where this matrix keeps its own."""
        return modes.astype(dtype)

    def agree(self, small: PyTree) -> PyTree:
        """`small`, the same in every process."""
        return small

    def finish_modes(
        self, modes: HostOrDevice, corner: np.ndarray, mixing: np.ndarray
    ) -> HostOrDevice:
        """Add `corner` to the top rows, orthonormalise in order, and multiply by `mixing`."""
        modes = np.asarray(modes)
        modes[: len(corner)] += corner
        slabs = np.split(modes, range(_SLAB, len(modes), _SLAB))
        wide = (slab.astype(self.precision, copy=False) for slab in slabs)
        gram = sum((slab.T @ slab).astype(float) for slab in wide)
        mixing = np.linalg.solve(np.linalg.cholesky(gram).T, mixing).astype(self.precision)
        for slab in slabs:
            slab[...] = slab @ mixing
        return modes

    def _blocks(self, whole: Whole, label: str) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        for tile in self.source.tiles(whole, label):
            rows, block = self.encoding.encode_tile(tile)
            yield rows, tile.columns, block


class DeviceMatrix:
    """Holds A in float64 beside the JAX array it came from, so only small products leave."""

    def __init__(self, fields: jax.Array, encoding: Encoding) -> None:
        self.values, self.encoding = encoding.encode(fields, np.float64), encoding

    def row_blocks(self) -> Iterator[HostOrDevice]:
        yield self.values

    def column_blocks(self) -> Iterator[tuple[slice, HostOrDevice]]:
        yield slice(0, self.values.shape[1]), self.values

    def overlap(self, modes: HostOrDevice) -> np.ndarray:
        return cross(jnp.asarray(modes, float), self.values)

    def times(self, coefficients: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        return (self.values @ self.agree(coefficients)).astype(dtype)

    def energies_by_row(
        self, modes: HostOrDevice, weights: np.ndarray, counted: np.ndarray
    ) -> np.ndarray:
        parts = self.values - modes @ self.agree(weights), self.values
        return np.stack([to_host(part**2 @ counted.astype(float)) for part in parts])

    def adopt(self, modes: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        return jax.device_put(modes.astype(dtype), self.values.device)

    def agree(self, small: PyTree) -> PyTree:
        return broadcast_from_host0(small) if spans_hosts(self.values) else small

    def finish_modes(
        self, modes: HostOrDevice, corner: np.ndarray, mixing: np.ndarray
    ) -> HostOrDevice:
        wide = jnp.asarray(modes, float)
        if corner.any():
            wide = wide.at[: len(corner)].add(self.agree(corner))
        mixing = np.linalg.solve(np.linalg.cholesky(cross(wide, wide)).T, mixing)
        return (wide @ self.agree(mixing)).astype(modes.dtype)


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
    """`encode`, and `reduce` of the matrix's row blocks; in one pass, unless scales need two."""
    if is_jax(source.array) or norm.variables is not None:
        matrix = encode(source, norm)
        return matrix, reduce(matrix.row_blocks())
    moments = RunningMoments(norm)
    sums = reduce(moments.encoded_blocks(source))
    return StreamedMatrix(source, moments.encoding()), sums


def cross(left: HostOrDevice, right: HostOrDevice) -> np.ndarray:
    """left^T right on the host, computed where the blocks are; shards reduce only the result."""
    if isinstance(right, jax.Array):
        return to_host(jnp.tensordot(left, right, (0, 0), precision="highest"))
    return np.asarray(left.T @ right)
