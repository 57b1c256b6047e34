"""Describe arrays with named dimensions, as NetCDF and Zarr hold them, by the CF conventions."""

from collections.abc import Collection

import numpy as np

from grassgeo._formats.contents import Variable
from grassgeo._formats.decoding.packing import PACKING_ATTRIBUTES
from grassgeo._snapshots import names
from grassgeo._snapshots.labels import Coordinate
from grassgeo._snapshots.lazy import fetch
from grassgeo._snapshots.time_axis import clock_along, clock_of, time_axes


def apply_conventions(
    stored: dict[str, Variable], unlimited: Collection[str] = ()
) -> dict[str, Variable]:
    """From unpacked variables by their paths, each with its `dims` and `attrs`."""
    bounds = {str(x.attrs.get(key)) for x in stored.values() for key in ("bounds", "climatology")}
    listed = {word for x in stored.values() for word in str(x.attrs.get("coordinates", "")).split()}
    coords: dict[str, Coordinate] = {}
    for path, item in stored.items():
        name, dims = names.leaf(path), item.dims or ()
        clock = len(dims) < 2 and (names.is_time(name) or " since " in str(item.attrs.get("units")))
        place = len(dims) == 1 and names.direction_of(name) is not None
        if dims == (name,) or name in listed or (clock and name != "T") or place:
            attrs = {
                key: x
                for key, x in item.attrs.items()
                if key not in (*PACKING_ATTRIBUTES, "bounds")
            }
            coords[path] = dims, fetch(item.array), attrs

    variables = {}
    for path, item in stored.items():
        name = names.leaf(path)
        if name in bounds or name.endswith(("_bnds", "_bounds")):
            continue
        if path in coords:
            variables[path] = item.replace(role="coordinate")
        else:
            variables[path] = _placed_in_time(item, _visible(coords, path, item), unlimited)
    return variables


def _visible(coords: dict[str, Coordinate], path: str, item: Variable) -> dict[str, Coordinate]:
    """The coordinates of a variable: in its group or one above, and along its dimensions."""
    sizes = dict(zip(item.dims or (), item.shape))
    return {
        names.leaf(key): coord
        for key, coord in sorted(coords.items(), key=lambda entry: entry[0].count("/"))
        if key != path
        and path.startswith(key[: -len(names.leaf(key))])
        and tuple(sizes.get(dim) for dim in coord[0]) == coord[1].shape
    }


def _placed_in_time(
    item: Variable, coords: dict[str, Coordinate], unlimited: Collection[str]
) -> Variable:
    dims = item.dims or ()
    attrs = {
        key: x for key, x in item.attrs.items() if key not in (*PACKING_ATTRIBUTES, "coordinates")
    }
    axes = time_axes(dims, coords, unlimited)
    if len(axes) != 1:
        scalars = [name for name, x in coords.items() if not x[0] and names.is_time(name)]
        now = [clock_of(name, np.ravel(coords[name][1]), coords[name][2]) for name in scalars]
        return item.replace(coords=coords, attrs=attrs, clock=now[0] if now else None)
    time_dim = dims[axes[0]]
    clock = clock_along(time_dim, coords)
    for name, (on, values, described_as) in list(coords.items()):
        if time_dim in on and len(on) > 1:  # WRF repeats its latitudes at every step
            first = np.take(values, [0], on.index(time_dim))
            if np.all(values == first):
                rest = tuple(dim for dim in on if dim != time_dim)
                coords[name] = rest, first.squeeze(on.index(time_dim)), described_as
    return item.replace(time_axis=axes[0], clock=clock, coords=coords, attrs=attrs)
