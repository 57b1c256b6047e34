"""A time series of fields on a mesh, in the one form that its writers take."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from grassgeo._host.notices import warn
from grassgeo._snapshots.geometry import POINT_SET, Mesh
from grassgeo._snapshots.placement import Placement

Arrays = dict[str, np.ndarray]  # each (places,) or (places, components)

_POLYHEDRON = 42  # in VTK, which also needs its faces
_NOT_IN_XML = re.compile("[\\x00-\\x1f\\ud800-\\udfff\\ufffe\\uffff]")


class Scene(NamedTuple):
    """`steps` are made as they are written, so only one is in memory."""

    points: np.ndarray  # (N, 3)
    mesh: Mesh
    on_cells: bool
    times: np.ndarray  # (K,) numbers
    steps: Iterable[Arrays]

    @classmethod
    def of(cls, placement: Placement, times: np.ndarray, steps: Iterable[Arrays]) -> "Scene":
        """A grid gets its cells, and each scattered point is a cell of its own."""
        geometry = placement.geometry
        if not placement.is_located:
            warn(
                "The model has no geometry, so its cells are placed by their indices. Fit with "
                "--coordinates to keep the real places."
            )
        points, mesh = geometry.points(), geometry.mesh
        long_axes = sum(size > 1 for size in geometry.shape)
        if mesh is None and (long_axes > 1 or long_axes == len(geometry.names)):
            mesh = Mesh.of_grid(geometry.shape)
        elif mesh is None:
            mesh = Mesh.of(np.arange(len(points))[:, None], 0)
        mesh = mesh._replace(types=np.where(mesh.types == _POLYHEDRON, POINT_SET, mesh.types))
        return cls(points, mesh, geometry.on_cells, np.asarray(times, float), steps)


def arrays_of(placement: Placement, field: np.ndarray, suffix: str = "") -> Arrays:
    """One field by its variables. A complex one gives NAME_real and NAME_imag."""
    values, arrays = np.ravel(field), {}
    parts = (
        {"_real": values.real, "_imag": values.imag} if np.iscomplexobj(values) else {"": values}
    )
    for name, components in placement.vectors().items():
        cells = placement.cells[components].T if components[1:] else placement.cells[components[0]]
        for ending, part in parts.items():
            # XML has no way to spell a control character.
            text = _NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], name)
            arrays[text + suffix + ending] = np.ascontiguousarray(part[cells])
    return arrays


def write_xml(root: ElementTree.Element, path: Path) -> None:
    """With every name escaped."""
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)
