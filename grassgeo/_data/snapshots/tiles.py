"""Read an array of snapshots of any size in tiles that suit its memory layout and its chunks.

The field is one snapshot, and a cell one element of it.
A box is a tuple of slices, one for each axis, and a tile holds the values of one box as a matrix.
A chunk is a block in which a file stores the array, and which it can only read whole.
"""

import itertools
import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from grassgeo._host.arrays import Box, Sliceable
from grassgeo._host.memory import gibibytes, release_pages
from grassgeo._host.progress import progress

# What each tile must hold in full: all times of its cells, all cells of its times, or neither.
Whole = Literal["times", "cells", None]

# A tile holds an eighth of the array, within these numbers of values.
_SMALLEST_TILE = 2**16
_LARGEST_TILE = 2**22


class Tile(NamedTuple):
    """Part of the snapshots, as a real matrix that the reader may overwrite."""

    entries: np.ndarray  # (c,), flat indices in the field; imaginary parts follow all real ones
    columns: slice  # which snapshots
    values: np.ndarray  # (c, k), with NaN where the source is masked


class TiledArray:
    """An array of snapshots, in memory or not, with time along one of its axes.

    Attributes:
        field_shape: the shape without the time axis.
        count: K, the number of snapshots.
        is_complex: whether tiles hold real and imaginary parts. `as_complex` forces it.
        entry_count: the real numbers in one snapshot, which is two for each complex cell.
    """

    def __init__(self, array: Sliceable, time_axis: int, *, as_complex: bool = False) -> None:
        self.array = array
        self.time_axis = time_axis
        self.shape = tuple(int(size) for size in array.shape)
        self.field_shape = self.shape[:time_axis] + self.shape[time_axis + 1 :]
        self.count = self.shape[time_axis]
        self.is_complex = as_complex or np.dtype(array.dtype).kind == "c"
        self.entry_count = (2 if self.is_complex else 1) * math.prod(self.field_shape)
        self._tile_size = min(max(math.prod(self.shape) // 8, _SMALLEST_TILE), _LARGEST_TILE)

    def tiles(self, whole: Whole, label: str, precision: DTypeLike = float) -> Iterator[Tile]:
        """One pass over the array, in tiles of dtype `precision`. `label` names its progress bar.

        For each cell, the tile that holds its first snapshot comes first.
        """
        # If the chunks run across the wanted tiles, a tile of whole chunks would be too large, and
        # smaller tiles would each read most of the file. A copy without chunks avoids both.
        # Up to twice the usual size of a tile, the memory is the smaller cost.
        chunk_size = math.prod(chunks_of(self.array))
        oversized = math.prod(self._smallest_tile(whole)) > 2 * max(self._tile_size, chunk_size)
        if chunk_size > 1 and oversized:
            self._copy_to_temporary_file()
        cell_count = math.prod(self.field_shape)
        dtype = np.result_type(precision, np.complex64) if self.is_complex else precision
        for box in progress(self.boxes(whole), label):
            values = read_box(self.array, box, dtype)
            values = np.moveaxis(values, self.time_axis, -1)
            values = values.reshape(-1, values.shape[-1])
            entries = self.cells(box)
            if self.is_complex:
                values[np.isnan(values)] = complex(np.nan, np.nan)
                values = np.concatenate([values.real, values.imag])
                entries = np.concatenate([entries, entries + cell_count])
            yield Tile(entries, box[self.time_axis], values)

    def unflatten(self, box: Box, values: np.ndarray) -> np.ndarray:
        """The matrix `values` (cells, k) of `box`, with the shape and the axes of `array[box]`."""
        extents = [part.stop - part.start for part in box]
        count = extents.pop(self.time_axis)
        return np.moveaxis(values.reshape(*extents, count), -1, self.time_axis)

    def boxes(self, whole: Whole) -> list[Box]:
        """Boxes that cover the array: whole chunks, grown along the axes that vary fastest."""
        extents = self._smallest_tile(whole)
        for axis in np.argsort(np.abs(strides_of(self.array)), kind="stable"):
            growth = max(self._tile_size // math.prod(extents), 1)
            extents[axis] = min(extents[axis] * growth, max(self.shape[axis], 1))
        cuts = [
            [slice(start, min(start + extent, size)) for start in range(0, size, extent)]
            for size, extent in zip(self.shape, extents)
        ]
        return list(itertools.product(*cuts))

    def cells(self, box: Box) -> np.ndarray:
        """The flat indices in the field of the cells in `box`."""
        flat = np.zeros(1, np.intp)
        for size, part in zip(self.field_shape, box[: self.time_axis] + box[self.time_axis + 1 :]):
            flat = (flat[:, None] * size + np.arange(part.start, part.stop)).ravel()
        return flat

    def _smallest_tile(self, whole: Whole) -> list[int]:
        """The shape of one chunk, extended over the axes that must be `whole`."""
        extents = []
        for axis, (size, chunk) in enumerate(zip(self.shape, chunks_of(self.array))):
            in_full = whole == ("times" if axis == self.time_axis else "cells")
            extents.append(max(size if in_full else min(size, chunk), 1))
        return extents

    def _copy_to_temporary_file(self) -> None:
        """Replace `array` by a memory-mapped copy, which has no chunks and can be cut any way."""
        dtype = working_dtype(self.array.dtype)
        needed = math.prod(self.shape) * dtype.itemsize
        folder = tempfile.gettempdir()
        if needed > shutil.disk_usage(folder).free:
            raise OSError(
                f"The chunks of this data need a temporary copy of {gibibytes(needed)}, which "
                f"does not fit in {folder}. Point TMPDIR at a larger disk."
            )
        with tempfile.TemporaryFile() as file:
            copy = np.memmap(file, dtype, "w+", shape=self.shape)
        for box in progress(self.boxes(None), "copying"):
            copy[box] = read_box(self.array, box, dtype)
            release_pages(copy)
        self.array = copy


def read_box(array: Sliceable, box: Box, dtype: DTypeLike) -> np.ndarray:
    """A copy of `array[box]` as `dtype`, with NaN where it is masked."""
    part = array[box]
    if not isinstance(part, np.ndarray):
        part = np.asanyarray(part.compute() if hasattr(part, "dask") else part)
    values = np.array(part, dtype, order="K")
    if np.ma.is_masked(part):
        values[np.ma.getmaskarray(part)] = np.nan
    release_pages(array)
    return values


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype of results: single precision stays single, and integers become float64."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    single = dtype.kind in "fV" and dtype.itemsize <= 4  # bfloat16 has the kind "V"
    return np.dtype(np.float32 if single else np.float64)


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """float32 or float64: the real dtype in which results for data of `dtype` are held."""
    return np.dtype(np.finfo(working_dtype(dtype)).dtype)


def chunks_of(array: Sliceable) -> tuple[int, ...]:
    """The shape of the chunks in which `array` is stored; ones if it can be cut anywhere."""
    chunks = getattr(array, "chunks", None)
    if chunks is None and hasattr(array, "dims"):  # xarray, straight from a file
        stored = getattr(array, "encoding", {}).get("preferred_chunks", {})
        chunks = [stored.get(name, 1) for name in array.dims]
    if chunks is None and hasattr(array, "chunking"):  # netCDF4
        chunks = array.chunking()
    if not isinstance(chunks, tuple | list):
        return (1,) * len(array.shape)
    return tuple(int(np.max(chunk)) for chunk in chunks)  # Dask lists every chunk


def strides_of(array: Sliceable) -> Sequence[int]:
    """Numbers that order the axes of `array` from fastest to slowest; C order if it has none."""
    return getattr(array, "strides", None) or range(len(array.shape), 0, -1)
