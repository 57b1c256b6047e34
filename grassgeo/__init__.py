"""Time-varying low-rank bases along geodesics of the Grassmannian, in JAX."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from grassgeo._flax.hook import register_with_flax as _register_with_flax
from grassgeo._version import __version__ as __version__

if _TYPE_CHECKING:
    from grassgeo import cg, examples, loss, manifold, plot
    from grassgeo._fitting.fit import fit, fit_runs
    from grassgeo._fitting.sweep import sweep
    from grassgeo._formats.read import read
    from grassgeo._geodesic import Geodesic
    from grassgeo._host.notices import GrassgeoWarning
    from grassgeo._model.basis import DynamicBasis
    from grassgeo._model.layer import Layer
    from grassgeo._model.report import Report
    from grassgeo._optim.adam import riemannian_adam
    from grassgeo._optim.results import Status
    from grassgeo._optim.riemannian import riemannian
    from grassgeo._piecewise import PiecewiseGeodesic
    from grassgeo._rom.dynamics.fit import fit_dynamics
    from grassgeo._rom.dynamics.model import ReducedModel
    from grassgeo._rom.galerkin.model import GalerkinModel, galerkin
    from grassgeo._rom.load import load
    from grassgeo._search.restarts import Solution
    from grassgeo._search.solve import solve
    from grassgeo._snapshots.containers import Snapshots


# Each name is imported when it is first used, so that reading a file or --help needs no JAX.
_HOMES = {
    "DynamicBasis": "_model.basis",
    "GalerkinModel": "_rom.galerkin.model",
    "Geodesic": "_geodesic",
    "GrassgeoWarning": "_host.notices",
    "Layer": "_model.layer",
    "PiecewiseGeodesic": "_piecewise",
    "ReducedModel": "_rom.dynamics.model",
    "Report": "_model.report",
    "Snapshots": "_snapshots.containers",
    "Solution": "_search.restarts",
    "Status": "_optim.results",
    "fit": "_fitting.fit",
    "fit_dynamics": "_rom.dynamics.fit",
    "fit_runs": "_fitting.fit",
    "galerkin": "_rom.galerkin.model",
    "load": "_rom.load",
    "read": "_formats.read",
    "riemannian": "_optim.riemannian",
    "riemannian_adam": "_optim.adam",
    "solve": "_search.solve",
    "sweep": "_fitting.sweep",
}
__all__ = sorted([*_HOMES, "cg", "examples", "loss", "manifold", "plot"])


def __getattr__(name: str) -> object:
    if name in _HOMES:
        globals()[name] = getattr(_importlib.import_module(f"grassgeo.{_HOMES[name]}"), name)
        return globals()[name]
    if name in __all__:
        return _importlib.import_module(f"grassgeo.{name}")
    raise AttributeError(f"module 'grassgeo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_register_with_flax()
