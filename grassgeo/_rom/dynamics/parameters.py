"""The parameters of runs as users give them: bare arrays by position, or else by name.

Names come from the keys of a mapping, the columns of a DataFrame or the header of a table. In such
a table, a column that names or numbers the runs pairs its rows with the runs, and is no parameter.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any, NamedTuple, Union

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from grassgeo._basis.model.arguments import real_numbers
from grassgeo._data.snapshots.names import counts_runs
from grassgeo._host.arrays import SnapshotsLike, is_jax
from grassgeo._host.notices import counted, warn
from grassgeo._linalg.arithmetic import at_least_single
from grassgeo._linalg.numpy_or_jax import Values

# An array, a mapping of names to values or to columns, or a DataFrame or Series.
ParametersLike = Union[ArrayLike, jax.Array, Mapping[str, Any], "ParameterTable", None]
Names = tuple[str, ...] | None
Columns = dict[str, np.ndarray]

_SUMMARY_ROW = re.compile(r"(grand |sub ?)?(totals?|sum|mean|average|avg)\W*", re.IGNORECASE)


class ParameterTable(NamedTuple):
    """The parameters of R runs, in the order of the runs."""

    values: np.ndarray  # (R, P)
    names: Names
    labels: list[str] | None = None  # what the table called each run's row, if it said


def parameter_table(
    parameters: ParametersLike, count: int, run_names: Sequence[str] | None = None
) -> ParameterTable:
    """The `parameters` of `count` runs. `run_names` are their files or labels, if they have any."""
    if isinstance(parameters, ParameterTable):
        return parameters
    _check_unmasked(parameters)
    columns = {} if parameters is None else named_columns(parameters)
    if columns is None:
        values = real_numbers(parameters, "parameters")
        if values.ndim not in (1, 2) or len(values) != count:
            raise ValueError(
                f"parameters has the shape {values.shape}, but needs a row for each run: ({count}, "
                "P)."
            )
        _check_order_is_meant(run_names)
        return ParameterTable(values.reshape(count, -1), None)
    if not columns:
        return ParameterTable(np.zeros((count, 0)), None)

    labels, columns = without_labels(columns)
    if not columns:
        raise ValueError("The table of parameters only names the runs. Add a column of numbers.")
    rows = _rows_of_runs(labels, len(next(iter(columns.values()))), count, run_names)
    values = np.stack(
        [real_numbers(x[rows], f"The parameter {name}") for name, x in columns.items()], 1
    )
    shown = [str(label) for label in labels[0][rows]] if labels else None
    return ParameterTable(values, tuple(columns), shown)


def named_columns(parameters: SnapshotsLike) -> Columns | None:
    """The columns (rows,) of a mapping, a DataFrame or a list of mappings; else None."""
    if (
        isinstance(parameters, list | tuple)
        and parameters
        and all(isinstance(x, Mapping) for x in parameters)
    ):
        if any(row.keys() != parameters[0].keys() for row in parameters):
            raise ValueError("The runs' parameters have unlike names. Give each run the same ones.")
        parameters = {name: [row[name] for row in parameters] for name in parameters[0]}
    if hasattr(parameters, "to_frame") and isinstance(parameters.name, str):
        parameters = parameters.to_frame()
    if not (isinstance(parameters, Mapping) or hasattr(parameters, "columns")):
        return None
    if hasattr(parameters, "columns") and not any(isinstance(x, str) for x in parameters.columns):
        return None  # the numbers that pandas puts there by default
    columns = [(str(name), np.asarray(values)) for name, values in parameters.items()]
    if hasattr(parameters, "columns"):
        index = np.asarray(parameters.index)
        title = str(parameters.index.name or "index")
        if index.dtype.kind in "OU" or (parameters.index.name and counts_runs(title)):
            columns.append((title, index))
        elif _is_shuffled_range(index) and not any(_is_label(*column) for column in columns):
            warn(
                "The index of parameters is out of order, and its rows are paired with the runs as "
                "they stand. If the index numbers the runs, pass parameters.sort_index(); if the "
                "rows are right, parameters.reset_index(drop=True)."
            )
    if len(dict(columns)) < len(columns):
        raise ValueError(
            f"Two parameters share a name: {_listed(x for x, _ in columns)}. Rename one."
        )
    if len({values.shape for _, values in columns}) > 1 or any(x.ndim != 1 for _, x in columns):
        shapes = _listed(f"{name} {values.shape}" for name, values in columns)
        raise ValueError(f"Each parameter needs one value for each run, but they are {shapes}.")
    return dict(columns)


def without_labels(columns: Columns) -> tuple[list[np.ndarray], Columns]:
    """The columns that name or number the runs, and the others. A row of totals is dropped."""
    texts = [values for values in columns.values() if _is_text(values)]
    is_run = np.ones(len(next(iter(columns.values()))), bool)
    for values in texts:
        is_run &= [not _SUMMARY_ROW.fullmatch(str(label).strip()) for label in values]
    columns = {name: values[is_run] for name, values in columns.items()}
    labels = [values for name, values in columns.items() if _is_label(name, values)]
    for name, values in columns.items():
        if _is_text(values) and not _is_label(name, values):
            warn(f"The column {name} holds text, and is left out. To use it, write it as numbers.")
    numbers = {name: x for name, x in columns.items() if not (_is_text(x) or _is_label(name, x))}
    return labels, numbers


def parameters_of_a_run(parameters: SnapshotsLike, names: Names, count: int) -> Values:
    """One run's `parameters` as a vector (count,), in the order of the model's `names`.

    It is a JAX array if any of them is one, and its values are then not checked.
    """
    _check_unmasked(parameters)
    wanted = counted(count, "parameter") + (f" ({_listed(names)})" if names else "")
    if parameters is None and count:
        raise ValueError(
            f"The runs had {wanted}, so a prediction needs parameters too (--parameters)."
        )
    if parameters is None:
        return np.zeros(0)
    if not count and any(map(np.size, jax.tree.leaves(parameters))):
        raise ValueError(
            "The runs had no parameters. Leave them out, or give them to fit_dynamics."
        )
    if isinstance(parameters, Mapping) and count and names is None:
        raise ValueError(f"The runs' {wanted} had no names. Give bare numbers, in their order.")
    if names and (given := _named_values(parameters)) is not None:
        parameters = _in_order(given, names)
    elif isinstance(parameters, Mapping):
        parameters = []

    values: Values
    if any(map(is_jax, jax.tree.leaves(parameters))):
        values = jnp.atleast_1d(at_least_single(parameters))
    else:
        values = np.atleast_1d(real_numbers(parameters, "parameters"))
    if values.shape not in ((count,), (1, count)):
        raise ValueError(
            f"parameters has the shape {values.shape}, but a run's is {(count,)}: it has {wanted}."
        )
    return values.reshape(count)


def _check_unmasked(parameters: ParametersLike) -> None:
    """Raise if any array within `parameters` is masked. NumPy would use the hidden values."""
    if any(map(np.ma.is_masked, jax.tree.leaves(parameters))):
        raise ValueError("Some parameters are masked. Give their values, or leave out those runs.")


def _named_values(parameters: SnapshotsLike) -> dict[str, Any] | None:
    """The value for each name in a mapping, a Series or a DataFrame of one row; None if unnamed."""
    if not hasattr(parameters, "items"):
        return None
    given = dict(parameters.items())
    if not isinstance(parameters, Mapping) and not any(isinstance(name, str) for name in given):
        return None
    if any(np.size(value) != 1 for value in given.values()):
        raise ValueError(
            "A prediction is of one run, so each parameter needs one value. Pick a row."
        )
    return {
        str(name): value.reshape(()) if is_jax(value) else np.asarray(value).reshape(())
        for name, value in given.items()
    }


def _in_order(given: dict[str, Any], names: tuple[str, ...]) -> list[Any]:
    """The values of `given` for `names`. Case and blanks may differ; labels are ignored."""
    by_spelling = {_plain(name): name for name in names}
    values = {}
    unknown = []
    for name, value in given.items():
        own = name if name in names else by_spelling.get(_plain(name))
        if own is not None and own not in values:
            values[own] = value
        elif own or not (counts_runs(name) or _is_text(value)):
            unknown.append(name)
    missing = [name for name in names if name not in values]
    if unknown or missing:
        faults = [
            f"{word}: {_listed(x)}" for word, x in (("Unknown", unknown), ("Missing", missing)) if x
        ]
        raise ValueError(f"{'. '.join(faults)}. The model's parameters are {_listed(names)}.")
    return [values[name] for name in names]


def _rows_of_runs(
    labels: list[np.ndarray], rows: int, count: int, run_names: Sequence[str] | None
) -> np.ndarray:
    """The index (count,) of each run's row, in a table with these columns of `labels`."""
    for column in labels if run_names else ():
        if _is_text(column) and (found := _rows_by_name(column, run_names or ())) is not None:
            return found
    row_numbers = next((x for x in map(_numbers_in, labels) if x is not None), None)
    run_numbers = _numbers_in(np.array(run_names)) if run_names else None
    if (
        row_numbers is not None
        and run_numbers is not None
        and np.isin(run_numbers, row_numbers).all()
    ):
        return np.argmax(run_numbers[:, None] == row_numbers, axis=1)
    if rows != count:
        raise ValueError(
            f"parameters has {counted(rows, 'row')}, but needs a row for each run: there are "
            f"{count}."
        )
    if row_numbers is None:
        _check_order_is_meant(run_names)
        return np.arange(count)

    # Numbers from 0 or from 1 count the runs. Others pair with them only if both are in order.
    order = np.argsort(row_numbers)
    counts = row_numbers.min() in (0, 1) and np.all(np.diff(row_numbers[order]) == 1)
    if counts:
        return order if run_numbers is None else order[np.argsort(np.argsort(run_numbers))]
    if run_names and (
        np.any(np.diff(row_numbers) < 0)
        or (run_numbers is not None and np.any(np.diff(run_numbers) < 0))
    ):
        raise ValueError(
            f"The table's labels ({_listed(labels[0][:3])}, ...) do not name these runs "
            f"({_listed(run_names[:3])}, ...), and they are in another order. Add a column with "
            "each run's file name."
        )
    return np.arange(count)


def _rows_by_name(labels: np.ndarray, run_names: Sequence[str]) -> np.ndarray | None:
    """The row that each run's name or path ends in; None if the `labels` name no run at all."""
    spelled = _without_suffix if len(set(map(_without_suffix, labels))) == len(labels) else _as_path
    rows = {spelled(label): row for row, label in enumerate(labels)}
    found = []
    for name in run_names:
        parts = spelled(name).split("/")
        # The file with any of its folders, or else one of the folders alone.
        spellings = ["/".join(parts[start:]) for start in range(len(parts))] + parts[::-1]
        found.append(next((rows[spelling] for spelling in spellings if spelling in rows), None))
    if all(row is None for row in found):
        return None
    if None in found or len(set(found)) < len(found):
        name = next(
            name for name, row in zip(run_names, found) if row is None or found.count(row) > 1
        )
        raise ValueError(f"The table of parameters has no row of its own for {name}. Add one.")
    return np.array(found)


def _check_order_is_meant(run_names: Sequence[str] | None) -> None:
    """Raise if rows would go by position to runs that are in alphabetical order, not numerical."""
    numbers = _numbers_in(np.array(run_names)) if run_names else None
    if numbers is None or run_names is None or np.all(np.diff(numbers) > 0):
        return
    # Shells sort by the locale, and many ignore punctuation.
    spellings = list(run_names), [re.sub(r"[\W_]", "", name).lower() for name in run_names]
    if any(names == sorted(names) for names in spellings):
        raise ValueError(
            f"The runs are in alphabetical order ({_listed(f'{x:g}' for x in numbers[:5])}, ...), "
            "and the table does not say which row is which run. Put the pattern in quotes, which "
            "gives numerical order, or add a column with each run's file name."
        )


def _numbers_in(labels: np.ndarray) -> np.ndarray | None:
    """The number of each label: itself, or the only one in its text that differs between them."""
    if not _is_text(labels):
        return labels.astype(float)
    found = [re.findall(r"\d+(?:\.\d+)?", _without_suffix(label)) for label in labels]
    if len({len(numbers) for numbers in found}) > 1:
        return None
    varying = [x for x in np.array(found, float).T if len(np.unique(x)) == len(labels)]
    return varying[0] if len(varying) == 1 else None


def _is_label(name: str, values: np.ndarray) -> bool:
    """Whether a column tells the runs apart by text, or by whole numbers with a run's title."""
    if len(set(values.tolist())) < len(values):
        return False
    return _is_text(values) or (counts_runs(name) and bool(np.all(values.astype(float) % 1 == 0)))


def _is_shuffled_range(index: np.ndarray) -> bool:
    """Whether `index` holds 0, 1, 2, ... in another order, as it does after sorting a DataFrame."""
    in_order = np.arange(len(index))
    return np.array_equal(np.sort(index), in_order) and not np.array_equal(index, in_order)


def _is_text(values: np.ndarray) -> bool:
    if values.dtype.kind == "O":
        return all(isinstance(value, str) for value in values.flat)
    return values.dtype.kind in "USMm"


def _as_path(path: object) -> str:
    """A name or path with forward slashes."""
    return str(PurePosixPath(str(path).strip().replace("\\", "/")))


def _without_suffix(path: object) -> str:
    """`_as_path` in lower case, and without a suffix such as ".npz"."""
    return re.sub(r"\.[a-z]\w*$", "", _as_path(path).lower())


def _plain(name: str) -> str:
    return "".join(name.lower().split())


def _listed(names: Any) -> str:
    return ", ".join(map(str, names))
