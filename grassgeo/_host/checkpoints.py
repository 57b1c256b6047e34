"""Teach `flax.serialization` both kinds of path."""

import dataclasses
import functools
from types import ModuleType

import numpy as np

from grassgeo._geodesic import Geodesic
from grassgeo._host.arrays import HostOrDevice
from grassgeo._piecewise import AnyGeodesic, PiecewiseGeodesic


def register(flax: ModuleType) -> None:
    """With that module."""
    for kind in Geodesic, PiecewiseGeodesic:
        save, restore = functools.partial(_to_state, flax), functools.partial(_from_state, flax)
        flax.register_serialization_state(kind, save, restore, override=True)


def _array_fields(path: AnyGeodesic) -> list[str]:
    return [field.name for field in dataclasses.fields(path) if field.name != "knots"]


def _to_state(flax: ModuleType, path: AnyGeodesic) -> dict[str, HostOrDevice]:
    state = {name: flax.to_state_dict(getattr(path, name)) for name in _array_fields(path)}
    if isinstance(path, PiecewiseGeodesic):
        state["knots"] = np.array(path.knots)
    return state


def _from_state(
    flax: ModuleType, target: AnyGeodesic, state: dict[str, HostOrDevice]
) -> AnyGeodesic:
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
                f"The checkpoint's chain has the knots {knots.tolist()}, not {target.knots}. "
                "Restore it into a chain with those knots."
            )
    arrays = {
        name: flax.from_state_dict(getattr(target, name), state[name], name) for name in names
    }
    return dataclasses.replace(target, **arrays)
