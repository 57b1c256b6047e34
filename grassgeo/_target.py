"""Find the smallest rank that meets a target error."""

import numpy as np

from grassgeo._optimize import Options, Outcome, optimize, shared_widths
from grassgeo._study import Study


def smallest_rank(study: Study, target: float, options: Options) -> Outcome:
    """Bisect between the ranks at which POD((m + 1) r) and POD(r) meet the target."""
    Y, outside = study.features.Y[:, study.train], study.features.outside[study.train]
    left = np.cumsum(np.append(np.sum(Y**2, axis=1), outside.sum())[::-1])[::-1]
    pod_errors = np.sqrt(left / left[0])  # of POD(0), POD(1), ...
    # No model does better than the dtype in which it is stored.
    floor = 10 * float(np.finfo(study.dtype).eps)
    enough = min(int(np.sum(pod_errors > max(target, floor))), len(Y))
    high = min(enough, study.largest_rank())
    low = min(-(-enough // (study.segments + 1)), high)
    widths = shared_widths(
        study, sorted({*np.linspace(low, high, 4).astype(int).tolist()}), options
    )

    def attempt(rank: int) -> Outcome:
        width = min(width for width in widths.values() if width >= rank)
        padded = shared_widths(study, [rank, width], options)[rank]
        return optimize(study, rank, padded, options)

    # POD(high) meets the target unless the data ran out first, so that solve can usually wait.
    best = None if pod_errors[high] <= target and floor <= target else attempt(high)
    if best is not None and max(best.report.error, floor) > target:
        raise ValueError(
            f"target_error={target:g} cannot be met. "
            f"The best is {max(best.report.error, floor):.3g}, at rank {high}; the state size, "
            "the snapshots, their precision and the number of features allow no more. "
            "Raise the target, or change segments or n_features."
        )
    while low < high:
        outcome = attempt(middle := (low + high) // 2)
        if outcome.report.error <= target:
            high, best = middle, outcome
        else:
            low = middle + 1
    best = best or attempt(high)
    if best.report.error > target:  # only starts without POD as a fallback can miss it
        raise ValueError(
            f"target_error={target:g} was not met: the best is {best.report.error:.3g}, at rank "
            f'{high}. Use init="auto", or raise max_steps.'
        )
    return best
