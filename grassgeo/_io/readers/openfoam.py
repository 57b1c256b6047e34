"""OpenFOAM: whole cases, through VTK, and the tables of its probes and sampled sets."""

import functools
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._data.snapshots.geometry import Geometry
from grassgeo._data.snapshots.time_axis import Clock
from grassgeo._host.notices import require
from grassgeo._io.contents import Contents, Format, Step, Variable
from grassgeo._io.decoding.foam_fields import internal_field
from grassgeo._io.decoding.foam_names import column_titles
from grassgeo._io.numbering import in_natural_order
from grassgeo._io.readers import vtk
from grassgeo._io.tables.layouts import table_as_one_snapshot
from grassgeo._io.tables.parsing import read_table

_OUTSIDE_DOMAIN = -1e30  # a probe outside the domain reports a huge negative number
_PROBE = re.compile(r"#\s*Probe\s+\d+\s+\((\S+)\s+(\S+)\s+(\S+)\)")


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
    parts = [folder]
    if len(time_folders(folder / "processor0")) > len(time_folders(folder)):
        names = [x.name for x in folder.iterdir() if re.fullmatch(r"processor\d+", x.name)]
        parts = [folder / name for name in in_natural_order(names)]
    written = time_folders(parts[0])
    folder_at = {float(x.name): x.name for x in written}
    with vtk.checked_pyvista():
        readers = list(map(_reader_of, parts))
        listed = readers[0].GetTimeValues()
        times = [listed.GetValue(index) for index in range(listed.GetNumberOfTuples())]

    def open_time(time: float) -> Contents:
        with vtk.checked_pyvista() as pyvista:
            meshes = pyvista.MultiBlock()
            for reader, part in zip(readers, parts):
                reader.UpdateTimeStep(time)
                mesh = pyvista.wrap(reader.GetOutput())["internalMesh"].copy(deep=False)
                for data in mesh.cell_data, mesh.point_data:
                    for name, rounded in data.items():
                        data[name] = internal_field(part / folder_at[time] / name, rounded)
                meshes.append(mesh)
        return vtk.contents_of(meshes if len(meshes) > 1 else meshes[0])

    notes = []
    # The initial conditions may lack fields that the solver derives. The comparison is with the
    # fields that can be read, since the files also include fluxes on faces.
    if len(written) > 1 and times[0] == 0:
        files = filter(Path.is_file, written[0].iterdir())
        initial_fields = {file.name.removesuffix(".gz") for file in files}
        if set(open_time(times[-1]).variables) - initial_fields:
            times = times[1:]
            notes.append("Left out time 0, which lacks fields that later times have.")
    steps = [
        Step(f"{folder} at {time:g}", functools.partial(open_time, time), time) for time in times
    ]
    return Contents(steps=steps, notes=notes)


def _reader_of(folder: Path) -> Any:
    """VTK's reader of the internal mesh in `folder`, which is a case or one processor's part."""
    reader = require("vtkmodules.vtkIOGeometry", "vtk").vtkOpenFOAMReader()
    reader.SetFileName(str(folder / "case.foam"))  # which need not exist
    reader.CreateCellToPointOff()
    reader.UpdateInformation()
    return reader


def _case_folders(path: Path) -> list[Path]:
    """The folders that hold the case which the .foam file `path` marks."""
    folder = path if path.is_dir() else path.parent
    return [
        folder / "constant",
        folder / "system",
        *folder.glob("processor*"),
        *time_folders(folder),
    ]


def time_folders(parent: Path) -> list[Path]:
    """The folders in `parent` whose names are numbers, sorted by value."""
    inside = parent.iterdir() if parent.is_dir() else ()
    timed = [x for x in inside if re.fullmatch(r"-?\d+(\.\d+)?(e[-+]?\d+)?", x.name) and x.is_dir()]
    return sorted(timed, key=lambda folder: float(folder.name))


def open_probes(path: Path) -> Contents:
    """A file of probes as one variable named after it: (K, probes) or (K, probes, components)."""
    table = read_table(path)
    values = np.stack(table.columns[1:], axis=1)
    values[values <= _OUTSIDE_DOMAIN] = np.nan
    if table.group_size > 1:
        values = values.reshape(len(values), -1, table.group_size)
    points = np.array([x.groups() for x in map(_PROBE.match, table.preamble) if x], float)
    geometry = Geometry.of_points(points) if len(points) == values.shape[1] else None
    clock = Clock(table.columns[0], None, "column 1")
    probes = Variable(values, time_axis=0, clock=clock, geometry=geometry)
    return Contents({path.stem: probes}, on_points=True)


def open_set(path: Path) -> Contents:
    """One snapshot on a sampled set or surface.

    Without a header, the columns are named after the file: line_p_U.xy holds the coordinates, p
    and the three components of U. If the name does not account for them, they are numbered.
    """
    table = read_table(path)
    if table.names is None:
        parent = path.absolute().parent.parent
        fixed = _fixed_columns(parent, path.name, parent.stat().st_mtime_ns)
        table = table._replace(names=column_titles(path.stem, len(table.columns), fixed))
    return table_as_one_snapshot(table)


@functools.lru_cache(maxsize=1)  # every file of a series asks the same
def _fixed_columns(parent: Path, name: str, _modified: int) -> int | None:
    """How many leading columns agree in the first and last parent/TIME/name; None without two."""
    files = [folder / name for folder in time_folders(parent) if (folder / name).is_file()]
    if len(files) < 2:
        return None
    pairs = zip(read_table(files[0]).columns, read_table(files[-1]).columns)
    return len(list(itertools.takewhile(lambda pair: np.array_equal(*pair), pairs)))


CASE = Format((".foam", ".openfoam"), open_case, sources=_case_folders)
PROBES = Format((), open_probes, rb"#\s*Probe\s+\d|#\s*Time\s*\n\s*\S+\s+\(")
SETS = Format((".xy", ".raw"), open_set)
