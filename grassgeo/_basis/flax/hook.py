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
        if name not in _HOOKS:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _AfterImport))
        spec = next(filter(None, (finder.find_spec(name, path) for finder in others)), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    """Stands in for the loader of one module until it runs. Other modules may share that loader."""

    def __init__(self, usual: importlib.abc.Loader) -> None:
        self._usual = usual

    def __getattr__(self, name: str) -> object:
        return getattr(self._usual, name)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._usual
        self._usual.exec_module(module)
        _run_hook(module)


def _run_hook(module: ModuleType) -> None:
    from grassgeo._basis.flax import support  # late, because it imports JAX

    getattr(support, _HOOKS[module.__name__])(module)
