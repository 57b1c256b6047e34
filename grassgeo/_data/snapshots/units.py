"""Interpret numbers and text that stand for times: convert their units, and decode dates."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from grassgeo._data.snapshots.times import as_datetimes
from grassgeo._host.notices import require

# The length of each unit in seconds, by a regular expression for its names.
_SECONDS = {
    "ns|nanoseconds?": 1e-9,
    "us|µs|microseconds?": 1e-6,
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86400.0,
}
# Digits are read as a date only if they start with one of these years.
_YEARS = range(1800, 2300)


def converted(times: np.ndarray, given: str | None, wanted: str | None) -> np.ndarray:
    """Numeric `times` converted from the `given` units to the `wanted` ones.

    Units are such as "ms" or "days since 2000-01-01". If either is not stated, they are taken to
    agree. Times that are not numbers are returned as they are.
    """
    if not given or not wanted or given.lower() == wanted.lower() or times.dtype.kind not in "fiu":
        return times
    given_seconds, given_epoch = _parsed(given)
    wanted_seconds, wanted_epoch = _parsed(wanted)
    if given_seconds and wanted_seconds and given_epoch == wanted_epoch:
        return times * (given_seconds / wanted_seconds)
    with contextlib.suppress(ValueError):  # an epoch that is not a date
        shift = np.datetime64(given_epoch) - np.datetime64(wanted_epoch)
        if given_seconds and wanted_seconds and not np.isnat(shift):
            return (times * given_seconds + shift / np.timedelta64(1, "s")) / wanted_seconds
    raise ValueError(
        f"These times are in {given!r} and the others in {wanted!r}, which cannot be converted. "
        "Give the times in one unit."
    )


def _parsed(units: str) -> tuple[float | None, str]:
    """ "<unit> since <epoch>" as the unit in seconds (None if unknown) and the epoch (or "")."""
    unit, _, epoch = units.partition(" since ")
    matches = (
        size for names, size in _SECONDS.items() if re.fullmatch(names, unit.lower().strip())
    )
    return next(matches, None), epoch.strip()


def decoded_times(name: str, values: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """The `values` of the variable `name` as dates if they mean dates, and else unchanged.

    Dates may be ISO text, digits such as 20010131, or numbers with the units of the CF conventions,
    "<unit> since <epoch>".
    """
    units = str(attrs.get("units", ""))
    if values.dtype.kind in "SUO":
        return _dates_in_text(values)
    if values.dtype.kind not in "fiu":
        return values
    is_dated = " as %Y%m" in units or " since " in units
    if is_dated and 0 < np.sum(is_written := np.isfinite(values)) < values.size:
        written = decoded_times(name, values[is_written], attrs)
        dates = np.full(values.shape, "NaT" if written.dtype.kind == "M" else np.nan, written.dtype)
        dates[is_written] = written
        return dates
    if " as %Y%m" in units:
        return _absolute_dates(values, "%d" in units, str(attrs.get("calendar", "")).lower())
    if name.lower().startswith("date") and not units:
        spelled = dates_in_digits(values)
        return values if spelled is None else spelled
    if " since " not in units:
        return values
    xarray = require("xarray", "io")
    coding = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    with warnings.catch_warnings(action="ignore"):  # of dates that nanoseconds cannot hold
        try:
            encoded = xarray.Variable("t", values.ravel(), coding)
            dates = xarray.coders.CFDatetimeCoder().decode(encoded)
            return dates.values.reshape(values.shape)
        except (ValueError, OverflowError):  # such as "months since", which no calendar defines
            return values


def _absolute_dates(values: np.ndarray, has_days: bool, calendar: str) -> np.ndarray:
    """The dates for CDO's "day as %Y%m%d.%f" or "month as %Y%m.%f", in any year and `calendar`.

    The fraction is that of the day or the month. Values that are no such dates stay as they are.
    """
    cftime = require("cftime", "io")
    calendar = calendar or "proleptic_gregorian"

    def date(value: float) -> Any:
        digits, fraction = divmod(abs(value), 1)
        year, rest = divmod(int(digits) if has_days else 100 * int(digits) + 1, 10_000)
        year = -year if value < 0 else year
        day = cftime.datetime(year, *divmod(rest, 100), calendar=calendar)
        seconds = round(86400 * fraction * (1 if has_days else day.daysinmonth))
        return day + datetime.timedelta(seconds=seconds)

    try:
        with warnings.catch_warnings(action="ignore"):  # of years before 1
            dates = np.array([date(value) for value in values.ravel().tolist()])
    except ValueError:
        return values
    # From 1583 on, NumPy's dates are those of the standard calendar too.
    if calendar == "proleptic_gregorian" or all(each.year > 1582 for each in dates):
        dates = as_datetimes(dates)
    return dates.reshape(values.shape)


def dates_in_digits(numbers: np.ndarray) -> np.ndarray | None:
    """The dates that numbers such as 200112, 20010131 or 2001013118 spell; None unless all do."""
    if not np.isfinite(numbers).all() or np.any(numbers % 1):
        return None
    texts = [str(int(number)) for number in np.ravel(numbers)]
    if {len(text) for text in texts} not in ({6}, {8}, {10}, {12}, {14}):
        return None
    if not all(int(text[:4]) in _YEARS for text in texts):
        return None
    # Pad to YYYYMMDDhhmmss, with the first of the month and midnight.
    whole = (text + "01000000"[len(text) - 6 :] for text in texts)
    iso = [re.sub(r"(....)(..)(..)(..)(..)(..)", r"\1-\2-\3T\4:\5:\6", text) for text in whole]
    try:
        return np.array(iso, "M8[s]").reshape(np.shape(numbers))
    except ValueError:
        return None


def _dates_in_text(values: np.ndarray) -> np.ndarray:
    """`values` as datetime64 if all are ISO dates in text or bytes, and else unchanged."""
    texts = [x.decode("ascii", "replace") if isinstance(x, bytes) else x for x in values.flat]
    if not all(isinstance(text, str) and re.match(r"\d{4}-\d\d", text) for text in texts):
        return values
    try:
        with warnings.catch_warnings(action="ignore"):  # NumPy turns a time zone into UTC
            dates = np.array([text.strip().replace("_", "T") for text in texts], "datetime64")
    except ValueError:
        return values
    return dates.reshape(values.shape)
