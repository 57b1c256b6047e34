"""What a `Geodesic` and a `PiecewiseGeodesic` share: their methods, which `Segments` evaluates."""

import abc
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from grassgeo._geodesics.columns import over_columns, scalar_time
from grassgeo._geodesics.segments import Bases, Operation, Segments
from grassgeo._linalg.arithmetic import common_float
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._linalg.sharding import on_local_columns, replicate_on_mesh_of
from grassgeo._linalg.trees import cast


class TurningBasis(abc.ABC):
    """An orthonormal basis V(tau) of shape (n, r), as a pytree."""

    def basis(self, tau: ArrayLike) -> Array:
        """V(tau): (n, r) for a scalar `tau`."""
        return self.decompress(jnp.eye(self._shape()[1], dtype=self._dtype()), scalar_time(tau)).T

    def compress(self, Y: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """The coordinates (..., r, K) of `Y` (..., n, K), whose leading axes are a batch.

        `tau` is (K,) for the whole batch, or (..., K). With a scalar, `Y` has no time axis.
        `time_axis=-2` takes (..., K, n) and gives (..., K, r).
        """
        return self._apply(Bases.compress, Y, tau, time_axis, rows=self._shape()[0])

    def decompress(self, Z: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """The states (..., n, K) with coordinates `Z` (..., r, K); otherwise as `compress`."""
        return self._apply(Bases.decompress, Z, tau, time_axis, rows=self._shape()[1])

    def project(self, Y: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """Each state in `Y`, projected on the basis at its own time; laid out as for `compress`."""
        return self._apply(Bases.project, Y, tau, time_axis, rows=self._shape()[0])

    @abc.abstractmethod
    def _segments(self) -> Segments:
        """The frame [A R, B] of each segment, in the library of this basis's arrays."""

    @abc.abstractmethod
    def _knots(self) -> np.ndarray:
        """(m + 1,), the values of tau that bound the segments."""

    @abc.abstractmethod
    def _shape(self) -> tuple[int, int]:
        """n and r. Checked on use, since JAX also builds geodesics of masks and of batches."""

    def _dtype(self) -> jnp.dtype:
        return common_float(*(leaf.dtype for leaf in jax.tree.leaves(self)))

    def _apply(
        self, operation: Operation, values: ArrayLike, tau: ArrayLike, time_axis: int, rows: int
    ) -> Array:
        """`operation` on each of the `values`, with the basis at its own time."""
        on_columns = functools.partial(apply_along, operation, self, self._knots())
        return over_columns(on_columns, values, tau, time_axis, rows=rows, dtype=self._dtype())


def apply_along(
    operation: Operation, path: TurningBasis, knots: Values, columns: Array, times: Array
) -> Array:
    """`Segments.apply` for `path` between these `knots` (m + 1,), also on a mesh of devices."""
    basis = replicate_on_mesh_of((path, jnp.asarray(knots)), columns, times)
    return on_local_columns(functools.partial(_apply_along, operation), basis, columns, times)


@functools.partial(jax.jit, static_argnums=0)
def _apply_along(
    operation: Operation, basis: tuple[TurningBasis, Array], columns: Array, times: Array
) -> Array:
    path, knots = basis
    segments = cast(path, common_float(path._dtype(), jnp.float32))._segments()
    return segments._replace(knots=knots).apply(operation, columns, times)
