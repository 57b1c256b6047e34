"""Measure a path beside POD on the values that are there, and never on filled ones."""

import numpy as np

from grassgeo._fitting.options import MOST_FEATURES
from grassgeo._fitting.training import TrainingSet
from grassgeo._model.gappy import Evidence
from grassgeo._model.host_path import HostPath, LocalBases
from grassgeo._model.statistics import Statistics
from grassgeo._piecewise import Path
from grassgeo._snapshots.timeline import Timeline

_MOST_COORDINATES = 64  # a wider POD projects the filled snapshots, since least squares grows dear


def measure_with_gaps(training: TrainingSet, path: Path) -> dict[str, float]:
    """The errors of a `Report`; in a trial, those on the withheld values."""
    completed, features, snapshots = training.completed, training.features, training.snapshots
    assert completed is not None
    on_host, encoding = HostPath(path), features.matrix.encoding
    segments, rank = on_host.angles.shape
    count = max(len(on_host.frames[0]), min(len(features.Y), max(MOST_FEATURES, 6 * rank)))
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
        "windowed_pod_error": [
            static(*pair, rank)
            for pair in training.windowed_modes(rank, segments + 1)
            if pair[1].size
        ],
    }
    errors = {}
    for name, bases in rivals.items():
        bases = [
            each._replace(frame=np.pad(each.frame, ((0, count - len(each.frame)), (0, 0))))
            for each in bases
        ]
        missed = np.nansum(
            (judged - modes @ _projections(training, bases, Y, modes, states)) ** 2, axis=0
        )
        for prefix, subset in subsets.items():
            if totals[subset].sum() > 0:
                errors[prefix + name] = float(np.sqrt(missed[subset].sum() / totals[subset].sum()))
    return errors


def _projections(
    training: TrainingSet,
    bases: list[LocalBases],
    Y: np.ndarray,
    modes: np.ndarray,
    states: np.ndarray,
) -> np.ndarray:
    """In the features `Y`, as `project` with gaps finds them from `states`."""
    snapshots, rank = training.snapshots, bases[0].mixing.shape[2]
    Z, projections = np.zeros((rank, Y.shape[1])), np.zeros(Y.shape)
    for columns, frame, mixing in bases:
        Z[:, columns] = np.einsum("kwr,wk->rk", mixing, frame.T @ Y[:, columns])
    if rank <= _MOST_COORDINATES or bases[0].frame.shape[1] > rank:
        fitted, evidence = snapshots.train_order, Evidence(Y.shape[1], rank, len(modes))
        prior = Statistics.of(
            Z[:, fitted], Timeline.of(snapshots.tau[fitted]), np.sum(Y**2) - np.sum(Z**2)
        )
        evidence.add(modes, bases, states)
        Z = evidence.coordinates(snapshots.tau, np.lexsort([snapshots.tau, snapshots.run]), prior)
    for columns, frame, mixing in bases:
        projections[:, columns] = frame @ np.einsum("kwr,rk->wk", mixing, Z[:, columns])
    return projections
