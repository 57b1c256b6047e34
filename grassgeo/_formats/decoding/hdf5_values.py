"""The numbers of an HDF5 data set, for the formats that are built on HDF5."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._host.arrays import Sliceable
from grassgeo._host.notices import require
from grassgeo._snapshots.lazy import mapped


def values_of(item: Any) -> Sliceable:
    """A data set as numbers. One with a lost source raises when it is read."""
    if item.is_virtual and (lost := _lost_source(item)):

        def refuse(_: np.ndarray) -> np.ndarray:
            raise ValueError(
                f"{item.name} in {item.file.filename} is virtual, and its source {lost} is "
                "missing. Put that file back beside it."
            )

        return mapped(item, refuse, item.dtype)
    if item.dtype.names == ("real", "imag"):
        dtype = np.result_type(item.dtype["real"], np.complex64)
        return mapped(item, lambda block: block["real"] + 1j * block["imag"], dtype)
    return item


def _lost_source(item: Any) -> str | None:
    """HDF5 itself gives the fill value in its place, without a word."""
    own = Path(item.file.filename)
    folders = os.environ.get("HDF5_VDS_PREFIX", "."), own.parent, "."
    for name, inner in {(x.file_name, x.dset_name) for x in item.virtual_sources()}:
        places = [Path(folder) / form for form in (name, Path(name).name) for folder in folders]
        found = own if name == "." else next(filter(Path.is_file, places), None)
        if found is None:
            return name
        if found != own:
            with require("h5py", "io").File(found, "r") as source:
                if inner not in source:
                    return f"{name}:{inner}"
    return None
