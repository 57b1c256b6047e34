"""NumPy's .npy and .npz files."""

import math
import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._data.snapshots.lazy import LazyArray, transposed
from grassgeo._host.arrays import Box
from grassgeo._host.files import is_model
from grassgeo._io.contents import Contents, Format, Variable

_NO_PICKLE = "It holds Python objects, which are never loaded. Save plain numeric arrays."
# Uncompressed members of a .npz above this size are memory-mapped, and smaller ones are read
# through the archive, which checks their checksums.
_MIN_MAPPED_BYTES = 2**26
# A member of a zip file starts with a header of this size. Its last four bytes are the lengths of
# the name and of the extra field, which lie between the header and the data.
_ZIP_HEADER_BYTES = 30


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
                if array is None:
                    pickled = True
                else:
                    variables[member.filename.removesuffix(".npy")] = Variable(array)
    if pickled and not variables:
        raise ValueError(_NO_PICKLE)
    return Contents(variables, ["Left out arrays of Python objects."] if pickled else [])


def _npz_member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    """One array of a .npz file, left on disk unless it is a scalar. None if it is pickled."""
    with archive.open(member) as file:
        shape, order, dtype = _npy_header(file)
        header_size = file.tell()
    if dtype.hasobject:
        return None
    if member.compress_type == zipfile.ZIP_STORED and member.file_size > _MIN_MAPPED_BYTES:
        with open(path, "rb") as raw:
            header_end = member.header_offset + _ZIP_HEADER_BYTES
            raw.seek(header_end - 4)
            name_size, extra_size = struct.unpack("<HH", raw.read(4))
        start = header_end + name_size + extra_size
        return np.memmap(path, dtype, "r", start + header_size, shape, order)
    if not shape:
        with archive.open(member) as file:
            return np.load(file)

    # A compressed stream reads forwards only, so it counts as chunks along its slowest axis.
    stored_shape = shape if order == "C" else shape[::-1]
    row_bytes = math.prod(stored_shape[1:]) * dtype.itemsize
    stream: Any = None

    def read(box: Box) -> np.ndarray:
        nonlocal stream
        if stream is None:
            with zipfile.ZipFile(path) as reopened:  # the member keeps the file open
                stream = reopened.open(member)
        rows = box[0]
        stream.seek(header_size + rows.start * row_bytes)
        data = stream.read((rows.stop - rows.start) * row_bytes)
        if rows.stop == stored_shape[0]:  # a pass has ended
            stream.close()
            stream = None
        block = np.frombuffer(data, dtype).reshape(-1, *stored_shape[1:])
        return block[(slice(None), *box[1:])].copy()

    array = LazyArray(read, stored_shape, dtype, chunks=(1, *stored_shape[1:]))
    return array if order == "C" else transposed(array, range(len(shape))[::-1])


def _npy_header(file: Any) -> tuple[tuple[int, ...], Any, np.dtype]:
    """Read the shape, the order ("C" or "F") and the dtype, leaving `file` at the first value."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, "F" if is_fortran else "C", dtype


NPY = Format((".npy",), open_npy, rb"\x93NUMPY")
NPZ = Format((".npz",), open_npz, rb"PK\x03\x04.{26}.{0,200}\.npy")
