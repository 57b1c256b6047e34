"""JAX arrays that may be sharded over devices or hosts."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from numpy.typing import ArrayLike

from grassgeo._host.arrays import (
    is_jax,
    is_traced,
)
from grassgeo._linalg.trees import PyTree


def spans_hosts(array: object) -> bool:
    """Whether other processes hold parts of `array`."""
    return is_jax(array) and not is_traced(array) and not array.is_fully_addressable


def to_host(array: ArrayLike) -> np.ndarray:
    """All of `array` in NumPy. If it spans hosts, every process must call this."""
    if is_jax(array) and spans_hosts(array) and not array.is_fully_replicated:
        with jax.enable_x64(True):
            return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def agreed(small: PyTree) -> PyTree:
    """The first process's copy. Unlike hosts may round a factorisation, or its signs, apart."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, multihost_utils.broadcast_one_to_all(small))


def automatic(array: jax.Array) -> jax.Array:
    """The same shards on a mesh where XLA, not the caller, lays out the results."""
    if not isinstance(array, jax.Array) or is_traced(array):
        return array
    if not isinstance(array.sharding, NamedSharding):
        return array
    mesh: Any = array.sharding.mesh
    sharding = NamedSharding(Mesh(mesh.devices, mesh.axis_names), array.sharding.spec)
    shards = [shard.data for shard in array.addressable_shards]
    with jax.enable_x64(True):
        return jax.make_array_from_single_device_arrays(array.shape, sharding, shards)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Float64, and nothing of the caller's trace, mesh or strictness; for this thread and block."""
    with (
        jax.core.eval_context(),
        jax.set_mesh(Mesh(np.empty((), object), ())),  # no mesh; older JAX refuses None
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
