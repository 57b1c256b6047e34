"""`Scene`, a time series of fields on a mesh: the input of the XDMF and PVD writers."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from grassgeo._data.snapshots.geometry import POINT_SET, Mesh
from grassgeo._data.snapshots.placement import Placement
from grassgeo._host.notices import warn

Arrays = dict[str, np.ndarray]  # each (places,) or (places, components)

_POLYHEDRON = 42  # VTK's cell type. It needs a list of faces, which `Mesh` does not keep.
_NOT_IN_XML = re.compile("[\\x00-\\x1f\\ud800-\\udfff\\ufffe\\uffff]")


class Scene(NamedTuple):
    """A time series of fields on a fixed mesh.

    Attributes:
        points: (N, 3).
        mesh: the cells between the points.
        on_cells: whether the values belong to the cells, and not to the points.
        times: (K,), as numbers.
        steps: the named arrays at each time. With a generator, only one step is in memory.
    """

    points: np.ndarray
    mesh: Mesh
    on_cells: bool
    times: np.ndarray
    steps: Iterable[Arrays]

    @classmethod
    def of(cls, placement: Placement, times: np.ndarray, steps: Iterable[Arrays]) -> "Scene":
        """The scene of `steps` on the geometry of `placement`.

        Without a mesh, a grid gets the cells between its points, and each scattered point becomes
        a cell of its own.
        """
        geometry = placement.geometry
        if not placement.is_located:
            warn(
                "The model has no geometry, so its cells are placed by their indices. Fit with "
                "--coordinates to keep the real places."
            )
        points = geometry.points()
        mesh = geometry.mesh
        long_axes = sum(size > 1 for size in geometry.shape)
        is_grid = long_axes > 1 or long_axes == len(geometry.names)
        if mesh is None and is_grid:
            mesh = _right_side_out(Mesh.of_grid(geometry.shape), points)
        elif mesh is None:
            mesh = Mesh.of(np.arange(len(points))[:, None], 0)
        mesh = mesh._replace(types=np.where(mesh.types == _POLYHEDRON, POINT_SET, mesh.types))
        return cls(points, mesh, geometry.on_cells, np.asarray(times, float), steps)


def _right_side_out(mesh: Mesh, points: np.ndarray) -> Mesh:
    """The `mesh` of a grid, with each hexahedron's nodes ordered for a positive volume."""
    nodes = mesh.connectivity.reshape(len(mesh.types), -1)
    if nodes.shape[1] != 8:
        return mesh
    edges = points[nodes[:, [1, 3, 4]]] - points[nodes[:, :1]]
    is_inverted = np.linalg.det(edges) < 0
    return mesh._replace(
        connectivity=np.where(is_inverted[:, None], np.roll(nodes, 4, axis=1), nodes).ravel()
    )


def arrays_by_variable(placement: Placement, field: np.ndarray, suffix: str = "") -> Arrays:
    """Split one snapshot into an array for each variable, named NAME + `suffix`.

    A scalar has the shape (places,) and a vector (places, components). A complex variable gives
    two arrays, whose names end in _real and _imag.
    """
    values = np.ravel(field)
    parts = (
        {"_real": values.real, "_imag": values.imag} if np.iscomplexobj(values) else {"": values}
    )
    arrays = {}
    for name, components in placement.vectors().items():
        is_vector = len(components) > 1
        indices = placement.cells[components].T if is_vector else placement.cells[components[0]]
        # XML cannot hold control characters, so they are written as Python escapes.
        escaped = _NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], name)
        for ending, part in parts.items():
            arrays[escaped + suffix + ending] = np.ascontiguousarray(part[indices])
    return arrays


def write_xml(root: ElementTree.Element, path: Path) -> None:
    """Write the tree under `root` to `path` as indented UTF-8 XML."""
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)
