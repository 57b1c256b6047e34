"""Parse a text table as programs and spreadsheets write it, into named columns."""

import csv
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from grassgeo._data.snapshots.dates import MONTH, is_date
from grassgeo._data.snapshots.names import direction_of, is_time
from grassgeo._host.notices import require
from grassgeo._io.tables.entries import (
    NUMBER,
    bad_cell_error,
    is_label,
    is_missing,
    is_value,
    parse_column,
    to_float,
)

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//")  # but not a spreadsheet's #VALUE!
_ROW_OF_VECTORS = re.compile(r"[-+.\deE\s]*(\([-+.\deE\s]+\)\s*)+")  # 0.5 (1 0 0) (2 0 0)
# Such as "u (m/s) @ t=0.5, nu=1".
_TITLE = re.compile(r"\S+(?: [(\[][^)\]]*[)\]])?(?: @ \S+(?:(?<=,) \S+=\S+)*)?")
# Blanks do not split a date such as 23 Mar 2024, nor part it from a time such as 1:30 PM.
_DATE_WITH_BLANKS = re.compile(
    rf'"[^"]*"|(?<!\S)((?:\d\d? {MONTH}|{MONTH} \d\d?,?) \d{{4}}(?: [\d:]+ [AP]M)?)(?!\S)',
    re.IGNORECASE,
)
# Titles of a first column that names the rows.
_LABEL_TITLES = "", "name", "label", "station", "sensor", "probe", "site", "location", "id"
# The separator and the text columns are judged from this many last rows, far from any header.
_SAMPLE_ROWS = 20


class NoRows(ValueError):
    """A table without data, as from a run that died at once."""

    def __str__(self) -> str:
        return "It holds no rows of numbers."


class Table(NamedTuple):
    """A parsed text table.

    Attributes:
        names: the title of each column, or None without a header.
        columns: one array (rows,) for each column, of numbers, dates, times of day or text.
        notes: sentences for the user on what was skipped.
        preamble: the lines before the first row of data, with the header and comments.
        group_size: the number of columns in each pair of parentheses, as in "0.5 (1 0 0) (2 0 0)".
    """

    names: list[str] | None
    columns: list[np.ndarray]
    notes: Sequence[str] = ()
    preamble: Sequence[str] = ()
    group_size: int = 1

    @property
    def titles(self) -> list[str]:
        """The `names`, or without a header column1, column2 and so on."""
        return self.names or [f"column{index + 1}" for index in range(len(self.columns))]


def read_table(path: Path) -> Table:
    """Find the encoding, the separator and the header, and parse every cell or name the bad one."""
    lines = _nonblank_lines(path)
    uncommented = {number: line for number, line in lines if not _COMMENT.match(line.lstrip())}
    if not uncommented:
        raise NoRows
    line_numbers = list(uncommented)
    texts = list(uncommented.values())
    group_size = 1
    if _ROW_OF_VECTORS.fullmatch(texts[0]):
        last_vector = texts[0].rpartition("(")[2].strip(") \t")
        group_size = len(last_vector.split())
        texts = [re.sub("[()]", " ", line) for line in texts]
    separator = _separator(texts[-_SAMPLE_ROWS:])
    rows = _split(texts, separator)
    text_columns = _text_columns(rows[-_SAMPLE_ROWS:])

    # A header made of numbers would pass for data, so the search for data starts below it.
    start = 1 if _has_header_of_indices(rows) or _has_header_of_times(rows) else 0
    data_rows = (
        index
        for index, row in enumerate(rows[start:], start)
        if _is_data(row, text_columns) and not (_used_width(row) == 1 and is_date(row[0]))  # title
    )
    first = next(data_rows, None)
    if first is None and not any(NUMBER.fullmatch(cell) for row in rows for cell in row):
        raise NoRows
    if first is None:
        cell = next((cell for cell in rows[-1] if not is_value(cell)), "")
        raise ValueError(
            f"It holds no rows of numbers: line {line_numbers[-1]} has {cell!r}. Keep only "
            "numbers, and dates written like 2024-01-31."
        )
    width = max(_used_width(row) for row in rows[first:])
    preamble = [line for number, line in lines if number < line_numbers[first]]
    names = _column_names(preamble, separator, width)
    if names:
        width = len(names)
    _check_no_data_skipped(rows[:first], line_numbers, start, width, text_columns)

    has_header_row = names is not None and not _COMMENT.match(preamble[-1].lstrip())
    notes = []
    if first > int(has_header_row):
        notes.append(f"Skipped the text above the table, to line {line_numbers[first] - 1}.")
    columns = _parse_columns(rows[first:], line_numbers[first:], width, text_columns)
    return Table(names, columns, notes, preamble, group_size)


def _nonblank_lines(path: Path) -> list[tuple[int, str]]:
    """The number, from 1, and the text of each line that holds more than separators."""
    text = decode(path.read_bytes())
    # A typographic minus, a non-breaking space, and the end-of-file mark of DOS.
    text = text.replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a")
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    return [(number, line) for number, line in numbered if line.strip(' \t,;|"')]


def _check_no_data_skipped(
    skipped: list[list[str]],
    line_numbers: list[int],
    start: int,
    width: int,
    text_columns: Collection[int],
) -> None:
    """Raise if one of the rows above the data, from `start` on, is a row of data with a bad cell.

    Such a row has the table's `width` and holds a number, but is not a header of times.
    """
    for index in range(start, len(skipped)):
        row = skipped[index]
        follows_header = index > 0 and len(skipped[index - 1]) == len(row) > 1
        is_header = index == len(skipped) - 1 and _is_labels_then_times(row) and not follows_header
        if len(row) >= width and any(map(NUMBER.fullmatch, row)) and not is_header:
            bad_cells = (
                cell
                for column, cell in enumerate(row)
                if not is_value(cell) and column not in text_columns
            )
            raise bad_cell_error(line_numbers[index], next(bad_cells))


def decode(raw: bytes) -> str:
    """The text in `raw`. Only UTF-8 can be read without the io extra. Raises for binary data."""
    if 0 not in raw and "\ufffd" not in (text := raw.decode("utf-8-sig", "replace")):
        return text
    # A table has too few letters to tell all code pages apart, and its signs may look like noise.
    known = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
    detect = require("charset_normalizer", "io").from_bytes
    found = detect(raw, threshold=1, cp_isolation=known).best()
    if found is None or "\0" in str(found):
        raise ValueError("It is binary, not a text table.")
    return str(found)


def _separator(lines: list[str]) -> str | None:
    """The separator that gives the most rows of data, then whole dates, then the widest rows.

    It is a tab, a semicolon, a bar or a comma, or None for runs of blanks.
    """

    def score(separator: str | None) -> tuple[int, int, float]:
        rows = _split(lines, separator)
        text_columns = _text_columns(rows)
        rows = [row for row in rows if _is_data(row, text_columns)]
        widths = [_used_width(row) - len(text_columns) for row in rows]
        longest_date = max(map(len, filter(is_date, rows[-1] if rows else [])), default=0)
        return len(rows), longest_date, float(np.mean(widths or [0]))

    # On a tie the earlier wins: a comma beside a semicolon is a decimal mark.
    present = [mark for mark in "\t;|," if any(mark in line for line in lines)]
    return max([*present, None], key=score) if present else None


def _split(lines: list[str], separator: str | None) -> list[list[str]]:
    """The cells of each line, unquoted and stripped. A `separator` of None means runs of blanks."""
    if separator is None:
        lines = [_with_dates_quoted(" ".join(line.split())) for line in lines]
        separator = " "
    rows = []
    for line in lines:  # one reader a line, so that an unclosed quote cannot swallow the next
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        rows.append([cell.strip() for cell in cells])
    return rows


def _with_dates_quoted(line: str) -> str:
    """`line` with quotes around each date that has blanks in it."""
    if not re.search("[A-Za-z]{3}", line):  # the search would slow down a table of numbers
        return line
    return _DATE_WITH_BLANKS.sub(lambda match: f'"{match[1]}"' if match[1] else match[0], line)


def _text_columns(rows: list[list[str]]) -> set[int]:
    """The indices of the columns that hold only words and gaps, in the rows that have a number."""
    columns = zip(*(row for row in rows if any(map(NUMBER.fullmatch, row))))
    return {
        index
        for index, cells in enumerate(columns)
        if any(map(is_label, cells)) and all(is_label(x) or is_missing(x) for x in cells)
    }


def _is_data(row: list[str], text_columns: Collection[int] = ()) -> bool:
    """Whether `row`, outside its `text_columns`, holds only values and gaps, and is not empty."""
    cells = [cell for index, cell in enumerate(row) if index not in text_columns]
    return all(map(is_value, cells)) and any(cells)


def _has_header_of_indices(rows: list[list[str]]) -> bool:
    """Whether the first row is 0,1,2,... above fractions, which is how pandas heads a matrix."""
    head = rows[0][1:] if rows[0][0] == "" else rows[0]
    counts = len(head) > 1 and head == [str(number) for number in range(len(head))]
    return counts and len(rows) > 1 and not all(cell.lstrip("-").isdigit() for cell in rows[1])


def _has_header_of_times(rows: list[list[str]]) -> bool:
    """Whether a first row that would pass for data is a header of rising times."""
    corner, *cells = rows[0]
    if corner.lower() not in _LABEL_TITLES or len(cells) < 3 or not all(row[0] for row in rows[1:]):
        return False
    if all(map(is_date, cells)):
        return True
    return all(map(NUMBER.fullmatch, cells)) and bool(np.all(np.diff([*map(to_float, cells)]) > 0))


def _is_labels_then_times(row: list[str]) -> bool:
    """Whether `row` reads like "name, x, y, 0.1, 0.2": a word, any coordinates, then values."""
    words = [cell for cell in row if not is_value(cell)]
    words_come_first = row[: len(words)] == words
    rest_are_coordinates = all(direction_of(word) is not None for word in words[1:])
    return words_come_first and not row[0][:1].isdigit() and rest_are_coordinates


def _used_width(row: list[str]) -> int:
    """The number of cells, less the empty ones that trailing separators leave."""
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


def _column_names(preamble: list[str], separator: str | None, width: int) -> list[str] | None:
    """The titles in the last line of `preamble`, or in the line before if the last holds units."""
    last = _titles_in(preamble[-1], separator, width) if preamble else None
    earlier = _titles_in(preamble[-2], separator, width) if len(preamble) > 1 else None
    if not (last and earlier and len(earlier) == len(last)):
        return last
    are_bracketed = all(re.fullmatch(r"([(\[].*[)\]])?", title) for title in last)
    only_they_repeat = len(set(last)) < len(last) == len(set(earlier))
    only_earlier_name = _names_time_or_coordinate(earlier) and not _names_time_or_coordinate(last)
    return earlier if are_bracketed or only_they_repeat or only_earlier_name else last


def _names_time_or_coordinate(titles: list[str]) -> bool:
    return any(is_time(title) or direction_of(title) is not None for title in titles)


def _titles_in(line: str, separator: str | None, width: int) -> list[str] | None:
    """The titles in `line` if it can head `width` columns, and else None.

    A header need not be separated as the data is, so several ways to split it are tried.
    """
    line = line.strip(" ")
    is_comment = _COMMENT.match(line) is not None
    if is_comment:
        line = line.lstrip("#%/ ")
    by_separator = _split([line], separator)[0]
    by_blanks = _split([line], None)[0]
    with_units = _TITLE.findall(line)
    quoted = re.findall(r'"([^"]*)"', line)
    # COMSOL leaves the commas within a title, as in "d(u,x) @ t=0.5, nu=1", unquoted.
    by_tight_commas = re.split(r",(?! \S+=|[^(]*\))", line) if " @ " in line else []
    for cells in by_tight_commas, by_separator, by_blanks, with_units, quoted:
        if cells and cells[0].startswith("VARIABLES"):  # Tecplot's keyword is not a title
            continue
        count = _used_width(cells)
        # With a separator, a header may be wider than the data if the last columns are empty.
        if count == width or (count > width > 1 and separator and not is_comment):
            return None if is_comment and _is_data(cells) else cells[:count]
    return None


def _parse_columns(
    rows: list[list[str]], lines: list[int], width: int, text_columns: Collection[int]
) -> list[np.ndarray]:
    """The first `width` columns of `rows` as arrays. `lines` are the line numbers, for errors."""
    for number, row in zip(lines, rows):
        if len(row) < width:
            raise ValueError(
                f"Line {number} has {len(row)} values where others have {width}. "
                "Complete or remove it."
            )
    columns = []
    for index, cells in enumerate(list(zip(*rows))[:width]):
        is_text = index in text_columns and not any(map(NUMBER.fullmatch, cells))
        columns.append(np.array(cells) if is_text else parse_column(cells, lines))
    _check_one_decimal_mark(rows, lines)
    return columns


def _check_one_decimal_mark(rows: list[list[str]], lines: list[int]) -> None:
    """Raise if commas in numbers might group thousands: all look like 1,234, or points occur."""
    commas = [
        (line, cell)
        for line, row in zip(lines, rows)
        for cell in row
        if "," in cell and NUMBER.fullmatch(cell)
    ]
    grouped = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
    if commas and (
        all(grouped.fullmatch(cell) for _, cell in commas)
        or any("." in cell and NUMBER.fullmatch(cell) for row in rows for cell in row)
    ):
        line, cell = commas[0]
        raise ValueError(
            f"Line {line} has {cell!r}, whose comma could mark decimals or group "
            "thousands. Save the table with decimal points and no grouping."
        )
