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

import numpy as np

from grassgeo._formats.contents import Contents, Format, Variable, single_time
from grassgeo._host.notices import require
from grassgeo._snapshots import names
from grassgeo._snapshots.columns import Role
from grassgeo._snapshots.geometry import Geometry, Mesh

_DAMAGED = "VTK could not read a whole mesh from it; it may be truncated."
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32  # bits of vtkGhostType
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


def mesh_in(path: Path) -> Any:
    """PyVista's mesh, of the kind that the content says."""
    with open(path, "rb") as file:
        head = file.read(1024).decode("latin-1")
    kind = re.search(r'<VTKFile[^>]*\stype="(\w+)"', head)
    suffix = ".vtk" if head.lower().startswith("# vtk") else kind and _XML_SUFFIXES.get(kind[1])
    with checked_pyvista() as pyvista, _with_an_ending(path) as readable:
        return pyvista.read(readable, force_ext=suffix or None)


@contextlib.contextmanager
def checked_pyvista() -> Iterator[ModuleType]:
    """PyVista, in a block that raises if VTK reports an error."""
    pyvista = require("pyvista", "vtk")
    vtk = require("vtkmodules.vtkCommonCore", "vtk")
    # VTK reports a damaged file to its log, at times as a mere warning, and goes on with what it
    # could read. The error catcher of older PyVistas does not hear warnings.
    log, usual_log = vtk.vtkStringOutputWindow(), vtk.vtkOutputWindow.GetInstance()
    vtk.vtkOutputWindow.SetInstance(log)
    try:
        with pyvista.vtk_verbosity("off"), warnings.catch_warnings(action="ignore"):
            yield pyvista
    finally:
        vtk.vtkOutputWindow.SetInstance(usual_log)
    if re.search("ERROR|Error", log.GetOutput()):
        raise ValueError(_DAMAGED)


def contents_of(mesh: Any) -> Contents:
    """Describe a mesh of PyVista's."""
    stated = [(name, np.array(x)) for name, x in mesh.field_data.items() if names.is_time(name)]
    if not hasattr(mesh, "n_points"):  # blocks
        mesh = mesh.combine()
        stated += [
            (name, np.array(x)) for name, x in mesh.field_data.items() if names.is_time(name)
        ]
    if mesh.n_points == 0:
        raise ValueError(_DAMAGED)
    variables: dict[str, Variable] = {}
    for data, hiding, geometry in zip(
        (mesh.point_data, mesh.cell_data), (_HIDDEN_POINT, _HIDDEN_CELL), geometries_of(mesh)
    ):
        hidden = np.zeros(geometry.size, bool)
        if "vtkGhostType" in data:
            hidden |= np.asarray(data["vtkGhostType"]) & hiding > 0
        if "vtkValidPointMask" in data:  # where a probe missed the domain
            hidden |= np.asarray(data["vtkValidPointMask"]) == 0
        for name, stored in data.items():
            array = np.array(stored)
            role: Role = "quality" if name.startswith("vtk") else "field"
            if role == "field" and hidden.any() and array.dtype.kind in "iuf":
                array = np.where(hidden, np.nan, array.T).T
            key = f"cells/{name}" if name in variables else name
            variables[key] = Variable(array, role=role, geometry=geometry)
    times = [single_time(x, name) for name, x in stated if x.size == 1 and x.dtype.kind in "fiu"]
    return Contents(variables, time=times[0] if times else None, on_points=True)


def geometries_of(mesh: Any) -> tuple[Geometry, Geometry]:
    """Of the points, and of the cells."""
    if not hasattr(mesh, "dimensions"):
        grid = mesh.cast_to_unstructured_grid()
        offsets = grid.cell_offsets if hasattr(type(grid), "cell_offsets") else grid.offset
        cells = Mesh(np.array(grid.cell_connectivity), np.array(offsets), np.array(grid.celltypes))
        is_cloud = np.all(np.isin(cells.types, (1, 2)))
        points = Geometry.of_points(np.array(mesh.points), None if is_cloud else cells)
        return points, points.replace(mesh=cells, on_cells=True)
    nodes = np.asarray(mesh.points, float).reshape(*mesh.dimensions[::-1], 3)
    corners = Geometry.of_points(nodes)
    lines = nodes[:1, :1, :, 0], nodes[:1, :, :1, 1], nodes[:, :1, :1, 2]
    if all(np.all(line == whole) for line, whole in zip(lines, corners.coordinates)):
        corners = corners.replace(coordinates=tuple(line.copy() for line in lines))
    return corners, corners.of_grid_cells()


@contextlib.contextmanager
def _with_an_ending(path: Path) -> Iterator[Path]:
    """The file itself or, for legacy ASCII, a copy that ends in an empty section.

    VTK 9.7 silently leaves an array unfilled at the end of such a file, but does report a keyword
    in place of a number.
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
)
