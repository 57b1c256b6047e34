"""Measure a path beside POD, on the training snapshots and on any that were held out."""

import numpy as np

from grassgeo._fitting.training import TrainingSet
from grassgeo._host.numpy_geodesic import NumpyGeodesic
from grassgeo._piecewise import AnyGeodesic


def measure(training: TrainingSet, path: AnyGeodesic, count: int) -> dict[str, float]:
    """The errors of a `Report`, for a path in the first `count` features."""
    Y, outside = training.features.Y, training.features.outside
    tau, train = training.snapshots.tau, training.snapshots.train
    segments, rank = np.atleast_2d(path.angles).shape
    leading = training.features.leading(count)

    def past(modes: int) -> np.ndarray:
        return np.sum(Y[modes:] ** 2, axis=0) + outside

    energies = {
        "error": np.sum((leading - NumpyGeodesic(path).project(leading, tau)) ** 2, axis=0)
        + past(count),
        "pod_error": past(rank),
        "pod_2r_error": past(2 * rank),
        "pod_bound_error": past((segments + 1) * rank),
        "windowed_pod_error": training.windowed_residuals(rank, segments + 1) + outside,
    }
    total = past(0)
    return {
        prefix + name: float(np.sqrt(energy[subset].sum() / (total[subset].sum() or 1)))
        for prefix, subset in (("", train), ("holdout_", ~train))
        for name, energy in energies.items()
        if subset.any()
    }
