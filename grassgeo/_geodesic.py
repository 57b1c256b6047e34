"""A rank-r basis that turns along one geodesic of the Grassmannian:

    V(tau) = V1 cos(tau Theta) + V2 sin(tau Theta),

with [V1 V2] orthonormal and Theta diagonal. Column i turns in the plane of V1[:, i] and V2[:, i].
See Edelman, Arias and Smith, "The geometry of algorithms with orthogonality constraints" (1998).
"""

import dataclasses
from typing import ClassVar

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from grassgeo._columns import over_columns, scalar_time
from grassgeo._linalg.arithmetic import CosSin, at_least_single, common_float, cos_sin, matmul
from grassgeo._linalg.lapack import orthonormalize
from grassgeo._linalg.sharding import replicate_on_mesh_of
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

    # The fields that the optimisers keep orthonormal.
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
        dtype = common_float(frame.dtype, angles.dtype)
        frame = at_least_single(frame.astype(dtype))
        cos, sin = rotation(angles, scalar_time(tau)[None], frame.dtype)
        first, second = jnp.split(frame, 2, axis=1)
        return (first * cos.T + second * sin.T).astype(dtype)

    def compress(self, Y: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """The coordinates (..., r, K) of `Y` (..., n, K), whose leading axes are a batch.

        `tau` is (K,) for the whole batch, or (..., K). With a scalar, `Y` has no time axis.
        `time_axis=-2` takes (..., K, n) and gives (..., K, r).
        """
        frame, angles = replicate_on_mesh_of(self._arrays(), Y, tau)

        def coordinates(Y: Array, tau: Array) -> Array:
            cos, sin = rotation(angles, tau, Y.dtype)
            first, second = jnp.split(matmul(frame.astype(Y.dtype).T, Y), 2, axis=-2)
            return cos * first + sin * second

        dtype = common_float(frame.dtype, angles.dtype)
        return over_columns(coordinates, Y, tau, time_axis, rows=len(frame), dtype=dtype)

    def decompress(self, Z: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """The states (..., n, K) with coordinates `Z` (..., r, K); otherwise as `compress`."""
        frame, angles = replicate_on_mesh_of(self._arrays(), Z, tau)

        def states(Z: Array, tau: Array) -> Array:
            cos, sin = rotation(angles, tau, Z.dtype)
            return matmul(frame.astype(Z.dtype), jnp.concatenate([cos * Z, sin * Z], axis=-2))

        dtype = common_float(frame.dtype, angles.dtype)
        return over_columns(states, Z, tau, time_axis, rows=len(angles), dtype=dtype)

    def project(self, Y: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """Each state in `Y`, projected on the basis at its own time; laid out as for `compress`."""
        return self.decompress(self.compress(Y, tau, time_axis), tau, time_axis)

    def _arrays(self) -> tuple[Array, Array]:
        """The frame and the angles, with their shapes checked."""
        # Checked on use, not on construction: JAX also builds geodesics of masks and of batches.
        frame = jnp.asarray(self.frame[...])  # [...] also unwraps a Flax NNX variable
        angles = jnp.asarray(self.angles[...])
        chex.assert_rank(angles, 1, exception_type=ValueError, custom_message=BATCH_HINT)
        chex.assert_shape(frame, (None, 2 * len(angles)), exception_type=ValueError)
        return frame, angles


BATCH_HINT = "The methods take one geodesic; map them over a batch with jax.vmap."
STATIC_HINT = "Fix it in a closure, or list it in static_argnames of jax.jit."


def rotation(angles: Array, tau: Array, dtype: DTypeLike) -> CosSin:
    """The cosines and sines (..., r, K) of `angles` (r,) times `tau` (..., 1, K) or (K,).

    They are rounded to `dtype` last: a fast angle magnifies any rounding of its time.
    """
    wide = common_float(angles.dtype, tau.dtype, dtype)
    # As a matrix product, whose transpose is much faster than the sum that broadcasting leaves.
    cos, sin = cos_sin(matmul(angles.astype(wide)[:, None], jnp.atleast_2d(tau.astype(wide))))
    return cos.astype(dtype), sin.astype(dtype)


def shift(geodesic: Geodesic, origin: Array | float, unit: Array | float = 1.0) -> Geodesic:
    """The geodesic W in another time: W(s) = V(origin + unit * s), where V is `geodesic`."""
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
