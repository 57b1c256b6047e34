"""Arrange a field as C named components at P places in space, for plots and for mesh files.

Up to three adjacent axes of the field run over space, and all others list components. A field of
shape (2, 64, 32), say, has C = 2 components at P = 64 * 32 places.
"""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from grassgeo._data.snapshots.geometry import Geometry
from grassgeo._data.snapshots.labels import Coordinate, Labels
from grassgeo._data.snapshots.layout import Layout
from grassgeo._data.snapshots.names import direction_of, is_space, unit_in

# An axis without coordinates runs over space from this length on: a tensor has nine components.
_MIN_SPACE_LENGTH = 10
_INDEX = " index"  # ends the name of a coordinate that only counts cells


class Placement(NamedTuple):
    """A field as C components at P places: `field.ravel()[cells]` has the shape (C, P)."""

    geometry: Geometry  # of the P places
    cells: np.ndarray  # (C, P), flat indices in the field
    names: tuple[str, ...]  # (C,), such as "p" or "U:0"
    captions: tuple[str, ...]  # (C,): what tells each from the others; empty for the only one
    units: tuple[str, ...]  # (C,), empty where they are unknown

    @classmethod
    def of(cls, layout: Layout, shape: tuple[int, ...], variables: int = 0) -> "Placement":
        """The placement of a field of this `shape` and `layout`.

        If the field is known to stack a number of `variables`, the first axis of that length is
        not taken for space.
        """
        geometry = layout.geometry or _geometry_from_labels(layout, shape, variables)
        component_axes = [axis for axis in range(len(shape)) if axis not in geometry.axes]
        flat_indices = np.arange(math.prod(shape)).reshape(shape)
        cells = flat_indices.transpose(*component_axes, *geometry.axes)
        entries_by_axis = [
            _axis_entries(layout, axis, shape[axis]) for axis in component_axes if shape[axis] > 1
        ]
        field_unit = str(layout.labels.attrs.get("units", "")) if layout.labels else ""

        names = []
        captions = []
        units = []
        for component in itertools.product(*entries_by_axis):  # one entry from each axis
            named = [entry.name for entry in component if entry.name is not None]
            numbered = [str(entry.number) for entry in component if entry.name is None]
            names.append(":".join(["_".join(named) or layout.field_name, *numbered]))
            captions.append(", ".join(entry.caption for entry in component))
            units.append("".join(entry.unit for entry in component) or field_unit)
        cells = cells.reshape(len(names), -1)
        return cls(geometry, cells, tuple(names), tuple(captions), tuple(units))

    @property
    def is_located(self) -> bool:
        """Whether the places have real coordinates, and not just indices."""
        return not all(map(_is_index, self.geometry.names))

    def vectors(self) -> dict[str, list[int]]:
        """The indices of each variable's components, by its name: "U:0" and "U:1" belong to "U"."""
        groups: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            groups.setdefault(re.sub(r":\d+$", "", name), []).append(index)
        return groups

    def components_of(self, part: int | str) -> tuple[list[int], str]:
        """The indices of the components that `part` selects, and a caption for them.

        `part` is a component's index or name, a vector's name, or "magnitude" for the first vector.
        If several components are returned, the caller shows their magnitude.
        """
        names = self.names
        if part in names or (isinstance(part, int) and -len(names) <= part < len(names)):
            index = part if isinstance(part, int) else names.index(part)
            return [index], self.captions[index]
        vectors = {name: members for name, members in self.vectors().items() if len(members) > 1}
        if part == "magnitude" and not vectors:
            # Scalars such as u and v, which only the user knows to form a vector.
            return list(range(len(names))), f"|{', '.join(names)}|"
        vector = next(iter(vectors)) if part == "magnitude" else part
        if isinstance(vector, str) and vector in vectors:
            return vectors[vector], f"|{vector}|"
        choices = ", ".join(map(repr, [*names[:20], *vectors, "magnitude"]))
        raise ValueError(
            f"part must be a number below {len(names)} or one of {choices}, not {part!r}."
        )


def _is_index(name: str) -> bool:
    """Whether the coordinate of this name only counts cells."""
    return name.endswith(_INDEX)


def index_grid(shape: tuple[int, ...], dims: list[str]) -> Geometry:
    """A grid of this `shape` whose coordinates are indices, with the last axis as x."""
    lines = np.indices(shape, sparse=True)
    return Geometry(tuple(lines[::-1]), tuple(dim + _INDEX for dim in dims[::-1]))


def share_a_unit(first: str, second: str) -> bool:
    """Whether coordinates of these names can be drawn to one scale."""
    units = {re.sub(r"^degree.*", "degree", unit_in(name) or "") for name in (first, second)}
    return len(units - {""}) < 2 and _is_index(first) == _is_index(second)


class _AxisEntry(NamedTuple):
    """One index along an axis that lists components."""

    number: int
    name: str | None  # such as "pressure"; None if the axis only numbers its components
    caption: str  # such as "pressure" or "level = 850"
    unit: str  # empty if it is unknown


def _axis_entries(layout: Layout, axis: int, size: int) -> list[_AxisEntry]:
    """The name, caption and unit at each of the `size` indices of a component `axis`."""
    names = layout.part_names(axis, size)
    dim = layout.labels.dims[axis] if layout.labels else "component"
    coords = layout.labels.coords if layout.labels else {}
    values = names or (coords[dim][1].tolist() if dim in coords else range(size))
    units = [""] * size
    if dim == "variable" and "variable_units" in coords:
        units = coords["variable_units"][1].tolist()
    prefix = "" if names and dim in ("variable", "component") else f"{dim} = "
    entries = []
    for index, (value, unit) in enumerate(zip(values, units)):
        text = f"{value:.4g}" if isinstance(value, float) else str(value)
        entries.append(_AxisEntry(index, names[index] if names else None, prefix + text, unit))
    return entries


def _geometry_from_labels(layout: Layout, shape: tuple[int, ...], variables: int) -> Geometry:
    """A geometry from the layout's xarray coordinates. An axis without any gets its indices."""
    default_dims = tuple(f"axis {axis}" for axis in range(len(shape)))
    labels = layout.labels or Labels(None, default_dims, "time", {}, {})
    is_list_of_cells = not layout.labels and sum(size >= _MIN_SPACE_LENGTH for size in shape) < 2
    numeric = {
        name: (coord_dims, values, attrs)
        for name, (coord_dims, values, attrs) in labels.coords.items()
        if coord_dims and values.dtype.kind in "fiu"
    }
    axes = _space_axes(layout, labels, shape, variables)
    dims = [labels.dims[axis] for axis in axes]
    long_dims = [dim for axis, dim in zip(axes, dims) if shape[axis] > 1] or dims[-1:]

    coordinates = []
    names = []
    for name in _coordinate_names(numeric, dims, long_dims):
        if name in numeric:
            coord_dims, values, attrs = numeric[name]
            names.append(f"{name} ({attrs['units']})" if attrs.get("units") else name)
        else:
            coord_dims = (name,)
            values = np.arange(shape[labels.dims.index(name)])
            names.append(("cell" if is_list_of_cells else name) + _INDEX)
        # Give each coordinate all the axes of space, in the field's order, so that they broadcast.
        values = values.transpose([coord_dims.index(dim) for dim in dims if dim in coord_dims])
        absent = [axis for axis, dim in enumerate(dims) if dim not in coord_dims]
        coordinates.append(np.expand_dims(values.astype(float), absent))
    return Geometry(tuple(coordinates), tuple(names), axes)


def _coordinate_names(
    numeric: dict[str, Coordinate], dims: list[str], long_dims: list[str]
) -> list[str]:
    """The coordinates or dimensions that locate the places, in the order x, y, z.

    Args:
        numeric: the field's numeric coordinates.
        dims: its dimensions in space.
        long_dims: those of `dims` that need a coordinate, being longer than 1.
    """
    # Where the dimensions are not directions themselves, look for coordinates that are: longitudes
    # over a curvilinear grid, or x and y over the cells of a mesh.
    auxiliary: dict[int, str] = {}
    if not all(dim in numeric and direction_of(dim) is not None for dim in long_dims):
        for name, (coord_dims, _, _) in numeric.items():
            direction = direction_of(name)
            if name not in dims and set(coord_dims) <= set(dims) and direction is not None:
                auxiliary.setdefault(direction, name)
    covered = {dim for name in auxiliary.values() for dim in numeric[name][0]}
    names = [*auxiliary.values(), *(dim for dim in long_dims[::-1] if dim not in covered)]
    if len(auxiliary) < len(covered & set(long_dims)) or len(names) > 3:
        names = long_dims[::-1]  # too few to span their dimensions, or too many for space

    def direction_or_last(name: str) -> int:
        direction = direction_of(name)
        return 3 if direction is None else direction

    return sorted(names, key=direction_or_last)


def _space_axes(
    layout: Layout, labels: Labels, shape: tuple[int, ...], variables: int
) -> tuple[int, ...]:
    """The last group of up to three adjacent axes that run over space, or else the longest axis."""
    variable_axis = shape.index(variables) if variables in shape else None
    dims_with_numbers = {
        dim
        for coord_dims, values, _ in labels.coords.values()
        if values.dtype.kind in "fiu"
        for dim in coord_dims
    }

    def is_spatial(axis: int) -> bool:
        dim = labels.dims[axis]
        size = shape[axis]
        if size > 1 and (axis == variable_axis or layout.part_names(axis, size)):
            return False
        return size == 1 or size >= _MIN_SPACE_LENGTH or dim in dims_with_numbers or is_space(dim)

    adjacent = itertools.groupby(range(len(shape)), is_spatial)
    groups = [list(group) for spatial, group in adjacent if spatial]
    groups = [group for group in groups if any(shape[axis] > 1 for axis in group)]
    return tuple(groups[-1][-3:]) if groups else (int(np.argmax(shape)),)
