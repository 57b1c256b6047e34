"""Starts for the joints (the bases at the knots) of a piecewise geodesic.

Without a given start, the joint at knot k is a local POD basis: the leading r eigenvectors of

    sum_j exp(-d_jk^2 / (2 width^2)) y_j y_j^T,

where d_jk is the distance in time from snapshot j to the knot, in units of one segment, and the sum
runs over the two segments that meet there.
"""

import functools

from jax import Array

from grassgeo._geodesics.piecewise import PiecewiseGeodesic
from grassgeo._linalg.arithmetic import epsilon
from grassgeo._linalg.numpy_or_jax import orthonormal, product, scan, segment_sum
from grassgeo._linalg.sharding import varying_like
from grassgeo._linalg.trees import library, with_member
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.cost import Blocks
from grassgeo._search.piecewise.joints import Joints, joints_of
from grassgeo._search.restarts import map_restarts

# The width for each restart. Narrow ones start far from the snapshots between the knots, but often
# lead to the better minima.
_WIDTHS = 0.28, 0.1, 0.07, 0.15, 0.2
_POWER_STEPS = 6  # of subspace iteration; a start needs no converged POD
_FRAME_NOISE = 0.02  # its norm on each column of a given start, for all restarts but the first


def joint_starts(
    noise: Array, blocks: Blocks, start: PiecewiseGeodesic | None, options: SearchOptions
) -> Joints:
    """A batch of joints, in the shape of the standard normal `noise` (restarts, m + 1, n, r).

    With `start`, the first restart begins there and the others near it.
    """
    if start is not None:
        disturbances = _FRAME_NOISE / noise.shape[2] ** 0.5 * with_member(noise, 0, 0)
        return Joints(orthonormal(joints_of(start).bases[None] + disturbances))
    widths = [_WIDTHS[restart % len(_WIDTHS)] for restart in range(len(noise))]
    widths = library(noise).asarray(widths, noise.dtype)
    return Joints(map_restarts(functools.partial(_local_modes, blocks), options, noise, widths))


def _local_modes(blocks: Blocks, bases: Array, width: Array) -> Array:
    """The POD bases (m + 1, n, r) of the snapshots near each knot, by subspace iteration."""
    xp = library(bases)
    # A narrow window may hold fewer than r snapshots. A tiny weight lets the others fill the basis.
    least_weight = epsilon(bases) ** 0.8
    near = [xp.exp(-0.5 * ((blocks.local - end) / width) ** 2) + least_weight for end in (0, 1)]

    def iterate(bases: Array, _: None) -> tuple[Array, None]:
        total = epsilon(bases) ** 2 * bases
        for end, weights in enumerate(near):
            overlap = product(bases[blocks.segment + end].mT, blocks.Y) * weights[:, None]
            total += segment_sum(product(blocks.Y, overlap.mT), blocks.segment + end, len(bases))
        return orthonormal(total), None

    return scan(iterate, varying_like(bases, blocks), xp.arange(_POWER_STEPS))[0]
