"""Places for snapshots whose file has none, from an array or another file."""

import dataclasses
import math
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._formats.contents import Hints
from grassgeo._formats.filenames import PathLike
from grassgeo._formats.infer.bare_arrays import geometry_among
from grassgeo._formats.infer.variables import FileSnapshots, with_inferred_roles_and_steps
from grassgeo._formats.readers import vtk
from grassgeo._formats.registry import format_of, open_file, reading
from grassgeo._snapshots.geometry import Geometry
from grassgeo._snapshots.lazy import fetch


def with_coordinates(piece: FileSnapshots, coordinates: PathLike | ArrayLike) -> FileSnapshots:
    """`piece` on these places. Their number says which axes of the field run over them."""
    field = piece.array.shape[:-1]
    if isinstance(coordinates, str | os.PathLike):
        offered = _geometries_in(Path(coordinates).expanduser(), field)
    else:
        offered = [_of_array(np.asarray(coordinates))]
    spans = [(i, j) for i in range(len(field)) for j in range(i + 1, len(field) + 1)]
    for geometry in offered:
        for start, stop in spans:
            if math.prod(field[start:stop]) == geometry.size:
                placed = geometry.replace(axes=tuple(range(start, stop)))
                return dataclasses.replace(
                    piece, cells=dataclasses.replace(piece.cells, geometry=placed)
                )
    raise ValueError(
        f"coordinates has {offered[0].size} points, but the field has the shape {field}. "
        "Give one point for each place."
    )


def _geometries_in(path: Path, field: tuple[int, ...]) -> list[Geometry]:
    with reading(path):
        if format_of(path) is vtk.VTK:
            return list(vtk.geometries_of(vtk.mesh_in(path)))
    contents = open_file(path, Hints(in_series=True))
    contents = with_inferred_roles_and_steps(
        contents.steps[0].open() if contents.steps else contents
    )
    items = list(contents.variables.values())
    found = [item.geometry for item in items] + [geometry_among(contents, field)]
    if any(found):
        return [geometry for geometry in found if geometry]
    if contents.on_points:
        return [_of_array(np.stack([fetch(item.array) for item in items], axis=-1))]
    if len(items) != 1:
        raise ValueError(
            f"{path} holds {contents.listing()}, but no points or x, y and z. Pass the array "
            "itself."
        )
    return [_of_array(fetch(items[0].array))]


def _of_array(points: np.ndarray) -> Geometry:
    if points.ndim == 1:
        points = points[:, None]
    elif points.ndim and points.shape[-1] > 3:
        points = np.moveaxis(points, 0, -1)
    if points.ndim < 2 or points.shape[-1] > 3 or points.dtype.kind not in "fiu":
        raise ValueError(
            f"coordinates must be numbers of shape (N, 1 to 3), not {points.dtype} {points.shape}."
        )
    return Geometry.of_points(points)
