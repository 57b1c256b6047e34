"""NetCDF in all its versions, with WRF and Exodus output. A lazy array reopens its file to read."""

import contextlib
import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._data.snapshots.lazy import LazyArray, fetch
from grassgeo._host.arrays import Box, Sliceable
from grassgeo._host.notices import require
from grassgeo._io.contents import Contents, Format, Variable, stated_time
from grassgeo._io.decoding import cf
from grassgeo._io.decoding.packing import PACKING_ATTRIBUTES, unpacked
from grassgeo._io.readers import exodus
from grassgeo._io.readers.netcdf_length import check_length

# Arrays of up to this many values, such as coordinates, are read while the file is open anyway.
_MAX_EAGER_SIZE = 2**16


def open_netcdf(path: Path) -> Contents:
    """The variables of all groups, by their paths."""
    check_length(path)
    stored = {}
    unlimited = set()
    with _opened(path) as file:
        for group in _groups(file):
            unlimited |= {name for name, dim in group.dimensions.items() if dim.isunlimited()}
            for name, item in group.variables.items():
                key = f"{group.path}/{name}".lstrip("/")
                stored[key] = _variable(path.absolute(), key, item)
        time = stated_time(vars(file), "its time attribute")  # among the global attributes
    variables = cf.apply_conventions(stored, unlimited)
    if exodus.is_exodus(variables):
        return Contents(exodus.with_field_names(variables))
    return Contents(variables, time=time, in_groups=True)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """The open file, giving values as they are stored: `unpacked` decodes them for all formats."""
    with contextlib.ExitStack() as stack:
        raw = stack.enter_context(open(path, "rb"))
        # HDF5 shares its state between all handles on one file, and netCDF4 then crashes on text if
        # xarray holds another. A memory map counts as a file of its own.
        image = None
        if raw.read(4) == b"\x89HDF":
            image = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
            stack.callback(_release, image)
        netcdf = require("netCDF4", "io")
        file = stack.enter_context(netcdf.Dataset(path, memory=image, auto_complex=True))
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def _release(image: mmap.mmap) -> None:
    # netCDF4 holds on to a map that it failed to open, and its own error is the one to show.
    with contextlib.suppress(BufferError):
        image.close()


def _groups(group: Any) -> Iterator[Any]:
    """Yield `group` and every group within it."""
    yield group
    for inner in group.groups.values():
        yield from _groups(inner)


def _variable(path: Path, key: str, item: Any) -> Variable:
    """Describe the NetCDF variable `item`, which the file `path` holds under `key`."""
    attrs = {name: item.getncattr(name) for name in item.ncattrs()}
    dims = tuple(item.dimensions)
    if item.dtype is str or item.dtype.kind == "S":
        text = np.asarray(item[...])
        if text.dtype.kind == "S" and text.ndim:  # letters along the last dimension
            rows = text.reshape(int(np.prod(text.shape[:-1])), text.shape[-1])
            words = [row.tobytes().split(b"\0")[0].decode(errors="replace") for row in rows]
            text = np.array(words, str).reshape(text.shape[:-1])
            dims = dims[:-1]
        return Variable(text, dims=dims, attrs=attrs, role="text")

    def read(box: Box) -> np.ndarray:
        with _opened(path) as file:
            return np.asarray(file[key][box])

    array: Sliceable
    if item.size <= _MAX_EAGER_SIZE:
        array = np.asarray(item[...])
    else:
        chunks = item.chunking() if isinstance(item.chunking(), list) else [1] * item.ndim
        array = LazyArray(read, item.shape, item.dtype, chunks)
    # By the conventions, a byte has no default fill: it is too likely to be a value.
    fills = require("netCDF4", "io").default_fillvals
    default_fill = fills.get(item.dtype.str[1:]) if item.dtype.itemsize > 1 else None
    # Unpacking gives floats, so integers in memory that need none are left as they are.
    if not isinstance(array, np.ndarray):
        array = unpacked(array, key, dims, attrs, default_fill)
    elif set(PACKING_ATTRIBUTES) & set(attrs) or np.any(array == default_fill):
        array = fetch(unpacked(array, key, dims, attrs, default_fill))
    return Variable(array, dims=dims, attrs=attrs)


NETCDF = Format((".nc", ".nc4", ".cdf", ".exo", ".e", ".ex2"), open_netcdf, rb"CDF[\x01\x02\x05]")
