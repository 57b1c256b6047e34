"""What a picture shows of a field: which component, at which places, under what caption."""

import math
from typing import Any

import numpy as np

from grassgeo._model.basis import DynamicBasis, core_of
from grassgeo._snapshots.geometry import Geometry
from grassgeo._snapshots.placement import Placement, index_grid
from grassgeo.plot._canvas import canvas_of, located_at

Part = int | str | slice | tuple[int | slice, ...] | None


class View:
    """`part` of a model's field: a name, a number or an index. None is the first component."""

    def __init__(self, model: DynamicBasis, part: Part) -> None:
        placement, shape = core_of(model).placement(), core_of(model).encoding.field_shape
        listing = [
            n for axis, n in enumerate(shape) if n > 1 and axis not in placement.geometry.axes
        ]
        fixed: list[str] = []
        if part is None or isinstance(part, str) or (isinstance(part, int) and len(listing) == 1):
            components, caption = placement.chosen(part or 0)
            cells, geometry = placement.cells[components], placement.geometry
            self.unit = placement.units[components[0]]
        else:
            cells, geometry, component, fixed = _indexed(placement, shape, part)
            caption = "" if component is None else placement.captions[component]
            self.unit = "" if component is None else placement.units[component]
        self.canvas, places, cut = canvas_of(geometry)
        self._cells = cells[:, places]
        self.caption = ", ".join(filter(None, [caption, *fixed, cut]))

    def __call__(self, field: Any) -> np.ndarray:
        """The real values that are shown of `field`: of several components, the magnitude."""
        values = np.real(np.asarray(field)).ravel()[self._cells]
        return values[0] if len(values) == 1 else np.linalg.norm(values, axis=0)

    def titled(self, title: str) -> str:
        """`title`, and what is shown if that is not the whole field."""
        return f"{title} ({self.caption})" if self.caption else title


def _indexed(
    placement: Placement, shape: tuple[int, ...], part: Part
) -> tuple[np.ndarray, Geometry, int | None, list[str]]:
    """For `field[part]`: its cells (1, P), their places, their component and where it cuts."""
    try:
        cells = np.squeeze(np.arange(math.prod(shape)).reshape(shape)[part])  # type: ignore[index]
    except IndexError as error:
        raise ValueError(f"part must index a field of shape {shape}: {error}") from None
    position = np.argsort(placement.cells, axis=None)[cells]
    component, places = np.divmod(position, placement.cells.shape[1])
    is_one = np.ptp(component) == 0
    if not 1 <= cells.ndim <= 2 + is_one:
        raise ValueError(f"part must leave one or two axes of the field, not {cells.shape}.")
    if not is_one:
        dims = [f"axis {axis}" for axis in range(cells.ndim)]
        return cells.reshape(1, -1), index_grid(cells.shape, dims), None, []
    geometry, fixed = placement.geometry, []
    if not np.array_equal(places.ravel(), np.arange(geometry.size)):
        points = geometry.places().T[: len(geometry.names)]
        fixed = [
            located_at(name, line[places].flat[0])
            for name, line in zip(geometry.names, points)
            if np.ptp(line[places]) == 0 < np.ptp(line)
        ]
        geometry = Geometry(tuple(points[:, places]), geometry.names)
    return cells.reshape(1, -1), geometry, int(component.flat[0]), fixed
