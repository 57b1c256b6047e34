"""Exodus II: NetCDF whose variables are numbered, with their names and the mesh beside them."""

import re

import numpy as np

from grassgeo._formats.contents import Variable
from grassgeo._snapshots.geometry import Geometry, Mesh
from grassgeo._snapshots.lazy import concatenated, fetch, picked

_DIMENSIONS = {"SPH|CIR": 0, "BAR|BEA|TRU|EDG": 1, "TRI|QUA|SHE": 2}  # of elements; else 3


def is_exodus(variables: dict[str, Variable]) -> bool:
    """Whether these are the variables of an Exodus file."""
    return "time_whole" in variables and any(name.startswith("vals_") for name in variables)


def named(stored: dict[str, Variable]) -> dict[str, Variable]:
    """The fields on nodes and on elements under their own names. The stored names still work."""
    blocks = _numbered(stored, "connect")
    fields = {}
    on_nodes = _numbered(stored, "vals_nod_var")
    if (together := stored.get("vals_nod_var")) is not None:  # the older layout
        indices = range(together.shape[1])
        on_nodes = {i + 1: together.replace(array=picked(together.array, 1, i)) for i in indices}
    geometry = _geometry(stored, list(blocks.values()))
    for number, item in on_nodes.items():
        name = _name(stored, "nod", number)
        fields[name] = Variable(item.array, 0, item.clock, geometry=geometry)

    for number in range(
        1, 1 + len(stored["name_elem_var"].array[...]) if "name_elem_var" in stored else 0
    ):
        parts = _numbered(stored, f"vals_elem_var{number}eb")
        if parts:
            geometry = _geometry(stored, [blocks[block] for block in parts if block in blocks])
            name = _name(stored, "elem", number)
            fields[f"cells/{name}" if name in fields else name] = Variable(
                concatenated([part.array for part in parts.values()], 1),
                0,
                next(iter(parts.values())).clock,
                geometry=geometry.replace(on_cells=True) if geometry and geometry.mesh else None,
            )
    return {name: item.replace(role="alias") for name, item in stored.items()} | fields


def _numbered(stored: dict[str, Variable], stem: str) -> dict[int, Variable]:
    matches = (re.fullmatch(rf"{stem}(\d+)", name) for name in stored)
    return dict(sorted((int(match[1]), stored[match[0]]) for match in matches if match))


def _name(stored: dict[str, Variable], kind: str, number: int) -> str:
    listed = stored.get(f"name_{kind}_var")
    return (listed and str(listed.array[number - 1]).strip()) or f"vals_{kind}_var{number}"


def _geometry(stored: dict[str, Variable], blocks: list[Variable]) -> Geometry | None:
    rows = [fetch(stored[f"coord{axis}"].array) for axis in "xyz" if f"coord{axis}" in stored]
    rows = list(fetch(stored["coord"].array)) if "coord" in stored else rows
    if not rows:
        return None
    meshes = []
    for block in blocks:
        kind = str(block.attrs.get("elem_type", "")).upper()
        dimension = next((d for start, d in _DIMENSIONS.items() if re.match(start, kind)), 3)
        if len(block.shape) == 2:
            meshes.append(Mesh.of(fetch(block.array) - 1, dimension))
    mesh = Mesh.joined(meshes, [0] * len(meshes)) if meshes and len(meshes) == len(blocks) else None
    return Geometry.of_points(np.stack(rows, axis=1), mesh)
