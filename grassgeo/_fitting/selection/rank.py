"""Find the smallest rank that meets a target error."""

import math

import numpy as np

from grassgeo._fitting.knots import Knots, largest_rank
from grassgeo._fitting.one_rank import FeatureModel, fit_rank
from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.search.padding import shared_widths
from grassgeo._fitting.training import TrainingSet


def smallest_rank(
    training: TrainingSet, target: float, knots: Knots, options: FitOptions
) -> FeatureModel:
    """Bisect between the ranks at which POD((m + 1) r) and POD(r) meet the target."""
    snapshots, segments, pod_errors = training.snapshots, len(knots) - 1, training.pod_errors()
    # No model does better than the dtype in which it is stored.
    floor = 10 * float(np.finfo(snapshots.dtype).eps)
    enough = min(int(np.sum(pod_errors > max(target, floor))), len(training.features.Y))
    size = training.features.matrix.encoding.size
    room = min(size, options.n_features or size) // 2
    high = min(enough, room, largest_rank(knots, snapshots.tau[snapshots.train]))
    low = min(math.ceil(enough / (segments + 1)), high)
    if training.completed:  # POD's errors are those on the filled data, so they only guide
        high = min(
            2 * enough,
            room,
            len(training.features.Y),
            largest_rank(knots, snapshots.tau[snapshots.train]),
        )
    spread = np.unique(np.linspace(low, high, 4).astype(int)).tolist()
    widths = shared_widths(training, spread, segments, options)

    def attempt(rank: int) -> FeatureModel:
        width = min(width for width in widths.values() if width >= rank)
        padded = shared_widths(training, [rank, width], segments, options)[rank]
        return fit_rank(training, rank, knots, options, width=padded)

    # POD(high) meets the target unless the data ran out first, so that solve can usually wait.
    is_sure = pod_errors[high] <= target and floor <= target and not training.completed
    best = None if is_sure else attempt(high)
    if best is not None and max(best.report.error, floor) > target:
        raise ValueError(
            f"target_error={target:g} cannot be met. "
            f"The best is {max(best.report.error, floor):.3g}, at rank {high}; the state size, "
            "the snapshots, their precision and the number of features allow no more. "
            "Raise the target, or change segments or n_features."
        )
    while low < high:
        fitted = attempt(middle := (low + high) // 2)
        if fitted.report.error <= target:
            high, best = middle, fitted
        else:
            low = middle + 1
    best = best or attempt(high)
    if best.report.error > target:  # only starts without POD as a fallback can miss it
        raise ValueError(
            f"target_error={target:g} was not met: the best is {best.report.error:.3g}, at rank "
            f'{high}. Use init="auto", or raise max_steps.'
        )
    return best
