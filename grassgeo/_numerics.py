"""Arithmetic that the whole core shares."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

PyTree = Any


def matmul(left: Array, right: Array) -> Array:
    """A matrix product at full precision: an accelerator's default would break orthonormality."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def epsilon(array: Array) -> float:
    """The machine epsilon of the array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def safe_sqrt(square: Array) -> Array:
    """The square root, with a derivative of zero rather than NaN at the tip of its cone."""
    at_tip = square <= 0
    return jnp.where(at_tip, 0, jnp.sqrt(jnp.where(at_tip, 1, square)))


def nonzero(divisor: Array) -> Array:
    """`divisor`, with 1 in place of 0."""
    return jnp.where(divisor == 0, 1, divisor)


def magnitude(array: Array) -> Array:
    """The largest entry, as a constant: dividing by it keeps squares within float32's range."""
    return nonzero(lax.stop_gradient(jnp.max(jnp.abs(array))))


@jax.custom_jvp
@jax.jit  # traced once for each shape
def cos_sin(phase: Array) -> tuple[Array, Array]:
    """Cosine and sine to round-off, by their series.

    XLA's own functions run one element at a time on a CPU, and took most of a solver step.
    """
    half_turns = jnp.round(phase / math.pi)
    rest = phase - half_turns * math.pi
    cos = sin = jnp.zeros_like(phase)
    for k in reversed(range(11 if phase.dtype == jnp.float64 else 7)):
        cos = 1 / math.factorial(2 * k) - rest * rest * cos
        sin = 1 / math.factorial(2 * k + 1) - rest * rest * sin
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    return sign * cos, sign * rest * sin


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[PyTree, PyTree]:
    cos, sin = cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def inner(left: PyTree, right: PyTree) -> Array:
    """The inner product of two pytrees, in the widest of their dtypes."""
    parts = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), left, right))
    widest = max((part.dtype for part in parts), key=lambda dtype: dtype.itemsize)
    return sum((part.astype(widest) for part in parts[1:]), parts[0].astype(widest))


def combine(*terms: tuple[Array | float, PyTree]) -> PyTree:
    """The sum of `weight * tree` over the (weight, tree) pairs; leaves keep their dtypes."""
    weights, trees = zip(*terms)

    def total(*leaves: Array) -> Array:
        parts = [jnp.asarray(w, leaf.dtype) * leaf for w, leaf in zip(weights, leaves)]
        return sum(parts[1:], parts[0])

    return jax.tree.map(total, *trees)


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """One of two pytrees, by a traced scalar."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """`tree` with its floating-point leaves in `dtype`."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )


def take(batch: PyTree, index: Array | int) -> PyTree:
    """One member of a batch of pytrees."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


def midpoints(columns: Any) -> Any:
    """The averages of neighbours along the last axis."""
    return (columns[..., 1:] + columns[..., :-1]) / 2
