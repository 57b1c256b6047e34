"""XDMF: XML that says which arrays, mostly in HDF5, are which field on which mesh at what time."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from grassgeo._data.snapshots.geometry import (
    CELL_TYPES,
    POLY_LINE,
    POLYGON,
    Geometry,
    Mesh,
    named_cell,
)
from grassgeo._data.snapshots.lazy import fetch, picked
from grassgeo._data.snapshots.names import unique
from grassgeo._data.snapshots.time_axis import Clock
from grassgeo._io.contents import Contents, Format, Step, Variable
from grassgeo._io.decoding.mesh_parts import join_parts
from grassgeo._io.readers.xdmf_items import Document, data_set_of, file_of, is_heavy

# The dimension and the usual number of nodes of the types of cell that may have any number.
_OF_ANY_SIZE = {"polyvertex": (0, 1), "polyline": (1, 2), "polygon": (2, 3)}
# The dimension and the number of nodes of a cell, by its code in a mixed topology.
FIXED_SIZE_CELLS = {
    4: (2, 3), 5: (2, 4), 6: (3, 4), 7: (3, 5), 8: (3, 6), 9: (3, 8),
    34: (1, 3), 35: (2, 9), 36: (2, 6), 37: (2, 8), 38: (3, 10),
}  # fmt: skip
# VTK's cell type for each code that is followed by a number of nodes. Code 1 is a set of points.
VARIABLE_SIZE_CELLS = {1: 2, 2: POLY_LINE, 3: POLYGON}

_CACHED_GEOMETRIES = 8  # steps often share their mesh, which may have several parts

# Takes the Geometry and Topology elements of a grid.
_GeometryReader = Callable[[Element | None, Element | None], Geometry | None]


def open_xdmf(path: Path) -> Contents:
    """A step for each time in an XDMF file, made of all grids that have that time."""
    document = Document(path)
    geometry_of = functools.lru_cache(maxsize=_CACHED_GEOMETRIES)(
        functools.partial(_geometry, document)
    )
    by_time: dict[float | None, list[Element]] = {}
    for time, grid in _leaf_grids(document, document.root, None):
        if grid.find("Attribute") is not None:
            by_time.setdefault(time, []).append(grid)
    if not by_time:
        raise ValueError("It describes no field: none of its grids has an Attribute.")
    if len(by_time) > 1:
        by_time.pop(None, None)  # beside a series, a grid without a time only holds the mesh
    steps = [
        Step(str(path), functools.partial(_open_step, document, grids, geometry_of), time, path)
        for time, grids in by_time.items()
    ]
    return Contents(steps=steps)


def _data_files(path: Path) -> list[Path]:
    """The files that an XDMF file includes, and those that hold its numbers."""
    document = Document(path)
    return [*document.included, *map(file_of, filter(is_heavy, document.root.iter("DataItem")))]


def with_times_from_beside(path: Path, variables: dict[str, Variable]) -> dict[str, Variable]:
    """The `variables` of the HDF5 file `path`, with the times from an XDMF file of the same stem.

    A data set that is used at one time is a snapshot; one that is used at several has time as its
    first axis if the lengths agree. A missing or unreadable XDMF file changes nothing.
    """
    times: dict[str, set[float]] = {}
    for beside in filter(Path.is_file, map(path.with_suffix, XDMF.suffixes)):
        with contextlib.suppress(ValueError, LookupError, OSError, ParseError):
            document = Document(beside)
            for time, grid in _leaf_grids(document, document.root, None):
                for data in grid.findall("Attribute//DataItem"):
                    if time is not None and is_heavy(data) and file_of(data).name == path.name:
                        times.setdefault(data_set_of(data), set()).add(time)
    for name in set(times) & set(variables):
        item = variables[name]
        clock = Clock(np.sort(list(times[name])), None, "the XDMF file")
        if len(clock.values) == 1:
            variables[name] = item.replace(clock=clock)
        elif item.shape[:1] == clock.values.shape and item.long_axes > 1:
            variables[name] = item.replace(time_axis=0, clock=clock)
    return variables


def _leaf_grids(
    document: Document, parent: Element, time: float | None
) -> Iterator[tuple[float | None, Element]]:
    """Yield (time, grid) for each grid under `parent` that holds no other grids.

    A grid without a time of its own takes one from its collection's list, or else inherits `time`.
    A temporal collection that lists no times counts its grids from 0.
    """
    children = parent.findall("Domain") + parent.findall("Grid")
    listed = []
    if (stated := parent.find("Time")) is not None:
        if "Value" in stated.attrib:
            time = float(stated.attrib["Value"])
        elif (item := stated.find("DataItem")) is not None:
            listed = fetch(document.array(item)).ravel().tolist()
            if stated.get("TimeType", stated.get("Type", "")).lower() == "hyperslab":
                # The three numbers are the first time, the step and the count.
                listed = [listed[0] + listed[1] * step for step in range(int(listed[2]))]
    if parent.get("CollectionType", "").lower() == "temporal":
        listed = listed or list(range(len(children)))
    if not children:
        yield time, parent
    for index, child in enumerate(children):
        yield from _leaf_grids(document, child, listed[index] if index < len(listed) else time)


def _open_step(document: Document, grids: list[Element], geometry_of: _GeometryReader) -> Contents:
    """Describe the `grids` of one time as one snapshot.

    Grids with the same fields on different points are parts of a mesh, and are joined. Otherwise
    their fields are collected. Of two with one name on the same points, the later is a restart's.
    """
    parts = [_grid_contents(document, grid, geometry_of) for grid in grids]
    same_fields = all(part.variables.keys() & parts[0].variables.keys() for part in parts)
    if same_fields and len({_points_source(grid) for grid in grids}) > 1:
        return join_parts(parts)
    variables: dict[str, Variable] = {}
    sources: dict[str, str] = {}  # of each variable's points
    notes = [note for part in parts for note in part.notes]
    for part, source in zip(parts, map(_points_source, grids)):
        for name, item in part.variables.items():
            if is_restart := sources.get(name) == source:
                notes.append("It lists a time twice, as after a restart; kept the later step.")
            key = name if is_restart else unique(name, variables)
            variables[key], sources[key] = item, source
    return Contents(variables, notes, on_points=True)


def _points_source(grid: Element) -> str:
    """The text that says where the points of `grid` are stored, to tell meshes apart unread."""
    return "".join(item.text or "" for item in grid.findall("Geometry//DataItem"))


def _grid_contents(document: Document, grid: Element, geometry_of: _GeometryReader) -> Contents:
    """Describe the attributes on the nodes and on the cells of one grid as one snapshot."""
    points = geometry_of(grid.find("Geometry"), grid.find("Topology"))
    variables: dict[str, Variable] = {}
    notes = []
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "values")
        centre = attribute.get("Center", "Node").lower()
        items = attribute.findall("DataItem")
        # FEniCS writes these: the second item holds coefficients, which are not values at nodes.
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
            geometry = geometry.of_cells()
        if geometry:
            # The first one, two or three axes of the array run over the places.
            counts = [n for n in (1, 2, 3) if math.prod(array.shape[:n]) == geometry.size]
            geometry = geometry.replace(axes=tuple(range(counts[0]))) if counts else None
        key = unique(f"cells/{name}" if name in variables and centre == "cell" else name, variables)
        variables[key] = Variable(array, geometry=geometry)
    return Contents(variables, notes, on_points=True)


def _geometry(
    document: Document, geometry: Element | None, topology: Element | None
) -> Geometry | None:
    """The points and cells that a grid's Geometry and Topology elements describe."""
    if geometry is None or topology is None:
        return None
    geometry_type = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    topology_type = topology.get("TopologyType", topology.get("Type", "")).lower()
    arrays = [fetch(document.array(item)).astype(float) for item in geometry.findall("DataItem")]
    sizes = topology.get("Dimensions", topology.get("NumberOfElements", "")).split()
    if geometry_type.startswith(("ORIGIN", "VX")):  # a rectilinear grid, with axes z, y, x
        if geometry_type.startswith("ORIGIN"):
            lines = [start + step * np.arange(int(n)) for start, step, n in zip(*arrays, sizes)]
        else:
            lines = arrays[::-1]
        coordinates = np.meshgrid(*lines, indexing="ij", sparse=True)[::-1]
        return Geometry(tuple(coordinates), tuple("xyz"[: len(lines)]))
    if "_" in geometry_type:  # X_Y_Z has an array for each direction
        points = np.stack([array.ravel() for array in arrays], axis=1)
    else:  # XY and XYZ have one array of points
        points = arrays[0].reshape(-1, len(geometry_type))
    if topology_type.endswith("smesh"):  # a curvilinear grid
        return Geometry.of_points(points.reshape(*map(int, sizes), -1))
    return Geometry.of_points(points, _unstructured_mesh(document, topology, topology_type))


def _unstructured_mesh(document: Document, topology: Element, topology_type: str) -> Mesh | None:
    """The cells of a Topology element, or None if it lists none or their type is unknown."""
    item = topology.find("DataItem")
    if item is None:
        return None
    nodes = fetch(document.array(item)).astype(np.int64)
    if topology_type == "mixed":
        return _mixed_mesh(nodes.ravel().tolist())
    known = named_cell(topology_type)
    dimension, usual_count = known or _OF_ANY_SIZE.get(topology_type, (0, 0))
    if not usual_count:
        return None
    # The name of a type may hold its number of nodes, as Triangle_6 does.
    stated_count = topology.get("NodesPerElement") or "".join(re.findall(r"\d", topology_type))
    nodes_per_cell = nodes.shape[-1] if nodes.ndim > 1 else int(stated_count or usual_count)
    nodes = nodes.reshape(-1, nodes_per_cell) - int(topology.get("BaseOffset", 0))
    return Mesh.of(nodes, dimension, usual_count if known else None)


def _mixed_mesh(entries: list[int]) -> Mesh | None:
    """The cells of a mixed topology, or None if the type of one is unknown.

    For each cell, `entries` holds its code, its number of nodes if that varies, and its nodes.
    """
    connectivity: list[int] = []
    offsets = [0]
    types = []
    position = 0
    while position < len(entries):
        code = entries[position]
        if code in VARIABLE_SIZE_CELLS:
            types.append(VARIABLE_SIZE_CELLS[code])
            node_count = entries[position + 1]
            position += 2
        elif code in FIXED_SIZE_CELLS:
            dimension, node_count = FIXED_SIZE_CELLS[code]
            types.append(CELL_TYPES[dimension, node_count])
            position += 1
        else:
            return None
        connectivity += entries[position : position + node_count]
        offsets.append(len(connectivity))
        position += node_count
    return Mesh(np.array(connectivity), np.array(offsets), np.array(types, np.uint8))


XDMF = Format(
    (".xdmf", ".xmf", ".xdmf2", ".xdmf3"), open_xdmf, rb"\s*<.{0,400}?<?Xdmf", sources=_data_files
)
