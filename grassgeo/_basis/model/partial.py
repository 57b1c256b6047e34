"""The coordinates of snapshots that are known only in part: with gaps, or at a few points."""

from typing import TYPE_CHECKING

import numpy as np

from grassgeo._basis.gaps.least_squares import NormalEquations
from grassgeo._basis.gaps.sensors import as_series, check_values, from_sensors
from grassgeo._basis.model.arguments import check_no_clocks
from grassgeo._basis.model.modes import Modes, flat_cells
from grassgeo._data.snapshots.checked import RunTimes
from grassgeo._data.snapshots.containers import Snapshots, unpack
from grassgeo._data.snapshots.labels import is_labelled
from grassgeo._data.snapshots.times import warn_if_outside
from grassgeo._data.snapshots.units import converted
from grassgeo._host.arrays import PointsLike, SnapshotsLike, TimesLike, is_traced
from grassgeo._host.devices import known
from grassgeo._linalg.numpy_or_jax import Values, library

if TYPE_CHECKING:
    from grassgeo._basis.model.basis import DynamicBasis


def with_gaps(model: "DynamicBasis", modes: Modes, given: Snapshots, tau: Values) -> Values:
    """The coordinates (r, K) at `tau` (K,) of snapshots in which NaN marks a missing value."""
    xp = library(tau)
    # Times that repeat are those of several runs, side by side.
    is_one_run = xp.all(xp.diff(xp.sort(tau)) > 0)
    order = xp.where(is_one_run, xp.argsort(tau), xp.arange(len(tau)))
    equations = _normal_equations(model, modes, given, tau)
    timeline = RunTimes(tau[order], xp.diff(tau[order]) > 0)  # the caller names no runs
    return equations.coordinates(timeline, order, model._statistics)


def from_points(
    model: "DynamicBasis",
    values: SnapshotsLike,
    t: TimesLike | None,
    points: PointsLike,
    has_gaps: bool,
) -> SnapshotsLike:
    """`compress` for the `values` at a few `points`."""
    check_no_clocks(model, "points=")
    encoding = model._encoding
    cells = flat_cells(points, encoding.field_shape)
    if np.all(encoding.rows[cells] < 0):
        raise ValueError("All of these points are masked in the model. Choose cells that it holds.")
    time_first = model._layout.time_axis == 0
    labels = None
    if np.ndim(values) == 2 and (is_labelled(values) or hasattr(values, "columns")):
        data = unpack(values, None)
        values = data.values[...]
        time_first = data._time_axis == 0
        labels = data._layout.labels
        if t is None and data.times is not None:
            t = converted(data.times, data._layout.time_units, model._layout.time_units)
    values = as_series(values, t, len(cells), time_first)
    assert t is not None
    encoding.check_real(values.dtype)
    if not is_traced(values):
        check_values(np.asarray(values), cells, encoding, has_gaps)
    tau = warn_if_outside(model._timing.basis_tau(t).reshape(-1))
    with model._modes_for(values, tau) as modes:
        given = Snapshots(known(values), t, _has_gaps=True)
        equations = _normal_equations(model, modes, given, tau, cells)
        Z = modes.alike(from_sensors(equations, model._statistics))
        Z = model._timing.with_phase(Z, tau)
    return model._present(Z, t, labels)


def _normal_equations(
    model: "DynamicBasis",
    modes: Modes,
    given: Snapshots,
    tau: Values,
    cells: np.ndarray | None = None,
) -> NormalEquations:
    """For the values that are not NaN, at all cells or only at the flat `cells`."""
    traced = is_traced(given.values) or is_traced(tau)
    modes = modes if traced else model._on_host()
    modes = modes if cells is None else modes.at_cells(cells)
    size = model._encoding.size
    equations = modes.normal_equations(given, model._segments, tau, size)
    if not traced:
        equations.warn_if_undetermined()
    return equations
