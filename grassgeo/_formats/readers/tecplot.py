"""ASCII Tecplot, in point or block order, and the .vec files of PIV systems."""

import functools
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from grassgeo._formats.contents import Contents, Format, Hints, Step, Variable, single_time
from grassgeo._formats.decoding.mesh_parts import join_parts
from grassgeo._formats.tables.layouts import table_as_one_snapshot, table_contents
from grassgeo._formats.tables.parsing import Table, decode
from grassgeo._snapshots.geometry import Mesh

_SUFFIXES = ".vec", ".tec", ".plt", ".tp"
_SIGNATURE = rb"(?i)#!TDV|(\xef\xbb\xbf)?(\s*#[^\n]*\n)*\s*(TITLE|VARIABLES|FILETYPE)\s*=.*\bZONE\b"
_KEY = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_ELEMENTS = {"LINESEG": (1, 2), "TRIANGLE": (2, 3), "QUADRILATERAL": (2, 4)}  # dimension, nodes
_ELEMENTS |= {"TETRAHEDRON": (3, 4), "BRICK": (3, 8)}


class _Zone(NamedTuple):
    columns: list[np.ndarray]
    grid: tuple[int, ...]  # slowest first
    mesh: Mesh | None
    time: float | None


def open_tecplot(path: Path, hints: Hints) -> Contents:
    """Zones at one time are parts of a snapshot; those on the same points follow each other."""
    raw = path.read_bytes()
    if raw.startswith(b"#!TDV"):
        raise ValueError("It is binary Tecplot. Export it as ASCII.")
    text = re.sub(r"(?m)^\s*#.*$", "", decode(raw))
    starts = [x.start(1) for x in re.finditer(r'(?i)"[^"\n]*"|\b(ZONE)\b', text) if x[1]]
    if not starts:
        raise ValueError("It has no ZONE, so it is not Tecplot data.")
    titles = _titles(text[: starts[0]])
    zones: list[_Zone] = []
    for start, end in zip(starts, [*starts[1:], len(text)]):
        zones.append(_zone(text[start:end], len(titles), zones))
    if len(zones) == 1 and zones[0].mesh is None and len(zones[0].grid) < 2:
        contents = table_contents(Table(titles, zones[0].columns), hints)
        if zones[0].time is None:
            return contents
    parts = [_contents(titles, zone) for zone in zones]

    times = [zone.time for zone in zones]
    places = [next(iter(part.variables.values())).geometry for part in parts]
    points = [np.zeros(0) if place is None else place.points() for place in places]
    if len(set(times)) == 1 and all(np.array_equal(points[0], x) for x in points):
        times = [float(number) for number in range(len(zones))] if len(zones) > 1 else times
    by_time: dict[float | None, list[Contents]] = {}
    for time, part in zip(times, parts):
        by_time.setdefault(time, []).append(part)
    if len(by_time) == 1:
        return join_parts(parts)
    steps = [Step(str(path), functools.partial(join_parts, x), t, path) for t, x in by_time.items()]
    return Contents(steps=steps)


def _titles(header: str) -> list[str]:
    listed = re.search(
        r'(?i)VARIABLES\s*=((?:"[^"]*"|[^"])*?)(?:\b\w*AUXDATA\b|\b\w+\s*=|\Z)', header
    )
    if listed is None:
        raise ValueError("Its Tecplot header has no VARIABLES line to name the columns.")
    return [(a or b).strip() for a, b in re.findall(r"""["']([^"']*)["']|([^\s,]+)""", listed[1])]


def _zone(text: str, count: int, earlier: list[_Zone]) -> _Zone:
    first_number = re.search(r"(?m)(?<![=,]\n)^[ \t]*[-+.\d]", text)
    begin = first_number.start() if first_number else len(text)
    keys = {key.upper(): value.strip('"').upper() for key, value in _KEY.findall(text[:begin])}
    numbers = _numbers(re.split(r"(?im)^\s*(?:TEXT|GEOMETRY|TITLE|VARIABLES)\b", text[begin:])[0])
    grid = tuple(int(keys[axis]) for axis in "KJI" if int(keys.get(axis, 1)) > 1)
    element = _ELEMENTS.get(keys.get("ET", keys.get("ZONETYPE", "")).removeprefix("FE"))
    if keys.get("ZONETYPE", "").startswith("FEPOLY"):
        raise ValueError("Its Tecplot zones are polygons or polyhedra. Export them as VTK.")
    shared = _listed(keys.get("VARSHARELIST", keys.get("D", "")))
    centred = {i for i, x in _listed(keys.get("VARLOCATION", "")).items() if x == "CELLCENTERED"}
    own = [index for index in range(count) if index not in shared]
    points = int(
        keys.get("NODES", keys.get("N", math.prod(grid) if grid else len(numbers) // len(own)))
    )
    cells = int(keys.get("ELEMENTS", keys.get("E", math.prod(size - 1 for size in grid))))
    sizes = [cells if index in centred else points for index in own]
    inherits = "CONNECTIVITYSHAREZONE" in keys or "FECONNECT" in keys.get("D", "")
    expected = sum(sizes) + (cells * element[1] if element and not inherits else 0)
    if len(numbers) != expected:
        raise ValueError(
            f"Its Tecplot zone {len(earlier) + 1} holds {len(numbers)} numbers where its header "
            f"promises {expected}, so it is truncated or the header is wrong."
        )

    values, nodes = np.split(numbers, [sum(sizes)])
    if centred or "BLOCK" in keys.get("DATAPACKING", keys.get("F", "")):
        columns = dict(zip(own, np.split(values, np.cumsum(sizes)[:-1])))
    else:
        columns = dict(zip(own, values.reshape(points, -1).T))
    columns |= {i: earlier[int(source or 0) - 1].columns[i] for i, source in shared.items()}
    mesh = earlier[int(keys.get("CONNECTIVITYSHAREZONE", 0)) - 1].mesh if inherits else None
    if element and not inherits:
        mesh = Mesh.of(nodes.reshape(cells, -1) - 1, element[0])
    time = float(keys["SOLUTIONTIME"].replace("D", "E")) if "SOLUTIONTIME" in keys else None
    return _Zone([columns[index] for index in range(count)], grid, mesh, time)


def _numbers(text: str) -> np.ndarray:
    words = text.upper().replace(",", " ").replace("D", "E").split()
    if "*" in text:  # 3*0.5 is 0.5 three times
        runs = (word.rpartition("*") for word in words)
        words = [word for times, _, word in runs for _ in range(int(times or 1))]
    try:
        return np.array(words, float)
    except ValueError as error:
        raise ValueError(f"A Tecplot zone holds text among its numbers ({error}).") from None


def _listed(text: str) -> dict[int, str]:
    """From `([1-2,4]=X, [5])` or `(1,2)`: each variable's index, with its X."""
    found: dict[int, str] = {}
    groups = re.findall(r"\[([^\]]*)\]\s*(?:=\s*(\w+))?", text) or [(text, "")]
    for ranges, value in groups:
        for first, last in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", ranges):
            found |= dict.fromkeys(range(int(first) - 1, int(last or first)), value)
    return found


def _contents(titles: list[str], zone: _Zone) -> Contents:
    contents = table_as_one_snapshot(Table(titles, zone.columns))
    variables: dict[str, Variable] = {}
    for name, item in contents.variables.items():
        geometry = item.geometry
        if geometry is not None:
            shaped = tuple(x.reshape(zone.grid or -1) for x in geometry.coordinates)
            geometry = geometry.replace(coordinates=shaped, mesh=zone.mesh)
            if item.shape != (geometry.size,):
                geometry = (
                    geometry.replace(on_cells=True) if zone.mesh else geometry.of_grid_cells()
                )
        variables[name] = item.replace(geometry=geometry)
    time = contents.time if zone.time is None else single_time(zone.time, "SOLUTIONTIME")
    return contents.replace(variables=variables, time=time)


TECPLOT = Format(_SUFFIXES, open_tecplot, _SIGNATURE, takes_hints=True)
