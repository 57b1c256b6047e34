"""Find the snapshots and their times among the columns of a text table."""

from pathlib import Path

import numpy as np

from grassgeo._readers._contents import Contents, Variable
from grassgeo._readers._text import NUMBER, is_clock, read_table, to_float


def open_matrix(path: Path) -> Contents:
    """A table that holds every snapshot. A time column makes each row one."""
    names, columns, notes = read_table(path)
    timed = [
        index
        for index, column in enumerate(columns)
        if column.dtype.kind == "M" or (names and is_clock(names[index], column, index))
    ]
    if timed:
        times = columns.pop(timed[0])
        notes.append(f"Column {timed[0] + 1} holds the times, so each row is a snapshot.")
        return Contents({"table": Variable(_matrix(columns), 0, times)}, notes)
    numeric = [bool(NUMBER.fullmatch(name)) for name in names or []]
    if names and len(names) > 2 and all(numeric[1:]) and not numeric[0]:
        notes.append("The header holds the times and column 1 labels the rows.")
        times = np.array([to_float(name) for name in names[1:]])
        return Contents({"table": Variable(_matrix(columns[1:]), 1, times)}, notes)
    if names and names[0] == "" and np.array_equal(columns[0], np.arange(len(columns[0]))):
        notes.append("Left out column 1, which only numbers the rows.")
        columns.pop(0)
    variables = {"table": Variable(_matrix(columns))}
    steps = np.diff(columns[0])
    if len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0):
        notes.append(
            "Column 1 rises evenly but is read as data. If it is the time, name it so in a "
            "header, or pass times=1 (--times 1)."
        )
    return Contents(variables, notes)


def open_columns(path: Path) -> Contents:
    """A table that holds one snapshot: each named column is a variable."""
    names, columns, notes = read_table(path)
    if names is None:
        names = [f"column{index + 1}" for index in range(len(columns))]
    if len(set(names)) < len(names):
        raise ValueError(f"Its header repeats a name: {', '.join(names)}. Rename the columns.")
    return Contents({name: Variable(column) for name, column in zip(names, columns)}, notes)


def _matrix(columns: list[np.ndarray]) -> np.ndarray:
    if not columns or any(column.dtype.kind == "M" for column in columns):
        raise ValueError("It needs columns of numbers, and at most one of dates.")
    return np.stack(columns, axis=1)
