"""The squared relative error of a piecewise geodesic, with two choices of unknowns.

`ByJoints` moves the subspaces at the knots (the joints), and connects them by shortest geodesics.
`ByAngles` moves the fields of a `PiecewiseGeodesic`: its start, directions, rotations and angles.
Both take the snapshots in blocks of L, each within one of the m segments, and both compute

    1 - sum_j ||V(tau_j)^T y_j||^2    for features of unit norm.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from grassgeo import loss
from grassgeo._geodesics.blocks import index_blocks
from grassgeo._geodesics.piecewise import PiecewiseGeodesic
from grassgeo._geodesics.segments import Bases
from grassgeo._linalg.arithmetic import epsilon, matmul
from grassgeo._linalg.numpy_or_jax import Values, product, segment_sum
from grassgeo._linalg.trees import library
from grassgeo._linalg.tridiagonal import BlockCholesky
from grassgeo._search.piecewise.joints import Joints, Slerp, chebyshev_weights

# The preconditioner adds this multiple of a segment's share of the cost to the curvature, so that
# weak coordinates take no huge steps.
_DAMPING = 0.3
# The limits on L. Short blocks multiply slowly, and long ones hold more padding.
_SHORTEST = 8
_LONGEST = 128


class Blocks(NamedTuple):
    """Snapshots in blocks. The last block of a segment is filled up with columns of zeros."""

    Y: Array  # (blocks, n, L)
    local: Array  # (blocks, L), the time s along the segment
    segment: Array  # (blocks,), the index of each block's segment

    @classmethod
    def of(cls, Y: Values, tau: Values, knots: Values) -> "Blocks":
        """Features (n, K) at `tau` (K,), sorted into the segments between `knots` (m + 1,)."""
        in_each_segment = math.ceil(len(tau) / (len(knots) - 1))
        index = index_blocks(tau, knots, length=min(max(in_each_segment, _SHORTEST), _LONGEST))
        values = library(Y).where(index.is_filled[..., None], Y.T[index.source], 0).mT
        return cls(values, index.local, index.segment)


class ByJoints(NamedTuple):
    """The cost as a function of the joints.

    Each joint touches only two segments, so the search converges in few steps. But no segment can
    turn past pi / 2, since a shorter geodesic would then connect the same joints.
    """

    blocks: Blocks
    weights: Array  # the `chebyshev_weights` of the blocks' times
    segments: Array  # their number, without the padding

    @classmethod
    def of(cls, Y: Values, tau: Values, knots: Values) -> "ByJoints":
        """For features (n, K) of unit norm."""
        blocks = Blocks.of(Y, tau, knots)
        segments = library(knots).isfinite(knots[1:]).sum(dtype=Y.dtype)
        return cls(blocks, chebyshev_weights(blocks.local), segments)

    def cost(self, joints: Joints) -> Array:
        """The squared relative error."""
        interpolant = Slerp.of(joints, self.blocks.segment)
        return loss._squared_error(interpolant, self.blocks.Y, self.weights)

    def residual_energy(self, joints: Joints) -> Array:
        """The cost from the residual: slower, but its second derivatives keep their digits."""
        interpolant = Slerp.of(joints, self.blocks.segment)
        Z = interpolant.compress(self.blocks.Y, self.weights)
        return jnp.sum((self.blocks.Y - interpolant.decompress(Z, self.weights)) ** 2)

    def preconditioner(self, start: Joints) -> Callable[[Joints, Array, Joints], Joints]:
        """Divides a gradient by the curvature at `start`, which changes little on the way."""
        curvature = self.curvature(start, _DAMPING)

        def divide(joints: Joints, _: Array, gradient: Joints) -> Joints:
            return Joints(
                horizontal_part(joints, curvature.backward(curvature.forward(gradient.bases)))
            )

        return divide

    def curvature(self, joints: Joints, damping: float) -> BlockCholesky:
        """The factored Hessian at `joints`, plus `damping` times a segment's share of the cost.

        It is Gauss-Newton's for small angles, sum_j h_j h_j^T (x) z_j z_j^T. Here h_j holds the
        weights of the knots in a linear interpolation to the time of snapshot j, z_j its
        coordinates, and (x) is the Kronecker product.
        """
        blocks = self.blocks
        interpolant = Slerp.of(joints, blocks.segment)
        Z = interpolant.compress(blocks.Y, self.weights)
        rank = Z.shape[1]
        late = blocks.local[:, None]  # the weight of a segment's last joint
        weighted = jnp.concatenate(
            [(1 - late) * Z, late * matmul(interpolant.alignments[blocks.segment], Z)], axis=1
        )
        sums = segment_sum(matmul(weighted, weighted.mT), blocks.segment, len(joints.bases) - 1)
        # For each joint, the sums of the segment that leaves it and of the one that arrives.
        leaving = jnp.pad(sums, ((0, 1), (0, 0), (0, 0)))
        arriving = jnp.pad(sums, ((1, 0), (0, 0), (0, 0)))
        diagonal = leaving[:, :rank, :rank] + arriving[:, rank:, rank:]
        cost = jnp.abs(1 - jnp.sum(Z**2)) + 30 * epsilon(Z)
        round_off = 8 * epsilon(Z) * jnp.trace(diagonal, axis1=1, axis2=2)
        added = damping * cost / self.segments + round_off
        diagonal += added[:, None, None] * jnp.eye(rank, dtype=Z.dtype)[None]
        return BlockCholesky.of(diagonal, arriving[:, rank:, :rank])


class ByAngles(NamedTuple):
    """The cost as a function of a `PiecewiseGeodesic`.

    A segment can turn by any angle. But a change to one moves all later ones, so the search needs
    many steps.
    """

    blocks: Blocks

    @property
    def patience(self) -> int:
        """The search crosses plateaus, so its stall rule looks at this many times more steps."""
        return 5

    @classmethod
    def of(cls, Y: Values, tau: Values, knots: Values) -> "ByAngles":
        """For features (n, K)."""
        return cls(Blocks.of(Y, tau, knots))

    def preconditioner(self, _: PiecewiseGeodesic) -> None:
        """None: scaling by `column_energies` saves no steps."""

    def cost(self, path: PiecewiseGeodesic) -> Array:
        """The squared relative error."""
        return loss._squared_error(self._bases(path), self.blocks.Y)

    def residual_energy(self, path: PiecewiseGeodesic) -> Array:
        """The energy that `path` leaves out, whatever the norm of the blocks."""
        Y = self.blocks.Y
        return ((Y - self._bases(path).project(Y)) ** 2).sum()

    def column_energies(self, path: PiecewiseGeodesic) -> Array:
        """(m, r): the energy that each turning column moves, from its segment to the end."""
        Z = self.coordinates(path)
        own = segment_sum(product(Z, Z.mT), self.blocks.segment, len(path.angles))
        later = lax.cumsum(own, reverse=True) - 2 / 3 * own  # the mean of s^2 is 1/3
        return jnp.sum(path.rotations * matmul(later, path.rotations), axis=1)

    def coordinates(self, path: PiecewiseGeodesic) -> Array:
        """The coordinates (blocks, r, L)."""
        return self._bases(path).compress(self.blocks.Y)

    def _bases(self, path: PiecewiseGeodesic) -> Bases:
        return path._segments().at(self.blocks.segment, self.blocks.local)


def horizontal_part(joints: Joints, steps: Array) -> Array:
    """The part of `steps` (m + 1, n, r) that moves the subspaces, and not only their bases."""
    return steps - matmul(joints.bases, matmul(joints.bases.mT, steps))
