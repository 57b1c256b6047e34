"""Sort snapshots into blocks of one length, each within one piece of a chain.

The work on a chain is then linear in the snapshots and in the pieces, wherever the knots lie.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_SHORTEST, _LONGEST = 8, 128  # blocks: short ones multiply slowly, and long ones hold more padding


class Blocks(NamedTuple):
    """The last block of a piece is filled up with columns of zeros."""

    Y: Array  # (blocks, n, L)
    local: Array  # (blocks, L), the time s along the piece
    piece: Array  # (blocks,)

    def by_piece(self, values: Array, pieces: int) -> Array:
        """`values` (blocks, ...), summed over each of so many pieces."""
        return jax.ops.segment_sum(values, self.piece, pieces, indices_are_sorted=True)


def segment_count(knots: Array) -> Array:
    """How many pieces there are. Infinite knots pad a chain, so that chains share a compilation."""
    return jnp.sum(jnp.isfinite(knots), dtype=jnp.int32) - 1


def into_blocks(Y: Array, tau: Array, knots: Array) -> Blocks:
    """Features (n, K) at `tau` (K,), for a chain with these `knots` (m + 1,)."""
    pieces = len(knots) - 1
    length = min(max(-(-len(tau) // pieces), _SHORTEST), _LONGEST)
    piece = jnp.minimum(_place(knots[1:-1], tau), segment_count(knots) - 1)
    local = (tau - knots[piece]) / (knots[piece + 1] - knots[piece])

    counts = jnp.zeros(pieces, jnp.int32).at[piece].add(1)
    sizes = -(-counts // length)
    block = jnp.arange((len(tau) + pieces * (length - 1)) // length, dtype=jnp.int32)
    owner = jnp.minimum(_place(jnp.cumsum(sizes), block), pieces - 1)
    first = (block - (jnp.cumsum(sizes) - sizes)[owner]) * length
    position = first[:, None] + jnp.arange(length, dtype=jnp.int32)[None]
    filled = position < counts[owner, None]
    place = jnp.where(filled, (jnp.cumsum(counts) - counts)[owner, None] + position, 0)
    column = jnp.argsort(piece, stable=True)[place]
    values = jnp.where(filled[..., None], Y.T[column], 0).mT
    return Blocks(values, jnp.where(filled, local[column], 0), owner)


def _place(bounds: Array, values: Array) -> Array:
    return jnp.searchsorted(bounds, values, side="right").astype(jnp.int32)
