"""Tell Flax about the geodesics and `Layer` when a program imports it, and not before.

Importing Flax for that would slow down the many programs that never use it.
"""

import importlib.abc
import importlib.machinery
import sys
from collections.abc import Sequence
from types import ModuleType

# Each module of Flax, and the function of `support` that is called with it.
_HOOKS = {
    "flax.serialization": "register_serialization",
    "flax.nnx.training.optimizer": "keep_types_in_optimiser_state",
}


def register_with_flax() -> None:
    """Run each hook: now if its module is imported, and else once it is."""
    for name in _HOOKS.keys() & sys.modules.keys():
        _run_hook(sys.modules[name])
    sys.meta_path.insert(0, _AfterImport())


class _AfterImport(importlib.abc.MetaPathFinder):
    """An import hook that finds those modules as usual, and runs their hooks after them."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        spec = importlib.machinery.PathFinder.find_spec(name, path) if name in _HOOKS else None
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            _run_hook(module)

        spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


def _run_hook(module: ModuleType) -> None:
    from grassgeo._flax import support  # late, because it imports JAX

    getattr(support, _HOOKS[module.__name__])(module)
