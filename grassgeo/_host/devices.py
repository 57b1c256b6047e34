"""JAX arrays that may be sharded over devices or hosts."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from grassgeo._host.arrays import is_jax, is_traced
from grassgeo._linalg.trees import PyTree

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def spans_hosts(array: object) -> bool:
    """Whether other processes hold parts of `array`."""
    return is_jax(array) and not is_traced(array) and not array.is_fully_addressable


def to_host(array: ArrayLike) -> np.ndarray:
    """All of `array` in NumPy. If it spans hosts, every process must call this."""
    if is_jax(array) and spans_hosts(array) and not array.is_fully_replicated:
        with jax.enable_x64(True):
            return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def broadcast_from_host0(small: PyTree) -> PyTree:
    """The first process's copy. Unlike hosts may round a factorisation, or its signs, apart."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, multihost_utils.broadcast_one_to_all(small))


def with_automatic_axes(array: jax.Array) -> jax.Array:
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
def library_settings() -> Iterator[None]:
    """Float64, and nothing of the caller's trace, mesh or strictness; for this thread and block."""
    with (
        jax.core.eval_context(),
        jax.set_mesh(Mesh(np.empty((), object), ())),  # no mesh; older JAX refuses None
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def on_any_mesh(method: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Let XLA lay out the inside of `method` when it is traced on a mesh with Explicit axes.

    A result with the shape of the first traced argument is sharded like it, and any other is whole.
    """

    @functools.wraps(method)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        given = dict(enumerate(arguments)) | keywords
        traced = {name: value for name, value in given.items() if is_traced(value)}
        kinds = [jax.typeof(value) for value in traced.values()]
        meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds)]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None or not traced:
            return method(*arguments, **keywords)

        def inside(*values: jax.Array) -> Answer:
            named: dict[Any, Any] = given | dict(zip(traced, values))
            return method(*[named.pop(index) for index in range(len(arguments))], **named)

        def laid_out(spec: PartitionSpec) -> Callable[..., Answer]:
            return jax.sharding.auto_axes(
                inside, axes=mesh.explicit_axes, out_sharding=NamedSharding(mesh, spec)
            )

        whole = laid_out(PartitionSpec())
        if jax.eval_shape(whole, *traced.values()).shape == kinds[0].shape:
            return laid_out(kinds[0].sharding.spec)(*traced.values())
        return whole(*traced.values())

    return call
