"""ASCII Tecplot, and the .vec files of PIV systems.

A file names its VARIABLES and then holds zones. A zone has a header of KEY=value pairs, the values
(point by point, or in a block for each variable) and, for finite elements, the nodes of each cell.
"""

import functools
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from grassgeo._data.snapshots.geometry import Mesh
from grassgeo._io.contents import Contents, Format, Hints, Step, Variable, single_time
from grassgeo._io.decoding.mesh_parts import join_parts
from grassgeo._io.tables.layouts import table_as_one_snapshot, table_contents
from grassgeo._io.tables.parsing import Table, decode

_SUFFIXES = ".vec", ".tec", ".plt", ".tp"
_SIGNATURE = rb"(?i)#!TDV|(\xef\xbb\xbf)?(\s*#[^\n]*\n)*\s*(TITLE|VARIABLES|FILETYPE)\s*=.*\bZONE\b"
_KEY_AND_VALUE = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
# The dimension and the number of nodes of each type of element.
_ELEMENTS = {
    "LINESEG": (1, 2),
    "TRIANGLE": (2, 3),
    "QUADRILATERAL": (2, 4),
    "TETRAHEDRON": (3, 4),
    "BRICK": (3, 8),
}


class _Zone(NamedTuple):
    """One parsed zone.

    Attributes:
        columns: the flat values of each variable, on the points or on the cells.
        grid: the sizes (K, J, I) of an ordered zone, without those that are 1.
        mesh: the cells of a finite-element zone.
        time: its SOLUTIONTIME.
    """

    columns: list[np.ndarray]
    grid: tuple[int, ...]
    mesh: Mesh | None
    time: float | None


def open_tecplot(path: Path, hints: Hints) -> Contents:
    """Describe a Tecplot file as one snapshot, or as a step for each time.

    Zones with one time are parts of one snapshot. If all zones have the same time and also the same
    points, they are successive snapshots. A single zone that is a list of rows is read as a table.
    """
    raw = path.read_bytes()
    if raw.startswith(b"#!TDV"):
        raise ValueError("It is binary Tecplot. Export it as ASCII.")
    text = re.sub(r"(?m)^\s*#.*$", "", decode(raw))
    # Quoted text is matched too, so that a ZONE within it is passed over.
    starts = [x.start(1) for x in re.finditer(r'(?i)"[^"\n]*"|\b(ZONE)\b', text) if x[1]]
    if not starts:
        raise ValueError("It has no ZONE, so it is not Tecplot data.")
    titles = _titles(text[: starts[0]])
    zones: list[_Zone] = []
    for start, end in zip(starts, [*starts[1:], len(text)]):
        zones.append(_parse_zone(text[start:end], len(titles), zones))
    if len(zones) == 1 and zones[0].mesh is None and len(zones[0].grid) < 2:
        contents = table_contents(Table(titles, zones[0].columns), hints)
        if zones[0].time is None:
            return contents
    parts = [_zone_contents(titles, zone) for zone in zones]

    times = [zone.time for zone in zones]
    geometries = [next(iter(part.variables.values())).geometry for part in parts]
    points = [np.zeros(0) if geometry is None else geometry.points() for geometry in geometries]
    on_same_points = all(np.array_equal(points[0], other) for other in points)
    if len(zones) > 1 and len(set(times)) == 1 and on_same_points:
        times = [float(number) for number in range(len(zones))]
    by_time: dict[float | None, list[Contents]] = {}
    for time, part in zip(times, parts):
        by_time.setdefault(time, []).append(part)
    if len(by_time) == 1:
        return join_parts(parts)
    steps = [
        Step(str(path), functools.partial(join_parts, group), time, path)
        for time, group in by_time.items()
    ]
    return Contents(steps=steps)


def _titles(header: str) -> list[str]:
    """The names after VARIABLES= in the file's header, quoted or not."""
    listed = re.search(
        r'(?i)VARIABLES\s*=((?:"[^"]*"|[^"])*?)(?:\b\w*AUXDATA\b|\b\w+\s*=|\Z)', header
    )
    if listed is None:
        raise ValueError("Its Tecplot header has no VARIABLES line to name the columns.")
    matches = re.findall(r"""["']([^"']*)["']|([^\s,]+)""", listed[1])
    return [(quoted or bare).strip() for quoted, bare in matches]


def _parse_zone(text: str, variable_count: int, earlier: list[_Zone]) -> _Zone:
    """Parse the text of one zone, which may share variables or cells with the `earlier` zones.

    Most keys of the header have two spellings, such as NODES and the older N.
    """
    keys, numbers = _header_and_numbers(text)
    grid = tuple(int(keys[axis]) for axis in "KJI" if int(keys.get(axis, 1)) > 1)
    element = _ELEMENTS.get(keys.get("ET", keys.get("ZONETYPE", "")).removeprefix("FE"))
    if keys.get("ZONETYPE", "").startswith("FEPOLY"):
        raise ValueError("Its Tecplot zones are polygons or polyhedra. Export them as VTK.")
    shared = _variable_list(keys.get("VARSHARELIST", keys.get("D", "")))
    locations = _variable_list(keys.get("VARLOCATION", ""))
    on_cells = {index for index, location in locations.items() if location == "CELLCENTERED"}
    stored = [index for index in range(variable_count) if index not in shared]
    shares_cells = "CONNECTIVITYSHAREZONE" in keys or "FECONNECT" in keys.get("D", "")

    implied_points = math.prod(grid) if grid else len(numbers) // len(stored)
    implied_cells = math.prod(size - 1 for size in grid)
    point_count = int(keys.get("NODES", keys.get("N", implied_points)))
    cell_count = int(keys.get("ELEMENTS", keys.get("E", implied_cells)))
    sizes = [cell_count if index in on_cells else point_count for index in stored]
    dimension, nodes_per_cell = element if element and not shares_cells else (0, 0)
    expected = sum(sizes) + cell_count * nodes_per_cell
    if len(numbers) != expected:
        raise ValueError(
            f"Its Tecplot zone {len(earlier) + 1} holds {len(numbers)} numbers where its header "
            f"promises {expected}, so it is truncated or the header is wrong."
        )

    values, nodes = np.split(numbers, [sum(sizes)])
    if on_cells or "BLOCK" in keys.get("DATAPACKING", keys.get("F", "")):
        columns = dict(zip(stored, np.split(values, np.cumsum(sizes)[:-1])))
    else:
        columns = dict(zip(stored, values.reshape(point_count, -1).T))
    # Zones count from 1. Without a number, the index is -1: the previous zone.
    for index, source in shared.items():
        columns[index] = earlier[int(source or 0) - 1].columns[index]
    mesh = None
    if shares_cells:
        mesh = earlier[int(keys.get("CONNECTIVITYSHAREZONE", 0)) - 1].mesh
    elif element:
        mesh = Mesh.of(nodes.reshape(cell_count, -1) - 1, dimension)
    time = float(keys["SOLUTIONTIME"].replace("D", "E")) if "SOLUTIONTIME" in keys else None
    return _Zone([columns[index] for index in range(variable_count)], grid, mesh, time)


def _header_and_numbers(text: str) -> tuple[dict[str, str], np.ndarray]:
    """The KEY=value pairs of a zone's header, in upper case, and all numbers after the header."""
    # A line that starts with a number still belongs to the header if it follows "=" or ",".
    first_number = re.search(r"(?m)(?<![=,]\n)^[ \t]*[-+.\d]", text)
    start = first_number.start() if first_number else len(text)
    pairs = _KEY_AND_VALUE.findall(text[:start])
    keys = {key.upper(): value.strip('"').upper() for key, value in pairs}
    body = re.split(r"(?im)^\s*(?:TEXT|GEOMETRY|TITLE|VARIABLES)\b", text[start:])[0]
    return keys, _numbers(body)


def _numbers(text: str) -> np.ndarray:
    """All numbers in `text`, which may use Fortran's D exponents and repeat counts."""
    words = text.upper().replace(",", " ").replace("D", "E").split()
    if "*" in text:  # 3*0.5 is 0.5 three times
        runs = (word.rpartition("*") for word in words)
        words = [word for times, _, word in runs for _ in range(int(times or 1))]
    try:
        return np.array(words, float)
    except ValueError as error:
        raise ValueError(f"A Tecplot zone holds text among its numbers ({error}).") from None


def _variable_list(text: str) -> dict[int, str]:
    """Parse a list of variables into {index from 0: value}.

    `([1-2]=X, [4])` gives {0: "X", 1: "X", 3: ""}, and `(1,2)` gives {0: "", 1: ""}.
    """
    found: dict[int, str] = {}
    groups = re.findall(r"\[([^\]]*)\]\s*(?:=\s*(\w+))?", text) or [(text, "")]
    for ranges, value in groups:
        for first, last in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", ranges):
            found |= dict.fromkeys(range(int(first) - 1, int(last or first)), value)
    return found


def _zone_contents(titles: list[str], zone: _Zone) -> Contents:
    """Describe `zone` as one snapshot, with each variable on the zone's points or on its cells."""
    contents = table_as_one_snapshot(Table(titles, zone.columns))
    variables: dict[str, Variable] = {}
    for name, item in contents.variables.items():
        geometry = item.geometry
        if geometry is not None:
            shaped = tuple(x.reshape(zone.grid or -1) for x in geometry.coordinates)
            geometry = geometry.replace(coordinates=shaped, mesh=zone.mesh)
            if item.shape != (geometry.size,):
                geometry = geometry.of_cells()
        variables[name] = item.replace(geometry=geometry)
    time = contents.time if zone.time is None else single_time(zone.time, "SOLUTIONTIME")
    return contents.replace(variables=variables, time=time)


TECPLOT = Format(_SUFFIXES, open_tecplot, _SIGNATURE, takes_hints=True)
