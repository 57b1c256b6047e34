"""Find the snapshots and their times among the columns of a text table."""

import re
from pathlib import Path

import numpy as np

from grassgeo._formats.contents import Contents, Format, Hints, Variable, single_time
from grassgeo._formats.tables.columns import Columns
from grassgeo._formats.tables.entries import NUMBER, is_date, parse_column, to_float
from grassgeo._formats.tables.long_layout import pivot_long_table
from grassgeo._formats.tables.parsing import Table, read_table
from grassgeo._snapshots.columns import Role, rises
from grassgeo._snapshots.names import without_unit
from grassgeo._snapshots.time_axis import Clock

_AT_A_TIME = re.compile(
    rf"(?P<name>.*?)[\s@]*\b(?:t|[Tt]ime)\s*=\s*(?P<time>{NUMBER.pattern})\s*\w*"
)
_STATED_TIME = re.compile(
    rf"(?:^\W*|[,;]\s*)(?:t|(?i:time))\s*[=:]\s*(?P<time>{NUMBER.pattern})(?=$|[\s,;])"
)
_COMPONENTS = 3  # up to so many numbered columns are a vector's, and not snapshots


def open_table(path: Path, hints: Hints) -> Contents:
    """A table with all snapshots, or with one of a series."""
    return table_contents(read_table(path), hints)


def table_contents(table: Table, hints: Hints) -> Contents:
    """Time is down a column, along the header, or not in this table."""
    columns = Columns.of(table)
    clock = columns.clock() if hints.time_column is None else columns.clock_in(hints.time_column)
    if hints.time_column is not None:
        columns = columns.with_role(hints.time_column - 1, "time")
    if clock is not None and len(np.unique(clock.values)) > 1:
        if len(np.unique(clock.values)) <= len(clock.values) // 2 and columns.keys(clock):
            return pivot_long_table(columns, clock)
        if not hints.in_series or (rises(clock.values) and clock.source != "T"):
            return _row_by_row(columns, clock)
    if hints.rows_are_times:
        return _row_by_row(columns, None)
    if found := _times_in_titles(columns) or _times_as_titles(columns, hints):
        return found
    return table_as_one_snapshot(table) if hints.in_series else _matrix(columns)


def table_as_one_snapshot(table: Table) -> Contents:
    """One snapshot: each column is a variable on the same points."""
    columns = Columns.of(table)
    if len(set(columns.titles)) < len(columns.titles):
        raise ValueError(
            f"Its header repeats a name: {', '.join(columns.titles)}. Rename the columns."
        )
    clock, time = columns.clock(), None
    if clock is not None and clock.source != "T" and len(np.unique(clock.values)) == 1:
        time = clock._replace(values=clock.values[:1])
    elif stated := next(filter(None, map(_STATED_TIME.search, table.above)), None):
        time = single_time(to_float(stated["time"]), "the line above the table")
    geometry, cell_names = columns.geometry(), columns.row_names()
    variables = {}
    for title, values, role in zip(columns.titles, columns.values, columns.roles):
        kind: Role = "field" if without_unit(title) == "T" else role
        variables[title] = Variable(values, role=kind, geometry=geometry, cell_names=cell_names)
    return Contents(variables, table.notes, time=time, on_points=True)


def _row_by_row(columns: Columns, clock: Clock | None) -> Contents:
    """With a row for each time, x, y and z are a state, as in the Lorenz system."""
    kept = columns.having("field", "coordinate")
    titles = tuple(columns.titles[index] for index in kept) if columns.named else ()
    variables = {
        title: Variable(values, 0, clock, role="alias")
        for title, values in zip(columns.titles, columns.values)
    }
    variables["table"] = Variable(columns.matrix(kept), 0, clock, cell_names=titles)
    return Contents(variables, columns.notes(kept, clock))


def _times_in_titles(columns: Columns) -> Contents | None:
    """COMSOL's export: after the coordinates, a column "u (m/s) @ t=0.5" for each time."""
    steps: dict[str, list[tuple[int, float]]] = {}
    for index, title in enumerate(columns.titles):
        if match := _AT_A_TIME.fullmatch(title):
            name = re.sub(r"\s*\(.*\)$", "", match["name"]).strip("_ ") or "table"
            steps.setdefault(name, []).append((index, to_float(match["time"])))
            columns = columns.with_role(index, "field")
    if not steps:
        return None
    geometry, variables = columns.geometry(), {}
    for name, entries in steps.items():
        indices, times = zip(*entries)
        clock = Clock(np.array(times), None, "the header")
        variables[name] = Variable(columns.matrix(indices), 1, clock, geometry=geometry)
    kept = [index for entries in steps.values() for index, _ in entries]
    return Contents(variables, columns.notes(kept), on_points=True)


def _times_as_titles(columns: Columns, hints: Hints) -> Contents | None:
    """A header of times, after the names of columns that label the rows."""
    timed = [
        i for i, title in enumerate(columns.titles) if NUMBER.fullmatch(title) or is_date(title)
    ]
    if len(timed) < 2 or timed[0] == 0 or timed != list(range(timed[0], len(columns.titles))):
        return None
    times = parse_column([columns.titles[index] for index in timed], [1] * len(timed))
    if hints.in_series and np.array_equal(times, np.arange(len(times))):  # a grid, from pandas
        return None
    if columns.roles[0] == "field":
        columns = columns.with_role(0, "counter")
    clock = Clock(times, None, "the header")
    table = Variable(
        columns.matrix(timed), 1, clock, geometry=columns.geometry(), cell_names=columns.row_names()
    )
    return Contents({"table": table}, columns.notes(timed))


def _matrix(columns: Columns) -> Contents:
    """Nothing says where time is."""
    kept = columns.having("field") or columns.having("coordinate", "quality", "counter", "time")
    matrix, notes, ambiguity = columns.matrix(kept), columns.notes(kept), None
    stems = {re.sub(r"[-+.\d]+", "", columns.titles[index]) for index in kept}
    if columns.having("coordinate", "time") and (len(stems) > 1 or len(kept) <= _COMPONENTS):
        ambiguity = (
            f"has the columns {', '.join(columns.titles[:8])}, so it seems to be one snapshot. "
            "Pass all files of the series; or, if its rows or its columns are snapshots, say so "
            "with time_axis= (--time-axis)."
        )
    steps = np.diff(matrix[:, 0])
    even = len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    if kept[0] == 0 and (even or not columns.titles[0]):
        notes.append(
            f"Column 1 {'rises evenly' if even else 'has no name'} but is read as data. If it is "
            "the time, name it so in a header, or pass times=1 (--times 1)."
        )
    return Contents(
        {"table": Variable(matrix, geometry=columns.geometry())}, notes, ambiguity=ambiguity
    )


TABLE = Format((".csv", ".tsv", ".txt", ".dat"), open_table, takes_hints=True)
