"""Register the geodesic classes with Flax when a program imports it, and not before.

Flax can save only the types in its registry. Importing Flax to register them would slow down the
many programs that never use it.
"""

import importlib.abc
import importlib.machinery
import sys
from collections.abc import Sequence
from types import ModuleType

_MODULE = "flax.serialization"


def register_with_flax() -> None:
    """Register with `flax.serialization`: now if it is imported, and else once it is."""
    if _MODULE in sys.modules:
        _register(sys.modules[_MODULE])
    else:
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport(importlib.abc.MetaPathFinder):
    """An import hook that finds `flax.serialization` as usual, and registers after it has run."""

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


def _register(serialization: ModuleType) -> None:
    from grassgeo._host.checkpoints import register  # late, because it imports JAX

    register(serialization)
