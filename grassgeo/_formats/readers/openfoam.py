"""OpenFOAM: whole cases, through PyVista, and the tables of its probes and sampled sets."""

import functools
import re
from pathlib import Path

import numpy as np

from grassgeo._formats.contents import Contents, Format, Step, Variable
from grassgeo._formats.readers import vtk
from grassgeo._formats.tables.layouts import table_as_one_snapshot
from grassgeo._formats.tables.parsing import read_table
from grassgeo._snapshots.geometry import Geometry
from grassgeo._snapshots.time_axis import Clock

_OUTSIDE = -1e30  # a probe outside the domain gives minus the largest number that OpenFOAM knows
_PROBE = re.compile(r"#\s*Probe\s+\d+\s+\((\S+)\s+(\S+)\s+(\S+)\)")
_VECTOR = re.compile(r"U[A-Za-z0-9.]*|vorticity|wallShearStress")


def is_case(folder: Path) -> bool:
    """Whether `folder` holds a mesh where OpenFOAM keeps it."""
    return any((folder / top / "constant/polyMesh").is_dir() for top in ("", "processor0"))


def open_case(path: Path) -> Contents:
    """The cell values of the internal mesh, at each time. `path` is the case or its .foam file."""
    folder = path if path.is_dir() else path.parent
    if not is_case(folder):
        raise ValueError(
            f"It marks an OpenFOAM case, but {folder} has no mesh in constant/polyMesh. For probes "
            "or sampled sets, give their folder under postProcessing."
        )
    with vtk.checked_pyvista() as pyvista:
        reader = pyvista.POpenFOAMReader(folder / "system/controlDict" if path.is_dir() else path)
        pieces = len(time_folders(folder / "processor0")) > len(time_folders(folder))
        reader.case_type = "decomposed" if pieces else "reconstructed"
        reader.cell_to_point_creation = False
        reader.disable_all_patch_arrays()
        reader.enable_patch_array("internalMesh")
        times = list(reader.time_values)

    def at(time: float) -> Contents:
        with vtk.checked_pyvista():
            reader.set_active_time_value(time)
            mesh = reader.read()["internalMesh"]
        return vtk.contents_of(mesh)

    written, notes = time_folders(folder / "processor0" if pieces else folder), []
    fields = [
        {file.name.removesuffix(".gz") for file in x.iterdir() if file.is_file()} for x in written
    ]
    # Fluxes on faces are never read, and a start may lack what the solver derives.
    if len(written) > 1 and times[0] == 0 and set(at(times[-1]).variables) - fields[0]:
        times, notes = times[1:], ["Left out time 0, which lacks fields that later times have."]
    steps = [Step(f"{folder} at {time:g}", functools.partial(at, time), time) for time in times]
    return Contents(steps=steps, notes=notes, sources=written)


def time_folders(parent: Path) -> list[Path]:
    """The folders in `parent` that are named by a number, in its order."""
    inside = parent.iterdir() if parent.is_dir() else ()
    timed = [x for x in inside if re.fullmatch(r"-?\d+(\.\d+)?(e[-+]?\d+)?", x.name) and x.is_dir()]
    return sorted(timed, key=lambda folder: float(folder.name))


def open_probes(path: Path) -> Contents:
    """A row for each time: (K, probes), or (K, probes, components)."""
    table = read_table(path)
    values = np.stack(table.columns[1:], axis=1)
    values[values <= _OUTSIDE] = np.nan
    if table.group_size > 1:
        values = values.reshape(len(values), -1, table.group_size)
    points = np.array([x.groups() for x in map(_PROBE.match, table.above) if x], float)
    geometry = Geometry.of_points(points) if len(points) == values.shape[1] else None
    clock = Clock(table.columns[0], None, "column 1")
    return Contents({path.stem: Variable(values, 0, clock, geometry=geometry)}, on_points=True)


def open_set(path: Path) -> Contents:
    """One sample of a set or a surface. Without a header, the file's name lists the fields."""
    table = read_table(path)
    words = path.stem.split("_")[1:]
    while table.names is None and words:
        titles = [
            x
            for w in words
            for x in ([f"{w}:{i}" for i in range(3)] if _VECTOR.fullmatch(w) else [w])
        ]
        places = {0: [], 1: ["distance"], 3: ["x", "y", "z"]}.get(len(table.columns) - len(titles))
        if places is not None:
            table = table._replace(names=places + titles)
        words = words[1:]
    return table_as_one_snapshot(table)


CASE = Format((".foam", ".openfoam"), open_case)
PROBES = Format((), open_probes, rb"#\s*Probe\s+\d|#\s*Time\s*\n\s*\S+\s+\(")
SETS = Format((".xy", ".raw"), open_set)
