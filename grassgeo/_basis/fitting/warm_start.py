"""Go on from an earlier model: `fit(..., init=model)`."""

import numpy as np

from grassgeo._basis.fitting.knots import Knots
from grassgeo._basis.fitting.training import TrainingSet
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._data.snapshots.checked import CheckedSnapshots
from grassgeo._geodesics.piecewise import (
    AnyGeodesic,
    PiecewiseGeodesic,
    change_coordinates,
    made_orthonormal,
    with_knots,
)
from grassgeo._geodesics.single import shift


def check_earlier(
    earlier: DynamicBasis,
    snapshots: CheckedSnapshots,
    rank: int | None,
    knots: Knots | None,
    align: bool,
) -> None:
    """Raise, before the long work, unless this fit can go on from `earlier`."""
    if align or earlier._timing.has_clocks:
        raise ValueError("An aligned fit cannot go on from init, nor serve as it. Leave out init.")
    if knots is None:
        raise ValueError('A fit that goes on from init keeps its segments. Give them, not "auto".')
    theirs = earlier.rank, earlier._encoding.field_shape, earlier._encoding.is_complex
    ours = rank, snapshots.source.field_shape, snapshots.source.is_complex
    if theirs != ours:
        raise ValueError(
            f"init has (rank, field shape, complex) = {theirs}, but this fit has {ours}. "
            "They must agree."
        )
    ends = earlier._timing.window.normalize(snapshots.window.physical([0, 1]))
    path = earlier._path
    if isinstance(path, PiecewiseGeodesic) and not (
        len(path.knots) == len(knots) and np.allclose([*ends, *path.knots], [0, 1, *knots])
    ):
        raise ValueError("init has several segments, so its times and segments must be this fit's.")


def start_from(
    earlier: DynamicBasis, training: TrainingSet, knots: Knots, count: int
) -> AnyGeodesic:
    """The geodesic of `earlier`, in the first `count` features of this fit and over its tau."""
    if not np.array_equal(earlier._encoding.rows, training.features.matrix.encoding.rows):
        raise ValueError("init was fitted with another mask. Fit without init.")
    overlap = training.features.of_modes(earlier._modes)[:count]
    path = change_coordinates(earlier._path, np.pad(overlap, ((0, count - len(overlap)), (0, 0))))
    # The new features hold only part of the old modes, so the frames are orthonormalised again.
    path = made_orthonormal(path)
    if isinstance(path, PiecewiseGeodesic):
        return with_knots(path, knots)
    first, last = earlier._timing.window.normalize(training.snapshots.window.physical([0, 1]))
    return shift(path, first, last - first)
