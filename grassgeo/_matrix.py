"""The encoded snapshots A (n, K), with the few products that a fit needs of them.

There are two kinds with one interface: streamed through NumPy, and held on JAX devices.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._devices import agreed, spans_hosts, to_host
from grassgeo._encoding import Encoding
from grassgeo._norm import Norm
from grassgeo._numerics import PyTree
from grassgeo._source import Source, Whole
from grassgeo._survey import Survey, survey_on_device

_SLAB = 8192  # rows of the modes that are worked on at once


class StreamedMatrix:
    """Reads its source again for each product, and never holds more than a tile of it."""

    def __init__(self, source: Source, known: Norm | Encoding) -> None:
        """`known` is the encoding, or the norm from which a first pass will find it."""
        self.source, self._known = source, known

    @property
    def encoding(self) -> Encoding:
        """Costs a pass of its own, unless one in `row_blocks` came first."""
        if isinstance(self._known, Norm):
            survey = Survey(self._known)
            for tile in self.source.tiles(None, "reference"):
                survey.add(tile)
            self._known = survey.finish()
        return self._known

    def row_blocks(self) -> Iterator[Any]:
        """One pass of blocks (c, K), in no particular order."""
        if isinstance(self._known, Norm) and self._known.variables is None:
            survey = Survey(self._known)
            yield from survey.encoded_blocks(self.source)
            self._known = survey.finish()
        else:
            yield from (block for _, _, block in self._blocks("times", "features"))

    def column_blocks(self) -> Iterator[tuple[slice, Any]]:
        """One pass of blocks (n, k), with the snapshots that each holds."""
        return ((columns, block) for _, columns, block in self._blocks("cells", "features"))

    def overlap(self, modes: Any) -> np.ndarray:
        """modes^T A, (p, K), for `modes` (n, p)."""
        modes = to_host(modes)
        product = np.zeros((modes.shape[1], self.source.count))
        for rows, columns, block in self._blocks(None, "features"):
            product[:, columns] += modes[rows].T @ block
        return product

    def times(self, coefficients: np.ndarray, dtype: np.dtype) -> Any:
        """A @ `coefficients` (K, p), state-sized."""
        product = np.empty((len(self.encoding.offset), coefficients.shape[1]), dtype)
        for rows, _, block in self._blocks("times", "modes"):
            product[rows] = block @ coefficients
        return product

    def adopt(self, modes: np.ndarray, dtype: np.dtype) -> Any:
        """State-sized `modes`, where this matrix keeps its own."""
        return modes.astype(dtype)

    def agree(self, small: PyTree) -> PyTree:
        """`small`, the same in every process."""
        return small

    def finish_modes(self, modes: Any, corner: np.ndarray, mixing: np.ndarray) -> Any:
        """Add `corner` to the top rows, orthonormalise in order, and multiply by `mixing`."""
        modes[: len(corner)] += corner
        slabs = np.split(modes, range(_SLAB, len(modes), _SLAB))
        gram = sum(wide.T @ wide for wide in (slab.astype(float) for slab in slabs))
        mixing = np.linalg.solve(np.linalg.cholesky(gram).T, mixing)
        for slab in slabs:
            slab[...] = slab @ mixing
        return modes

    def _blocks(self, whole: Whole, label: str) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        encoding = self.encoding
        for tile in self.source.tiles(whole, label):
            rows, block = encoding.encode_tile(tile)
            yield rows, tile.columns, block


class DeviceMatrix:
    """Holds A in float64 beside the JAX array it came from, so only small products leave."""

    def __init__(self, fields: jax.Array, norm: Norm) -> None:
        self.encoding = survey_on_device(fields, norm)
        self.values = self.encoding.encode(fields, np.float64)

    def row_blocks(self) -> Iterator[Any]:
        yield self.values

    def column_blocks(self) -> Iterator[tuple[slice, Any]]:
        yield slice(0, self.values.shape[1]), self.values

    def overlap(self, modes: Any) -> np.ndarray:
        return cross(jnp.asarray(modes, float), self.values)

    def times(self, coefficients: np.ndarray, dtype: np.dtype) -> Any:
        return (self.values @ self.agree(coefficients)).astype(dtype)

    def adopt(self, modes: np.ndarray, dtype: np.dtype) -> Any:
        return jax.device_put(modes.astype(dtype), self.values.device)

    def agree(self, small: PyTree) -> PyTree:
        return agreed(small) if spans_hosts(self.values) else small

    def finish_modes(self, modes: Any, corner: np.ndarray, mixing: np.ndarray) -> Any:
        wide = modes.astype(float)
        if corner.any():
            wide = wide.at[: len(corner)].add(self.agree(corner))
        mixing = np.linalg.solve(np.linalg.cholesky(cross(wide, wide)).T, mixing)
        return (wide @ self.agree(mixing)).astype(modes.dtype)


Matrix = StreamedMatrix | DeviceMatrix


def cross(left: Any, right: Any) -> np.ndarray:
    """left^T right on the host, computed where the blocks are; shards reduce only the result."""
    if isinstance(right, jax.Array):
        return to_host(jnp.tensordot(left, right, (0, 0), precision="highest"))
    return left.T @ right
