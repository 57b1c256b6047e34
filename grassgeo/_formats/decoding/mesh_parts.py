"""Put together the parts of one snapshot: the pieces of a mesh, or zones at one time."""

from collections.abc import Sequence

import numpy as np

from grassgeo._formats.contents import Contents
from grassgeo._snapshots.geometry import Geometry, Mesh
from grassgeo._snapshots.lazy import concatenated


def join_parts(parts: Sequence[Contents]) -> Contents:
    """The variables that all parts have, over the points of one after another."""
    if len(parts) == 1:
        return parts[0]
    variables = {}
    for name, first in parts[0].variables.items():
        items = [part.variables[name] for part in parts if name in part.variables]
        if len(items) == len(parts):
            places = [item.geometry for item in items if item.geometry]
            variables[name] = first.replace(
                array=concatenated([item.array for item in items], 0),
                geometry=_joined(places) if len(places) == len(items) else None,
            )
    partial = sorted({name for part in parts for name in part.variables} - set(variables))
    notes = [f"Left out what only some parts hold: {', '.join(partial)}."] if partial else []
    return parts[0].replace(variables=variables, notes=[*parts[0].notes, *notes])


def _joined(parts: list[Geometry]) -> Geometry | None:
    if any(len(part.axes) > 1 for part in parts):
        return None
    meshes = [part.mesh for part in parts if part.mesh]
    whole = len(meshes) == len(parts)
    points = [part.points() if whole else part.places() for part in parts]
    mesh = Mesh.joined(meshes, np.cumsum([0, *map(len, points)])) if whole else None
    coordinates = tuple(np.concatenate(points).T[: len(parts[0].names)])
    return Geometry(coordinates, parts[0].names, (0,), mesh, whole and parts[0].on_cells)
