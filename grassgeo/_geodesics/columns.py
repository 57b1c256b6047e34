"""Bring the arguments of `compress` and `decompress` into one layout and one precision.

Users may pass one snapshot, a sequence or a batch of sequences, with time on either of the last two
axes. The geodesics compute on columns (..., rows, K) with times (..., 1, K), and this module
converts in both directions.
"""

import numbers
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from grassgeo._linalg.arithmetic import at_least_single, common_float


def over_columns(
    method: Callable[[Array, Array], Array],
    values: ArrayLike,
    tau: ArrayLike,
    time_axis: int,
    *,
    rows: int,
    dtype: jnp.dtype,
) -> Array:
    """Apply `method` to `values` as columns (..., rows, K), with times (..., 1, K).

    The result is laid out as `values` were. Its dtype is the wider of theirs and `dtype`, that of
    the geodesic, but `method` works in float32 at least.
    """
    values = jnp.asarray(values)
    tau = at_least_single(tau)
    time_first = _is_time_first(time_axis, values.ndim) and tau.ndim > 0
    if tau.ndim == 0:
        columns = values[..., None]
        times = tau[None]
    else:
        columns = values.mT if time_first and values.ndim > 1 else values
        times = tau
    if not _shapes_agree(columns.shape, times.shape, rows):
        layout = f"(..., K, {rows})" if time_first else f"(..., {rows}, K)"
        raise ValueError(
            f"Got an array of shape {values.shape} and tau {tau.shape}, but need {layout} with tau "
            f"(K,) or (..., K), or (..., {rows}) with a scalar. Time is the last axis, unless "
            "time_axis=-2 says that the features are."
        )
    dtype = common_float(dtype, values.dtype)
    missing_batch_axes = [1] * (columns.ndim - 1 - times.ndim)
    times = times.reshape(*missing_batch_axes, *times.shape[:-1], 1, -1)
    result = method(at_least_single(columns.astype(dtype)), times).astype(dtype)
    if tau.ndim == 0:
        return result[..., 0]
    return result.mT if time_first else result


def scalar_time(tau: ArrayLike) -> Array:
    """`tau` as a scalar, in float32 at least."""
    tau = at_least_single(tau)
    if tau.ndim:
        raise ValueError(f"basis takes one time, not {tau.shape}; use jax.vmap for several.")
    return tau


def _is_time_first(time_axis: int, ndim: int) -> bool:
    """Whether `time_axis` is the last but one of `ndim` axes. Only the last two are allowed."""
    if not isinstance(time_axis, numbers.Integral) or time_axis not in (-1, -2, ndim - 1, ndim - 2):
        raise ValueError(
            f"time_axis must be -1 or -2, and not traced, but it is {time_axis!r}. The other axes "
            "are a batch, so move them to the front."
        )
    return time_axis != -1 and time_axis in (-2, ndim - 2)


def _shapes_agree(columns: tuple[int, ...], times: tuple[int, ...], rows: int) -> bool:
    """Whether `columns` is (..., rows, K), and `times` is (..., K) with a batch that broadcasts."""
    batches = zip(reversed(columns[:-2]), reversed(times[:-1]))
    return (
        len(times) < len(columns)
        and columns[-2:] == (rows, times[-1])
        and all(of_times in (1, of_columns) for of_columns, of_times in batches)
    )
