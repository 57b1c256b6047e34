"""Time-varying low-rank bases along geodesics of the Grassmannian, in JAX."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from grassgeo._basis.flax.hook import register_with_flax as _register_with_flax
from grassgeo._version import __version__ as __version__

if _TYPE_CHECKING:
    from grassgeo import cg, examples, loss, manifold, plot
    from grassgeo._basis.fitting.fit import fit, fit_runs
    from grassgeo._basis.fitting.sweep import sweep
    from grassgeo._basis.model.basis import DynamicBasis
    from grassgeo._basis.model.layer import Layer
    from grassgeo._basis.model.report import Report
    from grassgeo._data.snapshots.containers import Snapshots
    from grassgeo._geodesics.piecewise import PiecewiseGeodesic
    from grassgeo._geodesics.single import Geodesic
    from grassgeo._host.notices import GrassgeoWarning
    from grassgeo._io.read import read
    from grassgeo._optim.adam import riemannian_adam
    from grassgeo._optim.results import Status
    from grassgeo._optim.riemannian import riemannian
    from grassgeo._rom.dynamics.fit import fit_dynamics
    from grassgeo._rom.dynamics.model import ReducedModel
    from grassgeo._rom.galerkin.build import galerkin
    from grassgeo._rom.galerkin.model import GalerkinModel
    from grassgeo._rom.load import load
    from grassgeo._search.restarts import Solution
    from grassgeo._search.solve import solve


# Each name is imported when it is first used, so that reading a file or --help needs no JAX.
_HOMES = {
    "DynamicBasis": "_basis.model.basis",
    "GalerkinModel": "_rom.galerkin.model",
    "Geodesic": "_geodesics.single",
    "GrassgeoWarning": "_host.notices",
    "Layer": "_basis.model.layer",
    "PiecewiseGeodesic": "_geodesics.piecewise",
    "ReducedModel": "_rom.dynamics.model",
    "Report": "_basis.model.report",
    "Snapshots": "_data.snapshots.containers",
    "Solution": "_search.restarts",
    "Status": "_optim.results",
    "fit": "_basis.fitting.fit",
    "fit_dynamics": "_rom.dynamics.fit",
    "fit_runs": "_basis.fitting.fit",
    "galerkin": "_rom.galerkin.build",
    "load": "_rom.load",
    "read": "_io.read",
    "riemannian": "_optim.riemannian",
    "riemannian_adam": "_optim.adam",
    "solve": "_search.solve",
    "sweep": "_basis.fitting.sweep",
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
