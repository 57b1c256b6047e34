"""What a picture shows of a field: which component, on which canvas, under what caption."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._data.snapshots.geometry import Geometry
from grassgeo._data.snapshots.placement import Placement, index_grid
from grassgeo.plot._canvas import canvas_of, position_caption

Part = int | str | slice | tuple[int | slice, ...] | None


class View:
    """The `part` of a model's field that a picture shows.

    `part` is the name or number of a component, the name of a vector or "magnitude", or an index
    into the field. None is the first component.

    Attributes:
        canvas: the line or plane to draw on.
        unit: the physical unit of the values. Empty if it is unknown.
        caption: which component and slice are shown. Empty for the whole field.
    """

    def __init__(self, model: DynamicBasis, part: Part) -> None:
        placement = model._placement()
        shape = model._encoding.field_shape
        component_axes = [
            axis
            for axis, size in enumerate(shape)
            if size > 1 and axis not in placement.geometry.axes
        ]
        # A number means a component if one axis lists them all. If not, it indexes the field.
        if isinstance(part, str | None) or (isinstance(part, int) and len(component_axes) == 1):
            selection = _select_component(placement, part or 0)
        else:
            selection = _select_by_index(placement, shape, part)
        self.canvas, places, slice_caption = canvas_of(selection.geometry)
        self.unit = selection.unit
        self.caption = ", ".join(text for text in [*selection.captions, slice_caption] if text)
        self._cells = selection.cells[:, places]

    def values(self, field: ArrayLike) -> np.ndarray:
        """What the canvas draws of the real part of `field`: one component, or a magnitude."""
        components = np.real(np.asarray(field)).ravel()[self._cells]
        return components[0] if len(components) == 1 else np.linalg.norm(components, axis=0)

    def with_caption(self, title: str) -> str:
        """`title`, followed by any caption in brackets."""
        return f"{title} ({self.caption})" if self.caption else title


class _Selection(NamedTuple):
    """C components of a field at P places.

    Attributes:
        cells: (C, P), their flat indices in the field.
        geometry: where the P places lie.
        unit: the physical unit of the values, or "".
        captions: phrases that tell what was selected, such as "u" and "x = 2".
    """

    cells: np.ndarray
    geometry: Geometry
    unit: str
    captions: list[str]


def _select_component(placement: Placement, part: int | str) -> _Selection:
    """The component, or the components of the vector, that `part` names, at all places."""
    components, caption = placement.components_of(part)
    unit = placement.units[components[0]]
    return _Selection(placement.cells[components], placement.geometry, unit, [caption])


def _select_by_index(placement: Placement, shape: tuple[int, ...], part: Part) -> _Selection:
    """The cells of `field[part]`, for a field of this `shape`."""
    all_cells = np.arange(math.prod(shape)).reshape(shape)
    try:
        cells = np.squeeze(all_cells[part])  # type: ignore[index]
    except IndexError as error:
        raise ValueError(f"part must index a field of shape {shape}: {error}") from None
    # `placement.cells` maps (component, place) to a cell. Sorting it inverts that map.
    flat_positions = np.argsort(placement.cells, axis=None)[cells]
    components, places = np.divmod(flat_positions, placement.cells.shape[1])
    is_one_component = np.ptp(components) == 0
    max_ndim = 3 if is_one_component else 2  # a solid in space can still be sliced
    if not 1 <= cells.ndim <= max_ndim:
        raise ValueError(f"part must leave one or two axes of the field, not {cells.shape}.")
    if not is_one_component:  # a mix of components has no place in space, so draw over indices
        dims = [f"axis {axis}" for axis in range(cells.ndim)]
        return _Selection(cells.reshape(1, -1), index_grid(cells.shape, dims), "", [])

    component = int(components.flat[0])
    captions = [placement.captions[component]]
    geometry = placement.geometry
    if not np.array_equal(places.ravel(), np.arange(geometry.size)):
        coordinates = geometry.places().T[: len(geometry.names)]
        for name, coordinate in zip(geometry.names, coordinates):
            is_fixed_by_part = np.ptp(coordinate[places]) == 0 and np.ptp(coordinate) > 0
            if is_fixed_by_part:
                captions.append(position_caption(name, coordinate[places].flat[0]))
        geometry = Geometry(tuple(coordinates[:, places]), geometry.names)
    return _Selection(cells.reshape(1, -1), geometry, placement.units[component], captions)
