"""Draw fields on their canvas, alone or several for comparison, and choose their colours."""

import textwrap
from typing import Any, Literal

import numpy as np

from grassgeo._host.notices import require
from grassgeo.plot._canvas import Axes, Colored, Line, Plane, Update
from grassgeo.plot._view import View

# If all values span so many times the range of the central 99 %, the rest are outliers, as PIV data
# has, and the colours ignore them.
_OUTLIER_RATIO = 5
_STACKING_RATIO = 3.5  # panels with a larger ratio of width to height go above each other

_MISSING_COLOR = "0.7"  # grey

Last = Literal["reference", "error", "alike"]
# Left, bottom, width and height, as shares of the enclosing axes.
Box = tuple[float, float, float, float]


def comparison_height(view: View) -> float:
    """The height in inches that `draw_comparison` needs for `view`, at the width of a page."""
    if isinstance(view.canvas, Line):
        return 3.1
    tallest = 4.5
    if _is_stacked(view.canvas):
        return tallest
    labels_height = 0.9
    panel_width = 2.5
    return min(labels_height + panel_width / (view.canvas.aspect_ratio or 1), tallest)


def draw_comparison(
    ax: Axes, view: View, fields: dict[str, np.ndarray], title: str, unit: str | None, last: Last
) -> Axes:
    """Draw `fields` by their names: as curves over each other, or with a panel for each.

    `last` says what the last field is. A "reference" or an "error" has a colour scale of its own,
    or is a dashed curve; the curve of an "error" also has its own axis. One that is "alike" is
    drawn as the others are. `unit` labels the values. It is None for modes, which have no unit and
    whose colours are centred on zero if any value is negative.
    """
    values = {name: view.values(field) for name, field in fields.items()}
    title = escape_math(view.with_caption(title))
    unit_label = escape_math(unit or "")
    if isinstance(view.canvas, Line):
        _draw_curves(ax, view.canvas, values, title, unit_label, last)
    else:
        _draw_panels(
            ax,
            view.canvas,
            values,
            title,
            unit_label,
            about_zero=unit is None,
            last_apart=last != "alike",
        )
    return ax


def _draw_curves(
    ax: Axes, line: Line, values: dict[str, np.ndarray], title: str, unit: str, last: Last
) -> None:
    """A curve for each entry of `values`."""
    names = list(values)
    apart = None if last == "alike" else names.pop()
    curves = [ax.plot(line.positions, values[name], label=name)[0] for name in names]
    if last == "error":  # the first two may coincide, and both should show
        curves[0].set(linewidth=5, alpha=0.4)
    if apart is not None:
        own = ax.twinx() if last == "error" else ax
        curves += own.plot(line.positions, values[apart], "k--", linewidth=1, label=apart)
        if last == "error":  # it may be far smaller than the field
            limit = 2 * np.nanmax(np.abs(values[apart])) or 1
            own.set(ylabel=apart, ylim=(-limit, limit))
    ax.set(xlabel=escape_math(line.label), ylabel=unit or "value", title=title)
    ax.legend(handles=curves, fontsize="small")


def _draw_panels(
    ax: Axes,
    plane: Plane,
    values: dict[str, np.ndarray],
    title: str,
    unit: str,
    *,
    about_zero: bool,
    last_apart: bool,
) -> None:
    """A panel inside `ax` for each entry of `values`. One colour scale, or two if `last_apart`."""
    count = len(values)
    stacked = _is_stacked(plane)
    ax.set_axis_off()
    # A date and its time of day are too long for one line above a narrow panel.
    title_width = 99 if stacked else 16
    titles = [textwrap.fill(name, title_width, break_on_hyphens=False) for name in values]
    title_lines = max(len(text.splitlines()) for text in titles)
    ax.set_title(title, pad=8 + 12 * title_lines)  # in points, to clear the panels' titles

    fields = list(values.values())
    shared_limits = color_limits(fields[:-1] if last_apart else fields, about_zero=about_zero)
    last_limits = color_limits(fields[-1:], about_zero=True) if last_apart else shared_limits
    for position, field in enumerate(fields):
        is_last = position == count - 1
        panel_box, bar_box = (_stacked_boxes if stacked else _side_by_side_boxes)(position, count)
        panel = ax.inset_axes(panel_box)
        artist, _ = paint(panel, plane, field, last_limits if is_last else shared_limits)
        panel.set_title(titles[position], fontsize="medium", pad=3)
        # The panels have the same axes, so only one of them labels the axis that they share.
        if stacked:
            if not is_last:
                panel.set(xlabel="", xticks=[])
            if position != count // 2:
                panel.set(ylabel="")
        else:
            # A narrow panel has space for few labels, and none at its ends, beside a neighbour's.
            ticks = require("matplotlib.ticker", "plot").MaxNLocator(3, prune="both", min_n_ticks=1)
            panel.xaxis.set_major_locator(ticks)
            if position != 0:
                panel.set(ylabel="", yticks=[])
        ends_a_scale = is_last or (position == count - 2 and (last_apart or stacked))
        if ends_a_scale:
            bar = (ax if stacked else panel).inset_axes(bar_box)
            label = unit if stacked or is_last else ""
            add_colorbar(artist, [field] if is_last else fields[:-1], cax=bar, label=label)


def _is_stacked(plane: Plane) -> bool:
    """Whether panels of this canvas go above each other, and not side by side."""
    return (plane.aspect_ratio or 1) > _STACKING_RATIO


def _stacked_boxes(position: int, count: int) -> tuple[Box, Box]:
    """The boxes of panel `position` of `count` from the top, and of its colour bar.

    Both are within the whole axes. Except for the last panel's, the bar reaches up to the top.
    """
    filled = 0.72  # of each row; the rest is for the title
    bottom = 1 - (position + filled) / count
    bar_rows = filled if position == count - 1 else filled + position
    return (0, bottom, 0.93, filled / count), (0.95, bottom, 0.012, bar_rows / count)


def _side_by_side_boxes(position: int, count: int) -> tuple[Box, Box]:
    """The box of panel `position` of `count` from the left, and that of its colour bar.

    The panel's is within the whole axes, and the bar's is relative to the panel.
    """
    left = 0.84 * position / count
    if position == count - 1:
        left += 0.11  # leaves space for the colour bar of the others
    return (left, 0, 0.76 / count, 1), (1.03, 0, 0.05, 1)


def paint(
    ax: Axes, plane: Plane, values: np.ndarray, limits: tuple[float, float]
) -> tuple[Colored, Update]:
    """Draw one field, in grey where it has no values. Symmetric `limits` get diverging colours.

    Returns Matplotlib's artist, and a function that puts new values into it.
    """
    low, high = limits
    name = "RdBu_r" if low == -high else "viridis"
    colormap = require("matplotlib", "plot").colormaps[name].with_extremes(bad=_MISSING_COLOR)
    artist, update = plane.paint(ax, values, cmap=colormap, vmin=low, vmax=high)
    x_label, y_label = map(escape_math, plane.labels)
    ax.set(xlabel=x_label, ylabel=y_label, facecolor=_MISSING_COLOR)
    ax.set_aspect("auto" if plane.aspect_ratio is None else "equal")
    return artist, update


def color_limits(fields: list[np.ndarray], *, about_zero: bool) -> tuple[float, float]:
    """The ends of a colour scale for all of `fields`, without their outliers.

    The ends are symmetric about zero if the weaker sign reaches a quarter of the stronger one.
    With `about_zero`, any negative value makes them so.
    """
    values = np.asarray(fields)[np.isfinite(fields)]
    percentiles = np.percentile(values, [0, 0.5, 99.5, 100]) if values.size else np.zeros(4)
    low, bulk_low, bulk_high, high = percentiles
    if high - low > _OUTLIER_RATIO * (bulk_high - bulk_low) > 0:
        low = bulk_low
        high = bulk_high
    largest = max(-low, high)
    is_symmetric = low < 0 if about_zero else min(-low, high) > largest / 4
    return (-largest, largest) if is_symmetric else (low, high)


def add_colorbar(artist: Colored, fields: list[np.ndarray], **keywords: Any) -> None:
    """Add a colour bar for `artist`, with pointed ends if any of `fields` exceeds its limits.

    The `keywords` go to Matplotlib's `colorbar`.
    """
    low, high = artist.get_clim()
    is_clipped = any(np.any((field < low) | (field > high)) for field in fields)
    artist.figure.colorbar(artist, extend="both" if is_clipped else "neither", **keywords)


def escape_math(text: str) -> str:
    """Escape dollar signs, which in a name from a file would switch Matplotlib to mathematics."""
    return text.replace("$", r"\$")


def new_page(mosaic: list[list[str]], heights: list[float]) -> tuple[Any, dict[str, Axes]]:
    """A figure as wide as a page, and its axes by name, for rows of these `heights` in inches."""
    size = 11, 0.5 + sum(heights)
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure, figure.subplot_mosaic(mosaic, height_ratios=heights)
