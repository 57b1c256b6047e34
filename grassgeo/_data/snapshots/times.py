"""Physical times of any kind, and their normalisation tau = (t - origin) / span in float64.

Times are numbers, dates, time spans, or cftime dates of a climate model's calendar such as
"360_day". The last are held as seconds since 1970, together with the name of their calendar.
"""

import dataclasses
import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._data.snapshots.dates import dates_in_text
from grassgeo._host.arrays import SameKind, TimesLike, is_jax, is_traced
from grassgeo._host.notices import require, warn

_KINDS = {"f": "numbers", "i": "numbers", "M": "datetimes", "m": "time spans"}
_EPOCH = "seconds since 1970-01-01"
_GREGORIAN = "standard", "gregorian", "proleptic_gregorian"  # as datetime64 counts
# How far outside the window, as a share of its length, a time may lie without a warning. It allows
# for a held-out last snapshot.
_MARGIN = 0.1
# The shares of the window by which rounding may move a time without a warning, or an error.
_HARMLESS_ROUNDING = 1e-5
_MOST_ROUNDING = 3e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Window:
    """The fitted range of time, which tau = (t - origin) / span maps to [0, 1].

    Attributes:
        origin: the earliest time, as a scalar of the times' own dtype so that no digit is lost.
        span: the latest time minus the earliest; in seconds for dates and time spans.
        calendar: for cftime dates, their calendar, and `origin` is then in seconds. Else None.
    """

    origin: np.ndarray
    span: float
    calendar: str | None

    @classmethod
    def around(cls, times: TimesLike) -> "Window":
        """The window from the earliest of `times` to the latest."""
        values, calendar = _numpy_times(times)
        span = float(_elapsed(values.max(), values.min())) or 1.0
        is_single = np.asarray(times).dtype == np.float32
        return cls(np.asarray(values.min(), np.float32 if is_single else None), span, calendar)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Window) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        return _kind_of_times(self.origin, self.calendar), self.origin[()], self.span

    @property
    def has_dates(self) -> bool:
        """Whether the times are dates or time spans, and not plain numbers."""
        return self.origin.dtype.kind in "mM" or bool(self.calendar)

    def normalize(self, times: TimesLike) -> Any:
        """tau for `times` of any shape: in JAX for a JAX array, and else in NumPy's float64.

        Raises if they are of another kind than the window's, or of too coarse a type for it.
        """
        self._check_precision(getattr(times, "dtype", None), is_jax(times))
        if is_jax(times):
            if self.has_dates:
                raise ValueError(
                    "The fit's times are dates, which JAX cannot hold. Fit on numbers."
                )
            origin = self.origin.item()
            if times.dtype.kind in "iu":  # subtracted as integers, before float32 rounds them
                whole = round(origin)
                return ((times.astype(int) - whole).astype(float) - (origin - whole)) * (
                    1 / self.span
                )
            return (times - origin) * (1 / self.span)
        values, calendar = _numpy_times(times)
        # datetime64 and the Gregorian calendars of cftime are the same dates in other forms.
        if calendar != self.calendar and {calendar, self.calendar} <= {None, *_GREGORIAN}:
            if calendar and self.origin.dtype.kind == "M":
                values = as_datetimes(_unmasked(times))
                calendar = None
            elif self.calendar and calendar:
                calendar = self.calendar
            elif self.calendar and values.dtype.kind == "M":
                values = _elapsed(values, np.array(0, "M8[s]"))
                calendar = self.calendar
        given = _kind_of_times(values, calendar)
        fitted = _kind_of_times(self.origin, self.calendar)
        if given != fitted:
            raise ValueError(f"The fit's times are {fitted}, but these are {given}. Give {fitted}.")
        return _elapsed(values, self.origin) / self.span

    def _check_precision(self, dtype: Any, is_in_jax: bool) -> None:
        """Warn or raise if times of this `dtype`, narrower than the fitted, are rounded visibly."""
        if (
            self.has_dates
            or not isinstance(dtype, np.dtype)
            or dtype.itemsize >= self.origin.itemsize
        ):
            return
        ends = self.origin.item() + np.array([0, self.span])
        if dtype.kind in "iu":
            is_wrapped = is_in_jax and np.abs(ends).max() > np.iinfo(np.int32).max
            share, holds_the_ends = (np.inf if is_wrapped else 0.0), False
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                rounded = ends.astype(dtype)
                spacing = np.spacing(np.abs(rounded)).astype(float).max()
            share, holds_the_ends = spacing / 2 / self.span, bool(np.all(rounded == ends))
        if share <= _HARMLESS_ROUNDING:
            return
        message = (
            f"The times are {dtype}, which cannot resolve a window of {self.span:g} from "
            f"{ends[0]:.10g}. JAX rounds to that type, also the arguments of jit. Pass them as "
            "NumPy's float64 outside of jit, switch on jax_enable_x64, or fit with times that "
            "count from the start."
        )
        # If that type holds the ends, the fitted times may have been of it too.
        if not (share <= _MOST_ROUNDING or holds_the_ends):
            raise ValueError(message)
        warn(message)

    @property
    def numeric(self) -> "Window":
        """This window over the results of `in_numbers`."""
        return Window(np.array(0.0), self.span, None) if self.has_dates else self

    def in_numbers(self, times: TimesLike) -> Any:
        """`times`, with the seconds since the origin in place of any dates."""
        is_dated = (
            self.has_dates and not is_jax(times) and np.asarray(times).dtype.kind not in "fiu"
        )
        return self.normalize(times) * self.span if is_dated else times

    def check_covers(self, t: np.ndarray, ends: np.ndarray, slack: float) -> None:
        """Raise unless the times `t` (K,) lie between the `ends` in tau, give or take `slack`."""
        if t.dtype == np.float32:
            slack += np.spacing(np.abs(t).max()) / self.span
        tau = self.numeric.normalize(self.in_numbers(t))
        if np.any(is_outside := (tau < ends[0] - slack) | (tau > ends[1] + slack)):
            first, last = map(as_text, self.physical(ends))
            raise ValueError(
                f"The time {as_text(t[is_outside][0])} lies outside the window of the runs, "
                f"{first} to {last}. Predict within it, or fit runs that cover that time."
            )

    def physical(self, tau: ArrayLike) -> np.ndarray:
        """The times origin + tau * span, of the kind that was fitted."""
        elapsed = np.asarray(tau, float) * self.span
        if self.origin.dtype.kind in "mM":
            # float64 resolves nanoseconds only within some weeks of the origin.
            in_nanoseconds = self.span < 1e6 and self.origin.dtype.name.endswith("[ns]")
            unit = "ns" if in_nanoseconds else "us"
            per_second = 1e9 if in_nanoseconds else 1e6
            origin = self.origin.astype(f"{self.origin.dtype.kind}8[{unit}]")
            return origin + np.round(elapsed * per_second).astype(f"m8[{unit}]")
        return with_calendar(self.origin + elapsed, self.calendar)


def phase_window(window: Window, ends: np.ndarray) -> Window:
    """The window of the phases between `ends` (2,), which are in units of the `window` of time.

    A phase is a number in the units of time. For dates it is the seconds since the first.
    """
    origin = float(window.numeric.origin)
    return Window(
        np.asarray(origin + ends[0] * window.span), float(np.ptp(ends)) * window.span, None
    )


def warn_if_outside(tau: SameKind) -> SameKind:
    """`tau`, after a warning if it is not traced, and lies well outside the fitted window."""
    if is_traced(tau):
        return tau
    beyond = float(np.max(np.abs(tau - 0.5), initial=0)) - 0.5
    if beyond > _MARGIN:
        warn(
            f"A time lies outside the fitted window, by {beyond:.0%} of its length. The basis "
            "keeps turning there, but nothing ties it to the data; fit a window that covers it."
        )
    return tau


def check_run_times(t: TimesLike) -> None:
    """Raise unless `t` has the shape of the times of a prediction."""
    if np.ndim(t) != 1 or not np.size(t):
        raise ValueError(
            f"t has the shape {np.shape(t)}, but must be a vector of times that begins with "
            "that of the first state."
        )


def check_forward(t: np.ndarray, tau: np.ndarray, slack: float) -> None:
    """Raise if any of the times `t`, at `tau`, lies more than `slack` before the first."""
    if np.any(tau < tau[0] - slack):
        raise ValueError(
            f"A prediction runs forward from its first state, at {as_text(t[0])}, but an "
            "earlier time is asked for. Leave that out, or start from an earlier state."
        )


def checked_times(
    times: TimesLike, shape: tuple[int, ...], time_axis: int, *, movable: bool = True
) -> np.ndarray:
    """`times` as a vector, checked to have one time for each snapshot of an array of `shape`.

    If the time axis is `movable`, an error suggests another axis that has the right length.
    """
    times = _unmasked(times)
    if times.ndim == 2 and 1 in times.shape:  # as MATLAB stores a vector
        times = times.ravel()
    if times.ndim != 1:
        raise ValueError(f"times must be a vector, but it has the shape {times.shape}.")
    if len(times) != shape[time_axis]:
        remedy = "Give one time for each snapshot."
        if movable and len(times) in shape:
            axis = shape.index(len(times))
            remedy = f"If time is axis {axis}, pass time_axis={axis}."
        raise ValueError(
            f"There are {len(times)} times, but {shape[time_axis]} snapshots along axis "
            f"{time_axis} of the shape {shape}. {remedy}"
        )
    return times


def time_order(times: np.ndarray) -> np.ndarray:
    """The indices that sort `times`, which must not repeat."""
    values, _ = _numpy_times(times)
    order = np.argsort(values, kind="stable")
    repeats = np.flatnonzero(values[order][1:] == values[order][:-1])
    if len(repeats):
        first, second = order[repeats[0] : repeats[0] + 2]
        rounded = ", and keep times in float64" if times.dtype == np.float32 else ""
        raise ValueError(
            f"{len(repeats)} of the times repeat; the first is {times[first]}, at positions "
            f"{first} and {second}. Drop the duplicate snapshots{rounded}. If these are "
            "several runs, give them to fit_runs, as a list or along a run_axis (--runs, "
            "--run-axis)."
        )
    return order


def as_text(time: TimesLike) -> str:
    """One time as text for a message. A date leaves out its trailing zeros."""
    time = np.asarray(time)
    if time.dtype.kind == "M":
        return str(np.datetime_as_string(time, "auto")).replace("T", " ")
    return f"{time / np.timedelta64(1, 's'):g} s" if time.dtype.kind == "m" else str(time)


def with_calendar(values: np.ndarray, calendar: str | None) -> np.ndarray:
    """Seconds since 1970 as cftime dates of `calendar`. Without one, `values` themselves."""
    if calendar is None:
        return values
    return np.asarray(require("cftime", "io").num2date(values, _EPOCH, calendar))


def without_calendar(times: np.ndarray) -> tuple[np.ndarray, str | None]:
    """cftime dates as (seconds since 1970, their calendar); other times as (times, None).

    Among cftime dates, one that is missing is NaN.
    """
    items = times.flat if times.dtype.kind == "O" else ()
    calendar = next(filter(None, (getattr(item, "calendar", None) for item in items)), None)
    if calendar is None:
        return times, None
    is_date = np.reshape([hasattr(item, "calendar") for item in times.flat], times.shape)
    seconds = np.full(times.shape, np.nan)
    seconds[is_date] = require("cftime", "io").date2num(times[is_date], _EPOCH, calendar)
    return seconds, calendar


def as_datetimes(times: np.ndarray) -> np.ndarray:
    """Gregorian dates as datetime64[us], which holds any year; other times as they are."""
    seconds, calendar = without_calendar(times)
    if calendar in _GREGORIAN:
        return np.round(seconds * 1e6).astype("M8[us]")
    return times.astype("M8[us]") if times.dtype.kind == "M" else times


def as_numbers(times: np.ndarray) -> np.ndarray:
    """Finite times of any kind as floats that keep their order and spacing."""
    values = _numpy_times(times)[0]
    return _elapsed(values, values.min())


def kind_of_times(times: TimesLike) -> str:
    """The kind of `times` in words, such as "numbers". Times of one kind can be subtracted."""
    return _kind_of_times(*_numpy_times(times))


def _unmasked(times: TimesLike) -> np.ndarray:
    """`times` as a NumPy array. Raises if any of them is masked."""
    if np.ma.is_masked(times):
        raise ValueError("Some of the times are masked. Give a time for every snapshot.")
    return np.asarray(times)


def _numpy_times(times: TimesLike) -> tuple[np.ndarray, str | None]:
    """`times` as finite float64, int64, datetime64 or timedelta64, and their cftime calendar."""
    values, calendar = without_calendar(_unmasked(times))
    if values.dtype.kind == "O" and values.size:
        values = from_objects(values)
    if values.dtype.kind == "U":
        texts, values = values, dates_in_text(values.ravel().tolist()).reshape(values.shape)
        if np.isnat(values).any():
            bad_text = texts[np.isnat(values)].item(0)
            raise ValueError(f"Times as text must be dates such as 2024-01-31, not {bad_text!r}.")
    if values.dtype.kind in "fiu":
        values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    elif values.dtype.kind not in "mM":
        raise ValueError(
            f"Times must be real numbers, datetimes or time spans, not {values.dtype}."
        )
    elif np.datetime_data(values.dtype)[0] in "YM":  # months and years have no fixed length
        values = values.astype(f"{values.dtype.kind}8[s]")
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        raise ValueError(
            f"{len(bad)} of the times are not finite, the first at position {bad[0]}. "
            "Give a time for every snapshot."
        )
    return values, calendar


def from_objects(values: np.ndarray) -> np.ndarray:
    """Python's and pandas' dates, periods, spans and numbers in NumPy's own dtypes."""
    return np.array([_from_object(item) for item in values.flat]).reshape(values.shape)


def _from_object(item: object) -> object:
    """One date, period or time span as a NumPy scalar, in UTC. Anything else stays as it is."""
    if hasattr(item, "to_timestamp"):  # a period, at its start
        item = item.to_timestamp()
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if hasattr(item, "to_numpy"):  # pandas, with its nanoseconds
        return item.to_numpy()
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    return np.timedelta64(item) if isinstance(item, datetime.timedelta) else item


def _elapsed(values: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """values - origin in float64; in seconds for dates and time spans."""
    if values.dtype.kind not in "mM":
        return np.asarray(values - origin, np.float64)
    # Whole seconds apart from the rest: a difference in nanoseconds overflows after 292 years.
    second = np.timedelta64(1, "s")
    in_seconds = f"{values.dtype.kind}8[s]"
    whole = values.astype(in_seconds)
    whole_origin = origin.astype(in_seconds)
    fraction = (values - whole) / second - (origin - whole_origin) / second
    return (whole - whole_origin) / second + fraction


def _kind_of_times(values: np.ndarray, calendar: str | None) -> str:
    """The kind of these times in words. Times of one kind can be subtracted."""
    return f"cftime dates of the {calendar} calendar" if calendar else _KINDS[values.dtype.kind]
