"""The Cholesky factorisation of a positive definite matrix that is block tridiagonal."""

from typing import NamedTuple

from jax import Array, lax

from grassgeo._linalg import lapack
from grassgeo._linalg.arithmetic import matmul


class BlockCholesky(NamedTuple):
    """The factor L of L L^T, which has K block rows of r rows each."""

    inverses: Array  # (K, r, r), of L's diagonal blocks
    below: Array  # (K, r, r), the blocks to their left; the first is zero

    @classmethod
    def of(cls, diagonal: Array, below: Array) -> "BlockCholesky":
        """From the matrix's `diagonal` blocks and those to their left, (K, r, r) each."""

        def eliminate(inverse: Array, row: tuple[Array, Array]) -> tuple[Array, BlockCholesky]:
            left = matmul(row[1], inverse.T)
            inverse = lapack.inverse_cholesky(row[0] - matmul(left, left.T))
            return inverse, cls(inverse, left)

        return lax.scan(eliminate, 0 * diagonal[0], (diagonal, below))[1]

    def forward(self, vectors: Array) -> Array:
        """L^-1 applied to each of n `vectors` (K, n, r)."""

        def solve(earlier: Array, row: tuple[Array, BlockCholesky]) -> tuple[Array, Array]:
            block, (inverse, below) = row
            return (matmul(block - matmul(earlier, below.T), inverse.T),) * 2

        return lax.scan(solve, 0 * vectors[0], (vectors, self))[1]

    def backward(self, vectors: Array) -> Array:
        """L^-T applied to each of n `vectors` (K, n, r)."""

        def solve(later: Array, row: tuple[Array, BlockCholesky]) -> tuple[Array, Array]:
            block, (inverse, below) = row
            solved = matmul(block - later, inverse)
            return matmul(solved, below), solved

        return lax.scan(solve, 0 * vectors[0], (vectors, self), reverse=True)[1]
