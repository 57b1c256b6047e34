"""The errors of a fitted basis and of its POD baselines, for snapshots with gaps.

    error = ||state - V z|| / ||state||, over the values that were measured

Filled values count in no error. The coordinates z come from regularised least squares on the
measured values, as when a model projects snapshots with gaps.
"""

import numpy as np

from grassgeo._basis.gaps.complete import Completed
from grassgeo._basis.gaps.least_squares import NormalEquations
from grassgeo._basis.gaps.prior import CoordinateStatistics
from grassgeo._data.pod.features import Features
from grassgeo._data.snapshots.checked import CheckedSnapshots
from grassgeo._geodesics.segments import Segments

# A POD baseline of higher rank takes its coordinates from the filled snapshots, which is cheaper.
_MAX_LEAST_SQUARES_RANK = 64


def measure_with_gaps(
    completed: Completed, features: Features, geodesic: Segments, windowed_pod: Segments
) -> dict[str, float]:
    """The errors of a `Report`, by the names of its fields.

    If `completed` withholds values, only the errors on those are returned, as `withheld_...`.

    Args:
        completed: the filled snapshots, with the values that were measured.
        features: the POD features of the filled snapshots.
        geodesic: the fitted basis, in the leading features.
        windowed_pod: in the leading features too. The other POD baselines use no more of them.
    """
    snapshots = completed.snapshots
    encoding = features.matrix.encoding
    segments, rank = geodesic.angles.shape
    feature_count = max(geodesic.frames.shape[1], windowed_pod.frames.shape[1])
    Y = features.leading(feature_count)
    modes = np.asarray(features.modes(np.eye(feature_count), np.dtype(float)))

    # The coordinates are found from `known`, and the errors are taken on `judged`.
    measured = completed.states(encoding)
    if completed.withheld is None:
        known = judged = measured
        subsets = {"": snapshots.train, "holdout_": ~snapshots.train}
    else:
        withheld = completed.withheld[encoding.rows >= 0]
        known = np.where(withheld, np.nan, measured)
        judged = np.where(withheld, measured, np.nan)
        subsets = {"withheld_": snapshots.train}
    energies = np.nansum(judged**2, axis=0)

    def pod(modes: int) -> Segments:
        return Segments.constant(np.eye(feature_count, min(modes, feature_count))[None])

    bases = {
        "error": geodesic,
        "pod_error": pod(rank),
        "pod_2r_error": pod(2 * rank),
        "pod_bound_error": pod((segments + 1) * rank),
        "windowed_pod_error": windowed_pod,
    }
    errors = {}
    for name, basis in bases.items():
        missing_rows = 0, feature_count - basis.frames.shape[1]
        basis = basis._replace(frames=np.pad(basis.frames, ((0, 0), missing_rows, (0, 0))))
        # The filled snapshots give the prior on z.
        Z = basis.compress(Y, snapshots.tau)
        if name == "error" or len(Z) <= _MAX_LEAST_SQUARES_RANK:
            train = snapshots.train_order
            times = snapshots.timeline(train)
            prior = CoordinateStatistics.of(Z[:, train], times, np.sum(Y**2) - np.sum(Z**2))
            projections = weights_with_gaps(snapshots, basis, modes, known, prior)
        else:
            projections = basis.decompress(Z, snapshots.tau)
        missed = np.nansum((judged - modes @ projections) ** 2, axis=0)
        for prefix, subset in subsets.items():
            total = energies[subset].sum()
            if total > 0:
                errors[prefix + name] = float(np.sqrt(missed[subset].sum() / total))
    return errors


def weights_with_gaps(
    snapshots: CheckedSnapshots,
    basis: Segments,
    modes: np.ndarray,
    states: np.ndarray,
    prior: CoordinateStatistics | None,
) -> np.ndarray:
    """V z (p, K) in the `modes` (n, p), with z fitted to the values that `states` (n, K) has."""
    equations = NormalEquations(len(snapshots.tau), basis.angles.shape[1], len(modes))
    equations.add(modes, basis, snapshots.tau, states)
    by_run_and_time = np.lexsort([snapshots.tau, snapshots.run])
    Z = equations.coordinates(snapshots.timeline(by_run_and_time), by_run_and_time, prior)
    return basis.decompress(Z, snapshots.tau)
