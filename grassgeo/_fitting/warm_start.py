"""Go on from an earlier model: `fit(..., init=model)`."""

import dataclasses

import jax
import numpy as np

from grassgeo._fitting.knots import Knots
from grassgeo._fitting.training import TrainingSet
from grassgeo._geodesic import Geodesic, shift
from grassgeo._linalg.qr import orthonormalize
from grassgeo._model.basis import DynamicBasis, core_of
from grassgeo._piecewise import AnyGeodesic, PiecewiseGeodesic, change_coordinates
from grassgeo._snapshots.checked import CheckedSnapshots


def check_earlier(
    earlier: DynamicBasis, snapshots: CheckedSnapshots, rank: int | None, knots: Knots
) -> None:
    """Raise, before the long work, unless this fit can go on from `earlier`."""
    encoding, source = core_of(earlier).encoding, snapshots.source
    theirs = earlier.rank, encoding.field_shape, encoding.is_complex
    if theirs != (ours := (rank, source.field_shape, source.is_complex)):
        raise ValueError(
            f"init has (rank, field shape, complex) = {theirs}, but this fit has {ours}. "
            "They must agree."
        )
    ends = core_of(earlier).window.normalize(snapshots.window.physical([0, 1]))
    if isinstance(path := core_of(earlier).geodesic, PiecewiseGeodesic) and not (
        len(path.knots) == len(knots) and np.allclose([*ends, *path.knots], [0, 1, *knots])
    ):
        raise ValueError("init has several segments, so its times and segments must be this fit's.")


def carry_over(
    earlier: DynamicBasis, training: TrainingSet, knots: Knots, count: int
) -> AnyGeodesic:
    """An earlier model's path, in the first `count` of these features, and in their time."""
    if not np.array_equal(core_of(earlier).encoding.rows, training.features.matrix.encoding.rows):
        raise ValueError("init was fitted with another mask. Fit without init.")
    overlap = training.features.of_modes(core_of(earlier).modes)[:count]
    path = change_coordinates(
        core_of(earlier).geodesic, np.pad(overlap, ((0, count - len(overlap)), (0, 0)))
    )
    if isinstance(path, PiecewiseGeodesic):
        start, directions = orthonormalize(path.start), orthonormalize(path.directions)
        path = dataclasses.replace(path, start=start, directions=directions, knots=knots)
        return jax.device_get(path)
    first, last = core_of(earlier).window.normalize(training.snapshots.window.physical([0, 1]))
    return shift(Geodesic(orthonormalize(path.frame), path.angles), first, last - first)
