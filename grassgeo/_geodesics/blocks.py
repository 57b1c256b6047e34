"""Sort times into blocks of one length L, each within one segment of a piecewise geodesic.

Each block of snapshots can then be multiplied by the frame of its own segment, all in one batched
product. So the work is linear in the snapshots and in the segments, for times in any order and
knots anywhere. All shapes are fixed in advance, so the times may be traced: K times in m segments
need at most K / L + m blocks, and the slots that stay empty are padding.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from grassgeo._linalg.numpy_or_jax import count_at_most, segment_sum
from grassgeo._linalg.trees import library, with_member


class BlockIndex(NamedTuple):
    """Which time is in which slot of which block."""

    segment: Array  # (blocks,), ascending: the segment of each block
    source: Array  # (blocks, L): the index of the time in each slot; 0 in the padding
    is_filled: Array  # (blocks, L): False in the padding
    local: Array  # (blocks, L): the time s along the segment, 0 at its first knot and 1 at its last
    slot: Array  # (K,): the slot of each time, as block * L + position


def index_blocks(tau: Array, knots: Array, length: int) -> BlockIndex:
    """Blocks of this `length` for the times `tau` (K,) between `knots` (m + 1,). NumPy or JAX.

    Times outside the knots belong to the first or last segment.
    """
    xp = library(tau, knots)
    count = len(tau)
    segments = len(knots) - 1
    blocks = min((count + segments * (length - 1)) // length, count)
    # Infinite knots are padding, which lets fits share a compilation.
    segment = xp.minimum(count_at_most(knots[1:-1], tau), xp.isfinite(knots).sum(dtype="int32") - 2)
    local = (tau - knots[segment]) / (knots[segment + 1] - knots[segment])

    order = xp.argsort(segment, stable=True).astype(xp.int32)
    place = xp.arange(count, dtype=xp.int32)
    times_in = segment_sum(xp.ones_like(place), segment[order], segments)  # for each segment
    blocks_in = (times_in + length - 1) // length
    padding_in = blocks_in * length - times_in
    # In order of segment, a time's slot is its place plus the padding of all earlier segments.
    sorted_slots = place + (xp.cumsum(padding_in) - padding_in)[segment[order]]
    slot = with_member(xp.zeros_like(order), order, sorted_slots)
    source = with_member(xp.full(blocks * length, -1, xp.int32), slot, place)
    is_filled = source.reshape(blocks, length) >= 0
    source = xp.maximum(source, 0).reshape(blocks, length)
    owner = count_at_most(xp.cumsum(blocks_in)[:-1], xp.arange(blocks, dtype=xp.int32))
    return BlockIndex(owner, source, is_filled, xp.where(is_filled, local[source], 0), slot)


def apply_by_blocks(
    function: Callable[[Array, BlockIndex], Array],
    columns: Array,
    times: Array,
    knots: Array,
    rank: int,
) -> Array:
    """Sort columns into blocks, apply `function` to them, and put its results back in order.

    Args:
        function: maps values (blocks, L, S, rows) and their index to (blocks, L, S, new rows).
            S counts the sequences of the batch that share their times.
        columns: (..., rows, K).
        times: (..., 1, K), with batch axes of the same lengths or of length one.
        knots: (m + 1,).
        rank: r, from which L is chosen.

    Returns:
        (..., new rows, K).
    """
    # Batch axes with times of their own join the time axis, so that all share one set of blocks.
    batch_axes = range(columns.ndim - 2)
    timed = [axis for axis in batch_axes if times.shape[axis] > 1] + [columns.ndim - 1]
    shared = [axis for axis in batch_axes if axis not in timed]
    axes = [*timed, *shared, columns.ndim - 2]
    values = columns.transpose(axes)
    sequences = math.prod(columns.shape[axis] for axis in shared)

    length = _block_length(times.size, sequences, len(knots) - 1, rank)
    index = index_blocks(times.ravel(), knots, length)
    flat = values.reshape(times.size, sequences, columns.shape[-2])
    # The padding repeats the first column. Its results are dropped, so it gets no gradient.
    results = function(flat.at[index.source].get(mode="promise_in_bounds"), index)
    results = results.reshape(index.source.size, *results.shape[2:])
    results = results.at[index.slot].get(mode="promise_in_bounds", unique_indices=True)
    results = results.reshape(*values.shape[:-1], results.shape[-1])
    return results.transpose([axes.index(axis) for axis in range(columns.ndim)])


def _block_length(times: int, sequences: int, segments: int, rank: int) -> int:
    """The L that needs the least memory, counted in vectors of the size of the state.

    Padding takes up to `segments * L * sequences` of them, and the copies of the frames
    `2 * rank * times / L`. Their sum is least where they are equal.
    """
    balanced = math.sqrt(2 * rank * times / (segments * max(sequences, 1)))
    return max(min(round(balanced), times), 1)
