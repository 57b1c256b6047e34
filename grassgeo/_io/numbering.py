"""The numbers and dates in names of files and arrays, which order a series and give times."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from grassgeo._data.snapshots.units import dates_in_digits
from grassgeo._host.notices import ChoiceNeeded

# A minus is a sign only where it cannot be a hyphen, as in t=-1 or t_-1 but not step-1.
_NUMBER_PATTERN = r"((?:(?<![A-Za-z\d])-)?\d+(?:{point}\d+)?(?:[eE][-+]?\d+)?)"
_NUMBER = re.compile(_NUMBER_PATTERN.format(point=r"\."))
# The names of arrays are often identifiers, which write 0.5 as 0_5.
_NUMBERED_ARRAY = re.compile(rf"(\D*?){_NUMBER_PATTERN.format(point='[._]')}(\D*)")
_TEXT_AND_NUMBER = re.compile(rf"(\D*?){_NUMBER.pattern}")
_WORD_FOR_TIME = re.compile(r"(?i)(^|[^a-z])(t|time)[_= ]?$")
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


def in_natural_order(names: Collection[str], *, must_be_sure: bool = False) -> list[str]:
    """`names` by the numbers in them, where 0.12 and 0_12 are decimals or a block and its step.

    If they can be either, they are decimals, unless the order `must_be_sure`: then that raises.
    """
    pointed = [re.sub(r"(?<=\d)_(?=\d)", ".", name) for name in names]
    keys = map(natural_key, _with_steps_apart(pointed, must_be_sure))
    return [name for _, name in sorted(zip(keys, names))]


def _with_steps_apart(names: list[str], must_be_sure: bool) -> list[str]:
    """`names` with a blank for each point that parts a block from its step, as in flow0.12.csv."""
    numbers: dict[str, set[str]] = {}  # by the text before them
    for name in names:
        for before, number in _TEXT_AND_NUMBER.findall(name):
            numbers.setdefault(before, set()).add(number)
    are_steps = {before: _are_steps(own, before) for before, own in numbers.items()}
    if must_be_sure and None in are_steps.values():
        raise ChoiceNeeded(
            f"Cannot order {names[0]}, {names[-1]}, ...: their numbers may be decimal times, or a "
            "block and its steps. List the files in order and give their times with times= "
            "(--times), or pad the digits after the point to one width."
        )
    return [
        _TEXT_AND_NUMBER.sub(lambda x: x[1] + x[2].replace(".", " " if are_steps[x[1]] else "."), y)
        for y in names
    ]


def _are_steps(numbers: set[str], before: str) -> bool | None:
    """Whether `numbers` such as 0.9 and 0.12, after the text `before`, are BLOCK.STEP.

    None if they may as well be decimals, and the two readings differ in order.
    """
    if not all(re.fullmatch(r"\d+\.\d+", number) for number in numbers):
        return False
    blocks, steps = zip(*(number.split(".") for number in sorted(numbers, key=float)))
    widths = set(map(len, steps))
    # Digits of one width order alike both ways, and a counter is padded to one width or not at all.
    if len(widths) == 1 or any(step != str(int(step)).zfill(min(widths)) for step in steps):
        return False
    # Whatever writes the decimal 0.5 writes 0.1, and not 0.10.
    ends_in_zero = any(len(step) > 1 and step.endswith("0") for step in steps)
    named_as_time = _WORD_FOR_TIME.search(before) is not None or before[-1:] in "/\\"
    share_steps = len(set(blocks)) * len(set(steps)) == len(numbers)
    for_steps = ends_in_zero or (share_steps and _is_even(set(steps)))
    for_decimals = _is_even(numbers) or (named_as_time and not ends_in_zero)
    if for_steps != for_decimals:
        return for_steps
    pairs = [(int(block), int(step)) for block, step in zip(blocks, steps)]
    return False if pairs == sorted(pairs) or len(set(blocks)) > 1 else None


def _is_even(numbers: Collection[str]) -> bool:
    """Whether there are three `numbers` or more, evenly spaced but for rounding."""
    gaps = np.diff(sorted(map(float, numbers)))
    return len(gaps) > 1 and bool(0 < gaps.max() < 1.02 * gaps.min())


def times_in_names(names: Sequence[str]) -> np.ndarray:
    """A time for each of `names`: the one date or number that varies between them.

    Raises unless there is exactly one such date or number, and it never repeats.
    """
    names = [re.sub(r"\.[A-Za-z]\w*$", "", name) for name in names]
    spelled = _with_steps_apart(_with_decimal_points(names), must_be_sure=True)
    spelled = [re.sub(r"(?<=\d)[pPd,](?=\d+\D*$)", ".", name) for name in spelled]  # 0p5 and 0,5
    candidates = [np.array(texts, float) for texts in _varying_matches(_NUMBER, spelled)]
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
    """`names` with a point in numbers such as 0_5 and 0-5, if those are decimals.

    They may also be a run and its step. They are decimals if a word for time comes before them, or
    if that reading alone gives even steps.
    """
    pair = re.compile(r"(?<![\d.])(\d+)(?:[_-](\d+))?(?=\D*$)")
    found = [match for match in (pair.search(name) for name in names) if match]
    if len(found) < len(names) or not any(match[2] for match in found):
        return names
    follows_time = all(_WORD_FOR_TIME.search(x.string[: x.start()]) for x in found)
    has_run_number = len({x[1] for x in found}) == 1 and _is_even([x[2] or "0" for x in found])
    if follows_time or (_is_even([f"{x[1]}.{x[2] or 0}" for x in found]) and not has_run_number):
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
