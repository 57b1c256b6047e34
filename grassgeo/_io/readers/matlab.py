"""MATLAB files of any version. Fields of structs are `name/field`; cells count from 1."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy

from grassgeo._data.snapshots.lazy import LazyArray, transposed
from grassgeo._host.arrays import Sliceable
from grassgeo._host.notices import require
from grassgeo._io.contents import Contents, Format, Variable
from grassgeo._io.decoding.hdf5_values import linked_files, values_of

NamedArrays = Iterator[tuple[str, Sliceable]]


def open_matlab(path: Path) -> Contents:
    """Every numeric array of a .mat file by its path, however deeply it is nested."""
    with open(path, "rb") as file:
        head = file.read(516)
        file.seek(0)
        if b"\x89HDF" not in (head[:4], head[512:]):  # version 7.3 is HDF5 after a 512-byte header
            return _contents(_load_version_5(file), _in_version_5)
    with require("h5py", "io").File(path, "r") as top_level:
        return _contents(top_level, _in_version_73)


def _contents(
    top_level: Mapping[str, Any], arrays_in: Callable[[str, Any], NamedArrays]
) -> Contents:
    # Names that begin so are SciPy's and MATLAB's own entries.
    own = [name for name in top_level if not name.startswith(("__", "#"))]
    return Contents(
        {key: Variable(x) for name in own for key, x in arrays_in(name, top_level[name])},
        in_groups=True,
    )


def _load_version_5(file: BinaryIO) -> dict[str, Any]:
    """The top-level variables of a MATLAB file older than version 7.3, as SciPy loads them."""
    loadmat = scipy.io.loadmat
    # From 1.18, SciPy warns of a sparse variable unless `spmatrix` is given; 1.13 refuses it.
    if "spmatrix" in inspect.signature(loadmat).parameters:
        return loadmat(file, spmatrix=False)
    return loadmat(file)


def _in_version_5(name: str, value: Any, /) -> NamedArrays:
    """Yield (path, array) for each numeric array within `value`, as `loadmat` returned it."""
    if hasattr(value, "toarray"):
        yield name, _lazily_dense(value)
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names:
        for field in value.dtype.names:
            items = value[field].ravel("F")
            for number, item in enumerate(items, 1):
                yield from _in_version_5(_element_path(f"{name}/{field}", number, len(items)), item)
    elif value.dtype.kind == "O":
        for number, item in enumerate(value.ravel("F"), 1):
            yield from _in_version_5(_element_path(name, number, value.size), item)


def _in_version_73(name: str, item: Any, /) -> NamedArrays:
    """Yield (path, array) for each array, other than text, within the HDF5 object `item`."""
    h5py = require("h5py", "io")
    if "MATLAB_sparse" in item.attrs and "data" in item:
        values = values_of(item["data"])[...]
        row_indices = item["ir"][...]
        column_starts = item["jc"][...]
        shape = int(item.attrs["MATLAB_sparse"]), len(column_starts) - 1
        yield (
            name,
            _lazily_dense(scipy.sparse.csc_array((values, row_indices, column_starts), shape)),
        )
    elif isinstance(item, h5py.Group):
        for field in item:
            yield from _in_version_73(f"{name}/{field}", item[field])
    elif item.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in item.attrs:
        return
    elif h5py.check_ref_dtype(item.dtype):
        for number, reference in enumerate(item[...].ravel(), 1):
            yield from _in_version_73(_element_path(name, number, item.size), item.file[reference])
    else:  # MATLAB's arrays are column-major, so HDF5 sees their axes reversed
        yield name, transposed(values_of(item), range(item.ndim)[::-1])


def _element_path(name: str, number: int, count: int) -> str:
    """The path of element `number` of a cell or struct array with `count` elements."""
    return name if count == 1 else f"{name}/{number}"


def _lazily_dense(sparse: Any) -> Sliceable:
    """A view of `sparse` that is made dense slice by slice, since it may be a huge operator."""
    rows = sparse.tocsr()
    return LazyArray(lambda box: rows[box].toarray(), rows.shape, rows.dtype, chunks=(1, 1))


MATLAB = Format((".mat",), open_matlab, rb"MATLAB \d", sources=linked_files)
