"""VTK meshes, through PyVista."""

import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from grassgeo._notices import require
from grassgeo._readers._contents import Contents, Variable


def open_mesh(path: Path) -> Contents:
    """The point and cell data of one mesh."""
    pyvista = require("pyvista", "vtk")
    # VTK reports a damaged file to its log, and goes on with what it could read.
    log = pyvista.VtkErrorCatcher(send_to_logging=False)
    with pyvista.vtk_verbosity("off"), log, warnings.catch_warnings(action="ignore"):
        mesh = pyvista.read(path)
    if isinstance(mesh, pyvista.MultiBlock):
        mesh = mesh.combine()
    damaged = any(event.kind in ("ERROR", "ERR") or "Error" in event.alert for event in log.events)
    if damaged or mesh.n_points == 0:
        raise ValueError("VTK could not read a whole mesh from it; it may be truncated.")
    variables = {name: Variable(np.array(array)) for name, array in mesh.point_data.items()}
    for name, array in mesh.cell_data.items():
        variables[f"cells/{name}" if name in variables else name] = Variable(np.array(array))
    return Contents(variables)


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
