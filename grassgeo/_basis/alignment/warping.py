"""Match the snapshots of a run to the nodes of a template, in order, by dynamic time warping.

The nodes j_1 <= j_2 <= ... minimise sum_k ||shape_k - T_(j_k)||^2, and neither end is fixed. Since
the matches must rise, a periodic flow cannot jump by a period. Dynamic programming finds them
(Sakoe and Chiba, 1978). It looks only at a window of nodes that moves with the best match, so time
and memory are linear in the length of the run.
"""

import math

import numpy as np
import scipy

from grassgeo._basis.alignment.template import RunShapes, Template

_WINDOW = 1024  # how many nodes each snapshot is compared with
_FASTEST_RATE = 6  # a phase may pass this many times faster than time
# The most that a snapshot costs at either end of the template, where it may lie beyond the end.
_COST_BEYOND_THE_END = 0.8


def match_in_order(run: RunShapes, template: Template, first_costs: np.ndarray) -> np.ndarray:
    """The index (k,) of the node of `template` that each snapshot of `run` matches.

    `first_costs` (G,) are added to the mismatches of the first snapshot, to break ties.
    """
    nodes = len(template.phases)
    width = min(_WINDOW, nodes)
    squares = np.sum(template.shapes**2, axis=1)
    strides = [math.ceil(x) for x in _FASTEST_RATE * np.diff(run.times) / template.step]

    def mismatches(shape: np.ndarray, start: int) -> np.ndarray:
        window = slice(start, start + width)
        costs = squares[window] - 2 * template.shapes[window] @ shape + shape @ shape
        if start == 0:
            costs[0] = min(costs[0], _COST_BEYOND_THE_END)
        if start + width == nodes:
            costs[-1] = min(costs[-1], _COST_BEYOND_THE_END)
        return costs

    def window_around(node: int) -> int:
        return min(max(node - width // 2, 0), nodes - width)

    # totals[k, i]: the least cost of a path that has snapshot k at the node starts[k] + i.
    starts = [window_around(int(np.argmin(first_costs)))]
    totals = np.empty((len(run.times), width), np.float32)
    totals[0] = mismatches(run.shapes[0], starts[0]) + first_costs[starts[0] : starts[0] + width]
    for k, stride in enumerate(strides, start=1):
        stride = min(stride, width)
        start = max(window_around(starts[-1] + int(np.argmin(totals[k - 1]))), starts[-1])
        moved = start - starts[-1]
        before = np.concatenate([totals[k - 1] - totals[k - 1].min(), np.full(moved, np.inf)])
        # The least of the `stride + 1` entries that end at each node.
        reachable = scipy.ndimage.minimum_filter1d(
            before, stride + 1, mode="nearest", origin=stride // 2
        )
        totals[k] = reachable[moved:] + mismatches(run.shapes[k], start)
        starts.append(start)

    matches = [starts[-1] + int(np.argmin(totals[-1]))]
    for k in reversed(range(len(strides))):
        latest = matches[-1] - starts[k]
        earliest = max(latest - strides[k], 0)
        matches.append(starts[k] + earliest + int(np.argmin(totals[k, earliest : latest + 1])))
    return np.array(matches[::-1])
