"""Starts for the joints (the bases at the knots) of a piecewise geodesic.

Without a given start, the joint at knot k is a local POD basis: the leading r eigenvectors of

    sum_j exp(-d_jk^2 / (2 width^2)) y_j y_j^T,

where d_jk is the distance in time from snapshot j to the knot, in units of one segment, and the sum
runs over the two segments that meet there.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._linalg.arithmetic import epsilon, matmul
from grassgeo._linalg.qr import orthonormalize
from grassgeo._linalg.sharding import varying_like
from grassgeo._piecewise import PiecewiseGeodesic
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.blocks import Blocks
from grassgeo._search.piecewise.joints import Joints, joints_of
from grassgeo._search.restarts import map_restarts

# The width for each restart. Narrow ones start far from the snapshots between the knots, but often
# lead to the better minima.
_WIDTHS = 0.28, 0.1, 0.07, 0.15, 0.2
_POWER_STEPS = 6  # of subspace iteration. More give better POD bases, which a start does not need
# The norm of the noise on each column of a given start, for all restarts but the first. More finds
# other minima more often, and loses more of the start's lead.
_FRAME_NOISE = 0.02


def joint_starts(
    key: Array,
    blocks: Blocks,
    segments: int,
    start: PiecewiseGeodesic | None,
    options: SearchOptions,
) -> Joints:
    """A batch of joints (restarts, m + 1, n, r). With `start`, the first restart begins there."""
    size = blocks.Y.shape[1]
    dtype = blocks.Y.dtype
    shape = options.restarts, segments + 1, size, options.padded_rank
    noise = jax.random.normal(key, shape, dtype)
    if start is not None:
        disturbances = _FRAME_NOISE / size**0.5 * noise.at[0].set(0)
        return Joints(orthonormalize(joints_of(start).bases[None] + disturbances))
    widths = [_WIDTHS[restart % len(_WIDTHS)] for restart in range(options.restarts)]
    local_modes = functools.partial(_local_modes, blocks)
    return Joints(map_restarts(local_modes, options, noise, jnp.asarray(widths, dtype)))


def _local_modes(blocks: Blocks, bases: Array, width: Array) -> Array:
    """The POD bases (m + 1, n, r) of the snapshots near each knot, by subspace iteration."""
    count = len(bases) - 1
    # A narrow window may hold fewer than r snapshots. A tiny weight lets the others fill the basis.
    least_weight = epsilon(bases) ** 0.8
    near = [jnp.exp(-0.5 * ((blocks.local - end) / width) ** 2) + least_weight for end in (0, 1)]

    def iterate(bases: Array, _: None) -> tuple[Array, None]:
        total = epsilon(bases) ** 2 * bases
        for end, weights in enumerate(near):
            overlap = matmul(bases[blocks.segment + end].mT, blocks.Y) * weights[:, None]
            products = blocks.sum_by_segment(matmul(blocks.Y, overlap.mT), count)
            total += jnp.pad(products, ((end, 1 - end), (0, 0), (0, 0)))
        return orthonormalize(total), None

    return lax.scan(iterate, varying_like(bases, blocks), length=_POWER_STEPS)[0]
