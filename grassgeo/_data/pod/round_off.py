"""Tell a variable that is only round-off, like the third velocity of a plane flow.

Its size alone cannot tell, since variables have units of their own: a density of 1e20 may stand
beside a temperature of 1e3. Round-off is also rough, from one cell or one snapshot to the next,
where the largest variable is smooth. A small box of the snapshots shows that.
"""

import numpy as np

from grassgeo._data.snapshots.on_device import is_on_device
from grassgeo._data.snapshots.tiles import TiledArray, read_box, real_dtype
from grassgeo._host.devices import to_host

_BOX_CELLS = 2**14  # of each variable
_BOX_SNAPSHOTS = 16
# A variable is round-off below this share of the largest if it is rough along any axis, and below
# epsilon to this power if it is rough along all. Solvers pile up many roundings.
_SHARE = 1e-13
_POWER = 0.6


def round_off_shares(source: TiledArray, axis: int) -> np.ndarray:
    """For each variable along this `axis` of the field, the size below which it is round-off.

    A size is a root mean square about the reference, as a share of the largest variable's. It is 0
    for a variable that is as smooth as that one.
    """
    values = np.ma.masked_invalid(_middle_box(source, axis))
    values = values - values.mean(axis=-1, keepdims=True)

    def mean_squares(array: np.ma.MaskedArray) -> np.ndarray:
        return (np.abs(array.reshape(len(array), -1)) ** 2).mean(axis=1).filled(0)

    variances = mean_squares(values)
    axes = [each for each in range(1, values.ndim) if values.shape[each] > 2]
    if not axes:
        return np.zeros(len(values))
    # (axes, variables): whether neighbours have a correlation below one half.
    is_rough = np.array([mean_squares(np.diff(values, axis=each)) > variances for each in axes])
    is_rougher = np.any(is_rough & ~is_rough[:, [np.argmax(variances)]], axis=0)
    of_noise = float(np.finfo(real_dtype(source.array.dtype)).eps) ** _POWER
    return is_rougher * np.where(is_rough.all(axis=0), of_noise, _SHARE)


def _middle_box(source: TiledArray, axis: int) -> np.ndarray:
    """(variables, ..., snapshots): neighbouring cells and times, from the middle of `source`."""
    side = round(_BOX_CELLS ** (1 / max(len(source.field_shape) - 1, 1)))
    extents = [size if each == axis else side for each, size in enumerate(source.field_shape)]
    extents.insert(source.time_axis, _BOX_SNAPSHOTS)
    box = tuple(
        slice(max(size - extent, 0) // 2, min((size + extent) // 2, size))
        for size, extent in zip(source.shape, extents)
    )
    dtype = complex if source.is_complex else float
    array = source.array
    values = (
        to_host(array[box]).astype(dtype) if is_on_device(array) else read_box(array, box, dtype)
    )
    return np.moveaxis(np.moveaxis(values, source.time_axis, -1), axis, 0)
