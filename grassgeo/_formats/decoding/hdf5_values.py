"""The numbers of an HDF5 data set, for the formats that are built on HDF5."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._host.arrays import Box, Sliceable
from grassgeo._host.notices import require
from grassgeo._snapshots.lazy import LazyArray, mapped
from grassgeo._snapshots.tiles import chunks_of, strides_of


def values_of(item: Any) -> Sliceable:
    """The HDF5 data set `item` as a lazy array, with (real, imag) records as complex numbers.

    It opens its file for each read, so none stays open. A virtual data set whose source is missing
    raises when it is read, so that the other data sets of its file can still be used.
    """
    file_name = Path(item.file.filename).absolute()
    name = item.name

    def read(box: Box) -> np.ndarray:
        with require("h5py", "io").File(file_name, "r") as file:
            return np.asarray(file[name][box])

    array = LazyArray(read, item.shape, item.dtype, chunks_of(item), strides_of(item))
    if item.is_virtual and (missing := _missing_source(item)):

        def refuse(_: np.ndarray) -> np.ndarray:
            raise ValueError(
                f"{name} in {file_name} is virtual, and its source {missing} is "
                "missing. Put that file back beside it."
            )

        return mapped(array, refuse, item.dtype)
    if item.dtype.names == ("real", "imag"):
        dtype = np.result_type(item.dtype["real"], np.complex64)
        return mapped(array, lambda block: block["real"] + 1j * block["imag"], dtype)
    return array


def _missing_source(item: Any) -> str | None:
    """The name of a source of the virtual data set `item` that cannot be found, or None.

    HDF5 itself would silently give the fill value in place of that source.
    """
    own_file = Path(item.file.filename)
    folders = os.environ.get("HDF5_VDS_PREFIX", "."), own_file.parent, "."
    for name, data_set in {(x.file_name, x.dset_name) for x in item.virtual_sources()}:
        candidates = [Path(folder) / form for form in (name, Path(name).name) for folder in folders]
        # HDF5 writes "." for the file that holds the virtual data set.
        found = own_file if name == "." else next(filter(Path.is_file, candidates), None)
        if found is None:
            return name
        if found != own_file:
            with require("h5py", "io").File(found, "r") as source:
                if data_set not in source:
                    return f"{name}:{data_set}"
    return None
