"""The features of a search, sorted into blocks of L snapshots that each lie within one segment.

The search sorts them once, and then evaluates its cost on the blocks many times.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo._blocks import index_blocks

# The limits on L. Short blocks multiply slowly, and long ones hold more padding.
_SHORTEST = 8
_LONGEST = 128


class Blocks(NamedTuple):
    """Snapshots in blocks. The last block of a segment is filled up with columns of zeros."""

    Y: Array  # (blocks, n, L)
    local: Array  # (blocks, L), the time s along the segment
    segment: Array  # (blocks,), the index of each block's segment

    def sum_by_segment(self, values: Array, segments: int) -> Array:
        """`values` (blocks, ...), summed over each of so many segments."""
        return jax.ops.segment_sum(values, self.segment, segments, indices_are_sorted=True)


def into_blocks(Y: Array, tau: Array, knots: Array) -> Blocks:
    """Features (n, K) at `tau` (K,), sorted into the segments between `knots` (m + 1,)."""
    in_each_segment = math.ceil(len(tau) / (len(knots) - 1))
    index = index_blocks(tau, knots, length=min(max(in_each_segment, _SHORTEST), _LONGEST))
    values = jnp.where(index.is_filled[..., None], Y.T[index.source], 0).mT
    return Blocks(values, index.local, index.segment)
