"""Recognise times, coordinates and meshes among arrays without metadata, as in a .npz or .mat.

Only their names, their shapes and their values can tell.
"""

import re

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._snapshots import names
from grassgeo._snapshots.columns import Role, rises
from grassgeo._snapshots.geometry import Geometry, Mesh
from grassgeo._snapshots.lazy import fetch
from grassgeo._snapshots.time_axis import Clock, clock_of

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
    if names.is_time(name) and name != "T" and item.long_axes < 2:
        return "time"
    if _are_points(name, item) or _are_cells(name, item):
        return "coordinate"
    # X is as often the snapshot matrix, so it must be a vector or come from meshgrid.
    is_place = names.direction_of(name) is not None or (names.is_time(name) and name != "T")
    return "coordinate" if is_place and (item.long_axes < 2 or _is_like_meshgrid(item)) else "field"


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


def clocks_in(contents: Contents) -> dict[str, Clock]:
    """The times in each vector or scalar of the file that is named like a time, by its path."""
    clocks = {}
    for name, item in contents.variables.items():
        if item.long_axes < 2 and item.role != "alias" and names.is_time(names.leaf(name)):
            clock = clock_of(name, fetch(item.array).ravel(), item.attrs)
            values = clock.values
            is_time = values.dtype.kind in "iufmM" or hasattr(values[:1].item(), "calendar")
            # T is as often a temperature or a duration, so it must at least rise.
            if is_time and (names.leaf(name) != "T" or (item.long_axes and rises(values))):
                clocks[name] = clock
    return clocks


def sizes_in_space(contents: Contents) -> dict[str, int]:
    """The length of each vector of coordinates and of each list of points, by its path."""
    sizes = {}
    for name, item in contents.variables.items():
        is_line = item.long_axes == 1 and names.direction_of(names.leaf(name)) is not None
        if item.role == "coordinate" and (is_line or _are_points(names.leaf(name), item)):
            sizes[name] = max(item.shape)
    return sizes


def geometry_among(contents: Contents, field_shape: tuple[int, ...]) -> Geometry | None:
    """The geometry that the file's coordinates give a field, or None if none fits unambiguously.

    A list of points, with any list of cells, is preferred to separate arrays x, y and z.
    """
    coordinates = {
        names.leaf(path): item
        for path, item in contents.variables.items()
        if item.role == "coordinate" and item.time_axis is None
    }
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
