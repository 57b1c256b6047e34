"""A field as named components over places, for pictures and for files that hold a mesh."""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from grassgeo._snapshots.geometry import Geometry
from grassgeo._snapshots.labels import Labels
from grassgeo._snapshots.layout import Layout
from grassgeo._snapshots.names import direction_of, is_space, leaf, unit_in

_FEW = 10  # a shorter axis without coordinates lists components, and is no direction in space
_INDEX = " index"  # ends the name of a coordinate that only counts


class Placement(NamedTuple):
    """For C components at P places."""

    geometry: Geometry
    cells: np.ndarray  # (C, P), flat indices in the field
    names: tuple[str, ...]  # (C,)
    captions: tuple[str, ...]  # (C,): what tells each from the others; empty for the only one
    units: tuple[str, ...]  # (C,), empty where they are unknown

    @classmethod
    def of(cls, layout: Layout, shape: tuple[int, ...], variables: int = 0) -> "Placement":
        """For a field of this `shape`, which may be known to stack so many `variables`."""
        geometry = layout.cells.geometry or _from_labels(layout, shape, variables)
        others = [axis for axis in range(len(shape)) if axis not in geometry.axes]
        cells = np.arange(math.prod(shape)).reshape(shape).transpose(*others, *geometry.axes)
        listed = [axis for axis in others if shape[axis] > 1]
        entries = list(itertools.product(*(_entries(layout, axis, shape[axis]) for axis in listed)))
        own = layout.labels.name if layout.labels else None
        own = own or (leaf(layout.variables[0]) if len(layout.variables) == 1 else "values")
        names = []
        for entry in entries:
            given = [each.name for each in entry if each.name is not None]
            numbers = [str(each.number) for each in entry if each.name is None]
            names.append(":".join(["_".join(given) or own, *numbers]))
        attrs = layout.labels.attrs if layout.labels else {}
        return cls(
            geometry,
            cells.reshape(len(entries), -1),
            tuple(names),
            tuple(", ".join(each.caption for each in entry) for entry in entries),
            tuple(
                "".join(x.unit for x in entry) or str(attrs.get("units", "")) for entry in entries
            ),
        )

    @property
    def is_located(self) -> bool:
        """Whether anything but their order is known of the places."""
        return not all(map(is_index, self.geometry.names))

    def vectors(self) -> dict[str, list[int]]:
        """The components of each variable: U:0 and U:1 are those of U."""
        groups: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            groups.setdefault(re.sub(r":\d+$", "", name), []).append(index)
        return groups

    def chosen(self, part: int | str) -> tuple[list[int], str]:
        """The components that `part` means, and their caption. Several stand for a magnitude."""
        names, vectors = self.names, self.vectors()
        if part in names or (isinstance(part, int) and -len(names) <= part < len(names)):
            index = part if isinstance(part, int) else names.index(part)
            return [index], self.captions[index]
        several = [name for name, members in vectors.items() if len(members) > 1]
        if (
            part == "magnitude" and not several
        ):  # such as u and v, which only the user knows for one
            return list(range(len(names))), f"|{', '.join(names)}|"
        stem = several[0] if part == "magnitude" else part
        if stem in several:
            return vectors[str(stem)], f"|{stem}|"
        choices = ", ".join(map(repr, [*names[:20], *several, "magnitude"]))
        raise ValueError(
            f"part must be a number below {len(names)} or one of {choices}, not {part!r}."
        )


def is_index(name: str) -> bool:
    """Whether the coordinate of this name only counts cells."""
    return name.endswith(_INDEX)


def index_grid(shape: tuple[int, ...], dims: list[str]) -> Geometry:
    """Places that are only counted."""
    lines = np.indices(shape, sparse=True)
    return Geometry(tuple(lines[::-1]), tuple(dim + _INDEX for dim in dims[::-1]))


def share_a_unit(first: str, second: str) -> bool:
    """Whether coordinates of these names can be drawn to one scale."""
    units = {re.sub(r"^degree.*", "degree", unit_in(name) or "") for name in (first, second)}
    return len(units - {""}) < 2 and is_index(first) == is_index(second)


class _Entry(NamedTuple):
    """One index of an axis of components."""

    number: int
    name: str | None
    caption: str
    unit: str


def _entries(layout: Layout, axis: int, size: int) -> list[_Entry]:
    names, labels = layout.part_names(axis, size), layout.labels
    dim, coords = (labels.dims[axis], labels.coords) if labels else ("component", {})
    values = names or (coords[dim][1].tolist() if dim in coords else range(size))
    units = [""] * size
    if dim == "variable" and "variable_units" in coords:
        units = coords["variable_units"][1].tolist()
    prefix = "" if names and dim in ("variable", "component") else f"{dim} = "
    return [
        _Entry(
            i,
            names[i] if names else None,
            prefix + (f"{x:.4g}" if isinstance(x, float) else str(x)),
            unit,
        )
        for i, (x, unit) in enumerate(zip(values, units))
    ]


def _from_labels(layout: Layout, shape: tuple[int, ...], variables: int) -> Geometry:
    """From xarray's coordinates; an axis without any is counted."""
    unnamed = ("cell",) if sum(size >= _FEW for size in shape) < 2 else ()
    bare = tuple(f"axis {axis}" for axis in range(len(shape)))
    labels = layout.labels or Labels(None, bare, "time", {}, {})
    numeric = {name: x for name, x in labels.coords.items() if x[0] and x[1].dtype.kind in "fiu"}
    axes = _space_axes(layout, labels, shape, variables)
    dims = [labels.dims[axis] for axis in axes]
    long = [dim for axis, dim in zip(axes, dims) if shape[axis] > 1] or dims[-1:]

    # Longitudes over a curved grid, or x and y over the cells of a mesh.
    chosen: dict[int | None, str] = {}
    if not all(dim in numeric and direction_of(dim) is not None for dim in long):
        for name, (on, _, _) in numeric.items():
            if name not in dims and set(on) <= set(dims) and direction_of(name) is not None:
                chosen.setdefault(direction_of(name), name)
    covered = {dim for name in chosen.values() for dim in numeric[name][0]}
    wanted = [*chosen.values(), *(dim for dim in long[::-1] if dim not in covered)]
    if len(chosen) < len(covered & set(long)) or len(wanted) > 3:
        wanted = long[::-1]
    wanted.sort(key=lambda name: 3 if direction_of(name) is None else direction_of(name) or 0)

    coordinates, names = [], []
    for name in wanted:
        if name in numeric:
            on, values, attrs = numeric[name]
            names.append(f"{name} ({attrs['units']})" if attrs.get("units") else name)
        else:
            on, values = (name,), np.arange(shape[labels.dims.index(name)])
            names.append((unnamed[0] if unnamed and not layout.labels else name) + _INDEX)
        values = values.transpose([on.index(dim) for dim in dims if dim in on])
        absent = [axis for axis, dim in enumerate(dims) if dim not in on]
        coordinates.append(np.expand_dims(values.astype(float), absent))
    return Geometry(tuple(coordinates), tuple(names), axes)


def _space_axes(
    layout: Layout, labels: Labels, shape: tuple[int, ...], variables: int
) -> tuple[int, ...]:
    """Up to three adjacent axes that run over places: the last such, or else the longest axis."""
    stack = shape.index(variables) if variables in shape else None
    spanned = {dim for on, x, _ in labels.coords.values() if x.dtype.kind in "fiu" for dim in on}

    def is_spatial(axis: int) -> bool:
        dim, size = labels.dims[axis], shape[axis]
        if size > 1 and (axis == stack or layout.part_names(axis, size)):
            return False
        return size == 1 or size >= _FEW or dim in spanned or is_space(dim)

    runs = [
        list(run) for spatial, run in itertools.groupby(range(len(shape)), is_spatial) if spatial
    ]
    runs = [run for run in runs if any(shape[axis] > 1 for axis in run)]
    return tuple(runs[-1][-3:]) if runs else (int(np.argmax(shape)),)
