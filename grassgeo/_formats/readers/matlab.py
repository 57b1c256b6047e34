"""MATLAB files of any version. Fields of structs are `name/field`; cells count from 1."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._formats.contents import Contents, Format, Variable
from grassgeo._formats.decoding.hdf5_values import values_of
from grassgeo._host.arrays import Sliceable
from grassgeo._host.notices import require
from grassgeo._snapshots.lazy import LazyArray, transposed

Arrays = Iterator[tuple[str, Sliceable]]


def open_matlab(path: Path) -> Contents:
    """Every numeric array, wherever it is nested."""
    with open(path, "rb") as file:
        head = file.read(516)
        file.seek(0)
        if b"\x89HDF" in (head[:4], head[512:]):
            top, walk = require("h5py", "io").File(path, "r"), _in_version_73
        else:
            top, walk = require("scipy.io", "io").loadmat(file), _in_version_5
    visible = [name for name in top if not name.startswith(("__", "#"))]
    return Contents({key: Variable(x) for name in visible for key, x in walk(name, top[name])})


def _in_version_5(name: str, value: Any, /) -> Arrays:
    if hasattr(value, "toarray"):
        yield name, _dense(value)
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names:
        for field in value.dtype.names:
            items = value[field].ravel("F")
            for number, item in enumerate(items, 1):
                yield from _in_version_5(_member(f"{name}/{field}", number, len(items)), item)
    elif value.dtype.kind == "O":
        for number, item in enumerate(value.ravel("F"), 1):
            yield from _in_version_5(_member(name, number, value.size), item)


def _in_version_73(name: str, item: Any, /) -> Arrays:
    h5py = require("h5py", "io")
    if "MATLAB_sparse" in item.attrs and "data" in item:
        parts = values_of(item["data"])[...], item["ir"][...], item["jc"][...]
        shape = int(item.attrs["MATLAB_sparse"]), len(parts[2]) - 1
        yield name, _dense(require("scipy.sparse", "io").csc_matrix(parts, shape))
    elif isinstance(item, h5py.Group):
        for field in item:
            yield from _in_version_73(f"{name}/{field}", item[field])
    elif item.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in item.attrs:
        return
    elif h5py.check_ref_dtype(item.dtype):
        for number, reference in enumerate(item[...].ravel(), 1):
            yield from _in_version_73(_member(name, number, item.size), item.file[reference])
    else:  # MATLAB's arrays are column-major, so HDF5 sees their axes reversed
        yield name, transposed(values_of(item), range(item.ndim)[::-1])


def _member(name: str, number: int, count: int) -> str:
    return name if count == 1 else f"{name}/{number}"


def _dense(sparse: Any) -> Sliceable:
    """Only as it is sliced: an operator beside the snapshots may be huge."""
    rows = sparse.tocsr()
    return LazyArray(lambda box: rows[box].toarray(), rows.shape, rows.dtype, (1, 1), (2, 1))


MATLAB = Format((".mat",), open_matlab, rb"MATLAB \d")
