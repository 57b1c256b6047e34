"""Views of JAX arrays, whose slices stay on their devices and are the only copies made."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._data.snapshots.lazy import LazyArray, concatenated
from grassgeo._data.snapshots.tiles import TiledArray
from grassgeo._host.arrays import Box, Sliceable, is_jax
from grassgeo._host.devices import with_automatic_axes
from grassgeo._host.progress import progress

# In float64, a block of snapshots takes this share of their own size. A product holds about four.
BLOCK_SHARE = 1 / 12
_SMALL_BYTES = 2**22  # smaller snapshots are one block


class OnDevice(LazyArray):
    """A lazy array whose slices are JAX arrays, on the devices of the array `like`."""

    def __init__(self, read: Callable[[Box], Any], shape: Sequence[int], like: jax.Array) -> None:
        super().__init__(read, shape, like.dtype, (1,) * len(shape))
        self.like = like

    @classmethod
    def of(cls, array: Any) -> "OnDevice":
        """A view of all of a JAX `array`, or of such a view."""
        if isinstance(array, OnDevice):
            return array
        array = with_automatic_axes(array)

        def read(box: Box) -> jax.Array:  # with traced starts, so that each size compiles once
            sizes = tuple(int(part.stop - part.start) for part in box)
            return _slice(array, np.array([part.start for part in box], np.int32), sizes)

        return cls(read, array.shape, array)

    def picked(self, axis: int, index: int) -> "OnDevice":
        """The view at one `index` of `axis`, without that axis."""

        def read(box: Box) -> jax.Array:
            return self[(*box[:axis], index, *box[axis:])]  # type: ignore[return-value]

        return OnDevice(read, np.delete(self.shape, axis).tolist(), self.like)


@functools.partial(jax.jit, static_argnums=2)
def _slice(array: jax.Array, starts: jax.Array, sizes: tuple[int, ...]) -> jax.Array:
    return jax.lax.dynamic_slice(array, starts, sizes)


def is_on_device(array: object) -> bool:
    """Whether `array` is a JAX array, or a view of some."""
    return is_jax(array) or isinstance(array, OnDevice)


def joined(runs: Sequence[Sliceable], axis: int) -> Sliceable:
    """A view of `runs` joined along `axis`: on their devices, if they are all on the same ones."""
    views = [OnDevice.of(run) for run in runs if is_on_device(run)]
    places = {(frozenset(view.like.devices()), view.dtype) for view in views}
    if len(views) < len(runs) or len(places) > 1:
        return concatenated(runs, axis)
    if len(views) == 1:
        return views[0]
    lazy: Any = concatenated(views, axis, lambda parts: jnp.concatenate(parts, axis))
    return OnDevice(lazy.__getitem__, lazy.shape, views[0].like)


def blocks_in_time(source: TiledArray, label: str, first: int = 0) -> Iterator[tuple[slice, Any]]:
    """One pass over snapshots on devices, from the column `first`: (columns, their JAX array).

    Time is the axis that is cut, since the others may be sharded.
    """
    array = source.array
    itemsize = np.dtype(array.dtype).itemsize
    widening = 8 * (1 + source.is_complex) / itemsize
    blocks = widening / BLOCK_SHARE if math.prod(source.shape) * itemsize > _SMALL_BYTES else 1
    length = math.ceil(source.count / blocks)
    for start in progress(range(first, source.count, length), label):
        columns = slice(start, min(start + length, source.count))
        yield columns, array[(*[slice(None)] * source.time_axis, columns)]
