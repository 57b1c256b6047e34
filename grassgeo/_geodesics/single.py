"""A rank-r basis that turns along one geodesic of the Grassmannian:

    V(tau) = V1 cos(tau Theta) + V2 sin(tau Theta),

with [V1 V2] orthonormal and Theta diagonal. Column i turns in the plane of V1[:, i] and V2[:, i].
See Edelman, Arias and Smith, "The geometry of algorithms with orthogonality constraints" (1998).
"""

import dataclasses
from typing import ClassVar

import chex
import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from grassgeo._geodesics.base import TurningBasis
from grassgeo._geodesics.segments import Segments
from grassgeo._linalg.lapack import orthonormalize
from grassgeo._linalg.numpy_or_jax import cos_sin
from grassgeo._linalg.trees import library
from grassgeo._public import public_in


@public_in("grassgeo")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Geodesic(TurningBasis):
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

    def _segments(self) -> Segments:
        frame, angles = self._arrays()
        return Segments(frame[None], angles[None], None, self._knots())

    def _knots(self) -> np.ndarray:
        return np.array([0.0, 1.0])

    def _shape(self) -> tuple[int, int]:
        frame, angles = self._arrays()
        return len(frame), len(angles)

    def _arrays(self) -> tuple[Array, Array]:
        """The frame and the angles, with their shapes checked."""
        # Checked on use, not on construction: JAX also builds geodesics of masks and of batches.
        frame = self.frame[...]  # [...] also unwraps a Flax NNX variable
        angles = self.angles[...]
        chex.assert_rank(angles, 1, exception_type=ValueError, custom_message=BATCH_HINT)
        chex.assert_shape(frame, (None, 2 * len(angles)), exception_type=ValueError)
        return frame, angles


BATCH_HINT = "The methods take one geodesic; map them over a batch with jax.vmap."
STATIC_HINT = "Fix it in a closure, or list it in static_argnames of jax.jit."


def shift(geodesic: Geodesic, origin: Array | float, unit: Array | float = 1.0) -> Geodesic:
    """The geodesic W in another time: W(s) = V(origin + unit * s), where V is `geodesic`."""
    frame, angles = geodesic._arrays()
    cos, sin = cos_sin(origin * angles[None])
    xp = library(frame, cos)
    first, second = xp.split(frame, 2, axis=1)
    turned = [first * cos + second * sin, second * cos - first * sin]
    return Geodesic(xp.concatenate(turned, axis=1), unit * angles)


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
