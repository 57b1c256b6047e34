"""The numbers of an HDF5 data set, for the formats that are built on HDF5."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._data.snapshots.lazy import LazyArray, mapped
from grassgeo._data.snapshots.tiles import chunks_of, strides_of
from grassgeo._host.arrays import Box, Sliceable
from grassgeo._host.notices import require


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
                f"{name} in {file_name} is virtual, and its source {missing} is missing. Put it "
                "back, or name its folder in HDF5_VDS_PREFIX before Python starts."
            )

        return mapped(array, refuse, item.dtype)
    if item.dtype.names == ("real", "imag"):
        dtype = np.result_type(item.dtype["real"], np.complex64)
        return mapped(array, lambda block: block["real"] + 1j * block["imag"], dtype)
    return array


def _missing_source(item: Any) -> str | None:
    """A source that the virtual data set `item` lacks, directly or through another, or None.

    HDF5 itself would silently give the fill value in place of that source.
    """
    for name, data_set in {(x.file_name, x.dset_name) for x in item.virtual_sources()}:
        found = _source_file(name, item)
        if found is None:
            return name
        with require("h5py", "io").File(found, "r") as file:
            if (source := file.get(data_set)) is None:
                return f"{name}:{data_set}"
            if source.is_virtual and (missing := _missing_source(source)):
                return missing
    return None


def linked_files(path: Path) -> list[Path]:
    """The files behind the external links, virtual data sets and external storage in `path`."""
    h5py = require("h5py", "io")
    if not h5py.is_hdf5(path):
        return []
    found: list[Path | None] = []
    with h5py.File(path, "r") as file:

        def collect(name: str, link: Any) -> None:
            if isinstance(link, h5py.ExternalLink):
                found.append(_file_found(link.filename, path, "HDF5_EXT_PREFIX"))
            elif isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
                sources = item.virtual_sources() if item.is_virtual else ()
                found.extend(_source_file(source.file_name, item) for source in sources)
                folder = os.fsdecode(item.id.get_access_plist().get_efile_prefix())
                found.extend(Path(folder, raw_file) for raw_file, *_ in item.external or ())

        file.visititems_links(collect)
    return list(filter(None, found))


def _source_file(name: str, item: Any) -> Path | None:
    """The file that HDF5 takes for the source `name` of the virtual data set `item`, or None."""
    own_file = Path(item.file.filename)
    # HDF5 gives its prefix with a leading ${ORIGIN} expanded.
    prefix = os.fsdecode(item.id.get_access_plist().get_virtual_prefix())
    return own_file if name == "." else _file_found(name, own_file, "HDF5_VDS_PREFIX", prefix)


def _file_found(name: str, own_file: Path, variable: str, prefix: str = "") -> Path | None:
    """The file that HDF5 takes for the `name` in `own_file`, or None.

    HDF5 reports neither that file nor its absence, so this looks where it does: in the folders that
    the environment `variable` lists, under `prefix`, beside `own_file`, and in the working folder.
    """
    prefixes = filter(None, [*os.environ.get(variable, "").split(os.pathsep), prefix])
    folders: list[str | Path] = [*prefixes, own_file.parent, ".", own_file.resolve().parent]
    forms = [name, Path(name).name] if Path(name).is_absolute() else [name]
    return next(filter(Path.is_file, (Path(x, form) for form in forms for x in folders)), None)
