"""Find the snapshots and their times among the columns of a text table."""

from pathlib import Path

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._formats.text import NUMBER, is_clock, read_table, to_float

_STEP_NAMES = "step", "timestep", "time step", "time_step", "iter", "iteration", "frame"


def open_matrix(path: Path) -> Contents:
    """A table that holds every snapshot. A time column makes each row one."""
    names, columns, notes = read_table(path)
    timed = [
        index
        for index, column in enumerate(columns)
        if column.dtype.kind == "M" or (names and is_clock(names[index], column, index))
    ]
    counters = [
        index for index, name in enumerate(names or []) if _counts(name, columns[index], index)
    ]
    if not timed and names and counters and names[counters[-1]].lower() in _STEP_NAMES:
        timed = [counters.pop()]
    if timed:
        # After the first, a column with a name like t is only a clock if it rises.
        timed[1:] = [index for index in timed[1:] if _rises(columns[index])]
        notes.append(f"Column {timed[0] + 1} holds the times, so each row is a snapshot.")
        notes += [f"Left out column {i + 1}, which only numbers the rows." for i in counters]
        notes += [f"Left out column {i + 1}, which is a time too." for i in timed[1:]]
        kept = [x for index, x in enumerate(columns) if index not in timed + counters]
        return Contents({"table": Variable(_matrix(kept), 0, columns[timed[0]])}, notes)
    numeric = [bool(NUMBER.fullmatch(name)) for name in names or []]
    if names and len(names) > 2 and all(numeric[1:]) and not numeric[0]:
        notes.append("The header holds the times and column 1 labels the rows.")
        times = np.array([to_float(name) for name in names[1:]])
        return Contents({"table": Variable(_matrix(columns[1:]), 1, times)}, notes)
    notes += [f"Left out column {i + 1}, which only numbers the rows." for i in counters]
    matrix = _matrix([x for index, x in enumerate(columns) if index not in counters])
    steps = np.diff(matrix[:, 0])
    even = len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    if not counters and (even or (names and not names[0])):
        notes.append(
            f"Column 1 {'rises evenly' if even else 'has no name'} but is read as data. If it is "
            "the time, name it so in a header, or pass times=1 (--times 1)."
        )
    return Contents({"table": Variable(matrix)}, notes)


def open_columns(path: Path) -> Contents:
    """A table that holds one snapshot: each named column is a variable."""
    names, columns, notes = read_table(path)
    if names is None:
        names = [f"column{index + 1}" for index in range(len(columns))]
    if len(set(names)) < len(names):
        raise ValueError(f"Its header repeats a name: {', '.join(names)}. Rename the columns.")
    return Contents({name: Variable(column) for name, column in zip(names, columns)}, notes)


def _counts(name: str, column: np.ndarray, index: int) -> bool:
    """Whether a column numbers the rows, as a step counter does, or the index that pandas saves."""
    name = name.lower()
    named = name in _STEP_NAMES or name in ("index", "unnamed: 0") or (index == 0 and not name)
    return named and column.dtype.kind == "f" and _rises(column) and not np.any(column % 1)


def _rises(column: np.ndarray) -> bool:
    return bool(np.all(column[1:] > column[:-1]))


def _matrix(columns: list[np.ndarray]) -> np.ndarray:
    if not columns or any(column.dtype.kind == "M" for column in columns):
        raise ValueError("It needs columns of numbers, and at most one of dates.")
    return np.stack(columns, axis=1)
