"""VTK meshes, through PyVista."""

import contextlib
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._host.notices import require


def open_mesh(path: Path) -> Contents:
    """The point and cell data of one mesh."""
    pyvista = require("pyvista", "vtk")
    vtk = require("vtkmodules.vtkCommonCore", "vtk")
    # VTK reports a damaged file to its log, at times as a mere warning, and goes on with what it
    # could read. The error catcher of older PyVistas does not hear warnings.
    log, usual_log = vtk.vtkStringOutputWindow(), vtk.vtkOutputWindow.GetInstance()
    vtk.vtkOutputWindow.SetInstance(log)
    try:
        with (
            pyvista.vtk_verbosity("off"),
            warnings.catch_warnings(action="ignore"),
            _with_an_ending(path) as readable,
        ):
            mesh = pyvista.read(readable)
    finally:
        vtk.vtkOutputWindow.SetInstance(usual_log)
    if isinstance(mesh, pyvista.MultiBlock):
        mesh = mesh.combine()
    if re.search("ERROR|Error", log.GetOutput()) or mesh.n_points == 0:
        raise ValueError("VTK could not read a whole mesh from it; it may be truncated.")
    variables = {name: Variable(np.array(array)) for name, array in mesh.point_data.items()}
    for name, array in mesh.cell_data.items():
        variables[f"cells/{name}" if name in variables else name] = Variable(np.array(array))
    return Contents(variables)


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


def collection(path: Path) -> tuple[list[Path], np.ndarray]:
    """The files of a .pvd collection and their times, in order."""
    entries = sorted(
        (float(entry.get("timestep", index)), entry.get("file", ""))
        for index, entry in enumerate(ElementTree.parse(path).iter("DataSet"))
    )
    times = np.array([time for time, _ in entries])
    if not entries:
        raise ValueError("It lists no files.")
    if len(np.unique(times)) < len(times):
        raise ValueError("It lists several files for one time. Pass the files of one part instead.")
    return [path.parent / name for _, name in entries], times
