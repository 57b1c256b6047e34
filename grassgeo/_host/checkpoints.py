"""Teach `flax.serialization` both kinds of path, if and when a program imports it."""

import dataclasses
import functools
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from grassgeo._geodesic import Geodesic
from grassgeo._host.arrays import HostOrDevice
from grassgeo._piecewise import Path, PiecewiseGeodesic

_MODULE = "flax.serialization"


def register_with_flax() -> None:
    """Flax keeps a list of the types that it can save, and most programs never import it."""
    if _MODULE in sys.modules:
        _register(sys.modules[_MODULE])
    else:
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport(importlib.abc.MetaPathFinder):
    """Finds that one module as Python would, and registers once it has run."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        spec = importlib.machinery.PathFinder.find_spec(name, path) if name == _MODULE else None
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            _register(module)

        spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


def _register(flax: ModuleType) -> None:
    for kind in Geodesic, PiecewiseGeodesic:
        save, restore = functools.partial(_to_state, flax), functools.partial(_from_state, flax)
        flax.register_serialization_state(kind, save, restore, override=True)


def _array_fields(path: Path) -> list[str]:
    return [field.name for field in dataclasses.fields(path) if field.name != "knots"]


def _to_state(flax: ModuleType, path: Path) -> dict[str, HostOrDevice]:
    state = {name: flax.to_state_dict(getattr(path, name)) for name in _array_fields(path)}
    if isinstance(path, PiecewiseGeodesic):
        state["knots"] = np.array(path.knots)
    return state


def _from_state(flax: ModuleType, target: Path, state: dict[str, HostOrDevice]) -> Path:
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
