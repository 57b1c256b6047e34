"""Measure a path beside POD on the values that are there, and never on filled ones."""

from collections.abc import Iterable

import numpy as np

from grassgeo._gaps.complete import Completed
from grassgeo._gaps.least_squares import NormalEquations
from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._gaps.timeline import Timeline
from grassgeo._host.numpy_geodesic import LocalBases, NumpyGeodesic
from grassgeo._piecewise import AnyGeodesic
from grassgeo._pod.features import Features
from grassgeo._snapshots.checked import CheckedSnapshots

_MOST_COORDINATES = 64  # a wider POD projects the filled snapshots, since least squares grows dear


def measure_with_gaps(
    completed: Completed,
    features: Features,
    path: AnyGeodesic,
    windowed_modes: Iterable[tuple[np.ndarray, np.ndarray]],
    max_features: int,
) -> dict[str, float]:
    """The errors of a `Report`; if `completed` withholds values, the errors on those.

    Args:
        completed: the filled snapshots, with the values that were measured.
        features: the POD features of the filled snapshots.
        path: the fitted basis, in the leading features.
        windowed_modes: for windowed POD, each window's snapshot indices and modes.
        max_features: how many features the POD bases may use.
    """
    snapshots = completed.snapshots
    on_host, encoding = NumpyGeodesic(path), features.matrix.encoding
    segments, rank = on_host.angles.shape
    count = max(len(on_host.frames[0]), min(len(features.Y), max_features))
    Y, modes = features.leading(count), np.asarray(features.modes(np.eye(count), np.dtype(float)))
    states = judged = completed.states(encoding)
    subsets = {"": snapshots.train, "holdout_": ~snapshots.train}
    if completed.withheld is not None:
        hidden, subsets = completed.withheld[encoding.rows >= 0], {"withheld_": snapshots.train}
        states, judged = np.where(hidden, np.nan, states), np.where(hidden, states, np.nan)
    totals = np.nansum(judged**2, axis=0)

    def static(columns: np.ndarray, frame: np.ndarray, width: int) -> LocalBases:
        return LocalBases(
            columns,
            frame,
            np.broadcast_to(np.eye(frame.shape[1], width), (len(columns), frame.shape[1], width)),
        )

    def pod(width: int) -> list[LocalBases]:
        return [static(np.arange(Y.shape[1]), np.eye(count, min(width, count)), min(width, count))]

    rivals = {
        "error": list(on_host.local_bases(snapshots.tau)),
        "pod_error": pod(rank),
        "pod_2r_error": pod(2 * rank),
        "pod_bound_error": pod((segments + 1) * rank),
        "windowed_pod_error": [static(*pair, rank) for pair in windowed_modes if pair[1].size],
    }
    errors = {}
    for name, bases in rivals.items():
        bases = [
            each._replace(frame=np.pad(each.frame, ((0, count - len(each.frame)), (0, 0))))
            for each in bases
        ]
        missed = np.nansum(
            (judged - modes @ _projections(snapshots, bases, Y, modes, states)) ** 2, axis=0
        )
        for prefix, subset in subsets.items():
            if totals[subset].sum() > 0:
                errors[prefix + name] = float(np.sqrt(missed[subset].sum() / totals[subset].sum()))
    return errors


def _projections(
    snapshots: CheckedSnapshots,
    bases: list[LocalBases],
    Y: np.ndarray,
    modes: np.ndarray,
    states: np.ndarray,
) -> np.ndarray:
    """In the features `Y`, as `project` with gaps finds them from `states`."""
    rank = bases[0].mixing.shape[2]
    Z, projections = np.zeros((rank, Y.shape[1])), np.zeros(Y.shape)
    for columns, frame, mixing in bases:
        Z[:, columns] = np.einsum("kwr,wk->rk", mixing, frame.T @ Y[:, columns])
    if rank <= _MOST_COORDINATES or bases[0].frame.shape[1] > rank:
        fitted, evidence = snapshots.train_order, NormalEquations(Y.shape[1], rank, len(modes))
        prior = CoordinateStatistics.of(
            Z[:, fitted], Timeline.of(snapshots.tau[fitted]), np.sum(Y**2) - np.sum(Z**2)
        )
        evidence.add(modes, bases, states)
        Z = evidence.coordinates(snapshots.tau, np.lexsort([snapshots.tau, snapshots.run]), prior)
    for columns, frame, mixing in bases:
        projections[:, columns] = frame @ np.einsum("kwr,rk->wk", mixing, Z[:, columns])
    return projections
