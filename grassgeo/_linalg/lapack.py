"""Matrix factorisations that are safe under `vmap` on a CPU. Leading axes are a batch.

On a CPU a batched LAPACK call queues its chunks on XLA's thread pool, and waits for them on one of
that pool's own threads. When all of them wait at once, the program hangs. A call on one matrix
never waits, so a CPU loops over the batch. Accelerators keep the batch.

JAX's own derivative rules would make batched calls again, so those here use products alone. The
functions without a rule are for values that carry no derivative.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from grassgeo._linalg.arithmetic import at_least_single, epsilon, matmul

Factors = TypeVar("Factors")

# OpenBLAS starts threads for a triangular solve with this many entries on its right-hand side. They
# compete with XLA's, which can double the time of a solver step, so smaller solves are used.
_THREADED_ENTRIES = 1024
# For a factor with more rows than this, OpenBLAS's threads gain more than they cost.
_LARGE_FACTOR = 192


def _unbatched_on_cpu(
    batched: Callable[[Array], Factors], single: Callable[[Array], Factors] | None = None
) -> Callable[[Array], Factors]:
    """A factorisation of matrices (..., n, p) that never makes a batched call on a CPU.

    An accelerator calls `batched` on all matrices. A CPU calls `single`, by default the same
    function, on one after the other. That also holds for axes that `vmap` adds later.
    """
    single = single or batched

    def loop(matrices: Array) -> Factors:
        *batch, rows, columns = matrices.shape
        if not batch:
            return single(matrices)
        factors = lax.map(single, matrices.reshape(-1, rows, columns))
        return jax.tree.map(lambda factor: factor.reshape(*batch, *factor.shape[1:]), factors)

    def by_platform(matrices: Array) -> Factors:
        return lax.platform_dependent(matrices, cpu=loop, default=batched)

    @jax.custom_batching.custom_vmap
    @jax.jit  # traced once for each shape
    def factorise(matrices: Array) -> Factors:
        sharding = jax.typeof(matrices).sharding
        if not any(sharding.spec):
            return by_platform(matrices)
        # A loop cannot cross an Explicit axis. Each device takes its own matrices, whole.
        own = PartitionSpec(*sharding.spec[:-2])
        matrices = jax.sharding.reshard(matrices, sharding.update(spec=own))
        return jax.shard_map(
            by_platform, mesh=sharding.mesh, in_specs=own, out_specs=own, check_vma=False
        )(matrices)

    @factorise.def_vmap
    def with_one_more_axis(_: int, __: list[bool], matrices: Array) -> tuple[Factors, Factors]:
        factors = factorise(matrices)
        return factors, jax.tree.map(lambda _: True, factors)

    return factorise


def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def _left_singular_vectors(matrix: Array) -> Array:
    return jnp.linalg.svd(matrix, full_matrices=matrix.shape[-2] > matrix.shape[-1])[0]


def _q_factor(matrix: Array) -> Array:
    q, r = jnp.linalg.qr(matrix)
    return jnp.where(jnp.diagonal(r, axis1=-2, axis2=-1)[..., None, :] < 0, -q, q)


def _solve_lower(factor: Array, columns: Array) -> Array:
    return lax.linalg.triangular_solve(factor, columns, left_side=True, lower=True)


def _invert(factor: Array) -> Array:
    identity = jnp.eye(factor.shape[-1], dtype=factor.dtype)
    return _solve_lower(factor, jnp.broadcast_to(identity, factor.shape))


def _invert_in_strips(factor: Array) -> Array:
    """The inverse of one lower triangular matrix, in solves too small for OpenBLAS's threads."""
    size = len(factor)
    if size**2 < _THREADED_ENTRIES or size > _LARGE_FACTOR:
        return _invert(factor)
    strips = math.ceil(size / ((_THREADED_ENTRIES - 1) // size))
    width = math.ceil(size / strips)
    columns = jnp.eye(size, strips * width, dtype=factor.dtype).reshape(size, strips, width)
    solved = lax.map(functools.partial(_solve_lower, factor), columns.swapaxes(0, 1))
    return solved.swapaxes(0, 1).reshape(size, strips * width)[:, :size]


def _cholesky(gram: Array) -> Array:
    return lax.linalg.cholesky(gram, symmetrize_input=False)


# The eigenvalues (n,), ascending, and the eigenvectors (n, n) of a Hermitian matrix.
eigh = _unbatched_on_cpu(_eigh)

# All n left singular vectors (n, n) of a matrix (n, p).
left_singular_vectors = _unbatched_on_cpu(_left_singular_vectors)

# The pseudo-inverse (p, n) of a matrix (n, p).
pseudo_inverse = _unbatched_on_cpu(jnp.linalg.pinv)

# The Q factor (n, p) of a matrix (n, p), made unique by a positive diagonal in R.
q_factor = jax.custom_jvp(_unbatched_on_cpu(_q_factor))

# The inverse of a lower triangular matrix.
inverse_of_lower = jax.custom_jvp(_unbatched_on_cpu(_invert, _invert_in_strips))

# The lower triangular X with X G X^T = I, for a positive definite G.
inverse_cholesky = jax.custom_jvp(
    _unbatched_on_cpu(
        lambda gram: _invert(_cholesky(gram)), lambda gram: _invert_in_strips(_cholesky(gram))
    )
)


@q_factor.defjvp
def _q_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """For A = Q R: dQ = dA R^-1 + Q (L - L^T - X), with X = Q^T dA R^-1 and L its lower part."""
    q = q_factor(*primals)
    moved = matmul(tangents[0], inverse_of_lower(matmul(primals[0].mT, q)).mT)  # dA R^-1
    within = matmul(q.mT, moved)
    below = jnp.tril(within, -1)
    return q, moved + matmul(q, below - below.mT - within)


@inverse_of_lower.defjvp
def _inverse_of_lower_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_of_lower(*primals)
    return inverse, -matmul(matmul(inverse, jnp.tril(tangents[0])), inverse)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dX = -tril(X dG X^T) X, where tril keeps the lower triangle and halves the diagonal."""

    def correction(inverse: Array, change: Array) -> Array:
        return matmul((jnp.tril(change) + jnp.tril(change, -1)) / 2, inverse)

    # Inside a scan, JAX forgets this rule once it has used it. So higher derivatives come from
    # two steps of Newton's method, which change no value and are exact to the third order.
    inverse = inverse_cholesky(lax.stop_gradient(primals[0]))
    for _ in range(2):
        inverse = 1.5 * inverse - correction(
            inverse, matmul(matmul(inverse, primals[0]), inverse.mT)
        )
    return inverse, -correction(inverse, matmul(matmul(inverse, tangents[0]), inverse.mT))


@jax.custom_jvp
def principal_axes(gram: Array) -> Array:
    """The eigenvectors of symmetric matrices (..., r, r), largest value first."""
    return eigh(gram)[1][..., ::-1]


@principal_axes.defjvp
def _principal_axes_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    axes = principal_axes(*primals)
    values = jnp.sum(axes * matmul(primals[0], axes), axis=-2, keepdims=True)
    gaps = values - values.mT
    # Axes whose values tie to round-off are left where they are.
    tied = jnp.abs(gaps) <= 16 * epsilon(axes) * (values[..., :1] + epsilon(axes))
    change = matmul(axes.mT, matmul(tangents[0], axes))
    return axes, matmul(axes, change * jnp.where(tied, 0, 1 / jnp.where(tied, 1, gaps)))


def orthonormalize(matrix: Array) -> Array:
    """The Q factor (n, p) of any `matrix` (n, p)."""
    return _in_dtype_of(matrix, q_factor(at_least_single(matrix)))


def cholesky_orthonormalize(matrix: Array) -> Array:
    """`orthonormalize` at about half the cost, for a well-conditioned `matrix` (n, p).

    With the Cholesky factor L of A^T A, it is Q = A L^-T. Columns of zeros stay zero, so a frame
    may be padded with them to the shape of a wider one.
    """
    wide = at_least_single(matrix)
    return _in_dtype_of(matrix, matmul(wide, inverse_r_factor(wide)))


def inverse_r_factor(matrix: Array) -> Array:
    """R^-1 (p, p) for `matrix` = Q R, by Cholesky. A column of zeros has a one on its diagonal."""
    gram = matmul(matrix.mT, matrix)
    diagonal = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=bool), gram.shape)
    return inverse_cholesky(jnp.where(diagonal & (gram == 0), 1, gram)).mT


def _in_dtype_of(matrix: Array, factor: Array) -> Array:
    return factor.astype(matrix.dtype) if jnp.issubdtype(matrix.dtype, jnp.floating) else factor
