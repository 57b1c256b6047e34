"""Measure a path beside POD, on the training snapshots and on any that were held out."""

import jax
import numpy as np

from grassgeo._fitting.segments import piece_of
from grassgeo._fitting.training import TrainingSet
from grassgeo._piecewise import Path, PiecewiseGeodesic


def measure(training: TrainingSet, path: Path, count: int) -> dict[str, float]:
    """The errors of a `Report`, for a path in the first `count` features."""
    Y, outside = training.features.Y, training.features.outside
    tau, train = training.snapshots.tau, training.snapshots.train
    segments, rank = np.atleast_2d(path.angles).shape
    leading = training.features.leading(count)

    def past(modes: int) -> np.ndarray:
        return np.sum(Y[modes:] ** 2, axis=0) + outside

    windowed = _windowed_residuals(leading, tau, train, segments + 1, rank)
    energies = {
        "error": np.sum((leading - _project(path, leading, tau)) ** 2, axis=0) + past(count),
        "pod_error": past(rank),
        "pod_2r_error": past(2 * rank),
        "pod_bound_error": past((segments + 1) * rank),
        "windowed_pod_error": windowed + past(count),
    }
    total = past(0)
    return {
        prefix + name: float(np.sqrt(energy[subset].sum() / (total[subset].sum() or 1)))
        for prefix, subset in (("", train), ("holdout_", ~train))
        for name, energy in energies.items()
        if subset.any()
    }


def _project(path: Path, Y: np.ndarray, tau: np.ndarray) -> np.ndarray:
    if isinstance(path, PiecewiseGeodesic):
        return np.asarray(_compiled_projection(path, Y, tau))
    # In NumPy, or a sweep would compile this for every rank.
    phase = np.outer(path.angles, tau)
    turn = np.stack([np.cos(phase), np.sin(phase)])
    Z = np.sum(turn * (path.frame.T @ Y).reshape(turn.shape), axis=0)
    return np.asarray(path.frame @ np.concatenate(turn * Z))


_compiled_projection = jax.jit(PiecewiseGeodesic.project)


def _windowed_residuals(
    Y: np.ndarray, tau: np.ndarray, train: np.ndarray, windows: int, rank: int
) -> np.ndarray:
    """Each snapshot's energy outside the POD(r) of its window, of so many equal `windows`."""
    window = piece_of(np.linspace(0, 1, windows + 1), tau)
    residuals = np.zeros(len(window))
    for index in np.unique(window):
        members, fitted = window == index, Y[:, (window == index) & train]
        modes = np.linalg.eigh(fitted @ fitted.T)[1][:, ::-1][:, : min(rank, fitted.shape[1])]
        residuals[members] = np.sum(
            (Y[:, members] - modes @ (modes.T @ Y[:, members])) ** 2, axis=0
        )
    return residuals
