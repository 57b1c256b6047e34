"""Times in pictures: as titles, along an axis, and the snapshot at one of them."""

import numpy as np

from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.times import Window, as_text
from grassgeo._host.arrays import TimesLike
from grassgeo._host.notices import require
from grassgeo.plot._canvas import Axes

# Dates are labelled in whole seconds if the fit spans more seconds than this. With less, close
# times could get the same label; with more, labels carry fractions that tell nothing.
_WHOLE_SECONDS_SPAN = 60


def time_title(window: Window, time: TimesLike, symbol: str = "t") -> str:
    """A title such as "t = 2.5", with enough digits to tell the times in `window` apart."""
    time = np.asarray(time)
    if time.dtype.kind in "fiu":
        # Times that are far from zero, compared with their span, share their leading digits.
        shared_digits = int(np.log10(max(abs(float(time)) / window.span, 1)))
        return f"{symbol} = {time:.{4 + shared_digits}g}"
    if time.dtype.kind == "M" and window.span > _WHOLE_SECONDS_SPAN:
        time = time.astype("datetime64[s]")
    return f"{symbol} = {as_text(time)}"


def time_positions(window: Window, times: np.ndarray) -> np.ndarray:
    """Where `times` go along an axis. Matplotlib cannot place cftime's dates, or time spans."""
    return window.normalize(times) if times.dtype.kind in "Om" else times


def set_time_axis(ax: Axes, times: np.ndarray) -> None:
    """Label the x axis of curves over the `time_positions` of `times`."""
    ax.set_xlabel("normalised time" if times.dtype.kind in "Om" else "time")
    if times.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def snapshot_at(given: Snapshots, index: int) -> np.ndarray:
    """The field of `given` at this `index` of its times, with NaN where it is masked."""
    field = np.asanyarray(given.values[(*(slice(None),) * given._time_axis, int(index))])
    return np.ma.filled(field * 1.0, np.nan)
