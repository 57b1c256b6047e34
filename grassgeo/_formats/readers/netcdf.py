"""NetCDF in all its versions, WRF's included. No file stays open."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._formats.contents import Contents, Format, Variable, single_time
from grassgeo._formats.decoding import cf
from grassgeo._formats.decoding.packing import PACKING_ATTRIBUTES, unpacked
from grassgeo._formats.readers import exodus
from grassgeo._formats.readers.netcdf_length import check_length
from grassgeo._host.arrays import Box, Sliceable
from grassgeo._host.notices import require
from grassgeo._snapshots.lazy import LazyArray, fetch
from grassgeo._snapshots.names import is_time

_AT_ONCE = 2**16  # values up to which an array is read while its file is open anyway


def open_netcdf(path: Path) -> Contents:
    """The variables of all groups, by their paths."""
    check_length(path)
    stored, unlimited = {}, set()
    with _opened(path) as file:
        for group in _groups(file):
            unlimited |= {name for name, dim in group.dimensions.items() if dim.isunlimited()}
            for name, item in group.variables.items():
                key = f"{group.path}/{name}".lstrip("/")
                stored[key] = _variable(path.absolute(), key, item)
        stated = [x for name, x in vars(file).items() if is_time(name) and np.size(x) == 1]
        stated = [x for x in stated if not isinstance(x, str)]
    variables = cf.apply_conventions(stored, unlimited)
    if exodus.is_exodus(variables):
        return Contents(exodus.named(variables))
    return Contents(
        variables, time=single_time(stated[0], "its time attribute") if stated else None
    )


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with require("netCDF4", "io").Dataset(path, auto_complex=True) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for inner in group.groups.values():
        yield from _groups(inner)


def _variable(path: Path, key: str, item: Any) -> Variable:
    attrs, dims = {name: item.getncattr(name) for name in item.ncattrs()}, tuple(item.dimensions)
    if item.dtype is str or item.dtype.kind == "S":
        text = np.asarray(item[...])
        if text.dtype.kind == "S" and text.ndim:  # letters along the last dimension
            rows = text.reshape(int(np.prod(text.shape[:-1])), text.shape[-1])
            words = [row.tobytes().split(b"\0")[0].decode(errors="replace") for row in rows]
            text, dims = np.array(words, str).reshape(text.shape[:-1]), dims[:-1]
        return Variable(text, dims=dims, attrs=attrs, role="text")

    def read(box: Box) -> np.ndarray:
        with _opened(path) as file:
            return np.asarray(file[key][box])

    array: Sliceable
    if item.size <= _AT_ONCE:
        array = np.asarray(item[...])
    else:
        chunks = item.chunking() if isinstance(item.chunking(), list) else [1] * item.ndim
        array = LazyArray(read, item.shape, item.dtype, chunks, range(item.ndim, 0, -1))
    # By the conventions, a byte has no default fill: it is too likely to be a value.
    fills = require("netCDF4", "io").default_fillvals
    unwritten = fills.get(item.dtype.str[1:]) if item.dtype.itemsize > 1 else None
    if not isinstance(array, np.ndarray):
        return Variable(unpacked(array, attrs, unwritten), dims=dims, attrs=attrs)
    if set(PACKING_ATTRIBUTES) & set(attrs) or np.any(
        array == unwritten
    ):  # else whole numbers stay whole
        array = fetch(unpacked(array, attrs, unwritten))
    return Variable(array, dims=dims, attrs=attrs)


NETCDF = Format((".nc", ".nc4", ".cdf", ".exo", ".e", ".ex2"), open_netcdf, rb"CDF[\x01\x02\x05]")
