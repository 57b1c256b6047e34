"""Dates given as text. pandas reads them, except where it would have to guess."""

import contextlib
import re
import warnings
from collections.abc import Sequence

import numpy as np

from grassgeo._host.notices import require

_MONTHS = "january february march april may june july august september october november december"
MONTH = "(?:sept|" + "|".join(f"{x[:3]}(?:{x[3:]})?" for x in _MONTHS.split()) + ")"
# A date shows its month and year. pandas would also take "now", "May", "12:30" and "2024".
_DATE = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?: \d{{4}}[-./]\d\d?[-./]\d+ | \d\d?[-./]\d\d?[-./]\d\d+ | \d{{8}}(?=T)
      | (?:\d\w*\W*{MONTH} | {MONTH}\W+\d[\w\ :]*,?[-/\ ]) \W*\d\d+ )
    (?: (?:,?\ +|T) \d[\d:]*(?:[.,]\d+)? )?      # the time of day
    (?: \ ?[a-z]{{1,4}} | \ ?[-+]\d\d:?\d* ){{,3}}  # PM, and the time zone
    | \d{{4}}-\d\d | {MONTH}\W*\d{{4}}             # a month""",
    re.IGNORECASE | re.VERBOSE,
)
_DAY_AND_MONTH = re.compile(r"(?<![\w./-])(\d\d?)([-./])(\d\d?)\2(\d+)")  # in either order


def is_date(text: str) -> bool:
    """Whether `text` has the shape of a date."""
    return bool(_DATE.fullmatch(text))


def dates_in_text(texts: Sequence[str]) -> np.ndarray:
    """The dates that `texts` spell, as datetime64 in UTC, with NaT for a text that is none.

    ISO dates need no pandas. Raises if the dates can be read in two ways.
    """
    texts = [text if is_date(text) else "" for text in map(str.strip, texts)]
    if all(re.match(r"\d{4}-|$", text) for text in texts):
        # NumPy warns that it turns a time zone into UTC.
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return np.array(texts, "datetime64")
    # pandas would take GMT+01 for an hour behind, as POSIX does.
    texts = [re.sub(r"(GMT|UTC)(?=[-+])", "", text) for text in _month_first(texts)]
    parsed = require("pandas", "io").to_datetime(texts, format="mixed", utc=True, errors="coerce")
    # pandas puts a year of two digits within 50 years of today, which can tear a series apart.
    guessed = sorted(year for year, x in zip(parsed.year, texts) if x and f"{year:04.0f}" not in x)
    if np.any(np.diff(guessed) > 50) or 1 in guessed:  # 1 stands in for no year at all
        raise ValueError("The dates do not show their whole year. Write them like 2024-01-31.")
    return np.asarray(parsed.tz_localize(None))


def _month_first(texts: list[str]) -> list[str]:
    """`texts` with dates such as 31.01.2024 as 01/31/2024. pandas would decide date by date.

    A number above 12 shows which is the day. Failing that, dates with dots are day-first, and
    others raise. So does 24/01/31, which may also begin with its year.
    """
    found = [match for match in map(_DAY_AND_MONTH.search, texts) if match]
    can_be_month_first = all(int(match[1]) <= 12 for match in found)
    can_be_day_first = all(int(match[3]) <= 12 for match in found)
    if not found or (can_be_month_first and not can_be_day_first):
        return texts
    is_shown = not can_be_month_first or all(int(x[1]) == int(x[3]) for x in found)
    if can_be_day_first and (found[0][2] == "." or (is_shown and len(found[0][4]) == 4)):
        return [_DAY_AND_MONTH.sub(r"\3/\1/\4", text) for text in texts]
    raise ValueError(
        f"The dates from {found[0][0]} to {found[-1][0]} do not show whether the year, the day or "
        "the month comes first. Write them like 2024-01-31."
    )
