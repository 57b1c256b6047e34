"""Sort snapshots into blocks of one length L, each within one segment of a piecewise geodesic.

Each block can then be multiplied by the frame of its own segment, in one batched product. So the
work is linear in the snapshots and in the segments, wherever the knots lie.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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


def segment_count(knots: Array) -> Array:
    """The number of segments. Infinite knots are padding, which lets fits share a compilation."""
    return jnp.sum(jnp.isfinite(knots), dtype=jnp.int32) - 1


def into_blocks(Y: Array, tau: Array, knots: Array) -> Blocks:
    """Features (n, K) at `tau` (K,), sorted into the segments between `knots` (m + 1,)."""
    segments = len(knots) - 1
    length = min(max(-(-len(tau) // segments), _SHORTEST), _LONGEST)
    segment = jnp.minimum(_place(knots[1:-1], tau), segment_count(knots) - 1)
    local = (tau - knots[segment]) / (knots[segment + 1] - knots[segment])

    counts = jnp.zeros(segments, jnp.int32).at[segment].add(1)
    sizes = -(-counts // length)
    block = jnp.arange((len(tau) + segments * (length - 1)) // length, dtype=jnp.int32)
    owner = jnp.minimum(_place(jnp.cumsum(sizes), block), segments - 1)
    first = (block - (jnp.cumsum(sizes) - sizes)[owner]) * length
    position = first[:, None] + jnp.arange(length, dtype=jnp.int32)[None]
    filled = position < counts[owner, None]
    place = jnp.where(filled, (jnp.cumsum(counts) - counts)[owner, None] + position, 0)
    column = jnp.argsort(segment, stable=True)[place]
    values = jnp.where(filled[..., None], Y.T[column], 0).mT
    return Blocks(values, jnp.where(filled, local[column], 0), owner)


def _place(bounds: Array, values: Array) -> Array:
    return jnp.searchsorted(bounds, values, side="right").astype(jnp.int32)
