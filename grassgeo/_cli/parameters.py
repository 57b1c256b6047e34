"""Read the value of --parameters: the numbers, such as a viscosity, in which runs differ.

`grassgeo fit --dynamics` needs them for all R runs (`of_runs`), and `grassgeo predict` for the one
run that it predicts (`of_one_run`). The option's text has one of these forms:

    1.2,0.7                 numbers: one for each run, or for `predict` one for each parameter
    speed=1.2,decay=0.7     numbers by name, only for `predict`
    runs.csv, study.mat:mu  FILE[:NAME]: a table or an array, with a row for each run
    speed,decay             the names of variables in the files of the snapshots

This module only fetches the values. `_rom.dynamics.parameters` checks them, and pairs the rows
of a table with the runs, as it does for callers from Python.
"""

from collections.abc import Sequence

import numpy as np

from grassgeo._cli import arguments
from grassgeo._cli.options import Source
from grassgeo._data.snapshots.lazy import fetch
from grassgeo._io.filenames import expand
from grassgeo._io.read import first_contents
from grassgeo._io.registry import format_of, reading
from grassgeo._io.tables.layouts import TABLE
from grassgeo._io.tables.parsing import read_table
from grassgeo._rom.dynamics.parameters import (
    Columns,
    Names,
    ParametersLike,
    ParameterTable,
    parameter_table,
    without_labels,
)


def of_runs(
    text: str, source: Source, count: int, run_names: Sequence[str] | None
) -> ParameterTable:
    """The parameters of the `count` runs of `source`, which are called `run_names`."""
    given = _in_file(text) if arguments.named_file(text) else _numbers(text)
    if given is None:  # the text names variables in each run's own file, which need no pairing
        return parameter_table(_in_snapshot_files(text, source, count), count)
    if isinstance(given, np.ndarray) and given.shape == (1, count):
        given = given.T  # as MATLAB stores a vector
    return parameter_table(given, count, run_names)


def of_one_run(
    text: str, names: Names, source: Source, run: tuple[int, int] | None
) -> ParametersLike:
    """The parameters for a prediction by a model whose parameters have these `names`, if any.

    If `source` holds several runs, `run` is (the index of the chosen one, their number). An array
    or a table with a row for each of them then gives the row of that run.
    """
    index, count = run or (0, 1)
    if (numbers := _numbers(text)) is not None:
        return numbers
    if arguments.named_file(text):
        given = _in_file(text)
    elif "=" in text:
        return _named_numbers(text)
    else:
        given = _in_snapshot_files(text, source, count)
    if isinstance(given, np.ndarray):
        return given[index] if count > 1 and len(given) == count else given.ravel()
    return _of_one_run_in_table(given, text, names, index, count)


def pairing_lines(table: ParameterTable, run_names: Sequence[str] | None) -> list[str]:
    """A line for each run with the parameters that it was given, for the user to check."""
    titles = [f"{name}=" for name in table.names] if table.names else [""] * table.values.shape[1]
    lines = ["Parameters of each run:"]
    for index, row in enumerate(table.values):
        name = f" ({run_names[index]})" if run_names else ""
        label = f", the row {table.labels[index]}" if table.labels else ""
        values = ", ".join(f"{title}{value:g}" for title, value in zip(titles, row))
        lines.append(f"  run {index}{name}{label}: {values}")
    return lines


def _numbers(text: str) -> np.ndarray | None:
    """The numbers in "1.2,0.7", or None if `text` holds anything else."""
    try:
        return np.array(text.split(","), float)
    except ValueError:
        return None


def _named_numbers(text: str) -> dict[str, float]:
    """The numbers in "speed=1.2,decay=0.7", by name."""
    values = {}
    for entry in text.split(","):
        name, _, number = (part.strip() for part in entry.rpartition("="))
        if not name or name in values or _numbers(number) is None:
            raise ValueError(
                f"--parameters takes each name once, as in speed=1.2,decay=0.7, not {text!r}."
            )
        values[name] = float(number)
    return values


def _in_file(text: str) -> Columns | np.ndarray:
    """The columns of a table by their titles, or else the array that FILE[:NAME] names."""
    path, name = arguments.file_and_name(text)
    assert path is not None
    if format_of(path) is not TABLE or name:
        return arguments.read_array(text)
    # `read_array` would take a parameter that is called "T" or "x" for a time or a position.
    with reading(path):
        table = read_table(path)
    if table.names is None and all(column.dtype.kind in "fiu" for column in table.columns):
        return np.stack(table.columns, axis=1)
    titles = table.titles
    if len(set(titles)) < len(titles):
        raise ValueError(f"Two columns of {path} share a title: {', '.join(titles)}. Rename one.")
    return dict(zip(titles, table.columns))


def _in_snapshot_files(text: str, source: Source, count: int) -> Columns | np.ndarray:
    """The variables that `text` lists, as columns (count,), from the files of the runs.

    A variable mu with several values for each run gives the columns mu:0, mu:1 and so on. If it is
    the only variable, it gives a matrix, whose parameters have no names.
    """
    if not source.files:
        raise ValueError(f"--parameters takes numbers, NAME=NUMBER pairs or a file, not {text!r}.")
    columns: Columns = {}
    for name in text.split(","):
        rows = _rows_of_variable(name, text, source, count)
        if rows.shape[1] == 1:
            columns[name] = rows[:, 0]
        elif name == text and rows.size:
            return rows
        else:
            columns |= {f"{name}:{index}": column for index, column in enumerate(rows.T)}
    return columns


def _rows_of_variable(name: str, text: str, source: Source, count: int) -> np.ndarray:
    """The variable `name` as (count, values), with a row for each run. `text` is for errors."""
    arrays = []
    for paths in arguments.paths_by_run(source):
        files = expand(paths, source.variables or ())
        try:
            arrays.append(fetch(first_contents(files).find(name, files[0]).array))
        except ValueError as error:
            raise ValueError(
                f"--parameters {text} is neither a file nor in the data. {error}"
            ) from None
    has_file_per_run = source.runs or count == 1
    values = np.stack([array.ravel() for array in arrays]) if has_file_per_run else arrays[0]
    if values.ndim == 2 and len(values) != count == values.shape[1]:  # a column for each run
        values = values.T
    if values.shape[:1] != (count,):
        raise ValueError(
            f"{name} has the shape {values.shape}, but needs a row for each of {count} runs."
        )
    return values.reshape(count, -1)


def _of_one_run_in_table(
    columns: Columns, text: str, names: Names, index: int, count: int
) -> ParametersLike:
    """The parameters of run `index` of `count`: by name if the model has `names`, else a vector.

    The table has a row for each parameter, a single row, or a row for each run.
    """
    labels, numbers = without_labels(columns)
    first = next(iter(numbers.values()), np.empty(0))
    # Rows such as "speed, 1.2": a column of labels, and one of numbers that names no parameter.
    lists_parameters = labels and len(numbers) == 1 and names and not set(numbers) <= set(names)
    if lists_parameters and len(first):
        values = dict(zip(map(str, labels[0]), first))
    elif len(first) == 1:
        values = {name: column[0] for name, column in numbers.items()}
    elif len(first) == count:
        table = parameter_table(columns, count)
        values = dict(zip(table.names or (), table.values[index]))
    elif len(numbers) == 1 and names is None:  # a row for each of the unnamed parameters
        return first
    else:
        raise ValueError(
            f"{text} has {len(first)} rows, but a prediction is of one run. Keep one, or give the "
            "values as NAME=NUMBER,..."
        )
    return values if names else np.array(list(values.values()))
