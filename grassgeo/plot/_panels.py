"""Draw fields on their canvas: one alone, or several to compare."""

import textwrap
from typing import Any

import numpy as np

from grassgeo._host.notices import require
from grassgeo.plot._canvas import Line, Plane, Update
from grassgeo.plot._view import View

Axes = Any  # Matplotlib is optional, so its classes cannot be named here

_OUTLYING = 5  # times the range of nearly all values: more is a few wild ones, as PIV has
_WIDE = 3.5  # panels with a larger ratio of width to height go above each other


def height_for(view: View) -> float:
    """How many inches `compare` needs, at the width of a page."""
    if _is_stacked(view):
        return 4.5
    return 3.1 if isinstance(view.canvas, Line) else min(0.9 + 2.5 / (view.canvas.ratio or 1), 4.5)


def _is_stacked(view: View) -> bool:
    """Whether `compare` puts this view's panels above each other."""
    return isinstance(view.canvas, Plane) and (view.canvas.ratio or 1) > _WIDE


def compare(
    ax: Axes, view: View, fields: dict[str, np.ndarray], title: str, unit: str | None
) -> Axes:
    """Lines over each other, or a panel for each. The last of `fields` is the odd one out.

    Without a `unit`, not even an empty one, they are modes, whose sign always matters.
    """
    *alike, odd = fields = {name: view(field) for name, field in fields.items()}
    title, canvas = literal(view.titled(title)), view.canvas
    if isinstance(canvas, Line):
        for name in alike:
            ax.plot(canvas.positions, fields[name], label=name)
        ax.plot(canvas.positions, fields[odd], "k--", linewidth=1, label=odd)
        ax.set(xlabel=literal(canvas.label), ylabel=literal(unit or "") or "value", title=title)
        ax.legend(fontsize="small")
        return ax

    ax.set_axis_off()
    stacked, count = _is_stacked(view), len(fields)
    # A date and its time of day are too long for one line above a narrow panel.
    titles = {x: textwrap.fill(x, 99 if stacked else 16, break_on_hyphens=False) for x in fields}
    ax.set_title(title, pad=8 + 12 * max(len(text.splitlines()) for text in titles.values()))
    shared = limits_of([fields[name] for name in alike], about_zero=unit is None)
    for position, (name, field) in enumerate(fields.items()):
        if stacked:
            bottom = 1 - (position + 0.72) / count
            panel = ax.inset_axes([0, bottom, 0.93, 0.72 / count])
            bar = ax, [0.95, bottom, 0.012, (0.72 + position * (name != odd)) / count]
        else:
            panel = ax.inset_axes(
                [(0.84 * position / count) + 0.11 * (name == odd), 0, 0.76 / count, 1]
            )
            bar = panel, [1.03, 0, 0.05, 1]
        artist = paint(
            panel, canvas, field, limits_of([field], about_zero=True) if name == odd else shared
        )[0]
        panel.set_title(titles[name], fontsize="medium", pad=3)
        if not stacked:
            panel.locator_params("x", nbins=4)
        if stacked and name != odd:
            panel.set(xlabel="", xticks=[])
        if position != (count // 2 if stacked else 0):
            panel.set(ylabel="", **{} if stacked else {"yticks": []})
        if name in (alike[-1], odd):
            label = literal(unit or "") if stacked or name == odd else ""
            shown = [field] if name == odd else [fields[each] for each in alike]
            add_colorbar(artist, shown, cax=bar[0].inset_axes(bar[1]), label=label)
    return ax


def paint(
    ax: Axes, plane: Plane, values: np.ndarray, limits: tuple[float, float]
) -> tuple[Any, Update]:
    """One field, with grey where it has no values. Returns Matplotlib's artist too."""
    name = "RdBu_r" if limits[0] == -limits[1] else "viridis"
    colors = require("matplotlib", "plot").colormaps[name].with_extremes(bad="0.7")
    painted = plane.paint(ax, values, cmap=colors, vmin=limits[0], vmax=limits[1])
    ax.set(xlabel=literal(plane.labels[0]), ylabel=literal(plane.labels[1]), facecolor="0.7")
    ax.set_aspect("auto" if plane.ratio is None else "equal")
    return painted


def limits_of(fields: list[np.ndarray], *, about_zero: bool) -> tuple[float, float]:
    """Symmetric for a field that has much of either sign, or any if it is `about_zero`."""
    values = np.asarray(fields)[np.isfinite(fields)]
    low, *bulk, high = np.percentile(values, [0, 0.5, 99.5, 100]) if values.size else np.zeros(4)
    if high - low > _OUTLYING * np.ptp(bulk) > 0:
        low, high = bulk
    is_signed = low < 0 if about_zero else min(-low, high) > max(-low, high) / 4
    return (-max(-low, high), max(-low, high)) if is_signed else (low, high)


def add_colorbar(artist: Any, fields: list[np.ndarray], **place: Any) -> None:
    """With pointed ends if any of `fields` goes past them."""
    low, high = artist.get_clim()
    is_cut = any(np.any((field < low) | (field > high)) for field in fields)
    artist.figure.colorbar(artist, extend="both" if is_cut else "neither", **place)


def literal(text: str) -> str:
    """A dollar sign in a name from a file would switch Matplotlib to mathematics."""
    return text.replace("$", r"\$")
