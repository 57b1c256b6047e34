"""From a geometry to what a picture is drawn on: a line, an image, triangles or dots."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from grassgeo._host.notices import require
from grassgeo._snapshots.geometry import Geometry, Mesh
from grassgeo._snapshots.placement import index_grid, share_a_unit
from grassgeo.plot import _triangles

_FLAT = 1e-5  # of the largest extent: coordinates are printed to about six digits
_THINNEST = 50  # a domain with a larger ratio of sides would vanish at its true aspect

Update = Callable[[np.ndarray], Any]  # puts other values into what was drawn


class Line(NamedTuple):
    """Places along one direction."""

    positions: np.ndarray
    label: str


@dataclasses.dataclass(frozen=True, eq=False)
class Plane:
    """Places in two directions. Each kind has its own `paint`."""

    x: np.ndarray
    y: np.ndarray
    labels: tuple[str, str]

    @property
    def ratio(self) -> float | None:
        """The width over the height, if the two are drawn to one scale."""
        width, height = (np.nanmax(line) - np.nanmin(line) for line in (self.x, self.y))
        is_true = share_a_unit(*self.labels) and 1 / _THINNEST < width / height < _THINNEST
        return float(width / height) if is_true else None

    def paint(self, ax: Any, values: np.ndarray, **colors: Any) -> tuple[Any, Update]:
        """Dots. Returns Matplotlib's artist too."""
        size = np.clip(2e4 / len(values), 1, 40)
        dots = ax.scatter(self.x, self.y, size, values, linewidths=0, **colors)
        return dots, dots.set_array


class _Grid(Plane):
    """`x` and `y` are monotonic lines, and values are (y, x)."""

    def paint(self, ax: Any, values: np.ndarray, **colors: Any) -> tuple[Any, Update]:
        steps = np.diff(self.x), np.diff(self.y)
        if not all(np.allclose(step, step[0], rtol=1e-2, atol=0) for step in steps):
            mesh = ax.pcolormesh(
                self.x, self.y, values, shading="nearest", rasterized=True, **colors
            )
            return mesh, mesh.set_array
        across, up = ((x[0] - d[0] / 2, x[-1] + d[0] / 2) for x, d in zip((self.x, self.y), steps))
        image = ax.imshow(values, origin="lower", extent=(*across, *up), **colors)
        ax.set(xlim=sorted(across), ylim=sorted(up))
        return image, image.set_data


@dataclasses.dataclass(frozen=True, eq=False)
class _Surface(Plane):
    """Values belong to the points, or else one to each triangle."""

    triangles: np.ndarray  # (T, 3)
    on_cells: bool

    def paint(self, ax: Any, values: np.ndarray, **colors: Any) -> tuple[Any, Update]:
        points = np.nan_to_num(self.x), np.nan_to_num(self.y)
        mesh = require("matplotlib.tri", "plot").Triangulation(*points, self.triangles)
        if self.on_cells:
            shape = {"facecolors": values, "antialiased": False}
            surface = ax.tripcolor(mesh, rasterized=True, **shape, **colors)
        else:
            mesh.set_mask(np.isnan(values)[self.triangles].any(axis=1))
            surface = ax.tripcolor(mesh, values, shading="gouraud", rasterized=True, **colors)
        ax.set(
            xlim=(np.nanmin(self.x), np.nanmax(self.x)), ylim=(np.nanmin(self.y), np.nanmax(self.y))
        )
        return surface, surface.set_array


class Drawn(NamedTuple):
    """A canvas, and which places of a geometry give its values."""

    canvas: Line | Plane
    places: np.ndarray
    cut: str = ""  # where a solid was sliced


def canvas_of(geometry: Geometry) -> Drawn:
    """Flat directions are dropped, and a solid is cut in the middle."""
    points, names = geometry.places()[:, : len(geometry.names)], geometry.names
    places = np.arange(len(points))
    if geometry.mesh is None:
        places = np.atleast_1d(np.squeeze(places.reshape(geometry.shape)))
    if places.ndim > 1:
        return _on_a_grid(points, names, places)
    places = places[np.isfinite(points).all(axis=1)]
    spread = np.linalg.svd(points[places] - points[places].mean(axis=0), compute_uv=False)
    dimension, widest = np.sum(spread > _FLAT * spread[0]), _by_extent(points[places])
    if dimension < 2:
        positions = points[places, widest[0]]
        order = (
            slice(None) if np.all(np.diff(positions) < 0) else np.argsort(positions, stable=True)
        )
        return Drawn(Line(positions[order], names[widest[0]]), places[order])
    across, up = sorted(widest[:2])
    labels, cut = (names[across], names[up]), ""
    if geometry.mesh and (faces := _triangles.of_faces(geometry.mesh)):
        nodes, (triangles, owners) = geometry.points(), faces
        if dimension > 2:  # a curved surface, painted from the back
            order = np.argsort(nodes[triangles, widest[2]].sum(axis=1))
            triangles, owners, cut = (
                triangles[order],
                owners[order],
                f"seen along {names[widest[2]]}",
            )
        surface = _Surface(nodes[:, across], nodes[:, up], labels, triangles, geometry.on_cells)
        return Drawn(surface, owners if geometry.on_cells else np.arange(len(nodes)), cut)
    if dimension > 2:
        places = places[_triangles.middle_layer(points[places], widest[2])]
        cut = located_at(names[widest[2]], np.median(points[places, widest[2]]))
    x, y = points[places][:, [across, up]].T
    is_curve = geometry.mesh is not None and _triangles.is_curve(geometry.mesh)
    if is_curve or (between := _triangles.between(x, y)) is None:
        return Drawn(Plane(x, y, labels), places, cut)
    return Drawn(_Surface(x, y, labels, between, False), places, cut)


def located_at(name: str, value: float) -> str:
    """Such as "x = 2 m", for the coordinate "x (m)"."""
    name, _, unit = name.partition(" (")
    return f"{name} = {value:.4g} {unit.removesuffix(')')}".rstrip()


def _on_a_grid(points: np.ndarray, names: tuple[str, ...], places: np.ndarray) -> Drawn:
    """`places` have the two or three axes of the grid."""
    is_solid = places.ndim > 2
    if is_solid:
        axis = int(np.argmin(places.shape))
        places = places.take(places.shape[axis] // 2, axis)
    widest = _by_extent(points[places.ravel()])
    cut = ""
    if is_solid and len(widest) > 2:
        cut = located_at(names[widest[2]], np.nanmedian(points[places, widest[2]]))
    if len(widest) < 2 or not np.ptp(np.nan_to_num(points[places, widest[1]])):
        counted = canvas_of(index_grid(places.shape, ["axis 0", "axis 1"]))
        return Drawn(counted.canvas, places.ravel()[counted.places], cut)
    across, up = sorted(widest[:2])
    labels = names[across], names[up]
    for rows in places, places.T:
        x, y = points[rows, across], points[rows, up]
        if np.all(x == x[:1]) and np.all(y == y[:, :1]):
            columns, lines = _monotonic(x[0]), _monotonic(y[:, 0])
            return Drawn(_Grid(x[0][columns], y[:, 0][lines], labels), rows[lines][:, columns], cut)
    x, y = points[places.ravel()][:, [across, up]].T
    faces = _triangles.of_faces(Mesh.of_grid(places.shape))
    assert faces is not None
    # Where longitudes wrap around, a cell would span the whole map.
    return Drawn(
        _Surface(x, y, labels, _triangles.short(x, y, faces[0]), False), places.ravel(), cut
    )


def _by_extent(points: np.ndarray) -> list[int]:
    return np.argsort(np.nanmin(points, axis=0) - np.nanmax(points, axis=0), stable=True).tolist()


def _monotonic(line: np.ndarray) -> np.ndarray:
    return np.arange(len(line)) if np.all(np.diff(line) < 0) else np.argsort(line, stable=True)
