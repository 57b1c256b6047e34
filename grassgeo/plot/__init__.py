"""Pictures of a fit, with Matplotlib (the `plot` extra).

Each function draws into `ax`, or a new figure, and returns the axes, unless it says otherwise. A
`ReducedModel` or `GalerkinModel` stands for its basis. Of a complex field the real part is shown.

`part` chooses what to show of a field, by default its first component:

- a component's name or number, such as "u" or 1;
- a vector's name, or "magnitude", for the vector's length;
- an index into the field, such as `np.s_[0, :, 4]`.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._basis.model.arguments import accept
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.report import Report, by_size, error_titles, spread
from grassgeo._data.pod.features import leading_modes
from grassgeo._data.pod.matrix import StreamedMatrix
from grassgeo._data.snapshots.tiles import TiledArray, read_box, working_dtype
from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._host.notices import counted, require
from grassgeo._limits import MOST_ITEMS, check_limit
from grassgeo._rom.dynamics.model import ReducedModel
from grassgeo._rom.dynamics.parameters import ParametersLike
from grassgeo._rom.galerkin.model import GalerkinModel
from grassgeo._search.restarts import Solution
from grassgeo.plot._canvas import Axes, Line, Update
from grassgeo.plot._labels import set_time_axis, snapshot_at, time_positions, time_title
from grassgeo.plot._panels import (
    add_colorbar,
    color_limits,
    comparison_height,
    draw_comparison,
    escape_math,
    new_page,
    paint,
)
from grassgeo.plot._prediction import prediction_page
from grassgeo.plot._view import Part, View

__all__ = [
    "animate",
    "convergence",
    "coordinates",
    "error_against_rank",
    "mode",
    "prediction",
    "reconstruction",
    "summary",
]

# A mode that turns further than this over the window is drawn at times this far apart, in radians:
# an eighth of a period. Over the whole window it would be caught at arbitrary points of its cycle.
_ANGLE_BETWEEN_PANELS = np.pi / 4

AnyModel = DynamicBasis | ReducedModel | GalerkinModel


def error_against_rank(reports: Sequence[Report], *, ax: Axes | None = None) -> Axes:
    """The errors of a `sweep` over the rank, beside those of POD. Held-out errors are dashed.

    A sweep over several numbers of segments gets a curve for each number. Over several seeds a
    curve is their median, and a band their range.
    """
    ax = _axes_or_new(ax)
    groups = sorted(by_size(reports).items())
    counts = sorted({report.segments for report in reports})
    rows_by_count = {m: [rows for (own, _), rows in groups if own == m] for m in counts}
    fewest = rows_by_count[counts[0]]
    # Each curve is its reports for each rank, the name of the error to take, and its label.
    if len(counts) == 1:
        curves = [(fewest, name, label) for name, label in error_titles(reports).items()]
    else:
        curves = [(rows, "error", counted(m, "segment")) for m, rows in rows_by_count.items()]
        # POD comes second, so that it keeps its colour.
        curves.insert(1, (fewest, "pod_error", error_titles(reports)["pod_error"]))

    has_holdout = reports[0].holdout_error is not None
    colors = itertools.cycle(["C3", "C0", "0.45", "C2", "C1", "C4"])
    markers = itertools.cycle("osx^v")
    for (rows, name, label), color, marker in zip(curves, colors, markers):
        ranks = [seeds[0].rank for seeds in rows]
        for prefix in ["", "holdout_"][: 1 + has_holdout]:
            median, least, largest = np.transpose([spread(seeds, prefix + name) for seeds in rows])
            style, shown = ("--", None) if prefix else (f"{marker}-", label)
            ax.plot(ranks, median, style, color=color, label=shown)
            if name == "error" and max(map(len, rows)) > 1:
                ax.fill_between(ranks, least, largest, color=color, alpha=0.25)
    if has_holdout:
        ax.plot([], [], "k--", label="held out")  # only for the legend
    _set_error_axis(ax, [report.error or 0 for report in reports])
    ax.set_xlabel("rank r")
    ax.locator_params("x", integer=True)
    ax.legend()
    return ax


def convergence(result: AnyModel | Solution, *, ax: Axes | None = None) -> Axes:
    """The error at each step of each restart, for a fit or solution made with `history=True`."""
    result = result if isinstance(result, Solution) else _basis_of(result)
    restarts = result.report.restarts if isinstance(result, DynamicBasis) else result.restarts
    if restarts.history is None:
        raise ValueError("This result has no history. Fit or solve with history=True.")
    ax = _axes_or_new(ax)
    winner = _winning_restart(result)
    for index, errors in enumerate(np.asarray(restarts.history)):
        label = f"restart {index}, the winner" if index == winner else f"restart {index}"
        ax.plot(errors[~np.isnan(errors)], label=label, linewidth=2.5 if index == winner else 1.2)
    _set_error_axis(ax, restarts.history)
    ax.set_xlabel("step")
    ax.legend(fontsize="small")
    return ax


def coordinates(
    model: AnyModel,
    snapshots: SnapshotsLike,
    t: TimesLike | None = None,
    *,
    count: int = 6,
    ax: Axes | None = None,
) -> Axes:
    """The first `count` coordinates of `snapshots` over time."""
    model = _basis_of(model)
    ax = _axes_or_new(ax)
    times = np.asarray(accept(model, snapshots, t).times)
    Z = np.asarray(model.compress(snapshots, t, gaps=_gaps_option(model)))
    order = np.argsort(times)
    positions = time_positions(model._timing.window, times)
    for index, series in enumerate(Z[: min(count, model.rank)]):
        ax.plot(positions[order], series[order], label=f"$z_{{{index}}}$")
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0), max(high, 0))  # from zero, so that a steady coordinate looks steady
    ax.set_ylabel("coordinate")
    set_time_axis(ax, times)
    ax.legend(fontsize="small", ncols=3)
    return ax


def mode(
    model: AnyModel,
    snapshots: SnapshotsLike,
    t: TimesLike | None = None,
    *,
    index: int = 0,
    at: TimesLike | None = None,
    part: Part = None,
    ax: Axes | None = None,
) -> Axes:
    """Column `index` of the basis at the times `at`, beside POD mode `index` of `snapshots`.

    By default `at` is the start, the middle and the end of the fitted times; or, for a column that
    turns by more than half a period, three times an eighth of a period apart.
    """
    model = _basis_of(model)
    _check_index(model, index)
    view = View(model, part)
    if at is None:
        at = _times_to_show(model, index)
    fields = {
        _basis_title(model, time): model.basis(time)[..., index] for time in np.atleast_1d(at)
    }
    pod_mode = _pod_mode(model, snapshots, t, index)
    # The sign of a POD mode is arbitrary, so take the one that agrees with the first panel.
    first_field = np.asarray(next(iter(fields.values())))
    overlap = np.nansum(np.conj(pod_mode) * first_field).real
    fields["POD"] = -pod_mode if overlap < 0 else pod_mode
    return draw_comparison(
        _axes_or_new(ax), view, fields, f"mode {index}", unit=None, last="reference"
    )


def reconstruction(
    model: AnyModel,
    snapshot: SnapshotsLike,
    t: TimesLike | None = None,
    *,
    part: Part = None,
    ax: Axes | None = None,
) -> Axes:
    """One snapshot at the scalar time `t`, its projection on the basis, and their difference."""
    model = _basis_of(model)
    given = accept(model, snapshot, t)
    if np.ndim(given.times):
        raise ValueError("reconstruction takes one snapshot and its time. Pick one out.")
    field = snapshot_at(given, 0)
    projected = np.ma.filled(model.project(field, given.times, gaps=_gaps_option(model)), np.nan)
    fields = {"snapshot": field, "reconstruction": projected, "error": field - projected}
    view = View(model, part)
    title = time_title(model._timing.window, given.times)
    return draw_comparison(_axes_or_new(ax), view, fields, title, view.unit, last="error")


def animate(
    model: AnyModel, *, index: int = 0, frames: int = 40, part: Part = None, ax: Axes | None = None
) -> Any:
    """Column `index` of the basis as it turns, from the first fitted time to the last.

    Returns Matplotlib's `FuncAnimation`, to show or save.
    """
    model = _basis_of(model)
    _check_index(model, index)
    check_limit("frames", frames, MOST_ITEMS)
    view = View(model, part)
    times = model._timing.basis_window.physical(np.linspace(0, 1, frames))
    ax = _axes_or_new(ax)
    fields = [view.values(model.basis(time)[..., index]) for time in times]
    canvas = view.canvas
    if isinstance(canvas, Line):
        (curve,) = ax.plot(canvas.positions, fields[0])
        update: Update = curve.set_ydata
        limit = 1.05 * np.nanmax(np.abs(fields))
        ax.set(xlabel=escape_math(canvas.label), ylabel=f"mode {index}", ylim=(-limit, limit))
    else:
        artist, update = paint(ax, canvas, fields[0], color_limits(fields, about_zero=True))
        add_colorbar(artist, fields, ax=ax, label=f"mode {index}")

    def draw(frame: int) -> None:
        update(fields[frame])
        ax.set_title(escape_math(view.with_caption(_basis_title(model, times[frame]))))

    animation = require("matplotlib.animation", "plot")
    return animation.FuncAnimation(ax.figure, draw, frames, interval=80)


def summary(
    model: AnyModel, snapshots: SnapshotsLike, t: TimesLike | None = None, *, part: Part = None
) -> Any:
    """One page on a fit: its errors, its restarts, a mode, a reconstruction and the coordinates.

    A model from `with_layer` has no report, and shows its error on `snapshots` instead. Returns the
    Matplotlib figure.
    """
    model = _basis_of(model)
    field_height = comparison_height(View(model, part))
    mosaic = [["errors", "restarts"], ["mode"] * 2, ["reconstruction"] * 2, ["coordinates"] * 2]
    figure, axes = new_page(mosaic, [3, field_height, field_height, 2.5])

    given = accept(model, snapshots, t)
    report = model.report

    if report.error is None:
        error = float(model.projection_error(snapshots, t, gaps=_gaps_option(model)))
        _draw_bars(axes["errors"], {"trained layer": error}, "these snapshots")
        axes["restarts"].set_axis_off()
    else:
        _draw_error_bars(axes["errors"], report)
        draw = _draw_final_errors if report.restarts.history is None else convergence
        draw(model, ax=axes["restarts"])

    strongest = int(np.argmax([column.energy or 0 for column in model._mode_summaries()]))
    mode(model, snapshots, t, index=strongest, part=part, ax=axes["mode"])

    middle = int(np.argmin(np.abs(model._timing.window.normalize(given.times) - 0.5)))
    snapshot = snapshot_at(given, middle)
    reconstruction(model, snapshot, given.times[middle], part=part, ax=axes["reconstruction"])

    coordinates(model, snapshots, t, ax=axes["coordinates"])
    segments = f", {report.segments} segments" if report.segments > 1 else ""
    figure.suptitle(f"Rank {model.rank}{segments}")
    return figure


def prediction(
    rom: ReducedModel | GalerkinModel,
    run: SnapshotsLike | None,
    t: TimesLike | None = None,
    *,
    parameters: ParametersLike = None,
    args: Any = None,
    part: Part = None,
) -> Any:
    """One page on a prediction: its fields and coordinates, and its place among the known runs.

    `run` is a true run at the times `t`, which is predicted from its first snapshot and drawn too,
    with the error over time beside the estimate. Or it is only the first field, or None for one
    from the `parameters`. A `GalerkinModel` takes `args` in their place, and has neither known runs
    nor an estimate. Returns the Matplotlib figure.
    """
    if not isinstance(rom, ReducedModel | GalerkinModel):
        raise ValueError("A prediction needs dynamics. Pass what fit_dynamics or galerkin returns.")
    inputs, other = (args, parameters) if isinstance(rom, GalerkinModel) else (parameters, args)
    if other is not None:
        raise ValueError("A model from fit_dynamics takes parameters, and one from galerkin args.")
    return prediction_page(rom, run, t, inputs, part)


def _draw_error_bars(ax: Axes, report: Report) -> None:
    """A bar for the error of the fit and of each POD baseline, on unseen data if there was any."""
    if report.holdout_error is not None:
        prefix = "holdout_"
        data = "held out"
    elif report.withheld_error is not None:
        prefix = "withheld_"
        data = "withheld"
    else:
        prefix = ""
        data = "training"
    titles = error_titles([report]).items()
    _draw_bars(ax, {title: getattr(report, prefix + name) for name, title in titles}, data)


def _draw_bars(ax: Axes, errors: dict[str, float], data: str) -> None:
    bars = ax.bar(list(errors), list(errors.values()), color=["C3", "C0", "0.6", "C2"])
    ax.bar_label(bars, fmt="%.3g")
    ax.margins(x=0.05 if len(errors) > 1 else 1, y=0.12)
    ax.set_ylabel(f"relative error, {data}")


def _draw_final_errors(model: DynamicBasis, *, ax: Axes) -> None:
    """A dot for the error at which each restart ended."""
    winner = _winning_restart(model)
    for index, error in enumerate(model.report.restarts.error):
        ax.plot(f"{index}\nwinner" if index == winner else f"{index}", error, "o")
    ax.set(xlabel="restart", ylabel="relative error, training")


def _axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or if that is None the axes of a new pyplot figure."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(8, 3.6), layout="constrained")
    return ax


def _set_error_axis(ax: Axes, errors: ArrayLike) -> None:
    """Label the y axis, and make it logarithmic if `errors` span more than a decade."""
    spans_a_decade = np.nanmax(errors) > 10 * np.nanmin(errors) > 0
    ax.set(ylabel="relative error", yscale="log" if spans_a_decade else "linear")


def _check_index(model: DynamicBasis, index: int) -> None:
    if not 0 <= index < model.rank:
        raise ValueError(f"index must be from 0 to {model.rank - 1}, not {index}.")


def _gaps_option(model: DynamicBasis) -> str:
    """The `gaps` argument for the model's methods: NaN is allowed if the fitted data had gaps."""
    return "fill" if model.report.gap_share else "error"


def _pod_mode(
    model: DynamicBasis, snapshots: SnapshotsLike, t: TimesLike | None, index: int
) -> np.ndarray:
    """A POD mode of `snapshots` in the fitted norm, with the model's values in any gaps."""
    given = accept(model, snapshots, t)
    values, time_axis = given.values, given._time_axis
    if model.report.gap_share:
        whole = tuple(slice(0, size) for size in values.shape)
        time_axis = model._layout.time_axis
        values = read_box(values, whole, working_dtype(values.dtype))
        values = np.moveaxis(values, given._time_axis, time_axis)
        values = np.where(np.isnan(values), model.project(values, given.times, gaps="fill"), values)
    encoding = model._encoding.on_host()
    source = TiledArray(values, time_axis, as_complex=encoding.is_complex)
    modes = leading_modes(StreamedMatrix(source, encoding), source.count, index + 1)
    return encoding.to_fields(modes, with_offset=False)[..., index]


def _basis_of(model: AnyModel) -> DynamicBasis:
    return model if isinstance(model, DynamicBasis) else model.basis


def _basis_title(model: DynamicBasis, time: TimesLike) -> str:
    """A title for the basis at this `time`, which for an aligned model is a phase."""
    return time_title(
        model._timing.basis_window, time, "t" if model._timing.alignment is None else "phase"
    )


def _times_to_show(model: DynamicBasis, index: int) -> np.ndarray:
    """Three times for column `index`: across the window, or for a fast one within a period."""
    window = model._timing.basis_window
    angle = 2 * np.pi * model._mode_summaries()[index].frequency * window.span
    step = 0.5 if angle <= np.pi else _ANGLE_BETWEEN_PANELS / angle
    return window.physical(0.5 + step * np.array([-1, 0, 1]))


def _winning_restart(result: DynamicBasis | Solution) -> int | None:
    """The index of the restart that gave the basis; None if POD(r) took its place."""
    if isinstance(result, Solution):
        return int(result.best)
    report = result.report
    if report.is_pod or report.error is None:
        return None
    return int(np.nanargmin(abs(report.restarts.error - report.error)))
