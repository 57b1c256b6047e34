"""Views of arrays on disk that read only what is sliced from them.

A box is a tuple of slices, one for each axis, each with a start and a stop and no step.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from grassgeo._data.snapshots.tiles import chunks_of, strides_of, working_dtype
from grassgeo._host.arrays import Box, Sliceable
from grassgeo._host.memory import release_pages

SMALL = 2**26  # an array of up to this many bytes is loaded at once


class LazyArray:
    """An array whose values come from `read(box)`. It supports indexing and `np.asarray`.

    `chunks` is the shape of the blocks in which it is stored. Of `strides`, only the order has a
    meaning: the axis with the smallest varies fastest. By default that is the last.
    """

    def __init__(
        self,
        read: Callable[[Box], np.ndarray],
        shape: Sequence[int],
        dtype: Any,
        chunks: Sequence[int],
        strides: Sequence[int] = (),
    ) -> None:
        self._read = read
        self.shape = tuple(shape)
        self.ndim = len(shape)
        self.dtype = np.dtype(dtype)
        self.chunks = tuple(chunks)
        self.strides = tuple(strides or range(self.ndim, 0, -1))

    def __getitem__(self, index: Any) -> np.ndarray:
        """Read the smallest box around `index`. Advanced indexing reads the whole array."""
        index = index if isinstance(index, tuple) else (index,)
        is_basic = all(
            part is Ellipsis or isinstance(part, slice | int | np.integer) for part in index
        )
        if not is_basic:
            return self[...][index]
        ellipsis = next((i for i, part in enumerate(index) if part is Ellipsis), len(index))
        before = index[:ellipsis]
        after = index[ellipsis + 1 :]
        omitted = self.ndim - len(before) - len(after)
        if omitted < 0:
            raise IndexError(f"Too many indices for an array of shape {self.shape}.")
        index = (*before, *[slice(None)] * omitted, *after)
        box: list[slice] = []
        within_box: list[int | slice] = []
        for part, size in zip(index, self.shape):
            selected = range(size)[part]
            if isinstance(selected, int):
                box.append(slice(selected, selected + 1))
                within_box.append(0)
            elif not selected:  # an empty result needs no reading
                return np.broadcast_to(np.zeros((), self.dtype), self.shape)[index].copy()
            else:
                low, high = sorted((selected[0], selected[-1]))
                box.append(slice(low, high + 1))
                within_box.append(slice(None, None, selected.step))
        return self._read(tuple(box))[tuple(within_box)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"


def transposed(array: Sliceable, axes: Sequence[int]) -> Sliceable:
    """A view of `array` with its axes in the order `axes`."""
    if isinstance(array, np.ndarray):
        return array.transpose(axes)

    def read(box: Box) -> np.ndarray:
        return fetch(array, tuple(box[axis] for axis in np.argsort(axes))).transpose(axes)

    shape, chunks, strides = (
        [values[axis] for axis in axes]
        for values in (array.shape, chunks_of(array), strides_of(array))
    )
    return LazyArray(read, shape, array.dtype, chunks, strides)


def mapped(array: Sliceable, convert: Callable[[np.ndarray], np.ndarray], dtype: Any) -> LazyArray:
    """A lazy view of `array` with the elementwise function `convert` applied, as `dtype`."""

    def read(box: Box) -> np.ndarray:
        return np.asarray(convert(fetch(array, box)), dtype)

    return LazyArray(read, array.shape, dtype, chunks_of(array), strides_of(array))


def stacked(arrays: Sequence[Sliceable]) -> LazyArray:
    """A lazy view of `arrays`, which have one shape, stacked along a new first axis."""
    first = arrays[0]
    dtype = np.result_type(*(working_dtype(array.dtype) for array in arrays))

    def read(box: Box) -> np.ndarray:
        return np.stack([fetch(array, box[1:]) for array in arrays[box[0]]], dtype=dtype)

    strides = max(strides_of(first), default=0) + 1, *strides_of(first)
    return LazyArray(read, (len(arrays), *first.shape), dtype, (1, *chunks_of(first)), strides)


def concatenated(
    arrays: Sequence[Sliceable], axis: int, join: Callable[[list[Any]], Any] | None = None
) -> Sliceable:
    """A lazy view of `arrays` joined along `axis`. A single array is returned as it is.

    The parts of a slice are joined in NumPy, or else given to `join` as they are.
    """
    first = arrays[0]
    if len(arrays) == 1:
        return first
    starts = np.cumsum([0, *(array.shape[axis] for array in arrays)])
    dtype = np.result_type(*(working_dtype(array.dtype) for array in arrays))

    def read(box: Box) -> np.ndarray:
        parts = []
        for array, start, stop in zip(arrays, starts, starts[1:]):
            own = slice(max(box[axis].start, start) - start, min(box[axis].stop, stop) - start)
            if own.start < own.stop:
                part = (*box[:axis], own, *box[axis + 1 :])
                parts.append(array[part] if join else fetch(array, part))
        return join(parts) if join else np.concatenate(parts, axis, dtype=dtype)

    shape = *first.shape[:axis], int(starts[-1]), *first.shape[axis + 1 :]
    return LazyArray(read, shape, dtype, chunks_of(first), strides_of(first))


def with_last_axis(array: Sliceable) -> Sliceable:
    """A view of `array` with a new last axis of length 1."""
    if isinstance(array, np.ndarray):
        return array[..., None]
    return transposed(stacked([array]), [*range(1, len(array.shape) + 1), 0])


def picked(array: Sliceable, axis: int, index: int) -> Sliceable:
    """A view of `array` at one `index` of `axis`, without that axis."""
    if isinstance(array, np.ndarray):
        return array[(slice(None),) * axis + (index, ...)]

    def read(box: Box) -> np.ndarray:
        return fetch(array, (*box[:axis], slice(index, index + 1), *box[axis:])).squeeze(axis)

    shape, chunks, strides = (
        [*values[:axis], *values[axis + 1 :]]
        for values in (array.shape, chunks_of(array), strides_of(array))
    )
    return LazyArray(read, shape, array.dtype, chunks, strides)


def taken(array: Sliceable, indices: np.ndarray, axis: int) -> Sliceable:
    """A lazy view of `array` at `indices` along `axis`, like `np.take`."""
    axis %= len(array.shape)

    def read(box: Box) -> np.ndarray:
        wanted = indices[box[axis]]
        around = slice(int(wanted.min()), int(wanted.max()) + 1)
        block = fetch(array, (*box[:axis], around, *box[axis + 1 :]))
        return block.take(wanted - around.start, axis)

    shape = *array.shape[:axis], len(indices), *array.shape[axis + 1 :]
    return LazyArray(read, shape, array.dtype, chunks_of(array), strides_of(array))


def is_small(array: Sliceable, copies: int = 1) -> bool:
    """Whether `copies` arrays like `array` together are small enough to load at once."""
    return copies * math.prod(array.shape) * np.dtype(array.dtype).itemsize <= SMALL


def loaded_if_small(array: Sliceable) -> Sliceable:
    """`array` in memory if it is small, so that its file can be closed; else `array` itself."""
    if not is_small(array):
        return array
    return fetch(array, tuple(slice(0, size) for size in array.shape))


def fetch(array: Sliceable, box: Any = ...) -> np.ndarray:
    """`array[box]` in memory, with NaN where it is masked. It may share memory with `array`."""
    part = array[box]
    if not isinstance(part, np.ndarray):
        part = np.asanyarray(part.compute() if hasattr(part, "dask") else part)
    if np.ma.is_masked(part):
        part = part.astype(working_dtype(part.dtype)).filled(np.nan)
    part = np.array(part) if isinstance(part, np.memmap) else np.asarray(part)
    release_pages(array)
    return part
