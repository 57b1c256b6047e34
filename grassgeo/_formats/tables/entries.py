"""What the cells of a text table may hold: numbers, dates, times of day, gaps and labels."""

import re
from collections.abc import Sequence

import numpy as np

from grassgeo._host.notices import require

NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_CLOCK_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?"
_ISO_DATE = re.compile(
    rf"\d{{4}}(-\d\d|[-/]\d\d[-/]\d\d([T ]{_CLOCK_TIME})? ?(Z|UTC|[-+]\d\d:?\d\d)?)"
)
# Groups: day or month, the separator, month or day, the year, and the time of day.
_LOCAL_DATE = re.compile(rf"(\d\d?)([-./])(\d\d?)\2(\d{{4}})((?: {_CLOCK_TIME})?(?: [AP]M)?)")
_TIME_OF_DAY = re.compile(_CLOCK_TIME)


def is_value(cell: str) -> bool:
    """Whether a cell may stand in a column of numbers or of times."""
    return (
        bool(NUMBER.fullmatch(cell))
        or cell.lower() in _MISSING
        or is_date(cell)
        or bool(_TIME_OF_DAY.fullmatch(cell))
    )


def is_date(cell: str) -> bool:
    """Whether a cell spells a date."""
    return bool(_ISO_DATE.fullmatch(cell) or _LOCAL_DATE.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell marks a gap."""
    return cell.lower() in _MISSING


def is_label(cell: str) -> bool:
    """Whether a cell is plainly a word, and not a damaged number or one with its unit."""
    return cell[:1].isalpha() and not is_value(cell)


def parse_column(cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """The `cells` of one column as floats, dates or times of day, whichever the first cell is.

    Gaps among numbers become NaN. `lines` holds the line number of each cell, for errors.
    """
    if is_date(cells[0]):
        return _dates(cells, lines)
    if _TIME_OF_DAY.fullmatch(cells[0]):
        _check_all(_TIME_OF_DAY, cells, lines)
        seconds = np.array([_seconds_since_midnight(cell) for cell in cells])
        return np.round(seconds * 1e6).astype("m8[us]")
    # NumPy converts plain numbers fast. Gaps, decimal commas and D exponents go cell by cell.
    try:
        if not any("_" in cell for cell in cells):  # Python would take 1_0 for ten
            return np.array(cells, float)
    except ValueError:
        pass
    _check_all(NUMBER, ["0" if is_missing(cell) else cell for cell in cells], lines)
    return np.array([to_float(cell) for cell in cells])


def _seconds_since_midnight(cell: str) -> float:
    """The seconds in a time of day, HH:MM or HH:MM:SS."""
    return sum(to_float(count) * size for count, size in zip(cell.split(":"), (3600, 60, 1)))


def _dates(cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """The dates in `cells` as datetime64. Those with a time zone are converted to UTC."""
    pandas = require("pandas", "io")
    is_iso = _ISO_DATE.fullmatch(cells[0])
    texts = cells if is_iso else _year_first(cells, lines)
    texts = [text.replace(",", ".").replace("/", "-").replace(" UTC", "Z") for text in texts]
    dates = pandas.to_datetime(
        texts, format="ISO8601" if is_iso else "mixed", utc=True, errors="coerce"
    )
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise bad_cell_error(lines[row], cells[row])
    return np.asarray(dates.tz_localize(None))


def _year_first(cells: Sequence[str], lines: Sequence[int]) -> list[str]:
    """Rewrite dates such as 31.01.2024 or 01/31/2024 as 2024-01-31.

    A number above 12 shows which position holds the day. Failing that, dates with dots are
    day-first, and others raise.
    """
    _check_all(_LOCAL_DATE, cells, lines)
    matches = [match for match in map(_LOCAL_DATE.fullmatch, cells) if match]
    largest_first = max(int(match[1]) for match in matches)
    largest_second = max(int(match[3]) for match in matches)
    has_dots = matches[0][2] == "."
    if largest_first > 12 or (has_dots and largest_second <= 12):
        return [match.expand(r"\4-\3-\1\5") for match in matches]
    if largest_second > 12:
        return [match.expand(r"\4-\1-\3\5") for match in matches]
    raise ValueError(
        f"Line {lines[-1]} has {cells[-1]!r}, and no date shows whether the day or the month comes "
        "first. Write the dates like 2024-01-31."
    )


def _check_all(pattern: re.Pattern[str], cells: Sequence[str], lines: Sequence[int]) -> None:
    """Raise for the first of `cells` that does not match `pattern`."""
    for line, cell in zip(lines, cells):
        if not pattern.fullmatch(cell):
            raise bad_cell_error(line, cell)


def to_float(cell: str) -> float:
    """A cell with a decimal point or comma, or Fortran's D exponent; NaN if it is missing."""
    cell = cell.lower()
    return np.nan if cell in _MISSING else float(cell.replace(",", ".").replace("d", "e"))


def bad_cell_error(line: int, cell: str) -> ValueError:
    """The error for a cell that its column cannot hold."""
    return ValueError(
        f"Line {line} has {cell!r} where a plain number, or a date like 2024-01-31, should be. "
        "Correct or remove it."
    )
