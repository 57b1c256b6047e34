"""Numbers that stand for times: their units, and dates written as digits."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from grassgeo._host.notices import require

_SECONDS = {
    "ns|nanoseconds?": 1e-9,
    "us|µs|microseconds?": 1e-6,
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86400.0,
}
_YEARS = range(1800, 2300)  # outside them, such digits are more likely a counter


def converted(times: np.ndarray, given: str | None, wanted: str | None) -> np.ndarray:
    """Numeric `times` in other units. Units that are not stated are taken to agree."""
    if not given or not wanted or given.lower() == wanted.lower() or times.dtype.kind not in "fiu":
        return times
    (ours, our_epoch), (theirs, their_epoch) = _parsed(given), _parsed(wanted)
    if ours and theirs and our_epoch == their_epoch:
        return times * (ours / theirs)
    try:
        shift = np.datetime64(our_epoch) - np.datetime64(their_epoch)
        if ours and theirs and not np.isnat(shift):
            return (times * ours + shift / np.timedelta64(1, "s")) / theirs
    except ValueError:
        pass
    raise ValueError(
        f"These times are in {given!r} and the others in {wanted!r}, which cannot be converted. "
        "Give the times in one unit."
    )


def _parsed(units: str) -> tuple[float | None, str]:
    unit, _, epoch = units.partition(" since ")
    matches = (
        size for names, size in _SECONDS.items() if re.fullmatch(names, unit.lower().strip())
    )
    return next(matches, None), epoch.strip()


def decoded_times(name: str, values: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """Dates, where CF attributes, the name or the text make them so; else `values` itself."""
    units = str(attrs.get("units", ""))
    if values.dtype.kind in "SUO":
        return _dates_in_text(values)
    if values.dtype.kind not in "fiu":
        return values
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
            dates = xarray.coders.CFDatetimeCoder().decode(
                xarray.Variable("t", values.ravel(), coding)
            )
            return dates.values.reshape(values.shape)
        except (ValueError, OverflowError):  # such as "months since", which no calendar defines
            return values


def dates_in_digits(numbers: np.ndarray) -> np.ndarray | None:
    """The dates that whole numbers such as 200112, 20010131 or 2001013118 spell, if all do."""
    if not np.isfinite(numbers).all() or np.any(numbers % 1):
        return None
    texts = [str(int(number)) for number in np.ravel(numbers)]
    if {len(text) for text in texts} not in ({6}, {8}, {10}, {12}, {14}):
        return None
    if not all(int(text[:4]) in _YEARS for text in texts):
        return None
    whole = (text + "01000000"[len(text) - 6 :] for text in texts)
    iso = [re.sub(r"(....)(..)(..)(..)(..)(..)", r"\1-\2-\3T\4:\5:\6", text) for text in whole]
    try:
        return np.array(iso, "M8[s]").reshape(np.shape(numbers))
    except ValueError:
        return None


def _dates_in_text(values: np.ndarray) -> np.ndarray:
    texts = [x.decode("ascii", "replace") if isinstance(x, bytes) else x for x in values.flat]
    if not all(isinstance(text, str) and re.match(r"\d{4}-\d\d", text) for text in texts):
        return values
    try:
        with warnings.catch_warnings(action="ignore"):  # NumPy turns a time zone into UTC
            dates = np.array([text.strip().replace("_", "T") for text in texts], "datetime64")
    except ValueError:
        return values
    return dates.reshape(values.shape)
