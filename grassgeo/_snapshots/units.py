"""Interpret numbers and text that stand for times: convert their units, and decode dates."""

import contextlib
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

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
    # CDO writes units such as "day as %Y%m%d.%f", where the fraction is that of the day.
    if " as %Y%m" in units or (name.lower().startswith("date") and not units):
        dates = dates_in_digits(np.floor(values))
        if dates is not None and "%d" in units:
            return dates + np.round(values % 1 * 86400).astype("m8[s]")
        return values if dates is None or np.any(values % 1) else dates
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
