"""Find the smallest rank that meets a target error.

A geodesic of m segments stays within (m + 1) r modes, and POD(r) is a geodesic that stands still.
So

    error of POD((m + 1) r) <= error of the fit <= error of POD(r),

and the answer lies between the ranks at which those two meet the target.
"""

import bisect
import functools
import math

import numpy as np

from grassgeo._basis.fitting.knots import Knots, largest_rank
from grassgeo._basis.fitting.one_rank import FeatureModel, fit_rank
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.search.padding import shared_padded_ranks
from grassgeo._basis.fitting.training import TrainingSet
from grassgeo._host.progress import stage


@stage("choosing the rank")
def smallest_rank(
    training: TrainingSet, target: float, knots: Knots, options: FitOptions
) -> FeatureModel:
    """The fit of the smallest rank whose training error is at most `target`, by bisection."""
    snapshots = training.snapshots
    segments = len(knots) - 1
    pod_errors = training.pod_errors()
    # No model does better than the dtype in which it is stored.
    round_off = 10 * float(np.finfo(snapshots.dtype).eps)
    pod_rank = min(int(np.sum(pod_errors > max(target, round_off))), len(training.features.Y))
    size = training.features.matrix.encoding.size
    allowed = min(
        min(size, options.n_features or size) // 2,
        largest_rank(knots, snapshots.tau[snapshots.train]),
    )
    high = min(pod_rank, allowed)
    low = min(math.ceil(pod_rank / (segments + 1)), high)
    if training.completed:  # POD's errors are those on the filled data, so they are no bound
        high = min(2 * pod_rank, allowed, len(training.features.Y))
    spread = np.unique(np.linspace(low, high, 4).astype(int)).tolist()
    padded_ranks = shared_padded_ranks(training, spread, segments, options)

    @functools.cache
    def attempt(rank: int) -> FeatureModel:
        compiled = min(each for each in padded_ranks.values() if each >= rank)
        padded = shared_padded_ranks(training, [rank, compiled], segments, options)[rank]
        return fit_rank(training, rank, knots, options, padded_rank=padded)

    # POD(high) meets the target unless the data ran out first, so that solve can usually wait.
    is_sure = pod_errors[high] <= target and round_off <= target and not training.completed
    best = None if is_sure else attempt(high)
    if best is not None and max(best.error, round_off) > target:
        raise ValueError(
            f"target_error={target:g} cannot be met. "
            f"The best is {max(best.error, round_off):.3g}, at rank {high}; the state size, "
            "the snapshots, their precision and the number of features allow no more. "
            "Raise the target, or change segments or n_features."
        )
    high = bisect.bisect_left(range(high), True, low, key=lambda x: attempt(x).error <= target)
    best = attempt(high)
    if best.error > target:  # only starts without POD as a fallback can miss it
        raise ValueError(
            f"target_error={target:g} was not met: the best is {best.error:.3g}, at rank "
            f'{high}. Use init="auto", or raise max_steps.'
        )
    return best
