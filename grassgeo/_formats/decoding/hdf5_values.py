"""The numbers of an HDF5 data set, for the formats that are built on HDF5."""

import os
from collections.abc import Iterator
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
    for name, data_set in {(x.file_name, x.dset_name) for x in item.virtual_sources()}:
        found = next(_places_of(name, own_file), None)
        if found is None:
            return name
        if found != own_file:
            with require("h5py", "io").File(found, "r") as source:
                if data_set not in source:
                    return f"{name}:{data_set}"
    return None


def linked_files(path: Path) -> list[Path]:
    """The files behind the external links, virtual data sets and external storage in `path`."""
    h5py = require("h5py", "io")
    if not h5py.is_hdf5(path):
        return []
    names: list[str] = []
    with h5py.File(path, "r") as file:

        def collect(name: str, link: Any) -> None:
            if isinstance(link, h5py.ExternalLink):
                names.append(link.filename)
            elif isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
                names.extend(
                    x.file_name for x in (item.virtual_sources() if item.is_virtual else ())
                )
                names.extend(raw_file for raw_file, *_ in item.external or ())

        file.visititems_links(collect)
    return [place for name in set(names) for place in _places_of(name, path)]


def _places_of(name: str, own_file: Path) -> Iterator[Path]:
    """The files that HDF5 may take for the `name` in `own_file`, in the order in which it looks."""
    prefixes = (os.environ.get(f"HDF5_{kind}_PREFIX") for kind in ("VDS", "EXT", "EXTFILE"))
    folders: list[str | Path] = [*filter(None, prefixes), own_file.parent, "."]
    places = (Path(folder) / form for form in (name, Path(name).name) for folder in folders)
    return filter(Path.is_file, [own_file] if name == "." else places)
