"""Match the snapshots of a run to the nodes of a template, in order, by dynamic time warping.

The nodes j_1 <= j_2 <= ... minimise sum_k ||shape_k - T_(j_k)||^2, and neither end is fixed. Since
the matches must rise, a periodic flow cannot jump by a period. Dynamic programming finds them
(Sakoe and Chiba, 1978). It looks only at a window of nodes that moves with the best match, so time
and memory are linear in the length of the run. NumPy or JAX.
"""

import numpy as np
from jax import lax

from grassgeo._basis.alignment.template import RunShapes, Template
from grassgeo._linalg.numpy_or_jax import Values, product, scan
from grassgeo._linalg.trees import library

_WINDOW = 1024  # how many nodes each snapshot is compared with
_FASTEST_RATE = 6  # a phase may pass this many times faster than time
# The most that a snapshot costs at either end of the template, where it may lie beyond the end.
_COST_BEYOND_THE_END = 0.8


def match_in_order(run: RunShapes, template: Template, first_costs: Values) -> Values:
    """The index (k,) of the node of `template` that each snapshot of `run` matches.

    `first_costs` (G,) are added to the mismatches of the first snapshot, to break ties.
    """
    xp = library(run)
    shapes = xp.asarray(template.shapes, run.shapes.dtype)
    nodes = len(shapes)
    width = min(_WINDOW, nodes)
    place = xp.arange(width, dtype=np.int32)
    squares = xp.sum(shapes**2, axis=1)
    strides = xp.ceil(_FASTEST_RATE * xp.diff(run.times) / template.step)  # in nodes, at most
    strides = xp.minimum(strides, width).astype(np.int32)

    def window(array: Values, start: Values) -> Values:
        if xp is np:
            return array[start : start + width]
        return lax.dynamic_slice_in_dim(array, start, width)

    def mismatches(shape: Values, start: Values) -> Values:
        costs = window(squares, start) - 2 * product(window(shapes, start), shape)
        costs += product(shape, shape)
        is_an_end = (start + place) % (nodes - 1) == 0
        return xp.where(is_an_end, xp.minimum(costs, _COST_BEYOND_THE_END), costs)

    def window_around(costs: Values, start: Values) -> Values:
        best = start + xp.argmin(costs).astype(np.int32)
        return xp.maximum(xp.minimum(best - width // 2, nodes - width), start)

    # totals[i]: the least cost of a path that has this snapshot at the node start + i.
    def forward(state: tuple[Values, Values], step: tuple[Values, Values]) -> tuple[Values, Values]:
        (totals, old_start), (shape, stride) = state, step
        start = window_around(totals, old_start)
        before = xp.concatenate([totals - totals.min(), xp.full_like(totals[: width // 2], np.inf)])
        reachable = window(_least_of_last(before, stride + 1), start - old_start)
        return (reachable + mismatches(shape, start), start), (totals.astype(np.float32), old_start)

    def backward(node: Values, step: tuple[Values, ...]) -> tuple[Values, Values]:
        totals, start, stride = step
        is_reachable = (start + place <= node) & (start + place >= node - stride)
        return (start + xp.argmin(xp.where(is_reachable, totals, np.inf)).astype(np.int32),) * 2

    start = window_around(first_costs, xp.int32(0))
    first = mismatches(run.shapes[0], start) + window(first_costs, start), start
    if not len(strides):
        return (start + xp.argmin(first[0]))[None]
    (totals, start), earlier = scan(forward, first, (run.shapes[1:], strides))
    last = start + xp.argmin(totals).astype(np.int32)
    matches = scan(backward, last, tuple(each[::-1] for each in (*earlier, strides)))[1]
    return xp.concatenate([matches[::-1], last[None]])


def _least_of_last(values: Values, count: Values) -> Values:
    """For each of the `values`, the least of the `count` that end with it."""
    xp = library(values)
    index = xp.arange(len(values), dtype=np.int32)
    # Each round doubles the number that every entry covers.
    for power in range(int(count - 1 if xp is np else len(values)).bit_length()):
        shift = xp.maximum(xp.minimum(count - 2**power, 2**power), 0)
        values = xp.minimum(values, values[xp.maximum(index - shift, 0)])
    return values
