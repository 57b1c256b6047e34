"""VTK meshes, through PyVista."""

import contextlib
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any
from xml.etree import ElementTree

import numpy as np

from grassgeo._data.snapshots.columns import Role
from grassgeo._data.snapshots.geometry import Geometry, Mesh
from grassgeo._data.snapshots.names import unique
from grassgeo._host.notices import require
from grassgeo._io.contents import Contents, Format, Variable, stated_time

_DAMAGED = "VTK could not read a whole mesh from it; it may be truncated."
# The bits of the array vtkGhostType that mark a point or a cell as hidden.
_HIDDEN_POINT = 2
_HIDDEN_CELL = 32
_VERTEX_TYPES = 1, 2  # VTK's cell types for one point and for a set of points
_XML_SUFFIXES = {
    "UnstructuredGrid": ".vtu",
    "PolyData": ".vtp",
    "ImageData": ".vti",
    "RectilinearGrid": ".vtr",
    "StructuredGrid": ".vts",
}


def open_mesh(path: Path) -> Contents:
    """The point and cell data of one mesh."""
    return contents_of(mesh_in(path))


def _pieces(path: Path) -> list[Path]:
    """The files that a parallel or multi-block file lists."""
    with open(path, "rb") as file:
        if not re.search(rb'<VTKFile[^>]*\stype="(P[A-Z]|vtk)', file.read(1024)):
            return []
    names = (x.get("Source") or x.get("file") for x in ElementTree.parse(path).iter())
    return [path.parent / name for name in names if name]


def mesh_in(path: Path) -> Any:
    """Read `path` as a PyVista mesh, taking its type from its content before its suffix."""
    with open(path, "rb") as file:
        head = file.read(1024).decode("latin-1")
    kind = re.search(r'<VTKFile[^>]*\stype="(\w+)"', head)
    suffix = _XML_SUFFIXES.get(kind[1]) if kind else None
    if head.lower().startswith("# vtk"):
        suffix = ".vtk"
    with checked_pyvista() as pyvista, _with_closing_section(path) as readable:
        return pyvista.read(readable, force_ext=suffix)


@contextlib.contextmanager
def checked_pyvista() -> Iterator[ModuleType]:
    """Yield the `pyvista` module, and raise at the end of the block if VTK logged an error."""
    pyvista = require("pyvista", "vtk")
    vtk = require("vtkmodules.vtkCommonCore", "vtk")
    # VTK reports a damaged file to its log, at times as a mere warning, and goes on with what it
    # could read. The error catcher of older PyVistas does not hear warnings.
    log = vtk.vtkStringOutputWindow()
    usual_log = vtk.vtkOutputWindow.GetInstance()
    vtk.vtkOutputWindow.SetInstance(log)
    try:
        with pyvista.vtk_verbosity("off"), warnings.catch_warnings(action="ignore"):
            yield pyvista
    finally:
        vtk.vtkOutputWindow.SetInstance(usual_log)
    if re.search("ERROR|Error", log.GetOutput()):
        raise ValueError(_DAMAGED)


def contents_of(mesh: Any) -> Contents:
    """Describe a PyVista mesh as one snapshot, with NaN at its hidden points and cells.

    Cell data that shares its name with point data is called cells/NAME.
    """
    time = stated_time(mesh.field_data, "{name}")  # such as TimeValue
    if not hasattr(mesh, "n_points"):  # a MultiBlock of several meshes
        mesh = mesh.combine()
        time = time or stated_time(mesh.field_data, "{name}")
    if mesh.n_points == 0:
        raise ValueError(_DAMAGED)
    of_points, of_cells = geometries_of(mesh)
    variables: dict[str, Variable] = {}
    for data, hidden_bit, geometry in (
        (mesh.point_data, _HIDDEN_POINT, of_points),
        (mesh.cell_data, _HIDDEN_CELL, of_cells),
    ):
        hidden = np.zeros(geometry.size, bool)
        if "vtkGhostType" in data:
            hidden |= (np.asarray(data["vtkGhostType"]) & hidden_bit) > 0
        if "vtkValidPointMask" in data:  # 0 where a probe missed the domain
            hidden |= np.asarray(data["vtkValidPointMask"]) == 0
        for name, stored in data.items():
            array = np.array(stored)
            role: Role = "quality" if name.startswith("vtk") else "field"
            if role == "field" and hidden.any() and array.dtype.kind in "iuf":
                array = np.where(hidden, np.nan, array.T).T
            key = unique(f"cells/{name}" if name in variables else name, variables)
            variables[key] = Variable(array, role=role, geometry=geometry)
    return Contents(variables, time=time, on_points=True)


def geometries_of(mesh: Any) -> tuple[Geometry, Geometry]:
    """The geometry of the point data of a PyVista mesh, and that of its cell data."""
    if not hasattr(mesh, "dimensions"):  # not a structured grid
        grid = mesh.cast_to_unstructured_grid()
        offsets = grid.cell_offsets if hasattr(type(grid), "cell_offsets") else grid.offset
        cells = Mesh(np.array(grid.cell_connectivity), np.array(offsets), np.array(grid.celltypes))
        is_cloud = np.all(np.isin(cells.types, _VERTEX_TYPES))
        points = Geometry.of_points(np.array(mesh.points), None if is_cloud else cells)
        return points, points.replace(mesh=cells, on_cells=True)
    nodes = np.asarray(mesh.points, float).reshape(*mesh.dimensions[::-1], 3)
    corners = Geometry.of_points(nodes)
    # A rectilinear grid needs only one line of coordinates for each direction.
    lines = nodes[:1, :1, :, 0], nodes[:1, :, :1, 1], nodes[:, :1, :1, 2]
    if all(np.all(line == whole) for line, whole in zip(lines, corners.coordinates)):
        corners = corners.replace(coordinates=tuple(line.copy() for line in lines))
    return corners, corners.of_cells()


@contextlib.contextmanager
def _with_closing_section(path: Path) -> Iterator[Path]:
    """Yield `path` or, for legacy ASCII VTK, a temporary copy with an empty section appended.

    If such a file is truncated, VTK 9.7 silently leaves the last array unfilled. With the extra
    section it meets a keyword in place of a number, which it does report.
    """
    with path.open("rb") as file:
        version, _, encoding = (file.readline(1024).strip().lower() for _ in range(3))
    if not (version.startswith(b"# vtk") and encoding == b"ascii"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(path, Path(folder) / path.name)
        with copy.open("ab") as file:
            file.write(b"\n\nFIELD ending 0\n")
        yield copy


VTK = Format(
    (".vtu", ".vtk", ".vtp", ".vti", ".vtr", ".vts", ".pvtu", ".pvtp", ".pvti", ".pvts", ".vtm"),
    open_mesh,
    rb'# vtk DataFile|\s*<.{0,300}?VTKFile[^>]*\stype="(?!Collection)',
    sources=_pieces,
)
