"""What the names of plain arrays say: which are times, coordinates or a mesh."""

import math
import re

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._snapshots import names
from grassgeo._snapshots.columns import Role, rises
from grassgeo._snapshots.geometry import Geometry, Mesh
from grassgeo._snapshots.lazy import fetch
from grassgeo._snapshots.time_axis import Clock, clock_of

_POINTS = re.compile(r"points|coords?|coordinates|nodes|vertices|geometry|xyz?|cell_?cent(re|er)s")
_CELLS = re.compile(r"triangles|tri|simplices|cells|faces|elements|connectivity|topology")


def with_roles(contents: Contents) -> Contents:
    """The same arrays, with those marked that are plainly no fields."""
    if contents.on_points:
        return contents
    variables = {
        name: item.replace(role=_role(names.leaf(name), item)) if item.role == "field" else item
        for name, item in contents.variables.items()
    }
    return contents.replace(variables=variables)


def _role(name: str, item: Variable) -> Role:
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
    return "coordinate" if is_place and (item.long_axes < 2 or _repeats(item)) else "field"


def _are_points(name: str, item: Variable) -> bool:
    return bool(_POINTS.fullmatch(name.lower())) and min(item.shape[-2:], default=4) <= 3


def _are_cells(name: str, item: Variable) -> bool:
    if not _CELLS.fullmatch(name.lower()):
        return False
    return np.dtype(item.array.dtype).kind in "iu" or (len(item.shape) == 2 and item.shape[1] <= 8)


def _repeats(item: Variable) -> bool:
    """Whether it is the same at the first two indices of some axis."""
    ends = (
        [fetch(item.array, (*[slice(None)] * axis, index)) for index in (0, 1)]
        for axis, size in enumerate(item.shape)
        if size > 1
    )
    return any(np.array_equal(one, two) and np.ptp(one.real) > 0 for one, two in ends)


def clocks_in(contents: Contents) -> dict[str, Clock]:
    """The vectors and scalars that are named like times."""
    clocks = {}
    for name, item in contents.variables.items():
        if item.long_axes < 2 and item.role != "alias" and names.is_time(names.leaf(name)):
            clock = clock_of(name, fetch(item.array).ravel(), item.attrs)
            is_time = clock.values.dtype.kind in "iufmM" or hasattr(
                clock.values[:1].item(), "calendar"
            )
            # T is as often a temperature or a duration, so it must at least rise.
            if is_time and (names.leaf(name) != "T" or (item.long_axes and rises(clock.values))):
                clocks[name] = clock
    return clocks


def sizes_in_space(contents: Contents) -> dict[str, int]:
    """The length of each vector of coordinates, or list of points."""
    sizes = {}
    for name, item in contents.variables.items():
        is_line = item.long_axes == 1 and names.direction_of(names.leaf(name)) is not None
        if item.role == "coordinate" and (is_line or _are_points(names.leaf(name), item)):
            sizes[name] = max(item.shape)
    return sizes


def geometry_among(contents: Contents, field: tuple[int, ...]) -> Geometry | None:
    """The places of a field of this shape, if the arrays beside it can only mean one thing."""
    known = {
        names.leaf(k): x
        for k, x in contents.variables.items()
        if x.role == "coordinate" and x.time_axis is None
    }
    for name, item in known.items():
        if _are_points(name, item) and len(item.shape) == 2 and field.count(max(item.shape)) == 1:
            points = fetch(item.array).real
            points = points if len(points) == max(item.shape) else points.T
            mesh = next(
                (_mesh(fetch(x.array), points) for k, x in known.items() if _are_cells(k, x)), None
            )
            return Geometry.of_points(points, mesh).shifted(field.index(len(points)))
    directions = sorted((d, name) for name in known if (d := names.direction_of(name)) is not None)
    along = {
        name: np.squeeze(fetch(known[name].array)).real for _, name in dict(directions).items()
    }
    return geometry_along({name: x for name, x in along.items() if x.ndim}, field)


def geometry_along(along: dict[str, np.ndarray], field: tuple[int, ...]) -> Geometry | None:
    """From coordinates by name: grids, the lines of a grid, or scattered points."""
    shapes = [x.shape for x in along.values()]
    if not along:
        return None
    if len(set(shapes)) == 1:  # each has a value for every place
        ndim = len(shapes[0])
        starts = [i for i in range(len(field)) if field[i : i + ndim] == shapes[0]]
        line = next(iter(along.values()))
        if len(starts) == 1 and (len(along) > 1 or rises(line) or rises(-line)):
            return Geometry(
                tuple(along.values()), tuple(along), tuple(range(starts[0], starts[0] + ndim))
            )
    sizes = [math.prod(shape) for shape in shapes]
    if any(len(shape) > 1 for shape in shapes) or any(field.count(size) != 1 for size in sizes):
        return None
    axes = [field.index(size) for size in sizes]
    if sorted(axes) != list(range(min(axes), min(axes) + len(axes))) or len(axes) < 2:
        return None
    lines = [
        x.reshape([-1 if other == axis else 1 for other in sorted(axes)])
        for x, axis in zip(along.values(), axes)
    ]
    return Geometry(tuple(lines), tuple(along), tuple(sorted(axes)))


def _mesh(nodes: np.ndarray, points: np.ndarray) -> Mesh | None:
    if nodes.ndim != 2 or not nodes.size:
        return None
    nodes = nodes - (nodes.max() == len(points))  # MATLAB counts from 1
    if nodes.min() < 0 or nodes.max() >= len(points):
        return None
    spanned = int(np.count_nonzero(np.ptp(points, axis=0)))
    return Mesh.of(nodes, min(spanned, nodes.shape[1] - 1))
