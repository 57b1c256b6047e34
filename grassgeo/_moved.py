"""Let the pickles of earlier releases find private classes that have since moved.

A pickle names each class by its module. For every module that no longer exists, this one registers
a stand-in that forwards to the present class. Importing a stand-in imports nothing else.
"""

import importlib
import sys
import types

# For each former module of `grassgeo`: where its classes are now.
_NEW_MODULES = {
    "_encoding": "_pod.encoding",
    "_inputs": "_snapshots.containers",
    "_labels": "_snapshots.labels",
    "_layout": "_snapshots.layout",
    "_plan": "_optim.results",
    "_report": "_model.report",
    "_solve": "_search.restarts",
    "_status": "_optim.results",
    "_times": "_snapshots.times",
    "_model.flow": "_model.prediction.step_model",
    "_model.host_path": "_moved",
    "_model.seen": "_model.prediction.training_range",
    "_model.statistics": "_gaps.prior",
}
_NEW_CLASS_NAMES = {
    "Flow": "StepModel",
    "HostPath": "Discarded",
    "Seen": "TrainingRange",
    "Statistics": "CoordinateStatistics",
}


class Discarded:
    """Stands for a cached object in an old pickle, which is now worked out anew."""


class _MovedModule(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if not name[0].isupper():  # tools probe every module, and only classes are forwarded
            raise AttributeError(name)
        new_module = _NEW_MODULES[self.__name__.removeprefix("grassgeo.")]
        module = importlib.import_module(f"grassgeo.{new_module}")
        return getattr(module, _NEW_CLASS_NAMES.get(name, name))


def forward_old_modules() -> None:
    """Make each former module importable."""
    for old in _NEW_MODULES:
        sys.modules[f"grassgeo.{old}"] = _MovedModule(f"grassgeo.{old}")
