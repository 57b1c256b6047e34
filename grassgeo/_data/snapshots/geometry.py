"""Where the values of a field lie: on a line, a grid, scattered points or a mesh.

A place is where one value belongs: a point, or the centre of a cell of the mesh.
"""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

# VTK's numbers for the kinds of cell, by their dimension and their number of points.
CELL_TYPES = {
    (0, 1): 1, (1, 2): 3, (1, 3): 21, (2, 3): 5, (2, 4): 9, (2, 6): 22, (2, 8): 23, (2, 9): 28,
    (3, 4): 10, (3, 5): 14, (3, 6): 13, (3, 8): 12, (3, 10): 24,
}  # fmt: skip
# VTK's kinds of cell with any number of points, in 0, 1, 2 and 3 dimensions.
_POLY_VERTEX = 2
POLY_LINE = 4
POLYGON = 7
POINT_SET = 41
# The dimension and the number of corners of a cell, by the start of the name of its type.
_NAMED_CELLS = {
    "sph|cir": (0, 1), "bar|bea|tru|edg|rod": (1, 2), "tri": (2, 3), "qua|she": (2, 4),
    "tet": (3, 4), "pyr": (3, 5), "wed": (3, 6), "hex": (3, 8),
}  # fmt: skip
# For those, the numbers of nodes of the higher-order cells that are kept whole. Of others only the
# corners are kept, because each solver orders the further nodes in its own way.
_KEPT_WHOLE = {(1, 2): (3,), (2, 3): (6,), (2, 4): (8, 9), (3, 4): (10,)}
# The number of corners of a higher-order solid of unknown type, by its number of nodes.
_CORNERS = {15: 6, 18: 6, 13: 5, 20: 8, 27: 8}


def named_cell(name: str) -> tuple[int, int] | None:
    """The dimension and the number of corners of a cell type such as TETRA15; None if unknown."""
    return next((x for start, x in _NAMED_CELLS.items() if re.match(start, name.lower())), None)


class Mesh(NamedTuple):
    """Cells as VTK keeps them: cell i joins `connectivity[offsets[i]:offsets[i + 1]]`."""

    connectivity: np.ndarray  # the indices of the points of all cells, one cell after another
    offsets: np.ndarray  # (cells + 1,)
    types: np.ndarray  # (cells,), VTK's number for the kind of each cell

    @classmethod
    def of(cls, nodes: np.ndarray, dimension: int, corners: int | None = None) -> "Mesh":
        """A mesh of one kind of cell, from the indices `nodes` (cells, nodes per cell) from 0."""
        if corners is None and dimension == 3:
            corners = _CORNERS.get(nodes.shape[1])
        if corners and nodes.shape[1] not in _KEPT_WHOLE.get((dimension, corners), ()):
            nodes = nodes[:, :corners]
        count, width = nodes.shape
        general_kind = (_POLY_VERTEX, POLY_LINE, POLYGON, POINT_SET)[dimension]
        kind = CELL_TYPES.get((dimension, width), general_kind)
        offsets = width * np.arange(count + 1)
        return cls(nodes.astype(np.int64).ravel(), offsets, np.full(count, kind, np.uint8))

    @classmethod
    def of_grid(cls, shape: tuple[int, ...]) -> "Mesh":
        """The lines, quadrilaterals or hexahedra between the points of a grid, in C order."""
        index = np.squeeze(np.arange(np.prod(shape)).reshape(shape))
        low = slice(-1)
        high = slice(1, None)
        corners: list[tuple[slice, ...]] = [(low,), (high,)]
        if index.ndim > 1:
            corners = [(low, low), (low, high), (high, high), (high, low)]
        if index.ndim > 2:
            corners = [(side, *face) for side in (low, high) for face in corners]
        return cls.of(np.stack([index[corner].ravel() for corner in corners], 1), index.ndim)

    @classmethod
    def joined(cls, meshes: Sequence["Mesh"], first_points: Iterable[int]) -> "Mesh":
        """The union of `meshes`, whose points start at the indices `first_points` in the union."""
        nodes = [mesh.connectivity + first for mesh, first in zip(meshes, first_points)]
        sizes = np.concatenate([[0], *(np.diff(mesh.offsets) for mesh in meshes)])
        types = np.concatenate([mesh.types for mesh in meshes])
        return cls(np.concatenate(nodes), np.cumsum(sizes), types)


@dataclasses.dataclass(frozen=True, eq=False)
class Geometry:
    """The places of a field's values.

    Attributes:
        coordinates: one to three arrays that broadcast against each other. Flattened, they list
            the points in the order of the field.
        names: one for each coordinate, with its unit if that is known.
        axes: the adjacent axes of the field that run over the places.
        mesh: the cells between the points, if they are neither scattered nor a grid.
        on_cells: whether the values belong to those cells, and not to the points.
    """

    coordinates: tuple[np.ndarray, ...]
    names: tuple[str, ...]
    axes: tuple[int, ...] = (0,)
    mesh: Mesh | None = None
    on_cells: bool = False

    @classmethod
    def of_points(cls, points: np.ndarray, mesh: Mesh | None = None) -> Self:
        """The geometry of `points` (..., d), with coordinates named x, y and z."""
        coordinates = tuple(np.moveaxis(np.asarray(points, float), -1, 0))
        return cls(coordinates, tuple("xyz"[: len(coordinates)]), mesh=mesh)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid of points, or (points,) if they form no grid."""
        return np.broadcast_shapes(*(array.shape for array in self.coordinates))

    @property
    def size(self) -> int:
        """The number of places."""
        return len(self.mesh.types) if self.mesh and self.on_cells else int(np.prod(self.shape))

    def replace(self, **changes: object) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def shifted(self, count: int) -> Self:
        """This geometry for a field with `count` more axes in front, or fewer if negative."""
        return self.replace(axes=tuple(axis + count for axis in self.axes))

    def of_cells(self) -> Self:
        """The geometry of the cells between these points: of the mesh, or else of the grid."""
        if self.mesh:
            return self.replace(on_cells=True)

        def centres(array: np.ndarray) -> np.ndarray:
            for axis in np.flatnonzero(np.array(array.shape) > 1):
                array = (np.delete(array, 0, axis) + np.delete(array, -1, axis)) / 2
            return array

        return self.replace(coordinates=tuple(map(centres, self.coordinates)))

    def points(self) -> np.ndarray:
        """(points, 3), with zeros for the directions that are not given."""
        given = [np.broadcast_to(array, self.shape).ravel() for array in self.coordinates]
        absent = [np.zeros(len(given[0]))] * (3 - len(given))
        return np.stack(given + absent, axis=1)

    def places(self) -> np.ndarray:
        """(size, 3): the points, or the centres of the cells."""
        if self.mesh is None or not self.on_cells:
            return self.points()
        connectivity, offsets, _ = self.mesh
        sums = np.add.reduceat(self.points()[connectivity], offsets[:-1])
        return sums / np.diff(offsets)[:, None]


def float32_rounding(*coordinates: np.ndarray) -> float:
    """How far float32 may have moved these `coordinates`; 0 if none has passed through it."""
    rounded = [x for x in coordinates if np.array_equal(x, x.astype(np.float32), equal_nan=True)]
    # If both sides are exact in float32, neither is the rounding of the other.
    if len(rounded) in (0, len(coordinates)):
        return 0.0
    return float(np.finfo(np.float32).eps * max(np.nanmax(np.abs(x)) for x in rounded))
