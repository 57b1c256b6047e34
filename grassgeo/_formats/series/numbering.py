"""The numbers and dates in the names of files."""

import re
from collections.abc import Sequence

import numpy as np

from grassgeo._snapshots.units import dates_in_digits

# A minus is a sign only where it cannot be a hyphen, as in t=-1 or t_-1 but not step-1.
NUMBER = re.compile(r"((?:(?<![A-Za-z\d])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)")
_DAY = r"\d{4}[-_./]\d\d[-_./]\d\d"
_DATES = [  # the finest first
    re.compile(rf"(?<!\d)({pattern})(?!\d)")
    for pattern in (
        rf"(?:{_DAY}|\d{{8}})[T_ .-]\d\d(?:[-:_.]?\d\d){{0,2}}",
        _DAY,
        r"\d{4}[-_/]\d\d",
    )
]


def natural_key(name: object) -> list[tuple[str, float]]:
    """Sorts u_2 before u_10."""
    parts = NUMBER.split(str(name))
    return list(zip(parts[::2], [*map(float, parts[1::2]), -np.inf]))


def times_in_names(names: Sequence[str]) -> np.ndarray:
    """The one date, or number, that varies between `names`."""
    names = [re.sub(r"\.[A-Za-z]\w*$", "", name) for name in names]
    numbers = _varying(NUMBER, names)
    # A step and its time, as in u_0010_t0.5, order alike; the one with fractions is the time.
    found = [np.array(texts, float) for texts in numbers]
    if len(found) > 1 and len({tuple(np.argsort(values)) for values in found}) == 1:
        found = [values for values in found if np.any(values % 1)]
    single = found[0] if len(found) == 1 and len(np.unique(found[0])) == len(names) else None

    dates = _dates_in(names)
    if dates is not None:
        # After a fixed date, evenly spaced digits are a counter rather than an hour.
        one_day = len(np.unique(dates.astype("M8[D]"))) == 1
        if single is None or not one_day or np.ptp(np.diff(np.sort(single))) > 0:
            return dates
    if single is None:
        raise ValueError(
            f"Cannot order {names[0]}, {names[-1]}, ...: the files state no times, so their names "
            "must differ in exactly one number, which never repeats. Narrow the pattern, or list "
            "the files in order and give their times."
        )
    dates = dates_in_digits(single)
    return single if dates is None else dates


def _dates_in(names: Sequence[str]) -> np.ndarray | None:
    for pattern in _DATES:
        if len(texts := _varying(pattern, names)) == 1:
            dates = dates_in_digits(np.array([re.sub(r"\D", "", x) for x in texts[0]], float))
            if dates is not None and len(np.unique(dates)) == len(names):
                return dates
    return None


def _varying(pattern: re.Pattern[str], names: Sequence[str]) -> list[tuple[str, ...]]:
    """The matches that differ between the names, provided that nothing else does."""
    parts = [pattern.split(name) for name in names]
    if len({tuple(part[::2]) for part in parts}) > 1:
        return []
    return [texts for texts in zip(*(part[1::2] for part in parts)) if len(set(texts)) > 1]
