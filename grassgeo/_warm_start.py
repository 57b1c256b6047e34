"""Go on from an earlier model: `fit(..., init=model)`."""

import dataclasses

import jax
import numpy as np

from grassgeo._features import to_features
from grassgeo._geodesic import Geodesic, shift
from grassgeo._model import DynamicBasis, change_coordinates
from grassgeo._piecewise import Path, PiecewiseGeodesic
from grassgeo._qr import orthonormalize
from grassgeo._study import Study


def check_earlier(earlier: DynamicBasis, study: Study, rank: int | None) -> None:
    """Raise, before the long work, unless this study can go on from `earlier`."""
    encoding, source = earlier._encoding, study.source
    theirs = earlier.rank, encoding.field_shape, encoding.is_complex
    if theirs != (ours := (rank, source.field_shape, source.is_complex)):
        raise ValueError(
            f"init has (rank, field shape, complex) = {theirs}, but this fit has {ours}. "
            "They must agree."
        )
    ends = earlier._window.normalize(study.window.physical([0, 1]))
    if isinstance(path := earlier._path, PiecewiseGeodesic) and not (
        len(path.knots) == len(study.knots)
        and np.allclose([*ends, *path.knots], [0, 1, *study.knots])
    ):
        raise ValueError("init has several segments, so its times and segments must be this fit's.")


def carry_over(earlier: DynamicBasis, study: Study) -> Path:
    """An earlier model's path, in this study's features and time."""
    if not np.array_equal(earlier._encoding.rows, study.matrix.encoding.rows):
        raise ValueError("init was fitted with another mask. Fit without init.")
    count = study.search_size(earlier.rank)
    overlap = to_features(study.matrix, study.features, earlier._modes)[:count]
    path = change_coordinates(earlier._path, np.pad(overlap, ((0, count - len(overlap)), (0, 0))))
    if isinstance(path, PiecewiseGeodesic):
        start, directions = orthonormalize(path.start), orthonormalize(path.directions)
        path = dataclasses.replace(path, start=start, directions=directions, knots=study.knots)
        return jax.device_get(path)
    first, last = earlier._window.normalize(study.window.physical([0, 1]))
    return shift(Geodesic(orthonormalize(path.frame), path.angles), first, last - first)
