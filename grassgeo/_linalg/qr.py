"""The Q factor of a matrix, made unique by a positive diagonal in R. Leading axes are a batch."""

import math

import jax.numpy as jnp
from jax import Array, lax

from grassgeo._linalg.arithmetic import matmul

# OpenBLAS starts threads for a solve of this many entries, and they compete with XLA's: on two
# cores that doubled the time of a whole step. Past the size below, the threads earn their keep.
_THREADED_ENTRIES, _LARGE_FACTOR = 1024, 192


def orthonormalize(matrix: Array) -> Array:
    """The Q factor (n, p) of any `matrix` (n, p), with R's diagonal made positive."""
    q, r = jnp.linalg.qr(matrix)
    diagonal = jnp.diagonal(r, axis1=-2, axis2=-1)[..., None, :]
    return jnp.where(diagonal < 0, -q, q)


def cholesky_orthonormalize(matrix: Array) -> Array:
    """`orthonormalize` at about half the cost, for a well-conditioned `matrix` (n, p).

    Columns of zeros stay zero, which lets a small frame travel padded inside a wider one.
    """
    gram = matmul(matrix.mT, matrix)
    diagonal = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=bool), gram.shape)
    factor = lax.linalg.cholesky(jnp.where(diagonal & (gram == 0), 1, gram), symmetrize_input=False)
    return matmul(matrix, _inverse_of_lower(factor).mT)


def _inverse_of_lower(factor: Array) -> Array:
    """The inverse (p, p) of a lower triangular matrix, solved a few columns at a time."""
    *batch, size, _ = factor.shape
    widest = size if size > _LARGE_FACTOR else (_THREADED_ENTRIES - 1) // size
    groups = math.ceil(size / widest)
    width = math.ceil(size / groups)
    columns = jnp.eye(size, groups * width, dtype=factor.dtype).reshape(size, groups, width)
    solved = lax.linalg.triangular_solve(
        jnp.broadcast_to(factor[..., None, :, :], (*batch, groups, size, size)),
        jnp.broadcast_to(columns.swapaxes(0, 1), (*batch, groups, size, width)),
        left_side=True,
        lower=True,
    )
    return solved.swapaxes(-2, -3).reshape(*batch, size, groups * width)[..., :size]
