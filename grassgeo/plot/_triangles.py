"""Triangles for Matplotlib to paint: from the faces of a mesh, or between scattered points.

Triangles are arrays (T, 3) of the indices of their corners. `x` and `y` (N,) locate the points.
"""

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from grassgeo._data.snapshots.geometry import Mesh

# VTK's numbers for the types of cell.
_VERTEX_TYPES = (1, 2)  # vertex, poly-vertex
_LINE_TYPES = (3, 4, 21)  # line, polyline, quadratic edge
_STRIP_TYPES = (6, 8)  # triangle strip, pixel: their nodes zigzag, and do not go round the face
_POLYGON_TYPES = (5, 7, 9)  # triangle, polygon, quadrilateral
_CORNERS_OF_QUADRATIC_TYPES = {22: 3, 34: 3, 23: 4, 28: 4}  # their other nodes follow the corners
_FACE_TYPES = (*_STRIP_TYPES, *_POLYGON_TYPES, *_CORNERS_OF_QUADRATIC_TYPES)

_MIN_POINTS = 30  # fewer are taken for probes, with nothing known between them, and drawn as dots
_HOLE_RATIO = 3.5  # a triangle so many times longer than its neighbours spans a hole
_MAX_QUERIES = 100_000  # how many positions sample the middle plane of a solid


def is_curve(mesh: Mesh) -> bool:
    """Whether `mesh` has lines, and no faces or solids."""
    is_line = np.isin(mesh.types, _LINE_TYPES)
    is_vertex = np.isin(mesh.types, _VERTEX_TYPES)
    return bool(is_line.any() and (is_line | is_vertex).all())


def split_faces(mesh: Mesh) -> tuple[np.ndarray, np.ndarray] | None:
    """The triangles (T, 3) of a surface mesh, and the index (T,) of the cell that each is from.

    Returns None for a mesh with solids or without faces.
    """
    is_face = np.isin(mesh.types, _FACE_TYPES)
    is_vertex_or_line = np.isin(mesh.types, _VERTEX_TYPES + _LINE_TYPES)
    if not is_face.any() or not (is_face | is_vertex_or_line).all():
        return None
    corner_counts = np.diff(mesh.offsets)
    for cell_type, count in _CORNERS_OF_QUADRATIC_TYPES.items():
        corner_counts[mesh.types == cell_type] = count
    triangle_counts = np.where(is_face, np.maximum(corner_counts - 2, 0), 0)
    cells = np.repeat(np.arange(len(triangle_counts)), triangle_counts)
    # Triangle k of a cell joins its nodes (k, k + 1, k + 2) in a strip, and else (0, k + 1, k + 2).
    first_triangles = np.cumsum(triangle_counts) - triangle_counts
    k = np.arange(len(cells)) - first_triangles[cells]
    first_node = np.where(np.isin(mesh.types[cells], _STRIP_TYPES), k, 0)
    nodes = mesh.offsets[cells, None] + np.stack([first_node, k + 1, k + 2], axis=1)
    return mesh.connectivity[nodes], cells


def triangulate(x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """The Delaunay triangles of scattered points, without those that span holes.

    Returns None if the points are few or span no area.
    """
    if len(x) < _MIN_POINTS:
        return None
    centred = np.stack([x - x.mean(), y - y.mean()], axis=1)
    try:
        return without_long_triangles(x, y, Delaunay(centred).simplices)
    except QhullError:
        return None


def without_long_triangles(x: np.ndarray, y: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """`triangles` without those that are much longer than the spacing at all of their corners.

    A triangle's length is its longest side. A point's spacing is the length of its shortest
    triangle.
    """
    corners = np.stack([x, y], axis=1)[triangles]
    sides = corners - np.roll(corners, 1, axis=1)
    lengths = np.linalg.norm(sides, axis=2).max(axis=1)
    spacing = np.full(len(x), np.inf)
    np.fmin.at(spacing, triangles, lengths[:, None])
    return triangles[lengths <= _HOLE_RATIO * spacing[triangles].max(axis=1)]


def middle_slice(points: np.ndarray, normal: int) -> np.ndarray:
    """The indices of the `points` (N, 3) next to the plane that halves the direction `normal`.

    A sample of the points is projected on that plane, and the point nearest to each is kept.
    """
    on_plane = np.random.default_rng(0).permutation(points)[:_MAX_QUERIES]
    low = points[:, normal].min()
    high = points[:, normal].max()
    # Just off the middle, so that two planes of points on either side of it do not tie.
    on_plane[:, normal] = low + 0.4999 * (high - low)
    _, nearest = KDTree(points).query(on_plane)
    return np.unique(nearest)
