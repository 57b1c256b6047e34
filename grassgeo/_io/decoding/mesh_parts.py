"""Join the parts of one snapshot, such as the partitions of a mesh or the zones of one time."""

from collections.abc import Sequence

import numpy as np

from grassgeo._data.snapshots.geometry import Geometry, Mesh
from grassgeo._data.snapshots.lazy import concatenated
from grassgeo._io.contents import Contents


def join_parts(parts: Sequence[Contents]) -> Contents:
    """One snapshot of the variables that all `parts` have, concatenated along their first axis."""
    if len(parts) == 1:
        return parts[0]
    variables = {}
    for name, first in parts[0].variables.items():
        items = [part.variables[name] for part in parts if name in part.variables]
        if len(items) == len(parts):
            geometries = [item.geometry for item in items if item.geometry]
            variables[name] = first.replace(
                array=concatenated([item.array for item in items], 0),
                geometry=_joined_geometry(geometries) if len(geometries) == len(items) else None,
            )
    partial = sorted({name for part in parts for name in part.variables} - set(variables))
    notes = [f"Left out what only some parts hold: {', '.join(partial)}."] if partial else []
    return parts[0].replace(variables=variables, notes=[*parts[0].notes, *notes])


def _joined_geometry(parts: list[Geometry]) -> Geometry | None:
    """The places of one part after another, with a mesh if all parts have one.

    None if the places of any part run over several axes of its field.
    """
    if any(len(part.axes) > 1 for part in parts):
        return None
    meshes = [part.mesh for part in parts if part.mesh]
    has_mesh = len(meshes) == len(parts)
    points = [part.points() if has_mesh else part.places() for part in parts]
    mesh = Mesh.joined(meshes, np.cumsum([0, *map(len, points)])) if has_mesh else None
    first = parts[0]
    coordinates = tuple(np.concatenate(points).T[: len(first.names)])
    return Geometry(coordinates, first.names, mesh=mesh, on_cells=has_mesh and first.on_cells)
