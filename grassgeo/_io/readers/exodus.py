"""Exodus II, a convention for finite-element results in NetCDF.

Its NetCDF variables are numbered from 1:

    vals_nod_var{i}                 nodal field i, (K, nodes)
    vals_elem_var{i}eb{b}           element field i on element block b, (K, elements)
    name_nod_var, name_elem_var     the names of those fields
    connect{b}                      the nodes of each element of block b
    coordx, coordy, coordz          the positions of the nodes; or all in one array, coord
"""

import re

import numpy as np

from grassgeo._data.snapshots.geometry import Geometry, Mesh, named_cell
from grassgeo._data.snapshots.lazy import concatenated, fetch, picked
from grassgeo._data.snapshots.names import unique
from grassgeo._io.contents import Variable


def is_exodus(variables: dict[str, Variable]) -> bool:
    """Whether these are the variables of an Exodus file."""
    return "time_whole" in variables and any(name.startswith("vals_") for name in variables)


def with_field_names(stored: dict[str, Variable]) -> dict[str, Variable]:
    """The nodal and element fields by their own names, and the `stored` variables as aliases."""
    blocks = _numbered(stored, "connect")
    on_nodes = _numbered(stored, "vals_nod_var")
    combined = stored.get("vals_nod_var")  # older files have one array (K, fields, nodes)
    if combined is not None:
        on_nodes = {
            index + 1: combined.replace(array=picked(combined.array, 1, index))
            for index in range(combined.shape[1])
        }
    fields: dict[str, Variable] = {}
    geometry = _geometry(stored, list(blocks.values()))
    for number, item in on_nodes.items():
        name = unique(_field_name(stored, "nod", number), fields)
        fields[name] = Variable(item.array, time_axis=0, clock=item.clock, geometry=geometry)

    element_names = stored["name_elem_var"].array[...] if "name_elem_var" in stored else ()
    for number in range(1, len(element_names) + 1):
        by_block = _numbered(stored, f"vals_elem_var{number}eb")
        if by_block:
            parts = list(by_block.values())
            geometry = _geometry(stored, [blocks[block] for block in by_block if block in blocks])
            name = _field_name(stored, "elem", number)
            fields[unique(f"cells/{name}" if name in fields else name, fields)] = Variable(
                concatenated([part.array for part in parts], 1),
                time_axis=0,
                clock=parts[0].clock,
                geometry=geometry.of_cells() if geometry and geometry.mesh else None,
            )
    return {name: item.replace(role="alias") for name, item in stored.items()} | fields


def _numbered(stored: dict[str, Variable], stem: str) -> dict[int, Variable]:
    """The variables named `stem` followed by a number, by that number and in its order."""
    matches = (re.fullmatch(rf"{stem}(\d+)", name) for name in stored)
    return dict(sorted((int(match[1]), stored[match[0]]) for match in matches if match))


def _field_name(stored: dict[str, Variable], kind: str, number: int) -> str:
    """The name of field `number` of `kind` "nod" or "elem", or its NetCDF name if it has none."""
    listed = stored.get(f"name_{kind}_var")
    return (listed and str(listed.array[number - 1]).strip()) or f"vals_{kind}_var{number}"


def _geometry(stored: dict[str, Variable], blocks: list[Variable]) -> Geometry | None:
    """The nodes, with the mesh of these connectivity `blocks` if all are (elements, nodes)."""
    rows = [fetch(stored[f"coord{axis}"].array) for axis in "xyz" if f"coord{axis}" in stored]
    if "coord" in stored:
        rows = list(fetch(stored["coord"].array))
    if not rows:
        return None
    meshes = [
        Mesh.of(fetch(block.array) - 1, *named_cell(str(block.attrs.get("elem_type"))) or (3, None))
        for block in blocks
        if len(block.shape) == 2
    ]
    mesh = Mesh.joined(meshes, [0] * len(meshes)) if meshes and len(meshes) == len(blocks) else None
    return Geometry.of_points(np.stack(rows, axis=1), mesh)
