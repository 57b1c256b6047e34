"""A rank-r basis that turns along one geodesic of the Grassmannian."""

import dataclasses
from typing import ClassVar

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from grassgeo._linalg.arithmetic import cos_sin, matmul
from grassgeo._linalg.qr import orthonormalize
from grassgeo._public import public_in


@public_in("grassgeo")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Geodesic:
    """The basis V(tau) = V1 cos(tau Theta) + V2 sin(tau Theta). A pytree.

    Attributes:
        frame: (n, 2r), the orthonormal matrix [V1 V2] at tau = 0.
        angles: (r,), the diagonal of Theta: how far each column turns from tau = 0 to 1.
    """

    frame: Array
    angles: Array

    _stiefel_fields: ClassVar[tuple[str, ...]] = ("frame",)

    @classmethod
    def random(cls, key: Array, n: int, rank: int, *, dtype: DTypeLike = float) -> "Geodesic":
        """A uniformly random frame (n, 2 rank) with N(0, 1) angles."""
        check_rank(rank, n)
        frame_key, angle_key = jax.random.split(key)
        frame = orthonormalize(jax.random.normal(frame_key, (n, 2 * rank), dtype))
        return cls(frame, jax.random.normal(angle_key, (rank,), dtype))

    def basis(self, tau: ArrayLike) -> Array:
        """V(tau): (n, r) for a scalar `tau`."""
        frame, angles = self._arrays()
        cos, sin = cos_sin(scalar_time(tau, angles) * angles)
        first, second = jnp.split(frame, 2, axis=1)
        return first * cos[None] + second * sin[None]

    def compress(self, Y: ArrayLike, tau: ArrayLike) -> Array:
        """The coordinates (r, K) of `Y` (n, K) at `tau` (K,); (r,) for one column and a scalar."""
        frame, angles = self._arrays()
        Y, tau = columns_and_times(Y, tau, len(frame), angles)
        cos, sin = rotation(angles, tau)
        first, second = jnp.split(matmul(frame.T, Y), 2)
        return cos * first + sin * second

    def decompress(self, Z: ArrayLike, tau: ArrayLike) -> Array:
        """The states (n, K) with coordinates `Z` (r, K) at `tau` (K,); (n,) for one column."""
        frame, angles = self._arrays()
        Z, tau = columns_and_times(Z, tau, len(angles), angles)
        cos, sin = rotation(angles, tau)
        return matmul(frame, jnp.concatenate([cos * Z, sin * Z]))

    def project(self, Y: ArrayLike, tau: ArrayLike) -> Array:
        """Each column of `Y` (n, K), projected on the basis at its own time."""
        return self.decompress(self.compress(Y, tau), tau)

    def _arrays(self) -> tuple[Array, Array]:
        # Checked on use, not on construction: JAX also builds geodesics of masks and of batches.
        frame, angles = jnp.asarray(self.frame[...]), jnp.asarray(self.angles[...])
        chex.assert_rank(angles, 1, exception_type=ValueError, custom_message=BATCH_HINT)
        chex.assert_shape(frame, (None, 2 * len(angles)), exception_type=ValueError)
        return frame, angles


BATCH_HINT = "The methods take one geodesic; map them over a batch with jax.vmap."
STATIC_HINT = "Fix it in a closure, or list it in static_argnames of jax.jit."


def rotation(angles: Array, tau: Array) -> tuple[Array, Array]:
    """The cosines and sines (r, K) of `angles` (r,) times `tau` (K,); (r,) for a scalar."""
    # As a matrix product, whose transpose is much faster than the sum that broadcasting leaves.
    return cos_sin(matmul(angles[:, None], tau[None]))


def shift(geodesic: Geodesic, origin: Array | float, unit: Array | float = 1.0) -> Geodesic:
    """The same path, over the time s for which tau = origin + unit * s."""
    frame, angles = geodesic._arrays()
    cos, sin = cos_sin(origin * angles[None])
    first, second = jnp.split(frame, 2, axis=1)
    turned = [first * cos + second * sin, second * cos - first * sin]
    return Geodesic(jnp.concatenate(turned, axis=1), unit * angles)


def check_rank(rank: int, n: int) -> None:
    """Raise unless a geodesic of this rank fits in n dimensions."""
    if isinstance(rank, jax.core.Tracer):
        raise ValueError(f"rank sets the shapes, so it cannot be traced. {STATIC_HINT}")
    if isinstance(rank, bool) or not hasattr(rank, "__index__") or rank < 1:
        raise ValueError(f"rank must be a positive integer, not {rank!r}.")
    if 2 * rank > n:
        remedy = f"Use a rank of at most {n // 2}." if n > 1 else "No rank fits in one dimension."
        raise ValueError(
            f"rank {rank} needs 2r = {2 * rank} dimensions, but the state size is {n}. {remedy}"
        )


def scalar_time(tau: ArrayLike, like: Array) -> Array:
    """`tau` as a scalar of the dtype of `like`."""
    tau = jnp.asarray(tau, like.dtype)
    hint = "basis takes one time; use jax.vmap for several."
    chex.assert_rank(tau, 0, exception_type=ValueError, custom_message=hint)
    return tau


def columns_and_times(
    columns: ArrayLike, tau: ArrayLike, rows: int, like: Array
) -> tuple[Array, Array]:
    """Check that `columns` is (rows, K) with `tau` (K,), or (rows,) with a scalar."""
    columns, tau = jnp.asarray(columns), jnp.asarray(tau, like.dtype)
    hint = "Time is the last axis, with one tau for each column."
    chex.assert_rank(tau, {0, 1}, exception_type=ValueError, custom_message=hint)
    chex.assert_shape(columns, (rows, *tau.shape), exception_type=ValueError, custom_message=hint)
    return columns, tau
