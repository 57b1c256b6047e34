"""Time-varying low-rank bases along geodesics of the Grassmannian, in JAX."""

from grassgeo import cg, examples, loss, manifold, plot
from grassgeo._adam import riemannian_adam
from grassgeo._fit import fit, sweep
from grassgeo._geodesic import Geodesic
from grassgeo._inputs import Snapshots
from grassgeo._model import DynamicBasis, load
from grassgeo._notices import GrassgeoWarning
from grassgeo._piecewise import PiecewiseGeodesic
from grassgeo._readers import read
from grassgeo._report import Report
from grassgeo._solve import Solution, solve
from grassgeo._status import Status

__version__ = "0.1.0"

__all__ = [
    "DynamicBasis",
    "Geodesic",
    "GrassgeoWarning",
    "PiecewiseGeodesic",
    "Report",
    "Snapshots",
    "Solution",
    "Status",
    "cg",
    "examples",
    "fit",
    "load",
    "loss",
    "manifold",
    "plot",
    "read",
    "riemannian_adam",
    "solve",
    "sweep",
]
