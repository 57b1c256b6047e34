"""Time-varying low-rank bases along geodesics of the Grassmannian, in JAX."""

from grassgeo import cg, examples, loss, manifold, plot
from grassgeo._fitting.dynamics import fit_dynamics
from grassgeo._fitting.fit import fit, sweep
from grassgeo._formats.read import read
from grassgeo._geodesic import Geodesic
from grassgeo._host.checkpoints import register_with_flax as _register_with_flax
from grassgeo._host.notices import GrassgeoWarning
from grassgeo._model.basis import DynamicBasis
from grassgeo._model.reduced import ReducedModel, load
from grassgeo._model.report import Report
from grassgeo._moved import forward_old_modules as _forward_old_modules
from grassgeo._moved import result_type as _result_type
from grassgeo._optim.adam import riemannian_adam
from grassgeo._optim.results import Status
from grassgeo._piecewise import PiecewiseGeodesic
from grassgeo._search.solution import Solution
from grassgeo._search.solve import solve
from grassgeo._snapshots.containers import Snapshots

_forward_old_modules()
_register_with_flax()
__getattr__ = _result_type

__version__ = "0.1.0"

__all__ = [
    "DynamicBasis",
    "Geodesic",
    "GrassgeoWarning",
    "PiecewiseGeodesic",
    "ReducedModel",
    "Report",
    "Snapshots",
    "Solution",
    "Status",
    "cg",
    "examples",
    "fit",
    "fit_dynamics",
    "load",
    "loss",
    "manifold",
    "plot",
    "read",
    "riemannian_adam",
    "solve",
    "sweep",
]
