"""Recognise times, coordinates and meshes among arrays without metadata, as in a .npz or .mat.

Only their names, their shapes and their values can tell.
"""

import math
import re

import numpy as np

from grassgeo._data.snapshots import names
from grassgeo._data.snapshots.columns import Role
from grassgeo._data.snapshots.geometry import Geometry, Mesh
from grassgeo._data.snapshots.lazy import fetch, is_small
from grassgeo._data.snapshots.time_axis import Clock, Evidence, Vector, rises
from grassgeo._host.notices import ChoiceNeeded
from grassgeo._io.contents import Contents, Variable

_POINTS_NAME = re.compile(
    r"points|coords?|coordinates|nodes|vertices|geometry|xyz?|cell_?cent(re|er)s"
)
_CELLS_NAME = re.compile(r"triangles|tri|simplices|cells|faces|elements|connectivity|topology")


def with_roles(contents: Contents) -> Contents:
    """`contents` with times, coordinates and quality flags no longer marked as fields."""
    if contents.on_points:
        return contents
    variables = {
        name: item.replace(role=_role(names.leaf(name), item)) if item.role == "field" else item
        for name, item in contents.variables.items()
    }
    return contents.replace(variables=variables)


def _role(name: str, item: Variable) -> Role:
    """The role that the name and the shape of an array suggest; "field" if they suggest none."""
    if not item.is_numeric:
        return "field"
    if names.is_quality(name):
        return "quality"
    if _are_points(name, item) or _are_cells(name, item):
        return "coordinate"
    if item.long_axes < 2:
        if names.is_time(name):
            return "time"
        return "field" if names.direction_of(name) is None else "coordinate"
    # X is as often the snapshot matrix, so it must come from meshgrid.
    is_place = names.direction_of(name) is not None or names.is_time(name)
    if is_place and _is_like_meshgrid(item):
        return "coordinate"
    return "time" if names.is_time(name) and times_by_row(item) is not None else "field"


def times_by_row(item: Variable) -> np.ndarray | None:
    """`item` as rising rows (R, k), if it is a real matrix whose rows or columns all rise."""
    if (
        item.long_axes != 2
        or np.dtype(item.array.dtype).kind not in "fiu"
        or not is_small(item.array)
    ):
        return None
    values = np.squeeze(fetch(item.array))
    rising = [rows for rows in (values, values.T) if np.all(np.diff(rows) > 0)]
    return max(rising, key=lambda rows: rows.shape[1], default=None)


def _are_points(name: str, item: Variable) -> bool:
    """Whether `item` is named like a list of points, and has an axis for up to 3 directions."""
    return bool(_POINTS_NAME.fullmatch(name.lower())) and min(item.shape[-2:], default=4) <= 3


def _are_cells(name: str, item: Variable) -> bool:
    """Whether `item` is named like a list of cells, and holds integers or up to 8 nodes a row."""
    if not _CELLS_NAME.fullmatch(name.lower()):
        return False
    return np.dtype(item.array.dtype).kind in "iu" or (len(item.shape) == 2 and item.shape[1] <= 8)


def _is_like_meshgrid(item: Variable) -> bool:
    """Whether the first two slices along some axis are equal, without being constant."""
    for axis, size in enumerate(item.shape):
        if size > 1:
            leading = (slice(None),) * axis
            first = fetch(item.array, (*leading, 0))
            second = fetch(item.array, (*leading, 1))
            if np.array_equal(first, second) and np.ptp(first.real) > 0:
                return True
    return False


def vectors_beside(contents: Contents, shape: tuple[int, ...]) -> list[Vector]:
    """The vectors and lists of points in the file, each with the axes of `shape` that it fits.

    A matrix of times counts as its first row if all rows are alike. Raises if they differ, and fit.
    """
    vectors = []
    for name, item in contents.listed.items():
        if not math.prod(item.shape):
            continue
        if _are_points(names.leaf(name), item):
            vectors.append(_along_axes(name, np.empty(max(item.shape)), {"axis": "X"}, shape))
        elif item.long_axes < 2:
            vectors.append(_along_axes(name, fetch(item.array).ravel(), item.attrs, shape))
        elif names.is_time(names.leaf(name)) and (rows := times_by_row(item)) is not None:
            if np.any(rows != rows[0]) and set(rows.shape) <= set(shape):
                raise ChoiceNeeded(
                    f"{name} has other times for each of {len(rows)} runs. Pass runs=True (--runs)."
                )
            vectors.append(_along_axes(name, rows[0], item.attrs, shape))
    return vectors


def _along_axes(
    name: str, values: np.ndarray, attrs: dict[str, object], shape: tuple[int, ...]
) -> Vector:
    """`values` (k,) with the axes of `shape` that have their length. A constant lies along none."""
    is_constant = len(values) < 2 or ("axis" not in attrs and np.all(values == values[0]))
    axes = [axis for axis, size in enumerate(shape) if size == len(values) and not is_constant]
    return Vector(name, values, attrs, axes)


def clocks_in(contents: Contents) -> dict[str, Clock]:
    """The times in each vector or scalar of the file that is likely to hold them, by its path."""
    clocks = {}
    for vector in vectors_beside(contents, ()):
        if vector.evidence() >= Evidence.LIKELY:
            clock = vector.clock()
            if clock.values.dtype.kind in "iufmM" or hasattr(clock.values[:1].item(), "calendar"):
                clocks[vector.name] = clock
    return clocks


def lengths_of_times(contents: Contents) -> set[int]:
    """The lengths, other than 1, of the file's vectors of times."""
    return {len(clock.values) for clock in clocks_in(contents).values()} - {1}


def geometry_among(contents: Contents, field_shape: tuple[int, ...]) -> Geometry | None:
    """The geometry that the file's coordinates give a field, or None if none fits unambiguously.

    A list of points, with any list of cells, is preferred to separate arrays x, y and z.
    """
    coordinates: dict[str, Variable] = {}
    for path, item in contents.variables.items():
        if item.role == "coordinate" and item.time_axis is None:
            first = coordinates.setdefault(names.leaf(path), item)
            if first is not item and not np.array_equal(fetch(first.array), fetch(item.array)):
                return None  # two grids, and nothing says which is the field's
    for name, item in coordinates.items():
        is_list = _are_points(name, item) and len(item.shape) == 2
        if is_list and field_shape.count(max(item.shape)) == 1:
            points = fetch(item.array).real
            if len(points) != max(item.shape):
                points = points.T
            cells = next((x for key, x in coordinates.items() if _are_cells(key, x)), None)
            mesh = None if cells is None else _mesh(fetch(cells.array), points)
            return Geometry.of_points(points, mesh).shifted(field_shape.index(len(points)))
    directions = [(names.direction_of(name), name) for name in coordinates]
    name_by_direction = dict(sorted(pair for pair in directions if pair[0] is not None))
    arrays = {
        name: np.squeeze(fetch(coordinates[name].array)).real for name in name_by_direction.values()
    }
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    return _geometry_from_coordinates(arrays, field_shape)


def _geometry_from_coordinates(
    coordinates: dict[str, np.ndarray], field_shape: tuple[int, ...]
) -> Geometry | None:
    """The geometry from one array for each direction, or None unless they fit in just one way."""
    if not coordinates:
        return None
    titles = tuple(coordinates)
    arrays = tuple(coordinates.values())

    # Arrays of one shape may have a value for every place: scattered points, or a full grid.
    if len({array.shape for array in arrays}) == 1:
        first = arrays[0]
        starts = [
            start
            for start in range(len(field_shape))
            if field_shape[start : start + first.ndim] == first.shape
        ]
        if len(starts) == 1 and (len(arrays) > 1 or rises(first) or rises(-first)):
            return Geometry(arrays, titles, tuple(range(starts[0], starts[0] + first.ndim)))

    # Otherwise each must be a line of a grid, along its own one of some adjacent axes.
    if any(array.ndim > 1 or field_shape.count(array.size) != 1 for array in arrays):
        return None
    axes = [field_shape.index(array.size) for array in arrays]
    grid_axes = tuple(range(min(axes), min(axes) + len(axes)))
    if tuple(sorted(axes)) != grid_axes or len(axes) < 2:
        return None
    lines = tuple(
        array.reshape([-1 if other == axis else 1 for other in grid_axes])
        for array, axis in zip(arrays, axes)
    )
    return Geometry(lines, titles, grid_axes)


def _mesh(nodes: np.ndarray, points: np.ndarray) -> Mesh | None:
    """The mesh of the cells `nodes` (cells, nodes per cell), or None unless they index `points`."""
    if nodes.ndim != 2 or not nodes.size:
        return None
    nodes = nodes - (nodes.max() == len(points))  # MATLAB counts from 1
    if nodes.min() < 0 or nodes.max() >= len(points):
        return None
    space_dimension = int(np.count_nonzero(np.ptp(points, axis=0)))
    return Mesh.of(nodes, min(space_dimension, nodes.shape[1] - 1))
