"""What the cells of a text table may hold: numbers, dates, times of day, gaps and labels."""

import re
from collections.abc import Sequence

import numpy as np

from grassgeo._data.snapshots.dates import dates_in_text, is_date

NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?")


def is_value(cell: str) -> bool:
    """Whether a cell may stand in a column of numbers or of times."""
    return (
        bool(NUMBER.fullmatch(cell))
        or cell.lower() in _MISSING
        or is_date(cell)
        or bool(_TIME_OF_DAY.fullmatch(cell))
    )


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
    dates = dates_in_text(cells)
    if np.isnat(dates).any():
        row = int(np.argmax(np.isnat(dates)))
        raise bad_cell_error(lines[row], cells[row])
    return dates.astype(np.promote_types(dates.dtype, "M8[us]"))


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
