"""From a geodesic in the POD features to a `DynamicBasis`.

The geodesic stays within the span of a few feature vectors F (n_f, p). With the POD modes U of the
features, the model stores the state-sized modes U F (n, p) and the geodesic in those p coordinates.
"""

import dataclasses
from typing import Any

import numpy as np

from grassgeo._basis.fitting.align import alignment_of
from grassgeo._basis.fitting.one_rank import FeatureModel
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.training import TrainingSet
from grassgeo._basis.fitting.variables import errors_of, variables_of, warn_if_rounded
from grassgeo._basis.gaps.errors import weights_with_gaps
from grassgeo._basis.gaps.prior import CoordinateStatistics
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.phases import Timing
from grassgeo._basis.model.signatures import run_signature
from grassgeo._geodesics.piecewise import in_numpy, in_own_modes


def assemble(
    training: TrainingSet, fitted: FeatureModel, options: FitOptions, made_with: dict[str, Any]
) -> DynamicBasis:
    """The model of `fitted`. Forming its modes takes one more pass over the snapshots."""
    path = fitted.path
    training = training.without_repeats()
    snapshots = training.snapshots
    features = training.features
    order = snapshots.train_order
    segments = in_numpy(path)
    Z = segments.compress(features.leading(segments.frames.shape[1]), snapshots.tau)
    energies = features.past(0)
    in_each_run = (snapshots.run == run for run in np.unique(snapshots.run[order]))
    # The coordinates of an aligned run depend on its clock, which is found anew each time.
    marks = Z if training.clocks is None else np.zeros_like(Z)
    signatures = np.array([run_signature(marks, energies, own) for own in in_each_run])
    missed = fitted.error**2 * energies[order].sum()
    statistics = CoordinateStatistics.of((z[order] for z in Z), snapshots.timeline(order), missed)

    frame, path = in_own_modes(path)
    window = snapshots.window
    alignment = None
    if training.clocks is not None:
        window = training.clocks.window
        alignment = alignment_of(training.clocks, features.leading(len(frame)), frame)
    modes = features.modes(frame, snapshots.dtype)
    encoding = features.matrix.encoding
    stored = dataclasses.replace(encoding, offset=encoding.offset.astype(snapshots.dtype))
    path = features.matrix.same_on_all_hosts(path)
    parts = modes, path, stored, Timing(window, alignment), snapshots.layout
    model = DynamicBasis(fitted.report, *parts, signatures, statistics, _made_with=made_with)

    if variables := variables_of(snapshots, options.scale_axis):
        by_row = _energies_by_row(training, model, Z)
        warn_if_rounded(variables, by_row[1] / len(order), encoding, snapshots.source.array.dtype)
        is_scaled = options.scale_axis is not None
        errors = errors_of(variables, by_row, encoding, snapshots.source, is_scaled=is_scaled)
        report = dataclasses.replace(model.report, variable_errors=errors)
        model = dataclasses.replace(model, report=report)
    return model


def _energies_by_row(training: TrainingSet, model: DynamicBasis, Z: np.ndarray) -> np.ndarray:
    """(2, n): for each row of the state, the energy that the model misses, and the whole energy.

    Both are sums over the training snapshots, whose coordinates are `Z` (r, K).
    """
    snapshots = training.snapshots
    matrix = training.features.matrix
    if training.completed is None:
        weights = model._segments.decompress(Z, snapshots.tau)
        return matrix.energies_by_row(model._modes, weights, snapshots.train)

    # With gaps, only the measured values count, and the coordinates come from those alone.
    states = training.completed.states(matrix.encoding)
    modes = np.asarray(model._modes)
    missed = states - modes @ weights_with_gaps(
        snapshots, model._segments, modes, states, model._statistics
    )
    return np.stack([np.nansum(each[:, snapshots.train] ** 2, axis=1) for each in (missed, states)])
