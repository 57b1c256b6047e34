"""Let pickles find their classes, wherever those have moved."""

import importlib
import sys
import types

_NEW_HOMES = {
    "_encoding": "_pod.encoding",
    "_inputs": "_snapshots.containers",
    "_labels": "_snapshots.labels",
    "_layout": "_snapshots.layout",
    "_plan": "_optim.results",
    "_report": "_model.report",
    "_solve": "_search.solution",
    "_status": "_optim.results",
    "_times": "_snapshots.times",
}


class _Forward(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if not name[0].isupper():  # tools probe every module, and only classes are forwarded
            raise AttributeError(name)
        home = _NEW_HOMES[self.__name__.removeprefix("grassgeo.")]
        return getattr(importlib.import_module(f"grassgeo.{home}"), name)


def forward_old_modules() -> None:
    """Make each old name importable."""
    for old in _NEW_HOMES:
        sys.modules[f"grassgeo.{old}"] = _Forward(f"grassgeo.{old}")
