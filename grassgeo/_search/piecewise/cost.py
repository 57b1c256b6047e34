"""The cost of a chain in its two forms: by its joints, and by its directions and angles."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo import loss
from grassgeo._geodesic import Geodesic
from grassgeo._linalg import lapack
from grassgeo._linalg.arithmetic import epsilon, matmul
from grassgeo._linalg.trees import take
from grassgeo._piecewise import PiecewiseGeodesic, segment_geodesics
from grassgeo._search.piecewise.blocks import Blocks, into_blocks, segment_count
from grassgeo._search.piecewise.joints import Joints, Slerp, weights_of

_DAMPING = 0.3  # times a piece's share of the cost


class Curvature(NamedTuple):
    """The Cholesky factor L of the block-tridiagonal sum_j h_j h_j^T (x) z_j z_j^T.

    The h_j are the hat weights of snapshot j at the knots, and the z_j its coordinates. That sum
    is the Gauss-Newton Hessian of the joints, for small angles.
    """

    inverses: Array  # (m + 1, r, r), of L's diagonal blocks
    below: Array  # (m + 1, r, r), the blocks to their left; the first is zero

    def forward(self, steps: Array) -> Array:
        """L^-1 applied along the knots and the columns of `steps` (m + 1, n, r)."""

        def solve(earlier: Array, row: tuple[Array, Curvature]) -> tuple[Array, Array]:
            step, (inverse, below) = row
            return (matmul(step - matmul(earlier, below.T), inverse.T),) * 2

        return lax.scan(solve, 0 * steps[0], (steps, self))[1]

    def backward(self, steps: Array) -> Array:
        """The same for L^-T."""

        def solve(later: Array, row: tuple[Array, Curvature]) -> tuple[Array, Array]:
            step, (inverse, below) = row
            solved = matmul(step - later, inverse)
            return matmul(solved, below), solved

        return lax.scan(solve, 0 * steps[0], (steps, self), reverse=True)[1]


class ByJoints(NamedTuple):
    """Each unknown touches two pieces, so few steps do. No piece can turn past pi / 2."""

    blocks: Blocks
    weights: Array  # of the blocks' times
    pieces: Array  # without the padding

    @classmethod
    def of(cls, Y: Array, tau: Array, knots: Array) -> "ByJoints":
        """For features (n, K) of unit norm."""
        blocks = into_blocks(Y, tau, knots)
        return cls(blocks, weights_of(blocks.local), segment_count(knots).astype(Y.dtype))

    def cost(self, joints: Joints) -> Array:
        """The squared relative error."""
        chain, Y = Slerp.of(joints, self.blocks), self.blocks.Y
        return loss._squared_error(chain, Y, self.weights)

    def residual_energy(self, joints: Joints) -> Array:
        """The same with second derivatives that keep their digits."""
        chain, Y = Slerp.of(joints, self.blocks), self.blocks.Y
        return jnp.sum((Y - chain.decompress(chain.compress(Y, self.weights), self.weights)) ** 2)

    def preconditioner(self, start: Joints) -> Callable[[Joints, Array, Joints], Joints]:
        """Divides a gradient by the curvature at `start`, which changes little on the way."""
        curvature = self.curvature(start, _DAMPING)

        def divide(joints: Joints, _: Array, gradient: Joints) -> Joints:
            return Joints(outward(joints, curvature.backward(curvature.forward(gradient.bases))))

        return divide

    def curvature(self, joints: Joints, damping: float) -> Curvature:
        """At these joints, plus `damping` times a piece's share of the cost."""
        chain, blocks = Slerp.of(joints, self.blocks), self.blocks
        Z, late = chain.compress(blocks.Y, self.weights), blocks.local[:, None]
        hats = jnp.concatenate(
            [(1 - late) * Z, late * matmul(chain.alignments[blocks.piece], Z)], axis=1
        )
        sums, rank = blocks.by_piece(matmul(hats, hats.mT), len(chain.alignments)), Z.shape[1]
        leaving, arriving = (
            jnp.pad(sums, ((0, 1), (0, 0), (0, 0))),
            jnp.pad(sums, ((1, 0), (0, 0), (0, 0))),
        )
        diagonal = leaving[:, :rank, :rank] + arriving[:, rank:, rank:]
        cost = jnp.abs(1 - jnp.sum(Z**2)) + 30 * epsilon(Z)
        floor = damping * cost / self.pieces + 8 * epsilon(Z) * jnp.trace(
            diagonal, axis1=1, axis2=2
        )
        diagonal += floor[:, None, None] * jnp.eye(rank, dtype=Z.dtype)[None]

        def eliminate(inverse: Array, row: tuple[Array, Array]) -> tuple[Array, Curvature]:
            below = matmul(row[1], inverse.T)
            inverse = lapack.inverse_cholesky(row[0] - matmul(below, below.T))
            return inverse, Curvature(inverse, below)

        return lax.scan(eliminate, 0 * diagonal[0], (diagonal, arriving[:, rank:, :rank]))[1]


class ByAngles(NamedTuple):
    """Pieces turn as far as they like, but a change to one moves all later ones."""

    blocks: Blocks

    def preconditioner(self, _: PiecewiseGeodesic) -> None:
        """None: scaling by `column_energies` saves no steps."""

    def cost(self, path: PiecewiseGeodesic) -> Array:
        """The squared relative error."""
        Y, local, _ = self.blocks
        return loss._squared_error(self._pieces(path), Y, local)

    def residual_energy(self, path: PiecewiseGeodesic) -> Array:
        """The energy that `path` leaves out, whatever the norm of the blocks."""
        chain, (Y, local, _) = self._pieces(path), self.blocks
        return jnp.sum((Y - chain.decompress(chain.compress(Y, local), local)) ** 2)

    def column_energies(self, path: PiecewiseGeodesic) -> Array:
        """(m, r): the energy that each turning column moves, from its piece to the end."""
        Z = self.coordinates(path)
        own = self.blocks.by_piece(matmul(Z, Z.mT), len(path.angles))
        later = lax.cumsum(own, reverse=True) - 2 / 3 * own  # the mean of s^2 is 1/3
        return jnp.sum(path.rotations * matmul(later, path.rotations), axis=1)

    def coordinates(self, path: PiecewiseGeodesic) -> Array:
        """(blocks, r, L), in the columns of the continuous basis."""
        Y, local, piece = self.blocks
        return matmul(path.rotations[piece], self._pieces(path).compress(Y, local))

    def _pieces(self, path: PiecewiseGeodesic) -> "_SideBySide":
        return _SideBySide(take(segment_geodesics(path), self.blocks.piece))


class _SideBySide(NamedTuple):
    """A geodesic for each block."""

    pieces: Geodesic

    def compress(self, Y: Array, tau: Array) -> Array:
        return jax.vmap(Geodesic.compress)(self.pieces, Y, tau)

    def decompress(self, Z: Array, tau: Array) -> Array:
        return jax.vmap(Geodesic.decompress)(self.pieces, Z, tau)


def outward(joints: Joints, steps: Array) -> Array:
    """The part of `steps` (m + 1, n, r) that moves the subspaces, and not only their bases."""
    return steps - matmul(joints.bases, matmul(joints.bases.mT, steps))
