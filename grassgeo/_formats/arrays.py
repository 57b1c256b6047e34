"""Files of named arrays: NumPy, MATLAB, HDF5, NetCDF and Zarr."""

import math
import struct
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._formats.lazy import LazyArray, mapped, transposed
from grassgeo._host.arrays import (
    Box,
)
from grassgeo._host.notices import require
from grassgeo._host.signature import is_model
from grassgeo._snapshots.containers import sliceable
from grassgeo._snapshots.labels import time_axes

_NO_PICKLE = "It holds Python objects, which are never loaded. Save plain numeric arrays."


def open_npy(path: Path) -> Contents:
    """The one array of a .npy file, memory-mapped."""
    with open(path, "rb") as file:
        shape, order, dtype = _npy_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise ValueError(_NO_PICKLE)
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"It is shorter than its array of shape {shape}, so it is truncated.")
    return Contents({"array": Variable(np.memmap(path, dtype, "r", offset, shape, order))})


def open_npz(path: Path) -> Contents:
    """The arrays of a .npz file: big ones memory-mapped, unless they are compressed."""
    if is_model(path):
        raise ValueError("It is a saved model, not snapshots. Open it with grassgeo.load.")
    variables: dict[str, Variable] = {}
    pickled = False
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                array = _npz_member(path, archive, member)
                pickled |= array is None
                variables |= {} if array is None else {member.filename[:-4]: Variable(array)}
    if pickled and not variables:
        raise ValueError(_NO_PICKLE)
    return Contents(variables, ["Left out arrays of Python objects."] if pickled else [])


def _npz_member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    with archive.open(member) as file:
        shape, order, dtype = _npy_header(file)
        header_size = file.tell()
    if dtype.hasobject:
        return None
    if member.compress_type == zipfile.ZIP_STORED and member.file_size > 2**26:
        with open(path, "rb") as raw:
            raw.seek(member.header_offset + 26)  # where the lengths of its name and extras stand
            start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
        return np.memmap(path, dtype, "r", start + header_size, shape, order)
    if not shape:
        return np.load(archive.open(member))

    # A compressed stream reads forwards only, so it counts as chunks along its slowest axis.
    stored = shape if order == "C" else shape[::-1]
    row_bytes = math.prod(stored[1:]) * dtype.itemsize
    streams: list[Any] = []

    def read(box: Box) -> np.ndarray:
        if not streams:
            with zipfile.ZipFile(path) as again:  # the member keeps the file open
                streams.append(again.open(member))
        streams[0].seek(header_size + box[0].start * row_bytes)
        data = streams[0].read((box[0].stop - box[0].start) * row_bytes)
        return np.frombuffer(data, dtype).reshape(-1, *stored[1:])[(slice(None), *box[1:])].copy()

    array = LazyArray(read, stored, dtype, (1, *stored[1:]), range(len(stored), 0, -1))
    return array if order == "C" else transposed(array, range(len(shape))[::-1])


def _npy_header(file: Any) -> tuple[tuple[int, ...], Any, np.dtype]:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    read = (
        np.lib.format.read_array_header_1_0
        if first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, fortran, dtype = read(file)
    return shape, "F" if fortran else "C", dtype


def open_matlab(path: Path) -> Contents:
    """The numeric arrays of a MATLAB file of any version, with those in structs as `name/field`."""
    with open(path, "rb") as file:
        if b"MATLAB 7.3" in file.read(128) or _is_hdf5(path):
            return open_hdf5(path, matlab=True)
        file.seek(0)
        loaded = require("scipy.io", "io").loadmat(file)
    variables = {}

    def collect(name: str, value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                collect(f"{name}/{field}", value[field].item())
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            variables[name] = Variable(value)

    for name, value in loaded.items():
        if not name.startswith("__"):
            collect(name, value)
    return Contents(variables)


def open_hdf5(path: Path, *, matlab: bool = False) -> Contents:
    """The data sets of an HDF5 file, by their paths."""
    h5py = require("h5py", "io")
    file, variables = h5py.File(path, "r"), {}
    if "_NCProperties" in file.attrs:
        file.close()
        return open_netcdf(path)

    def collect(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        if item.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in item.attrs:
            return
        array = item
        if item.dtype.names == ("real", "imag"):
            dtype = np.result_type(item.dtype["real"], np.complex64)
            array = mapped(item, lambda block: block["real"] + 1j * block["imag"], dtype)
        # MATLAB's arrays are column-major, so HDF5 sees their axes reversed.
        array = (
            transposed(array, range(item.ndim)[::-1]) if matlab else _unpacked(array, item.attrs)
        )
        variables[name] = Variable(array)

    file.visititems(collect)
    return Contents(variables)


def open_netcdf(path: Path) -> Contents:
    """The variables of a NetCDF file, decoded by the CF conventions."""
    require("netCDF4", "io")
    _check_classic_length(path)
    return _from_xarray(path, "netcdf4")


def open_zarr(path: Path) -> Contents:
    """The arrays of a Zarr store; decoded like NetCDF if xarray wrote it."""
    zarr = require("zarr", "io")
    root = zarr.open(str(path), mode="r")
    found = {"array": root} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None))
    arrays = {name: item for name, item in sorted(found.items()) if isinstance(item, zarr.Array)}

    def has_dims(item: Any) -> bool:
        named = getattr(item.metadata, "dimension_names", None)
        return bool(named) or "_ARRAY_DIMENSIONS" in item.attrs or item.ndim == 0

    if arrays and not isinstance(root, zarr.Array) and all(map(has_dims, arrays.values())):
        return _from_xarray(path, "zarr", consolidated=False)
    return Contents({name: Variable(_unpacked(item, item.attrs)) for name, item in arrays.items()})


def _from_xarray(path: Path, engine: str, **options: Any) -> Contents:
    xarray = require("xarray", "io")
    options |= {"engine": engine, "cache": False, "chunks": None, "decode_timedelta": False}
    notes = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        try:
            groups = xarray.open_groups(path, **options)
        except ValueError:  # units such as "months since", which no calendar defines
            groups = xarray.open_groups(path, decode_times=False, **options)
            notes.append("The times could not be decoded as dates, so they are plain numbers.")
    variables = {}
    for group, dataset in groups.items():
        bounds = {item.attrs.get("bounds") for item in dataset.variables.values()}
        for name in dataset.variables:
            array, key = dataset[name], f"{group}/{name}".lstrip("/")
            if name in bounds or (name in dataset.coords and array.ndim > 1):
                continue
            if array.dtype.kind not in "biufc" or array.ndim < 2:
                variables[key] = Variable(array.variable, labelled=array)
                continue
            axes = time_axes(array)
            variables[key] = variable = Variable(sliceable(array), labelled=array)
            if len(axes) == 1:
                dim, variable.time_axis = array.dims[axes[0]], axes[0]
                variable.times = array[dim].values if dim in array.coords else None
        dataset.close()  # xarray opens it again to read
    return Contents(variables, notes)


def _unpacked(array: Any, attrs: Any) -> Any:
    """Apply the CF attributes for missing and packed values, which HDF5 and Zarr files borrow."""
    names = "_FillValue", "missing_value", "scale_factor", "add_offset"
    coding = {name: np.squeeze(attrs[name])[()] for name in names if name in attrs}
    if not coding or np.dtype(array.dtype).kind not in "iuf":
        return array
    xarray = require("xarray", "io")

    def decode(block: np.ndarray) -> np.ndarray:
        packed = xarray.Dataset({"values": ("flat", block.ravel(), dict(coding))})
        return xarray.decode_cf(packed)["values"].values.reshape(block.shape)

    return mapped(array, decode, decode(np.zeros(1, array.dtype)).dtype)


def _is_hdf5(path: Path) -> bool:
    with open(path, "rb") as file:
        head = file.read(520)
    return b"\x89HDF" in (head[:4], head[512:516])


def _check_classic_length(path: Path) -> None:
    """The NetCDF library reads zeros past the end of a truncated classic file; SciPy notices."""
    with open(path, "rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            require("scipy.io", "io").netcdf_file(path, mmap=True).close()
        except (ValueError, IndexError, TypeError) as error:
            raise ValueError("It is shorter than its header says, so it is truncated.") from error
