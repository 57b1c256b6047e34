"""Find the snapshots and their times among the columns of a text table.

The layouts, in the order in which they are tried:

1. a long table, with a row for each time and place;
2. a row for each time;
3. a column for each time, with the times in the header;
4. a single snapshot with a row for each point, if the file is one of a series;
5. a plain matrix, whose time axis is decided later.
"""

import re
from pathlib import Path

import numpy as np

from grassgeo._data.snapshots.columns import Columns, Role
from grassgeo._data.snapshots.dates import is_date
from grassgeo._data.snapshots.names import is_run, unique, without_unit
from grassgeo._data.snapshots.time_axis import Clock, rises
from grassgeo._io.contents import Contents, Format, Hints, Variable, single_time
from grassgeo._io.tables.entries import NUMBER, parse_column, to_float
from grassgeo._io.tables.long_layout import pivot_long_table, with_unnamed_places
from grassgeo._io.tables.parsing import Table, read_table

# A column's title such as "u (m/s) @ t=0.5", perhaps with the parameters of a sweep: ", nu=1".
_TITLE_WITH_TIME = re.compile(
    r"(?P<name>.*?)[\s@]*(?P<before>(?:\w+=[^,]+,\s*)*)"
    rf"\b(?:t|[Tt]ime)\s*=\s*(?P<time>{NUMBER.pattern})\s*\w*(?P<after>(?:,\s*\w+=[^,]+)*)"
)
# A line above the table such as "# time = 0.5".
_STATED_TIME = re.compile(
    rf"(?:^\W*|[,;]\s*)(?:t|(?i:time))\s*[=:]\s*(?P<time>{NUMBER.pattern})(?=$|[\s,;])"
)
_FEWEST_RISING = 6  # rows of a column that may be time. Fewer rise by chance too often
_MAX_COMPONENTS = 3  # up to this many numbered columns may be one vector, and not snapshots


def open_table(path: Path, hints: Hints) -> Contents:
    """Read a text table that holds all snapshots, or one snapshot of a series."""
    return table_contents(read_table(path), hints)


def table_contents(table: Table, hints: Hints) -> Contents:
    """Describe `table` by the first layout that fits its columns and the caller's `hints`."""
    columns = Columns.of(table.titles, table.columns, table.notes)
    if hints.time_column is None:
        clock = columns.clock()
    else:
        clock = columns.clock_in(hints.time_column)
        columns = columns.with_role(hints.time_column - 1, "time")
    if clock is not None and (runs := _split_by_run(table, columns, clock)):
        return Contents(runs=[table_contents(run, hints) for run in runs])
    if clock is not None and clock.distinct_count > 1:
        times_repeat = clock.distinct_count <= len(clock.values) // 2
        if times_repeat and not columns.key_columns(clock):
            columns = with_unnamed_places(columns, clock)
        if times_repeat and columns.key_columns(clock):
            return pivot_long_table(columns, clock)
        # In one file of a series, a column T is more likely a temperature.
        if not hints.one_snapshot or (rises(clock.values) and clock.source != "T"):
            return _row_per_time(table, columns, clock)
    if hints.rows_are_times:
        return _row_per_time(table, columns, None)
    if found := _times_in_titles(columns) or _times_as_titles(columns, hints):
        return found
    return table_as_one_snapshot(table) if hints.one_snapshot else _plain_matrix(columns, table)


def _split_by_run(table: Table, columns: Columns, clock: Clock) -> list[Table]:
    """A table for each value in a column named like "run", if those runs overlap in time."""
    for index in columns.having("counter", "text"):
        labels, first_rows = np.unique(columns.values[index], return_index=True)
        if not is_run(columns.titles[index]) or not 1 < len(labels) <= len(clock.values) // 2:
            continue
        in_order = labels if labels.dtype.kind == "f" else labels[np.argsort(first_rows)]
        masks = [columns.values[index] == label for label in in_order]
        times = [clock.values[mask] for mask in masks]
        if max(own.min() for own in times) < min(own.max() for own in times):
            return [
                table._replace(columns=[column[mask] for column in table.columns]) for mask in masks
            ]
    return []


def table_as_one_snapshot(table: Table) -> Contents:
    """Describe `table` as one snapshot: each row is a point, and each column a variable.

    The time comes from a constant time column, or from a line above the table.
    """
    columns = Columns.of(table.titles, table.columns, table.notes)
    if len(set(columns.titles)) < len(columns.titles):
        raise ValueError(
            f"Its header repeats a name: {', '.join(columns.titles)}. Rename the columns."
        )
    clock = columns.clock()
    time = None
    if clock is not None and clock.source != "T" and clock.distinct_count == 1:
        time = clock._replace(values=clock.values[:1])
    elif stated := next(filter(None, map(_STATED_TIME.search, table.preamble)), None):
        time = single_time(to_float(stated["time"]), "the line above the table")
    geometry = columns.geometry()
    cell_names = columns.row_names()
    variables = {}
    for title, values, role in zip(columns.titles, columns.values, columns.roles):
        kind: Role = "field" if without_unit(title) == "T" else role  # T is a temperature here
        variables[title] = Variable(values, role=kind, geometry=geometry, cell_names=cell_names)
    return Contents(variables, table.notes, time=time, on_points=True)


def _row_per_time(table: Table, columns: Columns, clock: Clock | None) -> Contents:
    """Describe a table with a row for each time as one variable "table", (K, columns).

    Columns x, y and z are then part of the state, as in the Lorenz system. Each column can also be
    read by its title.
    """
    kept = columns.having("field", "coordinate")
    titles = tuple(columns.titles[index] for index in kept) if table.names else ()
    variables = {
        "table": Variable(columns.matrix(kept), time_axis=0, clock=clock, cell_names=titles)
    }
    for title, values in zip(columns.titles, columns.values):
        variables[unique(title, variables)] = Variable(values, 0, clock, role="alias")
    variables["table"] = variables.pop("table")  # last, so that column3 counts the columns
    return Contents(variables, columns.notes(kept, clock))


def _times_in_titles(columns: Columns) -> Contents | None:
    """Describe a table with titles such as "u (m/s) @ t=0.5", as COMSOL exports. None for others.

    The columns of one name become one variable, (points, K).
    """
    # For each set of parameters and each name, the indices of its columns and their times.
    sweep: dict[str, dict[str, list[tuple[int, float]]]] = {}
    for index, title in enumerate(columns.titles):
        if match := _TITLE_WITH_TIME.fullmatch(title):
            steps = sweep.setdefault(match["before"] + match["after"], {})
            steps.setdefault(match["name"], []).append((index, to_float(match["time"])))
            columns = columns.with_role(index, "field")
    geometry = columns.geometry()
    kept = [index for steps in sweep.values() for entries in steps.values() for index, _ in entries]
    runs = []
    for steps in sweep.values():
        variables: dict[str, Variable] = {}
        short = {x: re.sub(r"\s*\(.*\)$", "", x).strip("_ ") or "table" for x in steps}
        for title, entries in steps.items():
            # The brackets are mostly a unit, but they tell d(u,x) from d(u,y).
            name = short[title] if list(short.values()).count(short[title]) == 1 else title
            indices, times = zip(*entries)
            clock = Clock(np.array(times), None, "the header")
            variables[name] = Variable(columns.matrix(indices), 1, clock, geometry=geometry)
        runs.append(Contents(variables, columns.notes(kept), on_points=True))
    return Contents(runs=runs) if len(runs) > 1 else next(iter(runs), None)


def _times_as_titles(columns: Columns, hints: Hints) -> Contents | None:
    """Describe a table whose titles are labels and then numbers or dates. None for others.

    The columns under the numbers or dates become one variable "table", (rows, K).
    """
    timed = [
        i for i, title in enumerate(columns.titles) if NUMBER.fullmatch(title) or is_date(title)
    ]
    if len(timed) < 2 or timed[0] == 0 or timed != list(range(timed[0], len(columns.titles))):
        return None
    times = parse_column([columns.titles[index] for index in timed], lines=[1] * len(timed))
    # In a series, the titles 0, 1, 2, ... are pandas numbering the columns of one snapshot.
    if hints.one_snapshot and np.array_equal(times, np.arange(len(times))):
        return None
    if columns.roles[0] == "field":
        columns = columns.with_role(0, "counter")
    clock = Clock(times, None, "the header")
    table = Variable(
        columns.matrix(timed),
        time_axis=1,
        clock=clock,
        geometry=columns.geometry(),
        cell_names=columns.row_names(),
    )
    return Contents({"table": table}, columns.notes(timed))


def _plain_matrix(columns: Columns, table: Table) -> Contents:
    """Describe a table without times as one variable "table", (rows, columns)."""
    kept = columns.having("field") or columns.having("coordinate", "quality", "counter", "time")
    matrix = columns.matrix(kept)
    notes = columns.notes(kept)
    ambiguity = None
    # Titles u1, u2, ... share a stem and may be snapshots; u, v, p are variables of one snapshot.
    stems = {re.sub(r"[-+.\d]+", "", columns.titles[index]) for index in kept}
    if columns.having("coordinate", "time") and (len(stems) > 1 or len(kept) <= _MAX_COMPONENTS):
        ambiguity = (
            f"has the columns {', '.join(columns.titles[:8])}, so it seems to be one snapshot. "
            "Pass all files of the series; or, if its rows or its columns are snapshots, say so "
            "with time_axis= (--time-axis)."
        )
    variable = Variable(matrix, geometry=columns.geometry())
    doubt = _doubt_about(columns, kept, len(stems) > 1, table)
    return Contents({"table": variable}, notes, ambiguity=ambiguity, doubt=doubt)


def _doubt_about(
    columns: Columns, kept: list[int], has_unlike_titles: bool, table: Table
) -> str | None:
    """What in a table speaks against reading its `kept` columns as snapshots in even steps."""
    first = columns.values[kept[0]]
    others_rise = len(kept) > 1 and all(rises(columns.values[index]) for index in kept[1:])
    if kept[0] == 0 and len(first) >= _FEWEST_RISING and rises(first) and not others_rise:
        return (
            "is read with a snapshot in each column, but column 1 rises. If it is the time, pass "
            "times=1 (--times 1); if not, time_axis=1 (--time-axis 1) says so."
        )
    has_unread_header = table.names is None and any(
        len(re.split(r"[\s,;]+", line)) >= len(columns.titles) > 3 for line in table.preamble[-1:]
    )
    if has_unlike_titles or has_unread_header:
        return (
            "is read with a snapshot in each column, which its header does not confirm. Say which "
            "axis is time with time_axis= (--time-axis)."
        )
    return None


TABLE = Format((".csv", ".tsv", ".txt", ".dat"), open_table, takes_hints=True)
