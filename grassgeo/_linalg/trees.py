"""Pytrees as vectors, and batches of them."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

PyTree = Any
STATIC = {"static": True}  # the metadata of a dataclass field that is no leaf


def library(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any array in these pytrees is a JAX array, and else `numpy`."""
    for tree in trees:  # small NumPy loops spend much of their time here, so arrays come first
        if not isinstance(tree, np.ndarray) and any(
            isinstance(leaf, Array) for leaf in jax.tree.leaves(tree)
        ):
            return jnp
    return np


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
    """One of two pytrees, by a scalar that may be traced."""
    xp = library(condition, if_true, if_false)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """`tree` with its floating-point leaves in `dtype`."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )


def take(batch: PyTree, index: Any) -> PyTree:
    """One member, or several, of a batch of pytrees."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


def with_member(batch: PyTree, index: Any, member: PyTree) -> PyTree:
    """The `batch`, with `member` in place of the one or several at `index`. NumPy or JAX."""

    def replaced(every: Any, one: Any) -> Any:
        if library(every, index, one) is jnp:
            return jnp.asarray(every).at[index].set(one)
        every = every.copy()
        every[index] = one
        return every

    return jax.tree.map(replaced, batch, member)


@jax.custom_batching.custom_vmap
def largest_in_batch(scalar: Array) -> Array:
    """`scalar`; under `vmap` the largest of the batch, so that a branch on it stays a branch."""
    return scalar


@largest_in_batch.def_vmap
def _over_the_batch(_: int, __: object, scalars: Array) -> tuple[Array, bool]:
    return largest_in_batch(scalars.max()), False
