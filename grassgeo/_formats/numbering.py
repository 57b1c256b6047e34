"""The numbers and dates in names of files and arrays, which order a series and give times."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from grassgeo._snapshots.units import dates_in_digits

# A minus is a sign only where it cannot be a hyphen, as in t=-1 or t_-1 but not step-1.
_NUMBER_PATTERN = r"((?:(?<![A-Za-z\d])-)?\d+(?:{point}\d+)?(?:[eE][-+]?\d+)?)"
_NUMBER = re.compile(_NUMBER_PATTERN.format(point=r"\."))
# The names of arrays are often identifiers, which write 0.5 as 0_5.
_NUMBERED_ARRAY = re.compile(rf"(\D*?){_NUMBER_PATTERN.format(point='[._]')}(\D*)")
_DAY = r"\d{4}[-_./]\d\d[-_./]\d\d"
_DATES = [  # the finest first
    re.compile(rf"(?<!\d)({pattern})(?!\d)")
    for pattern in (
        rf"(?:{_DAY}|\d{{8}})[T_ .-]\d\d(?:[-:_.]?\d\d){{0,2}}",
        _DAY,
        r"\d{4}[-_/]\d\d",
    )
]


def has_number(name: str) -> bool:
    """Whether there is a number anywhere in `name`."""
    return _NUMBER.search(name) is not None


def word_and_number(name: str) -> tuple[str, float, str] | None:
    """("step", 12, "u") for an array called step_12_u. None unless it has just one number."""
    if match := _NUMBERED_ARRAY.fullmatch(name):
        word, rest = (text.strip(" _-=#:.") for text in (match[1], match[3]))
        return word, float(match[2].replace("_", ".")), rest
    return None


def as_times(numbers: np.ndarray) -> np.ndarray:
    """The dates that `numbers` from names spell, as 20010131 does, or else the numbers."""
    dates = dates_in_digits(numbers)
    return numbers if dates is None else dates


def natural_key(name: object) -> list[tuple[str, float]]:
    """A sort key that compares the numbers in a name by value, so that u_2 comes before u_10."""
    parts = _NUMBER.split(str(name))
    texts = parts[::2]
    numbers = [*map(float, parts[1::2]), -np.inf]  # no number follows the last text
    return list(zip(texts, numbers))


def in_natural_order(names: Collection[str]) -> list[str]:
    """`names` by the numbers in them. 0.5 and 0_5 are decimals, unless 1.1 stands beside 1.10."""
    fractions = {text for name in names for text in re.findall(r"(?<=\d[._])\d+", name)}
    has_counters = len({text.rstrip("0") for text in fractions}) < len(fractions)
    point = " " if has_counters else "."
    return sorted(names, key=lambda x: (natural_key(re.sub(r"(?<=\d)[._](?=\d)", point, x)), x))


def times_in_names(names: Sequence[str]) -> np.ndarray:
    """A time for each of `names`: the one date or number that varies between them.

    Raises unless there is exactly one such date or number, and it never repeats.
    """
    names = [re.sub(r"\.[A-Za-z]\w*$", "", name) for name in names]
    candidates = [
        np.array(texts, float) for texts in _varying_matches(_NUMBER, _with_decimal_points(names))
    ]
    # A step and its time, as in u_0010_t0.5, order alike; the one with fractions is the time.
    if len(candidates) > 1 and len({tuple(np.argsort(values)) for values in candidates}) == 1:
        candidates = [values for values in candidates if np.any(values % 1)]
    is_unique = len(candidates) == 1 and len(np.unique(candidates[0])) == len(names)
    numbers = candidates[0] if is_unique else None

    dates = _dates_in(names)
    if dates is not None:
        # After a fixed date, evenly spaced digits are a counter rather than an hour.
        one_day = len(np.unique(dates.astype("M8[D]"))) == 1
        if numbers is None or not one_day or np.ptp(np.diff(np.sort(numbers))) > 0:
            return dates
    if numbers is None:
        raise ValueError(
            f"Cannot order {names[0]}, {names[-1]}, ...: the files state no times, so their names "
            "must differ in exactly one number, which never repeats. Narrow the pattern, or list "
            "the files in order and give their times."
        )
    return as_times(numbers)


def _with_decimal_points(names: list[str]) -> list[str]:
    """`names` with a point in numbers such as 0p5 and 0,5, and perhaps in 0_5 and 0-5.

    The last two may also be a run and its step. They are decimals if a word for time comes before
    them, or if that reading alone gives even steps.
    """
    names = [re.sub(r"(?<=\d)[pPd,](?=\d+\D*$)", ".", name) for name in names]
    pair = re.compile(r"(?<![\d.])(\d+)(?:[_-](\d+))?(?=\D*$)")
    found = [match for match in (pair.search(name) for name in names) if match]
    if len(found) < len(names) or not any(match[2] for match in found):
        return names

    def is_even(numbers: list[float]) -> bool:
        steps = np.diff(np.sort(numbers))
        return len(steps) > 1 and steps.min() > 0 and np.allclose(steps, steps[0])

    follows_time = all(
        re.search(r"(?i)(^|[^a-z])(t|time)[_= ]?$", x.string[: x.start()]) for x in found
    )
    has_run_number = len({match[1] for match in found}) == 1 and is_even(
        [float(x[2] or 0) for x in found]
    )
    if follows_time or (
        is_even([float(f"{x[1]}.{x[2] or 0}") for x in found]) and not has_run_number
    ):
        return [pair.sub(lambda x: f"{x[1]}.{x[2] or 0}", name, count=1) for name in names]
    return names


def _dates_in(names: Sequence[str]) -> np.ndarray | None:
    """The date in each name, or None unless exactly one date varies and it never repeats."""
    for pattern in _DATES:
        varying = _varying_matches(pattern, names)
        if len(varying) == 1:
            digits = [re.sub(r"\D", "", text) for text in varying[0]]
            dates = dates_in_digits(np.array(digits, float))
            if dates is not None and len(np.unique(dates)) == len(names):
                return dates
    return None


def _varying_matches(pattern: re.Pattern[str], names: Sequence[str]) -> list[tuple[str, ...]]:
    """For each match of `pattern` that differs between `names`, its text in every name.

    The list is empty if the names also differ outside the matches.
    """
    parts = [pattern.split(name) for name in names]
    if len({tuple(part[::2]) for part in parts}) > 1:
        return []
    return [texts for texts in zip(*(part[1::2] for part in parts)) if len(set(texts)) > 1]
