"""From a path in the features to a model, with its state-sized modes."""

import dataclasses

import numpy as np

from grassgeo._fitting.one_rank import FeatureModel
from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.training import TrainingSet
from grassgeo._fitting.variables import errors_of, variables_of
from grassgeo._gaps.least_squares import NormalEquations
from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._gaps.timeline import Timeline
from grassgeo._geodesic import Geodesic
from grassgeo._host.numpy_geodesic import NumpyGeodesic
from grassgeo._model.basis import DynamicBasis, core_of, model_of
from grassgeo._model.training_range import run_signature
from grassgeo._piecewise import change_coordinates


def assemble(training: TrainingSet, fitted: FeatureModel, options: FitOptions) -> DynamicBasis:
    """Form the modes that the path uses, and restate the path in them."""
    path, snapshots, features = fitted.path, training.snapshots, training.features
    on_host, order = NumpyGeodesic(path), snapshots.train_order
    Z = on_host.compress(features.leading(len(on_host.frames[0])), snapshots.tau)
    energies = np.sum(features.Y**2, axis=0) + features.outside
    runs = (snapshots.run == run for run in np.unique(snapshots.run[order]))
    signatures = np.array([run_signature(Z[:, own], energies[own]) for own in runs])
    missed = fitted.report.error**2 * energies[order].sum()
    statistics = CoordinateStatistics.of(Z[:, order], Timeline.of(snapshots.tau[order]), missed)

    if isinstance(path, Geodesic):
        frame = np.asarray(path.frame)
        path = Geodesic(np.eye(frame.shape[1]), path.angles)  # type: ignore[arg-type]
    else:
        frame = np.linalg.qr(np.concatenate([path.start, *path.directions], axis=1))[0]
        path = change_coordinates(path, frame.T)
    modes, encoding = features.modes(frame, snapshots.dtype), features.matrix.encoding
    stored = dataclasses.replace(encoding, offset=encoding.offset.astype(snapshots.dtype))
    described = snapshots.window, snapshots.layout, fitted.report, signatures, statistics
    model = DynamicBasis(modes, features.matrix.agree(path), stored, *described)

    if variables := variables_of(snapshots, options.scale_axis):
        by_row = _energies_by_row(training, model, Z)
        errors = errors_of(variables, by_row, encoding, is_scaled=options.scale_axis is not None)
        report = dataclasses.replace(model.report, variable_errors=errors)
        model = model_of(dataclasses.replace(core_of(model), report=report))
    return model


def _energies_by_row(training: TrainingSet, model: DynamicBasis, Z: np.ndarray) -> np.ndarray:
    """(2, n): what the model misses of the training snapshots, and all of them."""
    snapshots, matrix = training.snapshots, training.features.matrix
    if training.completed is None:
        weights = core_of(model).numpy_geodesic.decompress(Z, snapshots.tau)
        return matrix.energies_by_row(core_of(model).modes, weights, snapshots.train)
    states = training.completed.states(matrix.encoding)
    evidence = NormalEquations(len(snapshots.tau), model.rank, len(states))
    evidence.add(
        np.asarray(core_of(model).modes),
        core_of(model).numpy_geodesic.local_bases(snapshots.tau),
        states,
    )
    Z = evidence.coordinates(
        snapshots.tau, np.lexsort([snapshots.tau, snapshots.run]), core_of(model).statistics
    )
    missed = states - core_of(model).modes @ core_of(model).numpy_geodesic.decompress(
        Z, snapshots.tau
    )
    return np.stack([np.nansum(each[:, snapshots.train] ** 2, axis=1) for each in (missed, states)])
