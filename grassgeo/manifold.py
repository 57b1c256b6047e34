"""The Stiefel manifold St(n, p) of n x p matrices with orthonormal columns.

With the inner product of matrices as the metric, at a frame T:

    project(T, G)        = G - T (T^T G + G^T T) / 2
    retract(T, D)        = the Q factor of T + D
    transport(T, T', D)  = project(T', D)

See Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds" (2008). Leading axes
are batch axes throughout, and all matrices are real.
"""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import Array

from grassgeo._linalg.arithmetic import matmul
from grassgeo._linalg.lapack import cholesky_orthonormalize, orthonormalize

__all__ = ["project", "retract", "transport"]


@jax.jit
def project(frame: Array, vector: Array) -> Array:
    """The part of `vector` (n, p) that is tangent at `frame` (n, p)."""
    _check(frame, vector)
    overlap = matmul(frame.mT, vector)
    return vector - matmul(frame, (overlap + overlap.mT) / 2)


@functools.partial(jax.jit, static_argnames="short")
def retract(frame: Array, tangent: Array, *, short: bool = False) -> Array:
    """Step from `frame` (n, p) along `tangent` (n, p) and return to the manifold.

    The result is the Q factor of `frame + tangent` whose R factor has a positive diagonal.
    `short` promises a step with a norm up to about one, for which a Cholesky factor gives the same
    result at half the cost.
    """
    _check(frame, tangent)
    if short:
        return cholesky_orthonormalize(frame + tangent)
    return orthonormalize(frame + tangent)


@jax.jit
def transport(frame: Array, new_frame: Array, tangent: Array) -> Array:
    """Carry `tangent` (n, p) from `frame` to `new_frame`, by projection."""
    _check(frame, new_frame)
    return project(new_frame, tangent)


def _check(*matrices: Array) -> None:
    chex.assert_equal_shape(matrices)
    if any(map(jnp.iscomplexobj, matrices)):
        raise ValueError(
            "This is the manifold of real frames, but a matrix is complex. Stack its real part "
            "above its imaginary part, as fit does for a complex field."
        )
