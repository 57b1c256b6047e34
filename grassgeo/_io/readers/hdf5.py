"""HDF5, with its links, dimension scales and virtual data sets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from grassgeo._data.snapshots import names
from grassgeo._data.snapshots.labels import Coordinate
from grassgeo._data.snapshots.lazy import fetch
from grassgeo._data.snapshots.time_axis import Clock, clock_of, time_axes
from grassgeo._host.notices import require
from grassgeo._io.contents import Contents, Format, Variable, stated_time
from grassgeo._io.decoding.hdf5_values import linked_files, values_of
from grassgeo._io.decoding.packing import unpacked
from grassgeo._io.readers import xdmf
from grassgeo._io.readers.netcdf import NETCDF, open_netcdf
from grassgeo._io.writers.names import legal_name, true_name

_PART_OF = "part_of"  # the attribute with which `add_named_views` marks the views that it creates


def open_hdf5(path: Path) -> Contents:
    """The data sets of an HDF5 file by their paths. A NetCDF-4 file goes to the NetCDF reader."""
    variables = {}
    notes = []
    with require("h5py", "io").File(path, "r") as file:
        is_netcdf = "_NCProperties" in file.attrs or path.suffix.lower() in NETCDF.suffixes
        if "VTKHDF" in file:
            raise ValueError(
                "It is VTKHDF, whose arrays hold all steps end to end. Save the series from "
                "ParaView as .pvd or .xdmf."
            )
        for name, item, time in () if is_netcdf else _data_sets(file, "", None, ancestors=()):
            if item is None:
                notes.append(f"Left out {name}, a link to something that is not there.")
            elif item.shape is not None:
                variables[name] = _variable(item, time)
    if is_netcdf:
        return open_netcdf(path)
    return Contents(xdmf.with_times_from_beside(path, variables), notes, in_groups=True)


def _data_sets(
    group: Any, prefix: str, time: Clock | None, ancestors: tuple[Any, ...]
) -> Iterator[tuple[str, Any, Clock | None]]:
    """Yield (path, data set, time) for all under `group`. A broken link has None as its data set.

    The time is stated by the data set or the nearest group above it, and is `time` if none does.
    Links are followed, except back to `ancestors`, the ids of the groups above `group`.
    """
    h5py = require("h5py", "io")
    time = stated_time(group.attrs, "the attribute {name}") or time
    for name in group:
        item = group.get(name)
        if isinstance(item, h5py.Group):
            if item.id not in (*ancestors, group.id):
                yield from _data_sets(item, f"{prefix}{name}/", time, (*ancestors, group.id))
        elif item is None:
            yield prefix + name, None, None
        elif isinstance(item, h5py.Dataset):
            yield prefix + name, item, stated_time(item.attrs, "the attribute {name}") or time


def _attributes(item: Any) -> dict[str, Any]:
    """The attributes of a data set with bytes decoded, without HDF5's own upper-case ones."""
    plain = {name: item.attrs[name] for name in item.attrs if not name.isupper()}
    return {k: x.decode(errors="replace") if isinstance(x, bytes) else x for k, x in plain.items()}


def _variable(item: Any, time: Clock | None) -> Variable:
    """Describe the data set `item`. `time` is its time unless one of its axes is time."""
    attrs = _attributes(item)
    # A fill value of zero is HDF5's default, and does not mean that zeros are missing.
    fill = (item.fillvalue or None) if item.dtype.kind in "iuf" else None
    variable = Variable(
        unpacked(values_of(item), item.name, (), attrs, fill), clock=time, attrs=attrs
    )
    if _PART_OF in attrs:
        return variable.replace(role="alias")
    if "DIMENSION_LIST" not in item.attrs and "DIMENSION_LABELS" not in item.attrs:
        is_scale = item.attrs.get("CLASS") == b"DIMENSION_SCALE"
        return variable.replace(role="coordinate") if is_scale else variable

    dims, coords = _dimensions(item)
    axes = time_axes(item.shape, dims, coords)
    if len(axes) != 1:
        return variable.replace(dims=dims, coords=coords)
    time_dim = dims[axes[0]]
    scales = [name for name, (scale_dims, _, _) in coords.items() if scale_dims == (time_dim,)]
    scales.sort(key=lambda name: not names.is_time(name))  # a time before, say, an iteration
    clock = clock_of(scales[0], *coords[scales[0]][1:]) if scales else None
    return variable.replace(time_axis=axes[0], clock=clock, dims=dims, coords=coords)


def _dimensions(item: Any) -> tuple[tuple[str, ...], dict[str, Coordinate]]:
    """A distinct name for each axis of a data set, and its dimension scales as coordinates."""
    dims: list[str] = []
    coords: dict[str, Coordinate] = {}
    for axis, dim in enumerate(item.dims):
        scales = {
            name or names.leaf(scale.name): scale
            for name, scale in dim.items()
            if scale.shape == (item.shape[axis],)
        }
        label = dim.label or next(iter(scales), "")
        dim_name = label if label and label not in dims else f"axis{axis}"
        dims.append(dim_name)
        for name, scale in scales.items():
            key = dim_name if len(scales) == 1 and not names.is_time(name) else name
            coords[names.unique(key, coords)] = (dim_name,), fetch(scale), _attributes(scale)
    return tuple(dims), coords


def add_named_views(stack: Any, axis: int, parts: tuple[str, ...]) -> None:
    """Make each slice along `axis` of the data set `stack` readable under its name in `parts`.

    The slices are added to the file as virtual data sets, which store no values of their own.
    """
    h5py = require("h5py", "io")
    source = h5py.VirtualSource(".", stack.name, stack.shape, stack.dtype)
    stack.attrs["variables"] = list(parts)
    for index, part in enumerate(parts):
        view = h5py.VirtualLayout(stack.shape[:axis] + stack.shape[axis + 1 :], stack.dtype)
        view[...] = source[(slice(None),) * axis + (index,)]
        name = legal_name(part, stack.file)
        attrs = stack.file.create_virtual_dataset(name, view).attrs
        attrs.update({_PART_OF: stack.name} | true_name(part, name))


def _sources(path: Path) -> list[Path]:
    """What `path` links to, and any XDMF file beside it, which gives its times."""
    return [*linked_files(path), *map(path.with_suffix, xdmf.XDMF.suffixes)]


HDF5 = Format((".h5", ".hdf5", ".hdf", ".he5"), open_hdf5, rb"(.{512})?\x89HDF", sources=_sources)
