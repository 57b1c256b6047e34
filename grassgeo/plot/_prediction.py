"""The page that shows one prediction: its fields, its error over time, and where its run lies."""

from typing import Any, NamedTuple

import numpy as np

from grassgeo._basis.alignment.matching import best_match
from grassgeo._basis.alignment.template import Run
from grassgeo._basis.model.arguments import (
    accept,
)
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._rom.dynamics.model import ReducedModel, checked_parameters, predicted_coordinates
from grassgeo._rom.dynamics.parameters import ParametersLike
from grassgeo._rom.dynamics.start import Start, default_times
from grassgeo._rom.dynamics.trust import positions
from grassgeo._rom.galerkin.model import GalerkinModel, solved_coordinates
from grassgeo._rom.runs import ProjectedRun
from grassgeo.plot._canvas import Axes
from grassgeo.plot._labels import set_time_axis, snapshot_at, time_positions, time_title
from grassgeo.plot._panels import comparison_height, draw_comparison, escape_math, new_page
from grassgeo.plot._view import Part, View

_MOST_COORDINATES = 6  # that are drawn


class _Truth(NamedTuple):
    """A true run of K snapshots, in order of time, and how a prediction differs from it."""

    Z: np.ndarray  # its own coordinates
    errors: np.ndarray  # (K,) of the prediction, over the run's root mean square norm
    projection_errors: np.ndarray  # (K,) of the basis alone


def prediction_page(
    rom: ReducedModel | GalerkinModel,
    run: SnapshotsLike | None,
    t: TimesLike | None,
    inputs: Any,
    part: Part,
) -> Any:
    """The figure of `plot.prediction`. `inputs` are its `parameters` or its `args`."""
    basis = rom.basis
    given = _as_run(basis, run, t)
    first = run
    if given is not None:
        order = np.argsort(basis._timing.window.normalize(given.times))
        t = np.asarray(given.times)[order]
        first = snapshot_at(given, order[0])
    estimate = None
    if isinstance(rom, GalerkinModel):
        times = np.asarray(t)
        Z = solved_coordinates(rom, first, times, inputs)
    else:
        times = default_times(rom, None) if t is None else np.asarray(t)
        Z = np.asarray(predicted_coordinates(rom, first, times, inputs))
        if rom.report.run_errors is not None:
            estimate = rom.estimate_error(first, times, parameters=inputs)

    view = View(rom.basis, part)
    field_rows = ["fields"] if given is None else ["middle", "end"]
    panels = {
        "error": given is not None,
        "runs": isinstance(rom, ReducedModel),
        "coordinates": True,
        "phase": basis._timing.alignment is not None,
    }
    names = [name for name, is_drawn in panels.items() if is_drawn]
    charts = [(2 * names[start : start + 2])[:2] for start in range(0, len(names), 2)]
    heights = [comparison_height(view)] * len(field_rows) + [2.8] * len(charts)  # in inches
    figure, axes = new_page([[row] * 2 for row in field_rows] + charts, heights)

    def predicted(index: int) -> np.ndarray:
        return np.ma.filled(np.asanyarray(rom.basis.decompress(Z[:, index], times[index])), np.nan)

    # Of the times in the middle, one at which there is much to see: a field may pass through zero.
    sizes = np.linalg.norm(Z[: basis.rank], axis=0)
    is_large = sizes >= np.median(sizes) / 2
    middle = int(
        np.argmin(np.abs(np.arange(len(times)) - len(times) // 2) + len(times) * ~is_large)
    )
    truth = None
    title = "A prediction" + ("" if estimate is None else f": estimated error {estimate:.2g}")
    if given is None:
        fields = {
            time_title(basis._timing.window, times[index]): predicted(index)
            for index in (0, middle, -1)
        }
        draw_comparison(axes["fields"], view, fields, "prediction", view.unit, last="alike")
    else:
        for row, index in ("middle", middle), ("end", -1):
            true = snapshot_at(given, order[index])
            fields = {
                "truth": true,
                "prediction": predicted(index),
                "error": predicted(index) - true,
            }
            heading = time_title(basis._timing.window, times[index])
            draw_comparison(axes[row], view, fields, heading, view.unit, last="error")
        truth = _compare(basis, given, Z, times, any_pace=isinstance(rom, GalerkinModel))
        title += f", true error {np.sqrt(np.mean(truth.errors**2)):.2g}"
        _draw_errors(axes["error"], basis, times, truth, estimate)
    _draw_coordinates(axes, basis, times, Z, truth)
    if isinstance(rom, ReducedModel):
        _draw_runs(axes["runs"], rom, Z[:, 0], times[0], inputs)
    figure.suptitle(title)
    return figure


def _as_run(
    basis: DynamicBasis, run: SnapshotsLike | None, t: TimesLike | None
) -> Snapshots | None:
    """`run` with its times if it is a whole run, and None if it is one field or nothing."""
    shape = tuple(getattr(getattr(run, "values", run), "shape", ()))
    if run is None or np.prod(shape) == np.prod(basis._encoding.field_shape):
        return None
    return accept(basis, run, t)


def _compare(
    basis: DynamicBasis, given: Snapshots, Z: np.ndarray, times: np.ndarray, any_pace: bool
) -> _Truth:
    """The run `given`, against the coordinates `Z` that were predicted at its ascending `times`.

    A run that may have `any_pace` fits no rising clock, so each snapshot is matched alone.
    """
    run = ProjectedRun.of(basis, given)
    if any_pace and basis._timing.alignment and basis._timing.has_clocks:
        shapes = basis._timing.alignment.shape_map.apply(Run(None, run.weights.T)).shapes
        near = basis._timing.window.numeric.normalize(Z[-1])
        phases = best_match(basis._timing.alignment.template.spline, shapes, near)
        tau = basis._timing.basis_tau(basis._timing.window.numeric.physical(phases))
        run = run._replace(tau=tau, Z=basis._segments.compress(run.weights, tau))
    squares = np.array(
        [run.squared_errors(basis, *basis._timing.split_phase(Z, times)), run.missed()]
    )
    return _Truth(
        basis._timing.with_phase(run.Z, run.tau), *np.sqrt(squares / (run.energies.mean() or 1))
    )


def _draw_errors(
    ax: Axes, basis: DynamicBasis, times: np.ndarray, truth: _Truth, estimate: float | None
) -> None:
    positions = time_positions(basis._timing.window, times)
    ax.plot(positions, truth.errors, "C3", label="prediction")
    ax.plot(positions, truth.projection_errors, "0.6", label="basis alone")
    if estimate is not None:
        ax.axhline(estimate, color="k", linestyle="--", linewidth=1, label="estimate")
    ax.set(ylabel="relative error", ylim=(0, None))
    set_time_axis(ax, times)
    _legend_above(ax, columns=3)


def _draw_coordinates(
    axes: dict[str, Axes],
    basis: DynamicBasis,
    times: np.ndarray,
    Z: np.ndarray,
    truth: _Truth | None,
) -> None:
    """The predicted coordinates, and any phase, as lines over the true ones as wide pale bands."""
    positions = time_positions(basis._timing.window, times)
    rows = [
        ("coordinates", row, f"$z_{{{row}}}$") for row in range(min(basis.rank, _MOST_COORDINATES))
    ]
    if basis._timing.alignment is not None:
        rows.append(("phase", -1, "predicted"))
    for name, row, label in rows:
        (line,) = axes[name].plot(positions, Z[row], label=label)
        if truth is not None:
            axes[name].plot(
                positions, truth.Z[row], color=line.get_color(), alpha=0.25, linewidth=5
            )
    for name in dict.fromkeys(name for name, _, _ in rows):
        if truth is not None:
            axes[name].plot([], [], "0.75", linewidth=5, label="true")  # only for the legend
        axes[name].set_ylabel("coordinate" if name == "coordinates" else "phase")
        set_time_axis(axes[name], times)
        _legend_above(axes[name], columns=4)
    axes["coordinates"].axhline(0, color="0.8", linewidth=0.8, zorder=0)


def _draw_runs(
    ax: Axes, rom: ReducedModel, z: np.ndarray, time: TimesLike, parameters: ParametersLike
) -> None:
    """The training runs by two parameters, or else by first states, and this run among them."""
    known = rom._known_runs
    errors = rom.report.run_errors
    if known is None or errors is None:
        ax.set_axis_off()
        return
    values = checked_parameters(rom, parameters, warns=False)
    if len(values):
        low, high = rom._training_range.parameters
        points = low + (high - low) * (np.vstack([known.parameters, values]) + 1) / 2
        titles = np.array(
            rom.parameter_names or [f"parameter {index}" for index in range(len(low))]
        )
        # The two whose extremes go with the largest errors. Those that never vary come last.
        harm = np.abs(known.parameters).T @ (errors - errors.mean())
        shown = np.sort(np.lexsort([-harm, low == high])[:2])
    else:
        basis = rom.basis
        tau = basis._timing.basis_tau(time if basis._timing.alignment is None else z[-1])
        start = Start(z[: basis.rank], tau)
        points = np.vstack(
            positions(rom, start, float(basis._timing.window.normalize(time)), values)
        )
        titles = np.array(
            [f"first state, principal axis {index + 1}" for index in range(points.shape[1])]
        )
        shown = np.arange(min(2, points.shape[1]))
    x = points[:, shown[0]]
    if len(shown) == 1:
        ax.plot(x[:-1], errors, "o", label="training runs")
        ax.axvline(x[-1], color="C3", label="this run")
        ax.set(ylabel="error when left out", ylim=(0, None))
    else:
        y = points[:, shown[1]]
        dots = ax.scatter(x[:-1], y[:-1], 45, errors, label="training runs")
        ax.plot(x[-1], y[-1], "C3*", markersize=14, label="this run")
        ax.figure.colorbar(dots, ax=ax, label="error when left out")
        ax.set_ylabel(escape_math(titles[shown[1]]))
    ax.set_xlabel(escape_math(titles[shown[0]]))
    ax.locator_params(nbins=5)
    _legend_above(ax, columns=2)


def _legend_above(ax: Axes, columns: int) -> None:
    ax.legend(
        fontsize="small", ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), frameon=False
    )
