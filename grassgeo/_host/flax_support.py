"""Let Flax save `Geodesic` and `PiecewiseGeodesic`, and hold them in an optimiser's state."""

import dataclasses
import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from grassgeo._geodesic import Geodesic
from grassgeo._host.arrays import HostOrDevice
from grassgeo._piecewise import AnyGeodesic, PiecewiseGeodesic


def register_serialization(serialization: ModuleType) -> None:
    """Register both kinds of geodesic with `serialization`, the module `flax.serialization`."""
    save = functools.partial(_to_state, serialization)
    restore = functools.partial(_from_state, serialization)
    for kind in Geodesic, PiecewiseGeodesic:
        serialization.register_serialization_state(kind, save, restore, override=True)


def keep_geodesics_in_optimiser_state(optimizer: ModuleType) -> None:
    """Mend `nnx.Optimizer`, from the module `optimizer`, for a state that holds geodesics.

    Momentum and accumulated gradients are shaped like the parameters, so they contain geodesics.
    After each update, NNX writes such a geodesic back as a mapping of its fields, and the next
    update fails on the changed type. That state may belong to Optax, as in `optax.MultiSteps`, so
    no optimiser of ours could avoid it. This makes the variable rebuild its geodesic. Variables
    that hold anything else are not affected.
    """
    variable_type: Any = getattr(optimizer, "OptVariable", None)
    if not hasattr(variable_type, "set_raw_value"):
        return
    set_raw_value = variable_type.set_raw_value

    def set_keeping_type(variable: Any, value: Any, **options: Any) -> None:
        old = variable.get_raw_value()
        if isinstance(old, AnyGeodesic) and isinstance(value, Mapping):
            value = dataclasses.replace(old, **value)
        set_raw_value(variable, value, **options)

    variable_type.set_raw_value = set_keeping_type


def _array_fields(geodesic: AnyGeodesic) -> list[str]:
    """The names of the fields that are pytree leaves: all but the static knots."""
    return [field.name for field in dataclasses.fields(geodesic) if field.name != "knots"]


def _to_state(serialization: ModuleType, geodesic: AnyGeodesic) -> dict[str, HostOrDevice]:
    """The state dictionary of `geodesic`. It holds the knots too, so that they can be checked."""
    state = {
        name: serialization.to_state_dict(getattr(geodesic, name))
        for name in _array_fields(geodesic)
    }
    if isinstance(geodesic, PiecewiseGeodesic):
        state["knots"] = np.array(geodesic.knots)
    return state


def _from_state(
    serialization: ModuleType, target: AnyGeodesic, state: dict[str, HostOrDevice]
) -> AnyGeodesic:
    """`target` with the arrays of `state`, which must be of its class and have its knots."""
    names = _array_fields(target)
    if set(state) - {"knots"} != set(names):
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
    arrays = {
        name: serialization.from_state_dict(getattr(target, name), state[name], name)
        for name in names
    }
    return dataclasses.replace(target, **arrays)
