"""HDF5, with its links, dimension scales and virtual data sets."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._formats.contents import Contents, Format, Variable, single_time
from grassgeo._formats.decoding.hdf5_values import values_of
from grassgeo._formats.decoding.packing import unpacked
from grassgeo._formats.readers import xdmf
from grassgeo._formats.readers.netcdf import open_netcdf
from grassgeo._host.notices import require
from grassgeo._snapshots import names
from grassgeo._snapshots.labels import Coordinate
from grassgeo._snapshots.lazy import fetch
from grassgeo._snapshots.time_axis import Clock, clock_of, time_axes

_PART_OF = "part_of"  # marks a view of one variable in a stack


def open_hdf5(path: Path) -> Contents:
    """The data sets by their paths. NetCDF-4 is HDF5 too, and goes to its own reader."""
    file = require("h5py", "io").File(path, "r")
    if "_NCProperties" in file.attrs or path.suffix.lower() in (".nc", ".nc4", ".exo", ".e"):
        file.close()
        return open_netcdf(path)
    variables, notes = {}, []
    for name, item, time in _data_sets(file, "", None, ()):
        if item is None:
            notes.append(f"Left out {name}, a link to something that is not there.")
        elif item.shape is not None:
            variables[name] = _variable(item, time)
    return Contents(xdmf.with_times_from_beside(path, variables), notes)


def _data_sets(
    group: Any, prefix: str, time: Clock | None, above: tuple[Any, ...]
) -> Iterator[tuple[str, Any, Clock | None]]:
    """Each path, its data set, and the time that it or a group above it states. Follows links."""
    h5py, time = require("h5py", "io"), _stated_time(group.attrs) or time
    for name in group:
        item = group.get(name)
        if isinstance(item, h5py.Group):
            if item.id not in (*above, group.id):
                yield from _data_sets(item, f"{prefix}{name}/", time, (*above, group.id))
        elif item is None:
            yield prefix + name, None, None
        elif isinstance(item, h5py.Dataset):
            yield prefix + name, item, _stated_time(item.attrs) or time


def _stated_time(attrs: Mapping[str, Any]) -> Clock | None:
    for name in attrs:
        if names.is_time(name) and name != "T":
            value = np.asarray(attrs[name])
            if value.size == 1 and value.dtype.kind in "fiu":
                return single_time(value, f"the attribute {name}")
    return None


def _attributes(item: Any) -> dict[str, Any]:
    plain = {name: item.attrs[name] for name in item.attrs if not name.isupper()}
    return {k: x.decode(errors="replace") if isinstance(x, bytes) else x for k, x in plain.items()}


def _variable(item: Any, time: Clock | None) -> Variable:
    attrs = _attributes(item)
    fill = (item.fillvalue or None) if item.dtype.kind in "iuf" else None  # zero is the default
    array = unpacked(values_of(item), attrs, fill)
    if _PART_OF in attrs:
        return Variable(array, clock=time, attrs=attrs, role="alias")
    if "DIMENSION_LIST" not in item.attrs and "DIMENSION_LABELS" not in item.attrs:
        role: Any = "coordinate" if item.attrs.get("CLASS") == b"DIMENSION_SCALE" else "field"
        return Variable(array, clock=time, attrs=attrs, role=role)

    dims: list[str] = []
    coords: dict[str, Coordinate] = {}
    for axis, dim in enumerate(item.dims):
        scales = {
            name or names.leaf(scale.name): scale
            for name, scale in dim.items()
            if scale.shape == (item.shape[axis],)
        }
        label = dim.label or next(iter(scales), "")
        dims.append(label if label and label not in dims else f"axis{axis}")
        for name, scale in scales.items():
            key = dims[-1] if len(scales) == 1 and not names.is_time(name) else name
            coords[key] = (dims[-1],), fetch(scale), _attributes(scale)
    axes = time_axes(tuple(dims), coords)
    if len(axes) != 1:
        return Variable(array, None, time, tuple(dims), coords, attrs)
    along = [name for name, coord in coords.items() if coord[0] == (dims[axes[0]],)]
    best = min(along, key=lambda name: not names.is_time(name), default=None)
    clock = None if best is None else clock_of(best, *coords[best][1:])
    return Variable(array, axes[0], clock, tuple(dims), coords, attrs)


def name_parts(stack: Any, axis: int, parts: tuple[str, ...]) -> None:
    """Give each variable along `axis` of a data set its name, as a view that takes no room."""
    h5py = require("h5py", "io")
    source = h5py.VirtualSource(".", stack.name, stack.shape, stack.dtype)
    stack.attrs["variables"] = list(parts)
    for index, part in enumerate(parts):
        view = h5py.VirtualLayout(stack.shape[:axis] + stack.shape[axis + 1 :], stack.dtype)
        view[...] = source[(slice(None),) * axis + (index,)]
        name = names.leaf(part) or "_"
        while name in stack.file:
            name += "_"
        stack.file.create_virtual_dataset(name, view).attrs[_PART_OF] = stack.name


HDF5 = Format((".h5", ".hdf5", ".hdf", ".he5"), open_hdf5, rb"(.{512})?\x89HDF")
