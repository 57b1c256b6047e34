"""Pictures of a fit, with Matplotlib (the `plot` extra).

Each function draws into `ax`, or a new figure, and returns the axes. Of a complex field the real
part is shown. `part` chooses a component by its name or number, or a vector's magnitude by its name
or "magnitude", or indexes the field; by default it is the first component.

This room may import the model and all below it, and holds no fitting numerics.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._host.notices import counted, require
from grassgeo._model.basis import DynamicBasis, core_of
from grassgeo._model.report import Report, columns
from grassgeo._search.solution import Solution
from grassgeo._snapshots.tiles import read_box, working_dtype
from grassgeo._snapshots.times import as_text
from grassgeo.plot._canvas import Line
from grassgeo.plot._panels import Axes, add_colorbar, compare, height_for, limits_of, literal, paint
from grassgeo.plot._view import Part, View

__all__ = [
    "animate",
    "convergence",
    "coordinates",
    "error_against_rank",
    "mode",
    "reconstruction",
    "summary",
]

_A_MINUTE = 60


def error_against_rank(reports: Sequence[Report], *, ax: Axes = None) -> Axes:
    """The rows of a `sweep` beside their rivals; held-out errors are dashed."""
    ax, counts = _axes(ax), sorted({report.segments for report in reports})
    rows = [sorted((x for x in reports if x.segments == m), key=lambda x: x.rank) for m in counts]
    curves = [(rows[0], name, title) for name, title in columns(counts[0]).items()]
    if len(counts) > 1:
        curves = [(own, "error", counted(m, "segment")) for own, m in zip(rows, counts)]
        curves.insert(1, (rows[0], "pod_error", "POD(r)"))
    styles = zip(itertools.cycle(["C3", "C0", "0.45", "C2", "C1", "C4"]), itertools.cycle("osx^v"))
    for (own, name, title), (color, marker) in zip(curves, styles):
        ranks = [row.rank for row in own]
        ax.plot(ranks, [getattr(row, name) for row in own], color=color, marker=marker, label=title)
        if reports[0].holdout_error is not None:
            ax.plot(ranks, [getattr(row, f"holdout_{name}") for row in own], "--", color=color)
    if reports[0].holdout_error is not None:
        ax.plot([], [], "k--", label="held out")
    _error_axis(ax, [report.error for report in reports])
    ax.set_xlabel("rank r")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def convergence(result: DynamicBasis | Solution, *, ax: Axes = None) -> Axes:
    """The error at each step of each restart, for a fit or solution made with `history=True`."""
    history = (result.report if isinstance(result, DynamicBasis) else result).restarts.history
    if history is None:
        raise ValueError("This result has no history. Fit or solve with history=True.")
    ax, winner = _axes(ax), _winner(result)
    for index, errors in enumerate(np.asarray(history)):
        label = f"restart {index}, the winner" if index == winner else f"restart {index}"
        ax.plot(errors[~np.isnan(errors)], label=label, linewidth=2.5 if index == winner else 1.2)
    _error_axis(ax, history)
    ax.set_xlabel("step")
    ax.legend(fontsize="small")
    return ax


def coordinates(
    model: DynamicBasis,
    snapshots: SnapshotsLike,
    t: TimesLike = None,
    *,
    count: int = 6,
    ax: Axes = None,
) -> Axes:
    """The first `count` coordinates of `snapshots` over time."""
    ax, times = _axes(ax), np.asarray(core_of(model).accept(snapshots, t).times)
    Z, order = np.asarray(model.compress(snapshots, t, gaps=_gaps(model))), np.argsort(times)
    label = "time"
    if times.dtype.kind in "Om":  # Matplotlib cannot place model calendars or time spans
        times, label = model.normalize_time(times), "normalised time"
    for index, series in enumerate(Z[:count]):
        ax.plot(times[order], series[order], label=f"$z_{{{index}}}$")
    ax.set(xlabel=label, ylabel="coordinate")
    if times.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend(fontsize="small", ncols=3)
    return ax


def mode(
    model: DynamicBasis,
    snapshots: SnapshotsLike,
    t: TimesLike = None,
    *,
    index: int = 0,
    at: TimesLike = None,
    part: Part = None,
    ax: Axes = None,
) -> Axes:
    """Column `index` of the basis at the times `at`, beside that POD mode of `snapshots`."""
    _check_index(model, index)
    view, at = View(model, part), core_of(model).window.physical([0, 0.5, 1]) if at is None else at
    fields = {
        f"t = {_label(model, time)}": model.basis(time)[..., index] for time in np.atleast_1d(at)
    }
    if model.report.gap_share:
        snapshots, t = _filled(model, snapshots, t)
    pod = core_of(model).pod_modes(snapshots, t, index + 1)[..., index]
    agreement = np.nansum(np.conj(pod) * np.asarray(next(iter(fields.values())))).real
    fields["POD"] = -pod if agreement < 0 else pod  # its sign is arbitrary
    return compare(_axes(ax), view, fields, f"mode {index}", None)


def reconstruction(
    model: DynamicBasis,
    snapshot: SnapshotsLike,
    t: TimesLike = None,
    *,
    part: Part = None,
    ax: Axes = None,
) -> Axes:
    """One snapshot at the scalar time `t`, its projection and their difference."""
    given = core_of(model).accept(snapshot, t)
    if np.ndim(given.times):
        raise ValueError("reconstruction takes one snapshot and its time. Pick one out.")
    field = np.ma.filled(given.array[..., 0] * 1.0, np.nan)
    projected = np.ma.filled(model.project(field, given.times, gaps=_gaps(model)), np.nan)
    fields = {"snapshot": field, "reconstruction": projected, "error": field - projected}
    view = View(model, part)
    return compare(_axes(ax), view, fields, f"t = {_label(model, given.times)}", view.unit)


def animate(
    model: DynamicBasis, *, index: int = 0, frames: int = 40, part: Part = None, ax: Axes = None
) -> Any:
    """Column `index` turning through the window. Returns the animation, to show or save."""
    _check_index(model, index)
    view, times = View(model, part), core_of(model).window.physical(np.linspace(0, 1, frames))
    ax, fields = _axes(ax), [view(model.basis(time)[..., index]) for time in times]
    if isinstance(canvas := view.canvas, Line):
        update, limit = ax.plot(canvas.positions, fields[0])[0].set_ydata, np.nanmax(np.abs(fields))
        ax.set(
            xlabel=literal(canvas.label), ylabel=f"mode {index}", ylim=(-1.05 * limit, 1.05 * limit)
        )
    else:
        artist, update = paint(ax, canvas, fields[0], limits_of(fields, about_zero=True))
        add_colorbar(artist, fields, ax=ax, label=f"mode {index}")

    def draw(frame: int) -> None:
        update(fields[frame])
        ax.set_title(literal(view.titled(f"t = {_label(model, times[frame])}")))

    return require("matplotlib.animation", "plot").FuncAnimation(
        ax.figure, draw, frames, interval=80
    )


def summary(
    model: DynamicBasis, snapshots: SnapshotsLike, t: TimesLike = None, *, part: Part = None
) -> Any:
    """One page on a fit. Returns the Matplotlib figure."""
    heights = [3, *[height_for(View(model, part))] * 2, 2.5]
    figure = require("matplotlib.figure", "plot").Figure(
        (11, 0.5 + sum(heights)), layout="constrained"
    )
    axes = figure.subplot_mosaic("ab;cc;dd;ee", height_ratios=heights)
    report, given = model.report, core_of(model).accept(snapshots, t)
    kinds = {"holdout_": "held out", "withheld_": "withheld", "": "training"}
    prefix = next(kind for kind in kinds if getattr(report, f"{kind}error") is not None)
    errors = {
        title: getattr(report, prefix + name) for name, title in columns(report.segments).items()
    }
    bars = axes["a"].bar(list(errors), list(errors.values()), color=["C3", "C0", "0.6", "C2"])
    axes["a"].bar_label(bars, fmt="%.3g")
    axes["a"].margins(y=0.12)
    axes["a"].set_ylabel(f"relative error, {kinds[prefix]}")
    if report.restarts.history is None:
        winner = _winner(model)
        for index, error in enumerate(report.restarts.error):
            axes["b"].plot(f"{index}\nwinner" if index == winner else f"{index}", error, "o")
        axes["b"].set(xlabel="restart", ylabel="relative error, training")
    else:
        convergence(model, ax=axes["b"])
    turning = np.abs(np.atleast_2d(model.angles)).sum(axis=0) > 0.3
    mode(model, snapshots, t, index=int(np.argmax(turning)), part=part, ax=axes["c"])
    middle = int(np.argmin(np.abs(core_of(model).window.normalize(given.times) - 0.5)))
    snapshot = np.asanyarray(given.array[(slice(None),) * given.time_axis + (middle,)])
    reconstruction(model, snapshot, given.times[middle], part=part, ax=axes["d"])
    coordinates(model, snapshots, t, ax=axes["e"])
    pieces = f", {report.segments} segments" if report.segments > 1 else ""
    figure.suptitle(f"Rank {model.rank}{pieces}")
    return figure


def _axes(ax: Axes) -> Axes:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=(8, 3.6), layout="constrained")[1]


def _error_axis(ax: Axes, errors: ArrayLike) -> None:
    """Logarithmic, if the errors span enough for that to be readable."""
    wide = np.nanmax(errors) > 10 * np.nanmin(errors) > 0
    ax.set(ylabel="relative error", yscale="log" if wide else "linear")


def _check_index(model: DynamicBasis, index: int) -> None:
    if not 0 <= index < model.rank:
        raise ValueError(f"index must be from 0 to {model.rank - 1}, not {index}.")


def _gaps(model: DynamicBasis) -> str:
    return "fill" if model.report.gap_share else "error"


def _filled(
    model: DynamicBasis, snapshots: SnapshotsLike, t: TimesLike
) -> tuple[np.ndarray, TimesLike]:
    """`snapshots` with the model's values in their gaps, and their times."""
    given = core_of(model).accept(snapshots, t)
    whole = tuple(slice(0, size) for size in given.array.shape)
    values = read_box(given.array, whole, working_dtype(given.array.dtype))
    values = np.moveaxis(values, given.time_axis, core_of(model).layout.time_axis)
    projected = np.asarray(model.project(values, given.times, gaps="fill"))
    return np.where(np.isnan(values), projected, values), given.times


def _label(model: DynamicBasis, time: TimesLike) -> str:
    """With the digits that tell the times of the window apart."""
    time, span = np.asarray(time), core_of(model).window.span
    if time.dtype.kind in "fiu":
        return f"{time:.{4 + int(np.log10(max(abs(float(time)) / span, 1)))}g}"
    is_long = time.dtype.kind == "M" and span > _A_MINUTE
    return as_text(time.astype("datetime64[s]") if is_long else time)


def _winner(result: DynamicBasis | Solution) -> int | None:
    """The index of the restart that gave the basis; None if POD(r) took its place."""
    if isinstance(result, Solution):
        return int(result.best)
    report = result.report
    return None if report.is_pod else int(np.nanargmin(abs(report.restarts.error - report.error)))
