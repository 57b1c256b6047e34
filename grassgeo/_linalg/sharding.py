"""Helpers that let the core run on a device mesh. Without a mesh they do nothing.

JAX tracks the mesh in an array's type in two ways. Under `shard_map` the type lists the device axes
over which a value varies, and a loop's state must keep that type. On a mesh with Explicit axes the
type holds the sharding, and an operation whose sharding would be ambiguous is an error.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from grassgeo._linalg.trees import PyTree, select

State = TypeVar("State")


def varying_like(tree: State, *others: PyTree) -> State:
    """Under `shard_map`, `tree` marked as varying over every device axis that `others` vary over.

    A loop's first state, or a branch of constants, needs that to have the type of the rest.
    """
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(others)))
    return jax.tree.map(lambda leaf: _vary(leaf, axes), tree) if axes else tree


def while_loop(
    unfinished: Callable[[State], jax.Array], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, for a first `state` of constants that `step` makes vary over devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.while_loop(unfinished, step, state)
    state = varying_like(state, state, jax.eval_shape(step, state))
    return lax.while_loop(unfinished, lambda state: varying_like(step(state), state), state)


def cond(
    predicate: jax.Array, if_true: Callable[[], State], if_false: Callable[[], State]
) -> State:
    """`lax.cond`, except that under `shard_map` both branches are computed.

    JAX cannot `vmap` a branch there that combines values that vary over devices with others.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        return select(predicate, if_true(), if_false())
    return lax.cond(predicate, if_true, if_false)


def replicated(tree: State) -> State:
    """`tree` whole on every device, if any of it is on a mesh with Explicit axes."""
    whole = _replicated_sharding(tree)
    return tree if whole is None else jax.sharding.reshard(tree, whole)


def replicate_on_mesh_of(parameters: State, *data: PyTree) -> State:
    """`parameters` on the Explicit mesh of `data`, without which their gradient has no layout."""
    whole = _replicated_sharding(data)
    if whole is None or _replicated_sharding(parameters) is not None:
        return parameters
    return jax.sharding.reshard(parameters, whole)


def on_own_devices(function: Callable[..., State]) -> Callable[..., State]:
    """`function`, which under `vmap` over an Explicit axis runs on each device by itself.

    The code inside `function` then never sees a sharded type, and no device waits for the loops of
    another. Without such an axis this is plain `vmap`.
    """
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def over_a_batch(_: int, batched: list[PyTree], *arguments: PyTree) -> tuple[State, State]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
        mapped = jax.vmap(function, axes)
        leaves = zip(jax.tree.leaves(batched), jax.tree.leaves(arguments))
        shardings = [jax.typeof(leaf).sharding for flag, leaf in leaves if flag]
        sharding = next((sharding for sharding in shardings if any(sharding.spec[:1])), None)
        if sharding is None:
            result = on_own_devices(mapped)(*arguments)
        else:
            own = PartitionSpec(sharding.spec[0])
            specs = jax.tree.map(lambda flag: own if flag else PartitionSpec(), tuple(batched))
            placed = jax.tree.map(lambda spec: sharding.update(spec=spec), specs)
            result = jax.shard_map(
                mapped, mesh=sharding.mesh, in_specs=specs, out_specs=own, check_vma=False
            )(*jax.sharding.reshard(arguments, placed))
        return result, jax.tree.map(lambda _: True, result)

    return call


def on_local_columns(
    function: Callable[[State, jax.Array, jax.Array], jax.Array],
    parameters: State,
    columns: jax.Array,
    times: jax.Array,
) -> jax.Array:
    """`function(parameters, columns, times)`, for a function that treats each column by itself.

    `columns` is (..., rows, K) and `times` (..., 1, K). If they are sharded over Explicit axes,
    each device applies `function` to its own share, so that it may sort them without communication.
    """
    replicated_sharding = _replicated_sharding((columns, times, parameters))
    of_columns, of_times = (jax.typeof(array).sharding.spec for array in (columns, times))
    if replicated_sharding is None:
        return function(parameters, columns, times)
    mesh = replicated_sharding.mesh
    if not any((*of_columns, *of_times)):
        # A `vmap` outside may be sharded. JAX can then transpose a gather only with the mesh set.
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            return function(parameters, columns, times)
    axes = list(of_columns if any(of_columns) else of_times)
    axes[-2] = None  # each column must be whole
    time_axes = (axis if size > 1 else None for axis, size in zip(axes, times.shape))
    specs = PartitionSpec(), PartitionSpec(*axes), PartitionSpec(*time_axes)
    arguments = [
        jax.sharding.reshard(argument, NamedSharding(mesh, spec))
        for argument, spec in zip((parameters, columns, times), specs)
    ]
    return jax.shard_map(
        function, mesh=mesh, axis_names=set(mesh.explicit_axes), in_specs=specs, out_specs=specs[1]
    )(*arguments)


def _replicated_sharding(tree: PyTree) -> NamedSharding | None:
    """The replicated sharding on the Explicit mesh of `tree`, or None if it is on no such mesh."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    for array in arrays:
        if jax.typeof(array).sharding.mesh.explicit_axes:
            is_traced = isinstance(array, jax.core.Tracer)
            placed: Any = jax.typeof(array).sharding if is_traced else array.sharding
            return NamedSharding(placed.mesh, PartitionSpec())
    return None


def _varying_axes(leaf: jax.Array | jax.ShapeDtypeStruct) -> frozenset[str]:
    """The device axes over which `leaf` varies under `shard_map`."""
    return jax.typeof(leaf).manual_axis_type.varying


def _vary(leaf: jax.Array, axes: frozenset[str]) -> jax.Array:
    return lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying")
