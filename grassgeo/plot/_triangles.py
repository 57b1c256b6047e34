"""Triangles to paint: those of a mesh's faces, or between scattered points."""

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from grassgeo._snapshots.geometry import Mesh

# By VTK's numbers for the kinds of cell.
_CURVES = 1, 2, 3, 4, 21
_FACES, _STRIP, _PIXEL = (5, 6, 7, 8, 9, 22, 23, 28, 34), 6, 8
_CORNERS = {22: 3, 34: 3, 23: 4, 28: 4}  # of faces with more nodes than corners

_FEWEST_POINTS = 30  # fewer are probes, between which nothing is known
_GAP = 3.5  # a triangle so many times longer than those around it spans a hole
_MOST_QUERIES = 100_000


def is_curve(mesh: Mesh) -> bool:
    """Whether `mesh` has lines, and no faces or solids."""
    return bool(np.isin(mesh.types, _CURVES).all() and mesh.types.max() > 2)


def of_faces(mesh: Mesh) -> tuple[np.ndarray, np.ndarray] | None:
    """The triangles (T, 3) of a surface, and the cell (T,) of each; None for any other mesh."""
    is_face = np.isin(mesh.types, _FACES)
    if not is_face.any() or not (is_face | np.isin(mesh.types, _CURVES)).all():
        return None
    corners = np.diff(mesh.offsets)
    for kind, count in _CORNERS.items():
        corners[mesh.types == kind] = count
    counts = np.where(is_face, np.maximum(corners - 2, 0), 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    step = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    first = np.where(np.isin(mesh.types[owners], (_STRIP, _PIXEL)), step, 0)  # or else a fan
    nodes = mesh.offsets[owners, None] + np.stack([first, step + 1, step + 2], axis=1)
    return mesh.connectivity[nodes], owners


def between(x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Delaunay's triangles (T, 3) without those across holes; None if the points span no area."""
    if len(x) < _FEWEST_POINTS:
        return None
    try:
        return short(x, y, Delaunay(np.stack([x - x.mean(), y - y.mean()], axis=1)).simplices)
    except QhullError:
        return None


def short(x: np.ndarray, y: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Those of the `triangles` (T, 3) that are not much longer than others at their corners."""
    corners = np.stack([x, y], axis=1)[triangles]
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    spacing = np.full(len(x), np.inf)
    np.fmin.at(spacing, triangles, lengths[:, None])
    return triangles[lengths <= _GAP * spacing[triangles].max(axis=1)]


def middle_layer(points: np.ndarray, normal: int) -> np.ndarray:
    """The indices of the `points` (N, 3) that are nearest to somewhere on the middle plane."""
    feet = np.random.default_rng(0).permutation(points)[:_MOST_QUERIES]
    low, high = points[:, normal].min(), points[:, normal].max()
    feet[:, normal] = low + 0.4999 * (high - low)  # so that two layers do not tie
    return np.unique(KDTree(points).query(feet)[1])
