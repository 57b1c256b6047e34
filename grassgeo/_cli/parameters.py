"""The value of --parameters: numbers, NAME=NUMBER pairs, a table, or variables in the data."""

from collections.abc import Sequence

import numpy as np

from grassgeo._cli import arguments
from grassgeo._cli.options import Source
from grassgeo._formats.filenames import expand
from grassgeo._formats.read import first_contents
from grassgeo._formats.registry import format_of, reading
from grassgeo._formats.tables.layouts import TABLE
from grassgeo._formats.tables.parsing import read_table
from grassgeo._model.prediction.parameters import (
    Columns,
    Names,
    ParametersLike,
    ParameterTable,
    parameter_table,
    without_labels,
)
from grassgeo._snapshots.lazy import fetch


def of_runs(
    text: str, source: Source, count: int, run_names: Sequence[str] | None
) -> ParameterTable:
    """The parameters of the `count` runs of `source`, which are called `run_names`."""
    if not arguments.named_file(text) and not _is_numbers(text):
        # Values from a run's own file need no pairing.
        return parameter_table(_in_data(text, source, count), count)
    given = _in_file(text) if arguments.named_file(text) else np.array(text.split(","), float)
    if isinstance(given, np.ndarray) and given.shape == (1, count):
        given = given.T  # as MATLAB stores a vector
    return parameter_table(given, count, run_names)


def of_one_run(
    text: str, names: Names, source: Source, run: tuple[int, int] | None
) -> ParametersLike:
    """The parameters for a prediction by a model whose parameters have these `names`.

    `run` is the index of the run in `source` and the number of runs there, if it has several.
    """
    if _is_numbers(text):
        return np.array(text.split(","), float)
    if not arguments.named_file(text) and "=" in text:
        return _pairs(text)
    index, count = run or (0, 1)
    given = _in_file(text) if arguments.named_file(text) else _in_data(text, source, count)
    if isinstance(given, np.ndarray):
        return given[index] if count > 1 and len(given) == count else given.ravel()

    labels, numbers = without_labels(given)
    if labels and len(numbers) == 1 and names and not set(numbers) <= set(names):
        given = numbers = dict(zip(map(str, labels[0]), next(iter(numbers.values()))[:, None]))
    rows = len(next(iter(numbers.values()), ()))
    if rows == 1:
        values = {name: column[0] for name, column in numbers.items()}
    elif rows == count:
        table = parameter_table(given, count)
        values = dict(zip(table.names or (), table.values[index]))
    elif len(numbers) == 1 and names is None:
        return next(iter(numbers.values()))
    else:
        raise ValueError(
            f"{text} has {rows} rows, but a prediction is of one run. Keep one, or give the values "
            "as NAME=NUMBER,..."
        )
    return values if names else np.array(list(values.values()))


def pairing_lines(table: ParameterTable, run_names: Sequence[str] | None) -> list[str]:
    """A line for each run, with the row of parameters that it was given."""
    titles = [f"{name}=" for name in table.names] if table.names else [""] * table.values.shape[1]
    lines = ["Parameters of each run:"]
    for index, row in enumerate(table.values):
        name = f" ({run_names[index]})" if run_names else ""
        label = f", the row {table.labels[index]}" if table.labels else ""
        values = ", ".join(f"{title}{value:g}" for title, value in zip(titles, row))
        lines.append(f"  run {index}{name}{label}: {values}")
    return lines


def _is_numbers(text: str) -> bool:
    try:
        np.array(text.split(","), float)
    except ValueError:
        return False
    return True


def _pairs(text: str) -> dict[str, float]:
    """The values in "speed=1.2,decay=0.7"."""
    pairs = [entry.rpartition("=") for entry in text.split(",")]
    values = {name.strip(): value for name, _, value in pairs}
    if "" in values or len(values) < len(pairs) or not all(map(_is_numbers, values.values())):
        raise ValueError(
            f"--parameters takes each name once, as in speed=1.2,decay=0.7, not {text!r}."
        )
    return {name: float(value) for name, value in values.items()}


def _in_file(text: str) -> Columns | np.ndarray:
    """The columns of a table by their titles, or else the array that FILE[:NAME] names."""
    path, name = arguments.file_and_name(text)
    assert path is not None
    if format_of(path) is not TABLE or name:
        return arguments.read_array(text)
    # `read_array` would take a parameter that is called "T" or "x" for a time or a position.
    with reading(path):
        table = read_table(path)
    has_text = any(column.dtype.kind not in "fiu" for column in table.columns)
    if table.names is None and not has_text:
        return np.stack(table.columns, axis=1)
    titles = table.names or [f"column{index + 1}" for index in range(len(table.columns))]
    if len(set(titles)) < len(titles):
        raise ValueError(f"Two columns of {path} share a title: {', '.join(titles)}. Rename one.")
    return dict(zip(titles, table.columns))


def _in_data(text: str, source: Source, count: int) -> Columns | np.ndarray:
    """The variables that `text` lists, from the files of the `count` runs of `source`."""
    if not source.files:
        raise ValueError(f"--parameters takes numbers, NAME=NUMBER pairs or a file, not {text!r}.")
    columns: Columns = {}
    for name in text.split(","):
        arrays = []
        for paths in arguments.paths_by_run(source):
            files = expand(paths, source.variables or ())
            try:
                arrays.append(np.asarray(fetch(first_contents(files).find(name, files[0]).array)))
            except ValueError as error:
                raise ValueError(
                    f"--parameters {text} is neither a file nor in the data. {error}"
                ) from None
        values = (
            np.stack([array.ravel() for array in arrays])
            if source.runs or count == 1
            else arrays[0]
        )
        if values.ndim == 2 and len(values) != count == values.shape[1]:
            values = values.T
        if values.shape[:1] != (count,):
            raise ValueError(
                f"{name} has the shape {values.shape}, but needs a row for each of {count} runs."
            )
        values = values.reshape(count, -1)
        if values.shape[1] > 1 and "," not in text:
            return values
        if values.shape[1] == 1:
            columns[name] = values[:, 0]
        else:
            columns |= {f"{name}:{index}": column for index, column in enumerate(values.T)}
    return columns
