"""Parse a text table as programs and spreadsheets write it, into named columns."""

import codecs
import csv
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from grassgeo._formats.tables.entries import (
    NUMBER,
    bad_cell_error,
    is_date,
    is_label,
    is_missing,
    is_value,
    parse_column,
    to_float,
)
from grassgeo._snapshots import names as meaning

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//")  # but not a spreadsheet's #VALUE!
_MARKS = (  # UTF-32 first: its little-endian mark begins like UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_VECTORS = re.compile(r"[-+.\deE\s]*(\([-+.\deE\s]+\)\s*)+")  # 0.5 (1 0 0) (2 0 0)
_TITLE = re.compile(r"\S+(?: [(\[][^)\]]*[)\]])?(?: @ \S+)?")  # u (m/s) @ t=0.5
_LABELS = "", "name", "label", "station", "sensor", "probe", "site", "location", "id"
_SAMPLE = 20  # rows at the end from which the separator and the columns of text are judged


class Table(NamedTuple):
    """Columns of numbers, dates, times of day or text."""

    names: list[str] | None
    columns: list[np.ndarray]
    notes: Sequence[str] = ()
    above: Sequence[str] = ()  # the lines before the first row
    group_size: int = 1  # how many columns each pair of parentheses held


def read_table(path: Path) -> Table:
    """Find the encoding, the separator and the header, and parse every cell or name the bad one."""
    text = decode(path.read_bytes()).replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a")
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    lines = [(number, line) for number, line in numbered if line.strip(' \t,;|"')]
    data = {number: line for number, line in lines if not _COMMENT.match(line.lstrip())}
    if not data:
        raise ValueError("It holds no rows of numbers.")
    numbers, texts, group_size = list(data), list(data.values()), 1
    if _VECTORS.fullmatch(texts[0]):
        group_size = len(texts[0].rpartition("(")[2].strip(") \t").split())
        texts = [re.sub("[()]", " ", line) for line in texts]
    separator = _separator(texts[-_SAMPLE:])
    rows = _split(texts, separator)
    labels = _text_columns(rows[-_SAMPLE:])

    begin = int(_numbers_the_columns(rows) or _lists_times(rows))
    first = next(
        (index for index in range(begin, len(rows)) if _is_data(rows[index], labels)), None
    )
    if first is None:
        cell = next((cell for cell in rows[-1] if not is_value(cell)), "")
        raise ValueError(
            f"It holds no rows of numbers: line {numbers[-1]} has {cell!r}. Keep only numbers, and "
            "dates written like 2024-01-31."
        )
    width = max(_used_width(row) for row in rows[first:])
    above = [line for number, line in lines if number < numbers[first]]
    names = _names(above, separator, width)
    width = len(names) if names else width
    for index in range(begin, first):  # a damaged first row must not pass for a title or a header
        row = rows[index]
        is_header = index == first - 1 and _labels_then_times(row)
        is_header &= not (index and len(rows[index - 1]) == len(row) > 1)
        if len(row) >= width and any(map(NUMBER.fullmatch, row)) and not is_header:
            bad = (x for column, x in enumerate(row) if not is_value(x) and column not in labels)
            raise bad_cell_error(numbers[index], next(bad))
    skipped = first - (names is not None and not _COMMENT.match(above[-1].lstrip()))
    notes = (
        [f"Skipped the text above the table, to line {numbers[first] - 1}."] if skipped > 0 else []
    )
    columns = _columns(rows[first:], numbers[first:], width, labels)
    return Table(names, columns, notes, above, group_size)


def decode(raw: bytes) -> str:
    """Text in any usual encoding."""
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
        rows = _split(lines, separator)
        labels = _text_columns(rows)
        widths = [_used_width(row) - len(labels) for row in rows if _is_data(row, labels)]
        return len(widths), float(np.mean(widths or [0]))

    # On a tie the earlier wins: a comma beside a semicolon is a decimal mark.
    present = [mark for mark in "\t;|," if any(mark in line for line in lines)]
    return max([*present, None], key=numbers) if present else None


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


def _text_columns(rows: list[list[str]]) -> set[int]:
    columns = zip(*(row for row in rows if any(map(NUMBER.fullmatch, row))))
    return {
        index
        for index, cells in enumerate(columns)
        if any(map(is_label, cells)) and all(is_label(x) or is_missing(x) for x in cells)
    }


def _is_data(row: list[str], labels: Collection[int] = ()) -> bool:
    cells = [cell for index, cell in enumerate(row) if index not in labels]
    return all(map(is_value, cells)) and any(cells)


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is 0,1,2,... above fractions, which is how pandas heads a matrix."""
    head = rows[0][1:] if rows[0][0] == "" else rows[0]
    counts = len(head) > 1 and head == [str(number) for number in range(len(head))]
    return counts and len(rows) > 1 and not all(cell.lstrip("-").isdigit() for cell in rows[1])


def _lists_times(rows: list[list[str]]) -> bool:
    """Whether a first row that would pass for data is a header of rising times."""
    corner, *cells = rows[0]
    if corner.lower() not in _LABELS or len(cells) < 3 or not all(row[0] for row in rows[1:]):
        return False
    if all(map(is_date, cells)):
        return True
    return all(map(NUMBER.fullmatch, cells)) and bool(np.all(np.diff([*map(to_float, cells)]) > 0))


def _labels_then_times(row: list[str]) -> bool:
    words = [cell for cell in row if not is_value(cell)]
    places = all(meaning.direction_of(word) is not None for word in words[1:])
    return row[: len(words)] == words and not row[0][:1].isdigit() and places


def _used_width(row: list[str]) -> int:
    """The number of cells, less the empty ones that trailing separators leave."""
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


def _names(above: list[str], separator: str | None, width: int) -> list[str] | None:
    last, earlier = (
        _header(above[i], separator, width) if len(above) >= -i else None for i in (-1, -2)
    )
    if (
        last
        and earlier
        and len(earlier) == len(last)
        and _is_telling(earlier)
        and not _is_telling(last)
    ):
        return earlier  # the later line holds their units
    return last


def _is_telling(titles: list[str]) -> bool:
    return any(
        meaning.is_time(meaning.without_unit(title)) or meaning.direction_of(title) is not None
        for title in titles
    )


def _header(line: str, separator: str | None, width: int) -> list[str] | None:
    line = line.strip(" ")
    commented = _COMMENT.match(line) is not None
    line = line.lstrip("#%/ ") if commented else line
    quoted = re.findall(r'"([^"]*)"', line)
    for cells in (
        _split([line], separator)[0],
        _split([line], None)[0],
        _TITLE.findall(line),
        quoted,
    ):
        used = _used_width(cells)
        if cells[:1] and cells[0].startswith("VARIABLES"):
            continue
        if used == width or (used > width > 1 and separator and not commented):
            return None if commented and _is_data(cells) else cells[:used]
    return None


def _columns(
    rows: list[list[str]], lines: list[int], width: int, labels: Collection[int]
) -> list[np.ndarray]:
    for number, row in zip(lines, rows):
        if len(row) < width:
            raise ValueError(
                f"Line {number} has {len(row)} values where others have {width}. "
                "Complete or remove it."
            )
    columns = []
    for index, cells in enumerate(list(zip(*rows))[:width]):
        is_text = index in labels and not any(map(NUMBER.fullmatch, cells))
        columns.append(np.array(cells) if is_text else parse_column(cells, lines))
    _check_one_decimal_mark(rows, lines)
    return columns


def _check_one_decimal_mark(rows: list[list[str]], lines: list[int]) -> None:
    """Raise where a comma might group thousands instead."""
    commas = [
        (n, x) for n, row in zip(lines, rows) for x in row if "," in x and NUMBER.fullmatch(x)
    ]
    grouped = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
    if commas and (
        all(grouped.fullmatch(cell) for _, cell in commas)
        or any("." in cell and NUMBER.fullmatch(cell) for row in rows for cell in row)
    ):
        raise ValueError(
            f"Line {commas[0][0]} has {commas[0][1]!r}, whose comma could mark decimals or group "
            "thousands. Save the table with decimal points and no grouping."
        )
