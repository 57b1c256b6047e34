"""Views of arrays on disk that read only what is sliced from them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from grassgeo._host.arrays import Box, Sliceable
from grassgeo._host.memory import release_pages
from grassgeo._snapshots.tiles import chunks_of, strides_of, working_dtype

SMALL = 2**26  # bytes up to which an array is simply loaded


class LazyArray:
    """An array whose boxes come from a function. Takes NumPy's indices, and `np.asarray`."""

    def __init__(
        self,
        read: Callable[[Box], np.ndarray],
        shape: Sequence[int],
        dtype: Any,
        chunks: Sequence[int],
        strides: Sequence[int],
    ) -> None:
        self._read, self.shape, self.dtype = read, tuple(shape), np.dtype(dtype)
        # Only the order of the strides has a meaning: it tells readers which axis varies fastest.
        self.chunks, self.strides, self.ndim = tuple(chunks), tuple(strides), len(shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        if not all(
            part is Ellipsis or isinstance(part, slice | int | np.integer) for part in index
        ):
            return self[...][index]
        gap = next((i for i, part in enumerate(index) if part is Ellipsis), len(index))
        before, after = index[:gap], index[gap + 1 :]
        if len(before) + len(after) > self.ndim:
            raise IndexError(f"Too many indices for an array of shape {self.shape}.")
        index = (*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after)
        box: list[slice] = []
        within: list[int | slice] = []
        for part, size in zip(index, self.shape):
            picked = range(size)[part]
            if isinstance(picked, int):
                box.append(slice(picked, picked + 1))
                within.append(0)
            elif not picked:
                return np.broadcast_to(np.zeros((), self.dtype), self.shape)[index].copy()
            else:
                low, high = sorted((picked[0], picked[-1]))
                box.append(slice(low, high + 1))
                within.append(slice(None, None, picked.step))
        return self._read(tuple(box))[tuple(within)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"


def transposed(array: Sliceable, axes: Sequence[int]) -> Sliceable:
    """`array` with its axes in this order."""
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
    """`array` with each block converted, value by value."""

    def read(box: Box) -> np.ndarray:
        return np.asarray(convert(fetch(array, box)), dtype)

    return LazyArray(read, array.shape, dtype, chunks_of(array), strides_of(array))


def stacked(arrays: Sequence[Sliceable]) -> LazyArray:
    """Arrays of one shape, along a new first axis."""
    first, dtype = arrays[0], np.result_type(*(working_dtype(array.dtype) for array in arrays))

    def read(box: Box) -> np.ndarray:
        return np.stack([fetch(array, box[1:]) for array in arrays[box[0]]], dtype=dtype)

    strides = max(strides_of(first), default=0) + 1, *strides_of(first)
    return LazyArray(read, (len(arrays), *first.shape), dtype, (1, *chunks_of(first)), strides)


def concatenated(arrays: Sequence[Sliceable], axis: int) -> Sliceable:
    """Arrays one after another along `axis`."""
    first, starts = arrays[0], np.cumsum([0, *(array.shape[axis] for array in arrays)])
    if len(arrays) == 1:
        return first
    dtype = np.result_type(*(working_dtype(array.dtype) for array in arrays))

    def read(box: Box) -> np.ndarray:
        parts = []
        for array, start, stop in zip(arrays, starts, starts[1:]):
            own = slice(max(box[axis].start, start) - start, min(box[axis].stop, stop) - start)
            if own.start < own.stop:
                parts.append(fetch(array, (*box[:axis], own, *box[axis + 1 :])))
        return np.concatenate(parts, axis, dtype=dtype)

    shape = *first.shape[:axis], int(starts[-1]), *first.shape[axis + 1 :]
    return LazyArray(read, shape, dtype, chunks_of(first), strides_of(first))


def with_last_axis(array: Sliceable) -> Sliceable:
    """`array` with one more axis, of length 1."""
    if isinstance(array, np.ndarray):
        return array[..., None]
    return transposed(stacked([array]), [*range(1, len(array.shape) + 1), 0])


def picked(array: Sliceable, axis: int, index: int) -> Sliceable:
    """`array` at one `index` of `axis`, which it loses."""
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
    """`array` at `indices` along `axis`."""
    axis %= len(array.shape)

    def read(box: Box) -> np.ndarray:
        wanted = indices[box[axis]]
        around = slice(int(wanted.min()), int(wanted.max()) + 1)
        return fetch(array, (*box[:axis], around, *box[axis + 1 :])).take(
            wanted - around.start, axis
        )

    shape = *array.shape[:axis], len(indices), *array.shape[axis + 1 :]
    return LazyArray(read, shape, array.dtype, chunks_of(array), strides_of(array))


def is_small(array: Sliceable, copies: int = 1) -> bool:
    """Whether so many arrays of this size are simply loaded."""
    return copies * math.prod(array.shape) * np.dtype(array.dtype).itemsize <= SMALL


def loaded_if_small(array: Sliceable) -> Sliceable:
    """A small array in memory, so that its file is free again; a big one as it is."""
    if not is_small(array):
        return array
    return fetch(array, tuple(slice(0, size) for size in array.shape))


def fetch(array: Sliceable, box: Any = ...) -> np.ndarray:
    """A part of any array, in memory, with NaN where it is masked."""
    part = array[box]
    if not isinstance(part, np.ndarray):
        part = np.asanyarray(part.compute() if hasattr(part, "dask") else part)
    if np.ma.is_masked(part):
        part = part.astype(working_dtype(part.dtype)).filled(np.nan)
    part = np.array(part) if isinstance(part, np.memmap) else np.asarray(part)
    release_pages(array)
    return part
