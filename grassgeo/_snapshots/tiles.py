"""Read anything that can be sliced, in tiles that suit its layout and chunks."""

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
from grassgeo._host.notices import progress

Whole = Literal["times", "cells", None]  # what a tile must hold all of

_LARGEST_TILE, _SMALLEST_TILE = 2**22, 2**16  # in values


class Tile(NamedTuple):
    """Part of the snapshots, as a real matrix that the reader may overwrite."""

    entries: np.ndarray  # (c,), flat indices in the field; imaginary parts follow all real ones
    columns: slice  # which snapshots
    values: np.ndarray  # (c, k), with NaN where the source is masked


class TiledArray:
    """An array of snapshots, in memory or not, with time along one of its axes."""

    def __init__(self, array: Sliceable, time_axis: int, *, as_complex: bool = False) -> None:
        self.array, self.time_axis = array, time_axis
        self.shape = tuple(int(size) for size in array.shape)
        self.field_shape = self.shape[:time_axis] + self.shape[time_axis + 1 :]
        self.count = self.shape[time_axis]
        self.is_complex = as_complex or np.dtype(array.dtype).kind == "c"
        self.entry_count = (2 if self.is_complex else 1) * math.prod(self.field_shape)
        self._tile_size = min(max(math.prod(self.shape) // 8, _SMALLEST_TILE), _LARGEST_TILE)

    def tiles(self, whole: Whole, label: str, precision: DTypeLike = float) -> Iterator[Tile]:
        """One pass. For each cell, the tile that holds its first snapshot comes first."""
        # Against the grain of its chunks, a file would be read in full once for each tile.
        chunk_size = math.prod(chunks_of(self.array))
        oversized = math.prod(self._smallest_tile(whole)) > 2 * max(self._tile_size, chunk_size)
        if chunk_size > 1 and oversized:
            self._spool()
        cell_count = math.prod(self.field_shape)
        dtype = np.result_type(precision, np.complex64) if self.is_complex else precision
        for box in progress(self.boxes(whole), label):
            values = read_box(self.array, box, dtype)
            values = np.moveaxis(values, self.time_axis, -1)
            values, entries = values.reshape(-1, values.shape[-1]), self.cells(box)
            if self.is_complex:
                values[np.isnan(values)] = complex(np.nan, np.nan)
                values = np.concatenate([values.real, values.imag])
                entries = np.concatenate([entries, entries + cell_count])
            yield Tile(entries, box[self.time_axis], values)

    def unflatten(self, box: Box, values: np.ndarray) -> np.ndarray:
        """`values` (cells, k) in the shape of one of the boxes."""
        extents = [part.stop - part.start for part in box]
        count = extents.pop(self.time_axis)
        return np.moveaxis(values.reshape(*extents, count), -1, self.time_axis)

    def boxes(self, whole: Whole) -> list[Box]:
        """Slices that cover the array: whole chunks, grown along the axes that vary fastest."""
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
        extents = []
        for axis, (size, chunk) in enumerate(zip(self.shape, chunks_of(self.array))):
            in_full = whole == ("times" if axis == self.time_axis else "cells")
            extents.append(max(size if in_full else min(size, chunk), 1))
        return extents

    def _spool(self) -> None:
        """Copy the array, a chunk at a time, to an unnamed file that can be cut any way."""
        dtype = working_dtype(self.array.dtype)
        needed, folder = math.prod(self.shape) * dtype.itemsize, tempfile.gettempdir()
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
    """A copy of part of `array`, with NaN where it is masked."""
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
    single = dtype.kind in "fV" and dtype.itemsize <= 4  # "V" is how NumPy files bfloat16
    return np.dtype(np.float32 if single else np.float64)


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """The `working_dtype` of each real number in `dtype`."""
    return np.dtype(np.finfo(working_dtype(dtype)).dtype)


def chunks_of(array: Sliceable) -> tuple[int, ...]:
    """The shape of the pieces in which `array` is stored; ones if it can be cut anywhere."""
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
