"""Handle JAX arrays that may be sharded over devices or hosts, under any JAX settings."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from grassgeo._host.arrays import is_jax, is_traced
from grassgeo._host.memory import TooLarge, available, check_fits, gibibytes
from grassgeo._linalg.trees import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def devices_for_work() -> list[Any]:
    """All devices of this process, or the one that `jax.default_device` names."""
    chosen = jax.config.values["jax_default_device"]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def free_memory(device: Any) -> float:
    """The bytes that JAX may still allocate on `device`. CPU devices share those of the host."""
    statistics = device.memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"] - statistics["bytes_in_use"]
    return available() / jax.local_device_count(device.platform)


def check_fits_on(needs: Mapping[Any, float], what: str, remedy: str) -> None:
    """`check_fits` for the bytes that each device `needs`. The key None stands for the host."""
    own = {x: size for x, size in needs.items() if x and "bytes_limit" in (x.memory_stats() or {})}
    check_fits(sum(size for device, size in needs.items() if device not in own), what, remedy)
    for device, size in own.items():
        if size > (free := free_memory(device)):
            raise TooLarge(
                f"{what} needs about {gibibytes(size)} of memory on {device}, but "
                f"{gibibytes(free)} is available there. {remedy}"
            )


def spans_hosts(array: object) -> bool:
    """Whether other processes hold parts of `array`."""
    return is_jax(array) and not is_traced(array) and not array.is_fully_addressable


def to_host(array: ArrayLike) -> np.ndarray:
    """All of `array` in NumPy. If it spans hosts, every process must call this."""
    if is_jax(array) and spans_hosts(array) and not array.is_fully_replicated:
        with jax.enable_x64(True):
            return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def known(value: Any) -> Any:
    """A JAX array in NumPy, unless it is traced. Anything else stays as it is."""
    return to_host(value) if is_jax(value) and not is_traced(value) else value


def broadcast_from_host0(small: PyTree) -> PyTree:
    """The first process's copy of the pytree `small`, in NumPy. Every process must call this.

    Hosts with different hardware may round a factorisation differently, or choose other signs.
    """
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, multihost_utils.broadcast_one_to_all(small))


def with_automatic_axes(array: jax.Array) -> jax.Array:
    """`array` on a mesh with Auto axes, where XLA chooses the sharding of results. No copy."""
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
    """Run the block in float64, outside the caller's trace, mesh and strict promotion rules.

    Only the current thread is affected.
    """
    with (
        jax.core.eval_context(),
        jax.set_mesh(None),
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def on_any_mesh(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate `method` so that it can be traced on a mesh with Explicit axes.

    XLA then chooses the shardings inside it. A result with the shape of the first traced argument
    is sharded like that argument, and any other result is replicated.
    """

    @functools.wraps(method)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given = dict(enumerate(arguments)) | keywords  # by position or by keyword
        traced = {key: value for key, value in given.items() if is_traced(value)}
        types = [jax.typeof(value) for value in traced.values()]
        meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None or not traced:
            return method(*arguments, **keywords)

        def method_of_traced(*values: jax.Array) -> Result:
            named: dict[Any, Any] = given | dict(zip(traced, values))
            positional = [named.pop(index) for index in range(len(arguments))]
            return method(*positional, **named)

        def with_result_sharded(spec: PartitionSpec) -> Callable[..., Result]:
            return jax.sharding.auto_axes(
                method_of_traced, axes=mesh.explicit_axes, out_sharding=NamedSharding(mesh, spec)
            )

        replicated = with_result_sharded(PartitionSpec())
        if jax.eval_shape(replicated, *traced.values()).shape == types[0].shape:
            return with_result_sharded(types[0].sharding.spec)(*traced.values())
        return replicated(*traced.values())

    return call
