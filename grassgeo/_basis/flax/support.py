"""Let Flax save geodesics and layers, and hold them in an optimiser's state."""

import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import numpy as np

from grassgeo._basis.model.layer import Layer
from grassgeo._geodesics.piecewise import PiecewiseGeodesic
from grassgeo._geodesics.single import Geodesic
from grassgeo._linalg.trees import PyTree

_KINDS = Geodesic, PiecewiseGeodesic, Layer


def register_serialization(serialization: ModuleType) -> None:
    """Register our pytrees with `serialization`, the module `flax.serialization`."""
    save = functools.partial(_to_state, serialization)
    restore = functools.partial(_from_state, serialization)
    for kind in _KINDS:
        serialization.register_serialization_state(kind, save, restore, override=True)


def keep_types_in_optimiser_state(optimizer: ModuleType) -> None:
    """Mend `nnx.Optimizer`, from the module `optimizer`, for a state that holds geodesics.

    Momentum and accumulated gradients are shaped like the parameters, so they contain geodesics.
    After each update, NNX writes such a geodesic back as a mapping of its fields, and the next
    update fails on the changed type. That state may belong to Optax, as in `optax.MultiSteps`, so
    no optimiser of ours could avoid it. This makes the variable rebuild its geodesic. Variables
    that hold anything else are not affected.
    """
    variable_type = optimizer.OptVariable
    set_raw_value = variable_type.set_raw_value

    def set_keeping_type(variable: Any, value: Any, **options: Any) -> None:
        old = variable.get_raw_value()
        set_raw_value(variable, _like(old, value) if isinstance(old, _KINDS) else value, **options)

    variable_type.set_raw_value = set_keeping_type


def _fields(node: PyTree) -> list[tuple[str, PyTree]]:
    """The names and values of the fields of `node` that are not static."""
    children = jax.tree.leaves_with_path(node, lambda child: child is not node)
    return [(path[0].name, child) for path, child in children]


def _with_fields(node: PyTree, values: Mapping[str, PyTree]) -> PyTree:
    """`node` with `values` in place of its `_fields`."""
    return jax.tree.map_with_path(
        lambda path, _: values[path[0].name], node, is_leaf=lambda child: child is not node
    )


def _like(old: PyTree, value: PyTree) -> PyTree:
    """`value` with the types of `old`, wherever NNX has made a mapping of one."""
    if not isinstance(value, Mapping) or isinstance(old, Mapping):
        return value
    return _with_fields(old, {name: _like(child, value.get(name)) for name, child in _fields(old)})


def _to_state(serialization: ModuleType, node: PyTree) -> dict[str, Any]:
    """The state dictionary of `node`. It holds static knots too, so that they can be checked."""
    state = {name: serialization.to_state_dict(value) for name, value in _fields(node)}
    if isinstance(node, PiecewiseGeodesic):
        state["knots"] = np.array(node.knots)
    return state


def _from_state(serialization: ModuleType, target: PyTree, state: dict[str, Any]) -> PyTree:
    """`target` with the arrays of `state`, which must be of its class and have its knots."""
    fields = dict(_fields(target))
    if set(state) - {"knots"} != set(fields):
        raise ValueError(
            f"The checkpoint holds {sorted(state)} where a {type(target).__name__} should be. "
            "Restore it into the parameters that it was saved from."
        )
    if isinstance(target, PiecewiseGeodesic):
        knots = np.asarray(state.get("knots", target.knots))
        if knots.shape != np.shape(target.knots) or not np.allclose(knots, target.knots):
            raise ValueError(
                f"The checkpoint's piecewise geodesic has the knots {knots.tolist()}, not "
                f"{target.knots}. Restore it into one with those knots."
            )
    restore = serialization.from_state_dict
    return _with_fields(target, {name: restore(x, state[name], name) for name, x in fields.items()})
