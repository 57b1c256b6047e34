"""Choose what a field is drawn on, its canvas: a line, an image, triangles or dots.

A geometry has a list of places, one for each value of a scalar field: its points, or the centres
of its cells. `canvas_of` gives a canvas of one or two dimensions, and the places that it shows.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from grassgeo._data.snapshots.geometry import Geometry, Mesh
from grassgeo._data.snapshots.placement import index_grid, share_a_unit
from grassgeo._host.notices import require
from grassgeo.plot import _triangles

# Matplotlib is optional, so its classes cannot be named here.
if TYPE_CHECKING:  # Matplotlib is optional
    from matplotlib.axes import Axes as Axes
    from matplotlib.collections import Collection
    from matplotlib.image import AxesImage

    Colored = AxesImage | Collection  # what a colour bar belongs to
else:
    Colored = Axes = object

Update = Callable[[np.ndarray], object]  # puts new values into an artist, for an animation

# A direction is flat if the points spread less along it than this share of their widest spread.
# Files print about six digits.
_FLATNESS = 1e-5
_MAX_ASPECT_RATIO = 50  # a domain with a larger ratio of sides is stretched to fill its panel
# A grid whose steps agree to this share is drawn as an image, which is faster than a mesh.
_EVEN_STEP_TOLERANCE = 1e-2


class Line(NamedTuple):
    """A canvas of one dimension: `positions` (P,) in order, along an axis called `label`."""

    positions: np.ndarray
    label: str


@dataclasses.dataclass(frozen=True, eq=False)
class Plane:
    """A canvas of two dimensions. This class paints dots, and its subclasses fill the area.

    Attributes:
        x: the horizontal positions.
        y: the vertical positions.
        labels: the names of the horizontal and the vertical axis.
    """

    x: np.ndarray
    y: np.ndarray
    labels: tuple[str, str]

    @property
    def aspect_ratio(self) -> float | None:
        """The width over the height, or None if the two should not be drawn to one scale."""
        if not share_a_unit(*self.labels):
            return None
        width = np.nanmax(self.x) - np.nanmin(self.x)
        height = np.nanmax(self.y) - np.nanmin(self.y)
        ratio = float(width / height)
        return ratio if 1 / _MAX_ASPECT_RATIO < ratio < _MAX_ASPECT_RATIO else None

    def paint(self, ax: Axes, values: np.ndarray, **colors: Any) -> tuple[Colored, Update]:
        """Draw `values` into `ax`, with Matplotlib's `cmap`, `vmin` and `vmax` in `colors`."""
        dot_area = np.clip(2e4 / len(values), 1, 40)  # the more dots, the smaller
        dots = ax.scatter(self.x, self.y, dot_area, values, linewidths=0, **colors)
        return dots, dots.set_array


class _Grid(Plane):
    """A rectilinear grid. `x` and `y` are monotonic, and values have the shape (len(y), len(x))."""

    def paint(self, ax: Axes, values: np.ndarray, **colors: Any) -> tuple[Colored, Update]:
        if not (_is_even(self.x) and _is_even(self.y)):
            mesh = ax.pcolormesh(
                self.x, self.y, values, shading="nearest", rasterized=True, **colors
            )
            return mesh, mesh.set_array
        x_edges = _outer_edges(self.x)
        y_edges = _outer_edges(self.y)
        image = ax.imshow(values, origin="lower", extent=(*x_edges, *y_edges), **colors)
        ax.set(xlim=sorted(x_edges), ylim=sorted(y_edges))
        return image, image.set_data


@dataclasses.dataclass(frozen=True, eq=False)
class _Surface(Plane):
    """Triangles between the points (x, y).

    Attributes:
        triangles: (T, 3), the indices of their corners.
        on_cells: whether there is a value for each triangle, and not one for each point.
    """

    triangles: np.ndarray
    on_cells: bool = False

    def paint(self, ax: Axes, values: np.ndarray, **colors: Any) -> tuple[Colored, Update]:
        mesh = require("matplotlib.tri", "plot").Triangulation(
            np.nan_to_num(self.x), np.nan_to_num(self.y), self.triangles
        )
        if self.on_cells:
            surface = ax.tripcolor(
                mesh, facecolors=values, antialiased=False, rasterized=True, **colors
            )
        else:
            mesh.set_mask(np.isnan(values)[self.triangles].any(axis=1))
            surface = ax.tripcolor(mesh, values, shading="gouraud", rasterized=True, **colors)
        ax.set_xlim(np.nanmin(self.x), np.nanmax(self.x))
        ax.set_ylim(np.nanmin(self.y), np.nanmax(self.y))
        return surface, surface.set_array


class PlacedCanvas(NamedTuple):
    """A canvas, and where its values come from.

    Attributes:
        canvas: what to draw on.
        places: indices of the geometry's places; `values[places]` is what the canvas draws.
        caption: how three dimensions became two, such as "z = 2". Empty if none was lost.
    """

    canvas: Line | Plane
    places: np.ndarray
    caption: str = ""


def canvas_of(geometry: Geometry) -> PlacedCanvas:
    """The canvas for `geometry`. Flat directions are dropped, and a solid is cut in the middle."""
    names = geometry.names
    points = geometry.places()[:, : len(names)]
    places = np.arange(len(points))
    if geometry.mesh is None:
        places = np.atleast_1d(np.squeeze(places.reshape(geometry.shape)))
    if places.ndim > 1:
        return _grid_canvas(points, names, places)

    places = places[np.isfinite(points).all(axis=1)]
    spread = np.linalg.svd(points[places] - points[places].mean(axis=0), compute_uv=False)
    dimension = np.sum(spread > _FLATNESS * spread[0])
    directions = _widest_first(points[places])
    if dimension < 2:
        positions = points[places, directions[0]]
        order = _monotonic_order(positions)
        return PlacedCanvas(Line(positions[order], names[directions[0]]), places[order])

    horizontal, vertical = sorted(directions[:2])
    labels = (names[horizontal], names[vertical])
    depth = directions[2] if dimension > 2 else None
    caption = ""
    if geometry.mesh and (faces := _triangles.split_faces(geometry.mesh)):
        triangles, cells = faces
        nodes = geometry.points()
        if depth is not None:  # a curved surface: paint from the back, so that the front covers it
            order = np.argsort(nodes[triangles, depth].sum(axis=1))
            triangles = triangles[order]
            cells = cells[order]
            caption = f"seen along {names[depth]}"
        surface = _Surface(
            nodes[:, horizontal], nodes[:, vertical], labels, triangles, geometry.on_cells
        )
        return PlacedCanvas(surface, cells if geometry.on_cells else np.arange(len(nodes)), caption)

    if depth is not None:
        places = places[_triangles.middle_slice(points[places], depth)]
        caption = position_caption(names[depth], np.median(points[places, depth]))
    x = points[places, horizontal]
    y = points[places, vertical]
    is_curve = geometry.mesh is not None and _triangles.is_curve(geometry.mesh)
    delaunay = None if is_curve else _triangles.triangulate(x, y)
    canvas = Plane(x, y, labels) if delaunay is None else _Surface(x, y, labels, delaunay)
    return PlacedCanvas(canvas, places, caption)


def position_caption(name: str, value: float) -> str:
    """A caption such as "x = 2 m", for the `value` 2 of the coordinate with the `name` "x (m)"."""
    symbol, _, unit = name.partition(" (")
    return f"{symbol} = {value:.4g} {unit.removesuffix(')')}".rstrip()


def _grid_canvas(points: np.ndarray, names: tuple[str, ...], places: np.ndarray) -> PlacedCanvas:
    """The canvas for a structured grid, which may be curved.

    `points` (P, d) have coordinates with these `names`. `places` holds their indices, in the
    shape of the grid. A grid of three axes is cut across the middle of its shortest.
    """
    is_solid = places.ndim > 2
    if is_solid:
        shortest = int(np.argmin(places.shape))
        places = places.take(places.shape[shortest] // 2, shortest)
    directions = _widest_first(points[places.ravel()])
    caption = ""
    if is_solid and len(directions) > 2:
        depth = directions[2]
        caption = position_caption(names[depth], np.nanmedian(points[places, depth]))

    if len(directions) < 2 or np.ptp(np.nan_to_num(points[places, directions[1]])) == 0:
        # The coordinates span no area, so draw over the indices of the grid.
        by_index = canvas_of(index_grid(places.shape, ["axis 0", "axis 1"]))
        return PlacedCanvas(by_index.canvas, places.ravel()[by_index.places], caption)

    horizontal, vertical = sorted(directions[:2])
    labels = (names[horizontal], names[vertical])
    for oriented in places, places.T:
        x = points[oriented, horizontal]
        y = points[oriented, vertical]
        is_rectilinear = np.all(x == x[:1]) and np.all(y == y[:, :1])
        if is_rectilinear:
            columns = _monotonic_order(x[0])
            rows = _monotonic_order(y[:, 0])
            grid = _Grid(x[0, columns], y[rows, 0], labels)
            return PlacedCanvas(grid, oriented[rows][:, columns], caption)

    x = points[places.ravel(), horizontal]
    y = points[places.ravel(), vertical]
    faces = _triangles.split_faces(Mesh.of_grid(places.shape))
    assert faces is not None
    # Where longitudes wrap around, a cell would span the whole map.
    triangles = _triangles.without_long_triangles(x, y, faces[0])
    return PlacedCanvas(_Surface(x, y, labels, triangles), places.ravel(), caption)


def _widest_first(points: np.ndarray) -> list[int]:
    """The directions 0, ..., d - 1 of `points` (P, d), from the largest extent to the smallest."""
    extents = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    return np.argsort(-extents, stable=True).tolist()


def _monotonic_order(positions: np.ndarray) -> np.ndarray:
    """The indices that sort `positions`, or that leave them as they are if they descend."""
    if np.all(np.diff(positions) < 0):
        return np.arange(len(positions))
    return np.argsort(positions, stable=True)


def _is_even(positions: np.ndarray) -> bool:
    """Whether `positions` are evenly spaced."""
    steps = np.diff(positions)
    return np.allclose(steps, steps[0], rtol=_EVEN_STEP_TOLERANCE, atol=0)


def _outer_edges(centres: np.ndarray) -> tuple[float, float]:
    """Where the first pixel begins and the last one ends, for evenly spaced `centres`."""
    half_step = (centres[1] - centres[0]) / 2
    return centres[0] - half_step, centres[-1] + half_step
