"""XDMF: XML that says which arrays, mostly in HDF5, are which field on which mesh at what time."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from grassgeo._formats.contents import Contents, Format, Step, Variable
from grassgeo._formats.decoding.mesh_parts import join_parts
from grassgeo._formats.readers.xdmf_items import Document, data_set_of, file_of, is_heavy
from grassgeo._snapshots.geometry import CELL_TYPES, POLY_LINE, POLYGON, Geometry, Mesh
from grassgeo._snapshots.lazy import fetch, picked
from grassgeo._snapshots.time_axis import Clock

# The dimension and the nodes of each kind of cell, by its name and by its code in a mixed list.
_NAMED = {
    "polyvertex": (0, 1), "polyline": (1, 2), "edge": (1, 3), "polygon": (2, 3), "tri": (2, 3),
    "qua": (2, 4), "tet": (3, 4), "pyr": (3, 5), "wed": (3, 6), "hex": (3, 8),
}  # fmt: skip
FIXED_SIZE_CELLS = {
    4: (2, 3), 5: (2, 4), 6: (3, 4), 7: (3, 5), 8: (3, 6), 9: (3, 8),
    34: (1, 3), 35: (2, 9), 36: (2, 6), 37: (2, 8), 38: (3, 10),
}  # fmt: skip
VARIABLE_SIZE_CELLS = {
    1: 2,
    2: POLY_LINE,
    3: POLYGON,
}  # codes that a number of nodes follows, as VTK's types


def open_xdmf(path: Path) -> Contents:
    """A step for each time. Grids that share a time hold other fields, or other parts."""
    document = Document(path)
    geometry_of = functools.lru_cache(maxsize=8)(functools.partial(_geometry, document))
    by_time: dict[float | None, list[Element]] = {}
    for time, grid in _grids(document, document.root, None):
        if grid.find("Attribute") is not None:
            by_time.setdefault(time, []).append(grid)
    if not by_time:
        raise ValueError("It describes no field: none of its grids has an Attribute.")
    if len(by_time) > 1:
        by_time.pop(None, None)  # the mesh and its markers
    steps = [
        Step(str(path), functools.partial(_step, document, grids, geometry_of), time, path)
        for time, grids in by_time.items()
    ]
    heavy = {file_of(item) for item in document.root.iter("DataItem") if is_heavy(item)}
    return Contents(steps=steps, sources=[*sorted(heavy), *document.included])


def with_times_from_beside(path: Path, variables: dict[str, Variable]) -> dict[str, Variable]:
    """The data sets of the HDF5 file `path`, with the times that its XDMF file gives them."""
    times: dict[str, set[float]] = {}
    for beside in filter(Path.is_file, map(path.with_suffix, XDMF.suffixes)):
        with contextlib.suppress(ValueError, LookupError, OSError, ParseError):
            document = Document(beside)
            for time, grid in _grids(document, document.root, None):
                for data in grid.findall("Attribute//DataItem"):
                    if time is not None and is_heavy(data) and file_of(data).name == path.name:
                        times.setdefault(data_set_of(data), set()).add(time)
    for name in set(times) & set(variables):
        clock, item = Clock(np.sort(list(times[name])), None, "the XDMF file"), variables[name]
        if len(clock.values) == 1:
            variables[name] = item.replace(clock=clock)
        elif item.shape[:1] == clock.values.shape and item.long_axes > 1:
            variables[name] = item.replace(time_axis=0, clock=clock)
    return variables


def _grids(
    document: Document, parent: Element, time: float | None
) -> Iterator[tuple[float | None, Element]]:
    """Each grid that holds no others, with its time."""
    children, listed = parent.findall("Domain") + parent.findall("Grid"), []
    if (stated := parent.find("Time")) is not None:
        if "Value" in stated.attrib:
            time = float(stated.attrib["Value"])
        elif (item := stated.find("DataItem")) is not None:
            listed = fetch(document.array(item)).ravel().tolist()
            if stated.get("TimeType", stated.get("Type", "")).lower() == "hyperslab":
                listed = [listed[0] + listed[1] * step for step in range(int(listed[2]))]
    if parent.get("CollectionType", "").lower() == "temporal":
        listed = listed or list(range(len(children)))
    if not children:
        yield time, parent
    for index, child in enumerate(children):
        yield from _grids(document, child, listed[index] if index < len(listed) else time)


def _step(
    document: Document, grids: list[Element], geometry_of: Callable[..., Geometry | None]
) -> Contents:
    parts = [_fields(document, grid, geometry_of) for grid in grids]
    same_fields = all(part.variables.keys() & parts[0].variables.keys() for part in parts)
    if same_fields and len({_source(grid) for grid in grids}) > 1:
        return join_parts(parts)
    variables = {name: item for part in parts for name, item in part.variables.items()}
    notes = [note for part in parts for note in part.notes]
    if same_fields and len(parts) > 1:
        notes.append("It lists a time twice, as after a restart; kept the later step.")
    return Contents(variables, notes, on_points=True)


def _source(grid: Element) -> str:
    return "".join(item.text or "" for item in grid.findall("Geometry//DataItem"))


def _fields(
    document: Document, grid: Element, geometry_of: Callable[..., Geometry | None]
) -> Contents:
    points = geometry_of(grid.find("Geometry"), grid.find("Topology"))
    variables, notes = {}, []
    for attribute in grid.findall("Attribute"):
        name, centre = attribute.get("Name", "values"), attribute.get("Center", "Node").lower()
        items = attribute.findall("DataItem")
        is_function = attribute.get("ItemType") == "FiniteElementFunction"
        if not items or (centre not in ("node", "cell") and not is_function):
            continue
        try:
            array = document.array(items[1] if is_function else items[0])
        except NotImplementedError:
            notes.append(f"Left out {name}, which the file gives as a formula.")
            continue
        if len(array.shape) > 1 and array.shape[-1] == 1:
            array = picked(array, len(array.shape) - 1, 0)
        geometry = None if is_function else points
        if geometry and centre == "cell":
            geometry = (
                geometry.replace(on_cells=True) if geometry.mesh else geometry.of_grid_cells()
            )
        if geometry:
            spans = [n for n in (1, 2, 3) if math.prod(array.shape[:n]) == geometry.size]
            geometry = geometry.replace(axes=tuple(range(spans[0]))) if spans else None
        variables[f"cells/{name}" if name in variables else name] = Variable(
            array, geometry=geometry
        )
    return Contents(variables, notes, on_points=True)


def _geometry(
    document: Document, geometry: Element | None, topology: Element | None
) -> Geometry | None:
    if geometry is None or topology is None:
        return None
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    cells = topology.get("TopologyType", topology.get("Type", "")).lower()
    arrays = [fetch(document.array(item)).astype(float) for item in geometry.findall("DataItem")]
    sizes = topology.get("Dimensions", topology.get("NumberOfElements", "")).split()
    if kind.startswith(("ORIGIN", "VX")):  # lines along z, y and x
        lines = arrays[::-1]
        if kind.startswith("ORIGIN"):
            lines = [start + step * np.arange(int(n)) for start, step, n in zip(*arrays, sizes)]
        sparse = np.meshgrid(*lines, indexing="ij", sparse=True)[::-1]
        return Geometry(tuple(sparse), tuple("xyz"[: len(lines)]))
    points = (
        np.stack([x.ravel() for x in arrays], 1)
        if "_" in kind
        else arrays[0].reshape(-1, len(kind))
    )
    if cells.endswith("smesh"):
        return Geometry.of_points(points.reshape(*map(int, sizes), -1))
    if (item := topology.find("DataItem")) is None:
        return Geometry.of_points(points)
    nodes = fetch(document.array(item)).astype(np.int64)
    if cells == "mixed":
        return Geometry.of_points(points, _mixed(nodes.ravel().tolist()))
    known = next((shape for start, shape in _NAMED.items() if cells.startswith(start)), None)
    if known is None:
        return Geometry.of_points(points)
    stated = topology.get("NodesPerElement") or "".join(re.findall(r"\d", cells))
    width = nodes.shape[-1] if nodes.ndim > 1 else int(stated or known[1])
    nodes = nodes.reshape(-1, width) - int(topology.get("BaseOffset", 0))
    return Geometry.of_points(points, Mesh.of(nodes, known[0]))


def _mixed(codes: list[int]) -> Mesh | None:
    """From a code for each cell, followed by its nodes; None if a kind is unknown."""
    connectivity: list[int] = []
    offsets, types, position = [0], [], 0
    while position < len(codes):
        code = codes[position]
        if code in VARIABLE_SIZE_CELLS:
            kind, count, position = VARIABLE_SIZE_CELLS[code], codes[position + 1], position + 2
        elif code in FIXED_SIZE_CELLS:
            kind, count, position = (
                CELL_TYPES[FIXED_SIZE_CELLS[code]],
                FIXED_SIZE_CELLS[code][1],
                position + 1,
            )
        else:
            return None
        connectivity += codes[position : position + count]
        offsets.append(len(connectivity))
        types.append(kind)
        position += count
    return Mesh(np.array(connectivity), np.array(offsets), np.array(types, np.uint8))


XDMF = Format((".xdmf", ".xmf", ".xdmf2", ".xdmf3"), open_xdmf, rb"\s*<.{0,400}?<?Xdmf")
