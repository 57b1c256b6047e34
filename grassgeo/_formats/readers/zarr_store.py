"""Zarr stores of version 2 and 3, with or without xarray's names for the dimensions."""

import base64
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._formats.contents import Contents, Format, Variable
from grassgeo._formats.decoding import cf
from grassgeo._formats.decoding.packing import unpacked
from grassgeo._host.notices import require

MARKERS = "zarr.json", ".zgroup", ".zarray"


def open_zarr(path: Path) -> Contents:
    """The arrays of a store, by their paths."""
    zarr = require("zarr", "io")
    root = zarr.open(str(path), mode="r")
    found = {"array": root} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None))
    stored = {name: _variable(x) for name, x in sorted(found.items()) if isinstance(x, zarr.Array)}
    named = {name: item for name, item in stored.items() if item.dims is not None}
    return Contents(
        {name: x for name, x in stored.items() if name not in named} | cf.apply_conventions(named)
    )


def _variable(item: Any) -> Variable:
    attrs = dict(item.attrs)
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(item.metadata, "dimension_names", None)
    dims = tuple(dims or ()) if (dims and all(dims)) or item.ndim == 0 else None
    if isinstance(attrs.get("_FillValue"), str) and item.dtype.kind == "f":  # as xarray writes it
        attrs["_FillValue"] = np.frombuffer(base64.b64decode(attrs["_FillValue"]), "<f8")[0]
    # Zero is the default, and chunks that hold nothing else are not written.
    fill = (item.fill_value or None) if item.dtype.kind in "iuf" else None
    return Variable(unpacked(item, attrs, fill), dims=dims, attrs=attrs)


ZARR = Format((".zarr",), open_zarr)
