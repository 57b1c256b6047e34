"""The errors of a fitted basis and of its POD baselines, for snapshots with gaps.

    error = ||state - V z|| / ||state||, over the values that were measured

Filled values count in no error. The coordinates z come from regularised least squares on the
measured values, as when a model projects snapshots with gaps.
"""

from collections.abc import Iterable

import numpy as np

from grassgeo._gaps.complete import Completed
from grassgeo._gaps.least_squares import NormalEquations
from grassgeo._gaps.prior import CoordinateStatistics, RunTimes
from grassgeo._piecewise import AnyGeodesic, in_numpy
from grassgeo._pod.features import Features
from grassgeo._segments import LocalBases
from grassgeo._snapshots.checked import CheckedSnapshots

# A POD baseline of higher rank takes its coordinates from the filled snapshots. A larger limit
# treats more baselines exactly like the model, at a cost that grows with the cube of the rank.
_MAX_LEAST_SQUARES_RANK = 64


def measure_with_gaps(
    completed: Completed,
    features: Features,
    path: AnyGeodesic,
    windowed_modes: Iterable[tuple[np.ndarray, np.ndarray]],
    max_features: int,
) -> dict[str, float]:
    """The errors of a `Report`, by the names of its fields.

    If `completed` withholds values, only the errors on those are returned, as `withheld_...`.

    Args:
        completed: the filled snapshots, with the values that were measured.
        features: the POD features of the filled snapshots.
        path: the fitted geodesic, in the leading features.
        windowed_modes: for windowed POD, each window's snapshot indices and its modes in the
            features.
        max_features: how many features the POD baselines may use.
    """
    snapshots = completed.snapshots
    encoding = features.matrix.encoding
    geodesic = in_numpy(path)
    segments, rank = geodesic.angles.shape
    feature_count = max(len(geodesic.frames[0]), min(len(features.Y), max_features))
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

    def pod(pod_rank: int) -> list[LocalBases]:
        pod_rank = min(pod_rank, feature_count)
        return [_constant_basis(np.arange(Y.shape[1]), np.eye(feature_count, pod_rank), pod_rank)]

    bases_by_name = {
        "error": list(geodesic.local_bases(snapshots.tau)),
        "pod_error": pod(rank),
        "pod_2r_error": pod(2 * rank),
        "pod_bound_error": pod((segments + 1) * rank),
        "windowed_pod_error": [
            _constant_basis(columns, frame, rank) for columns, frame in windowed_modes if frame.size
        ],
    }
    errors = {}
    for name, bases in bases_by_name.items():
        padded = [_padded(local, feature_count) for local in bases]
        projections = _projections(snapshots, padded, Y, modes, known)
        missed = np.nansum((judged - modes @ projections) ** 2, axis=0)
        for prefix, subset in subsets.items():
            total = energies[subset].sum()
            if total > 0:
                errors[prefix + name] = float(np.sqrt(missed[subset].sum() / total))
    return errors


def _constant_basis(columns: np.ndarray, frame: np.ndarray, rank: int) -> LocalBases:
    """`frame` as the basis at all the times `columns`, with zero columns added up to `rank`."""
    mixing = np.eye(frame.shape[1], rank)
    return LocalBases(columns, frame, np.broadcast_to(mixing, (len(columns), *mixing.shape)))


def _padded(bases: LocalBases, feature_count: int) -> LocalBases:
    """`bases` in `feature_count` features, with zeros in those that they do not use."""
    missing = feature_count - len(bases.frame)
    return bases._replace(frame=np.pad(bases.frame, ((0, missing), (0, 0))))


def _projections(
    snapshots: CheckedSnapshots,
    bases: list[LocalBases],
    Y: np.ndarray,
    modes: np.ndarray,
    states: np.ndarray,
) -> np.ndarray:
    """The features (q, K) of V z, where z is fitted to the values that `states` has.

    Args:
        snapshots: gives the times, the runs and the training split.
        bases: V at every time, in the features.
        Y: (q, K), the features of the filled snapshots. They give the prior on z.
        modes: (n, q), the POD modes of those features.
        states: (n, K), with NaN in the gaps.
    """
    _, frame_width, rank = bases[0].mixing.shape
    Z = np.zeros((rank, Y.shape[1]))
    for columns, frame, mixing in bases:
        Z[:, columns] = np.einsum("kwr,wk->rk", mixing, frame.T @ Y[:, columns])
    is_moving = frame_width > rank
    if is_moving or rank <= _MAX_LEAST_SQUARES_RANK:
        train = snapshots.train_order
        missed = np.sum(Y**2) - np.sum(Z**2)
        prior = CoordinateStatistics.of(Z[:, train], RunTimes.of(snapshots.tau[train]), missed)
        equations = NormalEquations(Y.shape[1], rank, len(modes))
        equations.add(modes, bases, states)
        by_run_and_time = np.lexsort([snapshots.tau, snapshots.run])
        Z = equations.coordinates(snapshots.tau, by_run_and_time, prior)
    projections = np.zeros(Y.shape)
    for columns, frame, mixing in bases:
        projections[:, columns] = frame @ np.einsum("kwr,rk->wk", mixing, Z[:, columns])
    return projections
