"""Small numerical functions that the whole core shares: products, dtypes, safe roots and sines."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

Columns = TypeVar("Columns", Array, np.ndarray)
CosSin = tuple[Array, Array]  # cosines and sines

# How many terms the Taylor series of cosine and sine need to reach round-off for |x| <= pi / 2.
_FLOAT64_TERMS = 11
_FLOAT32_TERMS = 7


def matmul(left: Array, right: Array) -> Array:
    """A matrix product at full precision: an accelerator's default would break orthonormality."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def common_float(*dtypes: DTypeLike) -> jnp.dtype:
    """The inexact dtype that holds all of `dtypes`, also under strict promotion."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*dtypes, float)


def at_least_single(array: ArrayLike) -> Array:
    """`array` in float32, unless it is wider. Integers become JAX's default float."""
    array = jnp.asarray(array)
    return array.astype(common_float(common_float(array.dtype), jnp.float32))


def epsilon(array: Array) -> float:
    """The machine epsilon of the array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def safe_sqrt(square: Array) -> Array:
    """The square root, with a derivative of zero rather than NaN at zero."""
    is_zero = square <= 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, square)))


def nonzero(divisor: Array) -> Array:
    """`divisor`, with 1 in place of 0."""
    return jnp.where(divisor == 0, 1, divisor)


def magnitude(array: Array) -> Array:
    """The largest entry, as a constant: dividing by it keeps squares within float32's range."""
    return nonzero(lax.stop_gradient(jnp.max(jnp.abs(array))))


@jax.custom_jvp
@jax.jit  # traced once for each shape
def cos_sin(phase: Array) -> CosSin:
    """Cosine and sine to round-off, by their Taylor series about the nearest multiple of pi.

    On a CPU this is vectorised, while `jnp.cos` and `jnp.sin` run one element at a time.
    """
    half_turns = jnp.round(phase / math.pi)
    rest = phase - half_turns * math.pi
    cos = sin = jnp.zeros_like(phase)
    for k in reversed(range(_FLOAT64_TERMS if phase.dtype == jnp.float64 else _FLOAT32_TERMS)):
        cos = 1 / math.factorial(2 * k) - rest * rest * cos
        sin = 1 / math.factorial(2 * k + 1) - rest * rest * sin
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))  # (-1) ** half_turns
    return sign * cos, sign * rest * sin


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[CosSin, CosSin]:
    cos, sin = cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def midpoints(columns: Columns) -> Columns:
    """The averages of neighbours along the last axis."""
    return (columns[..., 1:] + columns[..., :-1]) / 2
