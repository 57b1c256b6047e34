"""NumPy's .npy and .npz files."""

import math
import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._formats.contents import Contents, Format, Variable
from grassgeo._host.arrays import Box
from grassgeo._host.signature import is_model
from grassgeo._snapshots.lazy import LazyArray, transposed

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


NPY = Format((".npy",), open_npy, rb"\x93NUMPY")
NPZ = Format((".npz",), open_npz, rb"PK\x03\x04.{26}.{0,200}\.npy")
