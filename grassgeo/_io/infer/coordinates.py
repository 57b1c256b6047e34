"""The `coordinates` argument of `read`: give snapshots the points from an array or another file."""

import itertools
import math
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.geometry import Geometry
from grassgeo._data.snapshots.lazy import fetch
from grassgeo._io.contents import Hints
from grassgeo._io.filenames import PathLike
from grassgeo._io.infer.bare_arrays import geometry_among
from grassgeo._io.infer.variables import with_inferred_roles_and_steps
from grassgeo._io.readers import vtk
from grassgeo._io.registry import format_of, open_file, reading


def with_coordinates(snapshots: Snapshots, coordinates: PathLike | ArrayLike) -> Snapshots:
    """`snapshots` with the geometry from `coordinates`, an array of points or a file.

    The points belong to the first adjacent axes of the field whose sizes multiply to their number.
    """
    field_shape = snapshots.values.shape[:-1]
    if isinstance(coordinates, str | os.PathLike):
        candidates = _geometries_in(Path(coordinates).expanduser(), field_shape)
    else:
        candidates = [_geometry_of_array(np.asarray(coordinates))]
    for geometry in candidates:
        for start, stop in itertools.combinations(range(len(field_shape) + 1), 2):
            if math.prod(field_shape[start:stop]) == geometry.size:
                return snapshots._with_layout(
                    geometry=geometry.replace(axes=tuple(range(start, stop)))
                )
    raise ValueError(
        f"coordinates has {candidates[0].size} points, but the field has the shape {field_shape}. "
        "Give one point for each place."
    )


def _geometries_in(path: Path, field_shape: tuple[int, ...]) -> list[Geometry]:
    """The geometries that the file `path` offers, such as the points and the cells of a mesh.

    If it describes none, its columns or its only array are taken as the points.
    """
    with reading(path):
        if format_of(path) is vtk.VTK:
            return list(vtk.geometries_of(vtk.mesh_in(path)))
    contents = open_file(path, Hints(one_snapshot=True))
    contents = with_inferred_roles_and_steps(
        contents.steps[0].open() if contents.steps else contents
    )
    items = list(contents.variables.values())
    found = [item.geometry for item in items] + [geometry_among(contents, field_shape)]
    if any(found):
        return [geometry for geometry in found if geometry]
    if contents.on_points:
        return [_geometry_of_array(np.stack([fetch(item.array) for item in items], axis=-1))]
    if len(items) != 1:
        raise ValueError(
            f"{path} holds {contents.listing()}, but no points or x, y and z. Pass the array "
            "itself."
        )
    return [_geometry_of_array(fetch(items[0].array))]


def _geometry_of_array(points: np.ndarray) -> Geometry:
    """The geometry of points given as (N,), (..., d) or (d, ...), with d from 1 to 3."""
    if points.ndim == 1:
        points = points[:, None]
    elif points.ndim and points.shape[-1] > 3:
        points = np.moveaxis(points, 0, -1)
    if points.ndim < 2 or points.shape[-1] > 3 or points.dtype.kind not in "fiu":
        raise ValueError(
            f"coordinates must be numbers of shape (N, 1 to 3), not {points.dtype} {points.shape}."
        )
    return Geometry.of_points(points)
