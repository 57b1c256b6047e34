"""Zarr stores of version 2 and 3, with or without xarray's names for the dimensions."""

import base64
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._host.notices import require
from grassgeo._io.contents import Contents, Format, Variable
from grassgeo._io.decoding import cf
from grassgeo._io.decoding.packing import unpacked

MARKERS = "zarr.json", ".zgroup", ".zarray"  # a folder with one of these files is a store


# In an array that xarray cannot read, a fill value of this size, such as -9999, marks missing
# cells. Smaller ones, such as that of `zarr.ones`, are values.
_LEAST_MARK = 999


def open_zarr(path: Path) -> Contents:
    """The arrays of a store, by their paths."""
    zarr = require("zarr", "io")
    root = zarr.open(str(path), mode="r")
    found = {"array": root} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None))
    stored = {name: _variable(x) for name, x in sorted(found.items()) if isinstance(x, zarr.Array)}
    with_dims = {name: item for name, item in stored.items() if item.dims is not None}
    without_dims = {name: item for name, item in stored.items() if item.dims is None}
    return Contents(without_dims | cf.apply_conventions(with_dims), in_groups=True)


def _variable(item: Any) -> Variable:
    """Describe one Zarr array. It has `dims` only if all its dimensions are named."""
    attrs = dict(item.attrs)
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(item.metadata, "dimension_names", None)
    dims = tuple(dims or ()) if (dims and all(dims)) or item.ndim == 0 else None
    if isinstance(text := attrs.get("_FillValue"), str) and item.dtype.kind == "f":
        try:  # JSON has no NaN, so the netCDF library writes it as text, and xarray in base64
            attrs["_FillValue"] = float(text)
        except ValueError:
            attrs["_FillValue"] = np.frombuffer(base64.b64decode(text), "<f8")[0]
    values = unpacked(item, item.path, dims, attrs, _missing_mark(item, dims))
    return Variable(values, dims=dims, attrs=attrs)


def _missing_mark(item: Any, dims: tuple[str, ...] | None) -> Any:
    """Zarr's own fill value if it marks missing cells, and None if it is an ordinary value."""
    if item.dtype.kind not in "iuf" or item.fill_value is None:
        return None
    if dims is not None:  # as xarray reads them: only in version 2 is it the `_FillValue`
        return item.fill_value if item.metadata.zarr_format == 2 else None
    return item.fill_value if abs(float(item.fill_value)) >= _LEAST_MARK else None


ZARR = Format((".zarr",), open_zarr)
