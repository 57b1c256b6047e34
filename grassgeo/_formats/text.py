"""Parse a text table as programs and spreadsheets write it, into named columns."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from grassgeo._host.notices import require
from grassgeo._snapshots.labels import TIME_NAMES

NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_ISO_DATE = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d([T ]\d\d?:\d\d(:\d\d([.,]\d+)?)?)? ?(Z|[-+]\d\d:?\d\d)?"
)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//")  # but not a spreadsheet's #VALUE!
_MARKS = (  # UTF-32 first: its little-endian mark begins like UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


class Table(NamedTuple):
    """The columns of a table: numbers, or datetime64 for a column of dates."""

    names: list[str] | None
    columns: list[np.ndarray]
    notes: list[str]


def read_table(path: Path) -> Table:
    """Find the encoding, the separator and the header, and parse every cell or name the bad one."""
    text = _decode(path.read_bytes()).replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a")
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    lines = [(number, line) for number, line in numbered if line.strip(' \t,;|"')]
    data = [(number, line) for number, line in lines if not _COMMENT.match(line.lstrip())]
    if not data:
        raise ValueError("It holds no rows of numbers.")
    separator = _separator([line for _, line in data[-20:]])
    rows = _split([line for _, line in data], separator)

    begin = int(_numbers_the_columns(rows))
    first = next((index for index in range(begin, len(rows)) if _is_data(rows[index])), None)
    if first is None:
        cell = next(cell for cell in rows[-1] if not _is_value(cell)) if any(rows[-1]) else ""
        raise ValueError(
            f"It holds no rows of numbers: line {data[-1][0]} has {cell!r}. Keep only numbers, and "
            "dates written like 2024-01-31."
        )
    width = max(_used_width(row) for row in rows[first:])
    above = [line for number, line in lines if number < data[first][0]]
    names = _header(above[-1], separator, width) if above else None
    earlier = _header(above[-2], separator, width) if len(above) > 1 else None
    if (
        names
        and earlier
        and len(earlier) == len(names)
        and _names_time(earlier)
        and not _names_time(names)
    ):
        names = earlier  # the later line holds their units
    width = len(names) if names else width
    for (number, _), row in list(zip(data, rows))[begin:first]:
        # A damaged first row must not pass for a title or a header.
        numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in row[1:])
        words = [cell for cell in row[1:] if not _is_value(cell)]
        labelled_by_times = (
            number == data[first - 1][0]
            and not words
            and not row[0][:1].isdigit()
            and earlier is None
        )
        if len(row) >= width and (numbers or NUMBER.fullmatch(row[0])) and not labelled_by_times:
            raise _bad_cell(number, next(cell for cell in row if not _is_value(cell)))
    skipped = first - (names is not None and not _COMMENT.match(above[-1].lstrip()))
    notes = [f"Skipped {skipped} line{'s' * (skipped > 1)} of text above the table."] * (
        skipped > 0
    )

    numbers_of_lines, rows = [number for number, _ in data[first:]], rows[first:]
    for number, row in zip(numbers_of_lines, rows):
        if len(row) < width:
            raise ValueError(
                f"Line {number} has {len(row)} values where others have {width}. "
                "Complete or remove it."
            )
    columns = [_column(cells, numbers_of_lines) for cells in list(zip(*rows))[:width]]
    _check_one_decimal_mark(rows, numbers_of_lines)
    return Table(names, columns, notes)


def _decode(raw: bytes) -> str:
    for marks, encoding in _MARKS:
        if raw.startswith(marks):
            return raw.decode(encoding)
    head = raw[:400]
    if head.count(0) > len(head) // 4:  # UTF-16 without its mark
        return raw.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    if 0 in head:
        raise ValueError("It is binary, not a text table.")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")  # digits are the same in every code page


def _separator(lines: list[str]) -> str | None:
    """One of tab, semicolon, bar and comma, or None for runs of blanks."""

    def numbers(separator: str | None) -> tuple[int, float]:
        rows = [row for row in _split(lines, separator) if _is_data(row)]
        return len(rows), float(np.mean([_used_width(row) for row in rows] or [0]))

    # On a tie the earlier wins: a comma beside a semicolon is a decimal mark.
    present = [mark for mark in "\t;|," if any(mark in line for line in lines)]
    return max([*present, None], key=numbers)


def _split(lines: list[str], separator: str | None) -> list[list[str]]:
    if separator is None:
        lines, separator = [" ".join(line.split()) for line in lines], " "
    return [
        [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
        for line in lines
    ]


def _is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _ISO_DATE.fullmatch(cell)) or cell.lower() in _MISSING


def _is_data(row: list[str]) -> bool:
    return all(map(_is_value, row)) and any(row)


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is 0,1,2,... above fractions, which is how pandas heads a matrix."""
    head = rows[0][1:] if rows[0][0] == "" else rows[0]
    counts = len(head) > 1 and head == [str(number) for number in range(len(head))]
    return counts and len(rows) > 1 and not all(cell.lstrip("-").isdigit() for cell in rows[1])


def _used_width(row: list[str]) -> int:
    """The number of cells, less the empty ones that trailing separators leave."""
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


def _header(line: str, separator: str | None, width: int) -> list[str] | None:
    line = line.strip(" ")
    commented = _COMMENT.match(line) is not None
    line = line.lstrip("#%/ ") if commented else line
    for cells in (_split([line], separator)[0], _split([line], None)[0]):
        if cells[:1] and cells[0].startswith("VARIABLES"):  # Tecplot
            cells = re.findall(r'"([^"]*)"', line)
        if _used_width(cells) == width or (
            _used_width(cells) > width > 1 and separator and not commented
        ):
            return None if commented and _is_data(cells) else cells[: _used_width(cells)]
    return None


def _column(cells: tuple[str, ...], lines: list[int]) -> np.ndarray:
    if _ISO_DATE.fullmatch(cells[0]):
        pandas = require("pandas", "io")
        texts = [cell.replace(",", ".").replace("/", "-") for cell in cells]
        dates = pandas.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if dates.hasnans:
            row = int(np.argmax(dates.isna()))
            raise _bad_cell(lines[row], cells[row])
        return np.asarray(dates.tz_localize(None))
    try:
        if not any("_" in cell for cell in cells):  # Python would take 1_0 for ten
            return np.array(cells, float)
    except ValueError:
        pass
    for line, cell in zip(lines, cells):
        if not NUMBER.fullmatch(cell) and cell.lower() not in _MISSING:
            raise _bad_cell(line, cell)
    return np.array([to_float(cell) for cell in cells])


def to_float(cell: str) -> float:
    """A cell with a decimal point or comma, or Fortran's D exponent; NaN if it is missing."""
    cell = cell.lower()
    return np.nan if cell in _MISSING else float(cell.replace(",", ".").replace("d", "e"))


def _check_one_decimal_mark(rows: list[list[str]], lines: list[int]) -> None:
    """Raise where a comma might group thousands instead."""
    commas = [(line, cell) for line, row in zip(lines, rows) for cell in row if "," in cell]
    grouped = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
    if commas and (
        all(grouped.fullmatch(cell) for _, cell in commas)
        or any("." in cell and NUMBER.fullmatch(cell) for row in rows for cell in row)
    ):
        raise ValueError(
            f"Line {commas[0][0]} has {commas[0][1]!r}, whose comma could mark decimals or group "
            "thousands. Save the table with decimal points and no grouping."
        )


def _bad_cell(line: int, cell: str) -> ValueError:
    return ValueError(
        f"Line {line} has {cell!r} where a plain number, or a date like 2024-01-31, should be. "
        "Correct or remove it."
    )


def _names_time(names: list[str]) -> bool:
    return any(is_clock(name, np.zeros(1), index) for index, name in enumerate(names))


def is_clock(name: str, column: np.ndarray, index: int) -> bool:
    """Whether a column is the time, by its name without a unit: "Time [s]" is."""
    bare = re.split(r"[\s(\[/]|_(?:s|ms|sec|min|h)$", name)[0]
    if bare == "T":  # as often a temperature, so it must come first and rise
        return index == 0 and bool(np.all(column[1:] > column[:-1]))
    return bare.lower() in TIME_NAMES
