"""Find the coordinates and the time axis of arrays with named dimensions, in NetCDF and Zarr.

The rules are those of the Climate and Forecast (CF) metadata conventions, widened to coordinates
that are only recognised by their names.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from grassgeo._data.snapshots import names
from grassgeo._data.snapshots.labels import Coordinate
from grassgeo._data.snapshots.lazy import fetch
from grassgeo._data.snapshots.time_axis import (
    Evidence,
    clock_along,
    clock_of,
    evidence_of,
    time_axes,
)
from grassgeo._io.contents import Variable
from grassgeo._io.decoding.packing import PACKING_ATTRIBUTES


def apply_conventions(
    stored: dict[str, Variable], unlimited: Collection[str] = ()
) -> dict[str, Variable]:
    """The variables with their roles, coordinates and times filled in, without cell bounds.

    Args:
        stored: the unpacked variables by their paths, each with its `dims` and `attrs`.
        unlimited: the names of the dimensions that can grow, which are often time.
    """
    all_attrs = [item.attrs for item in stored.values()]
    bounds = {str(attrs.get(key)) for attrs in all_attrs for key in ("bounds", "climatology")}
    auxiliary = {name for attrs in all_attrs for name in str(attrs.get("coordinates", "")).split()}
    coords: dict[str, Coordinate] = {}
    for path, item in stored.items():
        name = names.leaf(path)
        if name in auxiliary or _is_coordinate(name, item):
            attrs = _without_packing(item.attrs, "bounds")
            coords[path] = item.dims or (), fetch(item.array), attrs

    variables = {}
    for path, item in stored.items():
        name = names.leaf(path)
        if name in bounds or name.endswith(("_bnds", "_bounds")):
            continue
        if path in coords:
            variables[path] = item.replace(role="coordinate")
        else:
            variables[path] = _with_times(item, _coordinates_of(path, item, coords), unlimited)
    return variables


def _is_coordinate(name: str, item: Variable) -> bool:
    """Whether `item` is named after its only dimension, or holds times or positions."""
    dims = item.dims or ()
    if dims == (name,) or len(dims) > 1:
        is_angle = str(item.attrs.get("units")).startswith(("degrees_", "degree_"))  # north or east
        return dims == (name,) or (is_angle and names.direction_of(name) is not None)
    evidence = evidence_of(name, fetch(item.array).ravel(), item.attrs)
    # T is as often a temperature at one station, which may well rise.
    return (evidence >= Evidence.LIKELY and name != "T") or (
        bool(dims) and names.direction_of(name) is not None
    )


def _without_packing(attrs: dict[str, Any], also: str) -> dict[str, Any]:
    """`attrs` without those that describe the packing, and without the one named `also`."""
    return {key: value for key, value in attrs.items() if key not in (*PACKING_ATTRIBUTES, also)}


def _coordinates_of(
    path: str, item: Variable, coords: dict[str, Coordinate]
) -> dict[str, Coordinate]:
    """Those of `coords` that lie along the dimensions of `item`, in its group or one above.

    They are keyed by name, and of two with one name the one in the nearer group is kept.
    """
    sizes = dict(zip(item.dims or (), item.shape))
    return {
        names.leaf(key): coord
        for key, coord in sorted(coords.items(), key=lambda entry: entry[0].count("/"))
        if key != path
        and path.startswith(key[: -len(names.leaf(key))])
        and tuple(sizes.get(dim) for dim in coord[0]) == coord[1].shape
    }


def _with_times(
    item: Variable, coords: dict[str, Coordinate], unlimited: Collection[str]
) -> Variable:
    """`item` with its `coords`, and with its time axis and times, or else any scalar time."""
    dims = item.dims or ()
    attrs = _without_packing(item.attrs, "coordinates")
    axes = time_axes(item.shape, dims, coords, unlimited)
    if len(axes) != 1:
        scalar_times = [
            clock_of(name, np.ravel(values), coord_attrs)
            for name, (coord_dims, values, coord_attrs) in coords.items()
            if not coord_dims and names.is_time(name)
        ]
        clock = scalar_times[0] if scalar_times else None
        return item.replace(coords=coords, attrs=attrs, clock=clock)
    time_dim = dims[axes[0]]
    clock = clock_along(time_dim, coords)
    # A coordinate that is the same at every step, as WRF's latitudes are, loses its time axis.
    for name, (coord_dims, values, coord_attrs) in list(coords.items()):
        if time_dim in coord_dims and len(coord_dims) > 1:
            axis = coord_dims.index(time_dim)
            first = np.take(values, [0], axis)
            if np.all(values == first):
                other_dims = tuple(dim for dim in coord_dims if dim != time_dim)
                coords[name] = other_dims, first.squeeze(axis), coord_attrs
    return item.replace(time_axis=axes[0], clock=clock, coords=coords, attrs=attrs)
