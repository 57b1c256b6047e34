"""The Q factor of a matrix, made unique by a positive diagonal in R. Leading axes are a batch."""

import jax.numpy as jnp
from jax import Array

from grassgeo._linalg import lapack
from grassgeo._linalg.arithmetic import at_least_single, matmul


def orthonormalize(matrix: Array) -> Array:
    """The Q factor (n, p) of any `matrix` (n, p)."""
    return _in_dtype_of(matrix, lapack.q_factor(at_least_single(matrix)))


def cholesky_orthonormalize(matrix: Array) -> Array:
    """`orthonormalize` at about half the cost, for a well-conditioned `matrix` (n, p).

    With the Cholesky factor L of A^T A, it is Q = A L^-T. Columns of zeros stay zero, so a frame
    may be padded with them to the shape of a wider one.
    """
    wide = at_least_single(matrix)
    gram = matmul(wide.mT, wide)
    diagonal = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=bool), gram.shape)
    inverse = lapack.inverse_cholesky(jnp.where(diagonal & (gram == 0), 1, gram))
    return _in_dtype_of(matrix, matmul(wide, inverse.mT))


def _in_dtype_of(matrix: Array, factor: Array) -> Array:
    return factor.astype(matrix.dtype) if jnp.issubdtype(matrix.dtype, jnp.floating) else factor
