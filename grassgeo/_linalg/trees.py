"""Pytrees as vectors, and batches of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

PyTree = Any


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
