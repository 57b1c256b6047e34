"""Pictures of a fit, with Matplotlib (the `plot` extra).

Each function draws into `ax`, or a new figure, and returns the axes. Of a complex field the real
part is shown. `part` indexes the field down to one or two axes, or names one of the variables that
`read` stacked; by default leading axes are taken at 0.

This room may import the model and all below it, and holds no fitting numerics.
"""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._host.notices import require
from grassgeo._model.basis import DynamicBasis
from grassgeo._model.report import Report, columns
from grassgeo._search.solution import Solution
from grassgeo._snapshots.times import as_text
from grassgeo.plot._view import View

__all__ = [
    "animate",
    "convergence",
    "coordinates",
    "error_against_rank",
    "mode",
    "reconstruction",
    "summary",
]

_Axes = Any  # Matplotlib is optional, so its classes cannot be named here
_Part = int | str | slice | tuple[int | slice, ...] | None


def error_against_rank(reports: Sequence[Report], *, ax: _Axes = None) -> _Axes:
    """The rows of a `sweep` beside their rivals; held-out errors are dashed."""
    ax, reports = _axes(ax), sorted(reports, key=lambda report: report.rank)
    ranks = [report.rank for report in reports]
    styles = ("C3", "o"), ("C0", "s"), ("0.45", "x"), ("C2", "^")
    for (name, title), (color, marker) in zip(columns(reports[0].segments).items(), styles):
        ax.plot(
            ranks, [getattr(row, name) for row in reports], color=color, marker=marker, label=title
        )
        if reports[0].holdout_error is not None:
            ax.plot(ranks, [getattr(row, f"holdout_{name}") for row in reports], "--", color=color)
    if reports[0].holdout_error is not None:
        ax.plot([], [], "k--", label="held out")
    _error_axis(ax, [report.error for report in reports])
    ax.set_xlabel("rank r")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def convergence(result: DynamicBasis | Solution, *, ax: _Axes = None) -> _Axes:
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
    ax: _Axes = None,
) -> _Axes:
    """The first `count` coordinates of `snapshots` over time."""
    ax, times = _axes(ax), np.asarray(model._accept(snapshots, t).times)
    Z, order = np.asarray(model.compress(snapshots, t)), np.argsort(times)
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
    part: _Part = None,
    ax: _Axes = None,
) -> _Axes:
    """Column `index` of the basis at the times `at`, beside that POD mode of `snapshots`."""
    _check_index(model, index)
    view, at = View(model, part), model._window.physical([0, 0.5, 1]) if at is None else at
    fields = {f"t = {_label(time)}": model.basis(time)[..., index] for time in np.atleast_1d(at)}
    pod = model._pod_modes(snapshots, t, index + 1)[..., index]
    agreement = np.nansum(np.conj(pod) * np.asarray(next(iter(fields.values())))).real
    fields["POD"] = -pod if agreement < 0 else pod  # its sign is arbitrary
    return _compare(_axes(ax), view, fields, f"mode {index}")


def reconstruction(
    model: DynamicBasis,
    snapshot: SnapshotsLike,
    t: TimesLike = None,
    *,
    part: _Part = None,
    ax: _Axes = None,
) -> _Axes:
    """One snapshot at the scalar time `t`, its projection and their difference."""
    given = model._accept(snapshot, t)
    if np.ndim(given.times):
        raise ValueError("reconstruction takes one snapshot and its time. Pick one out.")
    field = np.ma.filled(given.array[..., 0] * 1.0, np.nan)
    projected = np.ma.filled(model.project(field, given.times), np.nan)
    fields = {"snapshot": field, "reconstruction": projected, "error": field - projected}
    return _compare(_axes(ax), View(model, part), fields, f"t = {_label(given.times)}")


def animate(
    model: DynamicBasis, *, index: int = 0, frames: int = 40, part: _Part = None, ax: _Axes = None
) -> Any:
    """Column `index` turning through the window. Returns the animation, to show or save."""
    _check_index(model, index)
    ax, times, view = (
        _axes(ax),
        model._window.physical(np.linspace(0, 1, frames)),
        View(model, part),
    )
    fields = [view(model.basis(time)[..., index]) for time in times]
    limit = 1.05 * np.nanmax(np.abs(fields))
    if fields[0].ndim == 1:
        update = ax.plot(view.rulers[0].positions, fields[0])[0].set_ydata
        ax.set(xlabel=view.rulers[0].label, ylabel=f"mode {index}", ylim=(-limit, limit))
    else:
        image = _image(ax, view, fields[0], (-limit, limit))
        ax.figure.colorbar(image, ax=ax, label=f"mode {index}")
        update = image.set_data

    def draw(frame: int) -> None:
        update(fields[frame])
        ax.set_title(view.titled(f"t = {_label(times[frame])}"))

    return require("matplotlib.animation", "plot").FuncAnimation(
        ax.figure, draw, frames, interval=80
    )


def summary(
    model: DynamicBasis, snapshots: SnapshotsLike, t: TimesLike = None, *, part: _Part = None
) -> Any:
    """One page on a fit. Returns the Matplotlib figure."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(11, 12), layout="constrained")
    axes = figure.subplot_mosaic("ab;cc;dd;ee", height_ratios=[1, 1, 1, 0.8])
    report, given = model.report, model._accept(snapshots, t)
    prefix = "" if report.holdout_error is None else "holdout_"
    errors = {
        title: getattr(report, prefix + name) for name, title in columns(report.segments).items()
    }
    bars = axes["a"].bar(list(errors), list(errors.values()), color=["C3", "C0", "0.6", "C2"])
    axes["a"].bar_label(bars, fmt="%.3g")
    axes["a"].margins(y=0.12)
    axes["a"].set_ylabel(f"relative error, {'held out' if prefix else 'training'}")
    if report.restarts.history is None:
        winner = _winner(model)
        for index, error in enumerate(report.restarts.error):
            axes["b"].plot(f"{index}\nwinner" if index == winner else f"{index}", error, "o")
        axes["b"].set(xlabel="restart", ylabel="relative error, training")
    else:
        convergence(model, ax=axes["b"])
    turning = np.abs(np.atleast_2d(model.angles)).sum(axis=0) > 0.3
    mode(model, snapshots, t, index=int(np.argmax(turning)), part=part, ax=axes["c"])
    middle = int(np.argsort(given.times)[len(given.times) // 2])
    snapshot = np.asanyarray(given.array[(slice(None),) * given.time_axis + (middle,)])
    reconstruction(model, snapshot, given.times[middle], part=part, ax=axes["d"])
    coordinates(model, snapshots, t, ax=axes["e"])
    pieces = f", {report.segments} segments" if report.segments > 1 else ""
    figure.suptitle(f"Rank {model.rank}{pieces}")
    return figure


def _axes(ax: _Axes) -> _Axes:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=(8, 3.6), layout="constrained")[1]


def _error_axis(ax: _Axes, errors: ArrayLike) -> None:
    """Logarithmic, if the errors span enough for that to be readable."""
    wide = np.nanmax(errors) > 10 * np.nanmin(errors) > 0
    ax.set(ylabel="relative error", yscale="log" if wide else "linear")


def _check_index(model: DynamicBasis, index: int) -> None:
    if not 0 <= index < model.rank:
        raise ValueError(f"index must be from 0 to {model.rank - 1}, not {index}.")


def _compare(ax: _Axes, view: View, fields: dict[str, np.ndarray], title: str) -> _Axes:
    """Lines over each other, or images side by side. The last of `fields` is the odd one out."""
    *alike, odd = fields = {name: view(field) for name, field in fields.items()}
    title = view.titled(title)
    if fields[odd].ndim == 1:
        label, positions = view.rulers[0]
        for name in alike:
            ax.plot(positions, fields[name], label=name)
        ax.plot(positions, fields[odd], "k--", linewidth=1, label=odd)
        ax.set(xlabel=label, ylabel="value", title=title)
        ax.legend(fontsize="small")
        return ax

    ax.set_axis_off()
    # A date and its time of day are too long for one line above a panel.
    titles = {name: "\n".join(textwrap.wrap(name, 16, break_on_hyphens=False)) for name in fields}
    ax.set_title(title, pad=8 + 12 * max(len(text.splitlines()) for text in titles.values()))
    shared, pitch = _limits([fields[name] for name in alike]), 0.84 / len(fields)
    for position, (name, field) in enumerate(fields.items()):
        panel = ax.inset_axes([position * pitch + 0.11 * (name == odd), 0, 0.91 * pitch, 1])
        image = _image(panel, view, field, _limits([field]) if name == odd else shared)
        panel.set_title(titles[name], fontsize="medium")
        if position:
            panel.set(ylabel="", yticks=[])
        if name in (alike[-1], odd):
            ax.figure.colorbar(image, cax=panel.inset_axes([1.03, 0, 0.05, 1]))
    return ax


def _image(ax: _Axes, view: View, field: np.ndarray, limits: tuple[float, float]) -> Any:
    name = "RdBu_r" if limits[0] == -limits[1] else "viridis"
    colors = require("matplotlib", "plot").colormaps[name].with_extremes(bad="0.7")
    y, x = view.rulers
    image = ax.imshow(field, colors, origin="lower", aspect="auto", extent=(*x.edges, *y.edges))
    image.set_clim(limits)
    ax.set(xlabel=x.label, ylabel=y.label, xlim=sorted(x.edges), ylim=sorted(y.edges))
    return image


def _limits(fields: list[np.ndarray]) -> tuple[float, float]:
    """Symmetric about zero for a signed field."""
    low, high = float(np.nanmin(fields)), float(np.nanmax(fields))
    return (-max(-low, high), max(-low, high)) if low < 0 < high else (low, high)


def _label(time: TimesLike) -> str:
    time = np.asarray(time)
    if time.dtype.kind in "fiu":
        return f"{time:.4g}"
    return as_text(time.astype("datetime64[s]") if time.dtype.kind == "M" else time)


def _winner(result: DynamicBasis | Solution) -> int | None:
    """The index of the restart that gave the basis; None if POD(r) took its place."""
    if isinstance(result, Solution):
        return int(result.best)
    report = result.report
    return None if report.is_pod else int(np.nanargmin(abs(report.restarts.error - report.error)))
