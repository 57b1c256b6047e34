"""Find the snapshots, their times and the time axis among the arrays of one file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._formats.lazy import fetch, loaded_if_small, stacked, transposed
from grassgeo._formats.series import numbers_in
from grassgeo._host.arrays import (
    TimesLike,
)
from grassgeo._snapshots.containers import Snapshots, axis_index
from grassgeo._snapshots.labels import TIME_NAMES, Labels
from grassgeo._snapshots.times import checked_times


def choose(
    contents: Contents, path: Path, names: tuple[str, ...], times: TimesLike, time_axis: Any
) -> Snapshots:
    """The only reading that makes sense, given what the user has said; else an error."""
    notes = list(contents.notes)
    if isinstance(times, int | np.integer) and "table" in contents.variables:
        contents, times = _with_time_column(contents, path, int(times)), None
    clocks = _clocks(contents, path, times)
    _add_numbered_groups(contents, names)
    if not names:
        names = (_only_candidate(contents, path, clocks),)
        notes += [f"Chose the variable {names[0]}."] * (len(contents.variables) > 1)

    readings = [_time_of(contents, path, name, clocks, times, time_axis) for name in names]
    arrays = []
    for name, (axis, _, _) in zip(names, readings):
        variable = contents.find(name, path)
        arrays.append(
            transposed(variable.array, [*np.delete(range(len(variable.shape)), axis), axis])
        )
    axis, times, note = readings[0]
    dims = {getattr(contents.find(name, path).labelled, "dims", None) for name in names}
    if (
        len({array.shape for array in arrays}) > 1
        or len(dims) > 1
        or not all(np.array_equal(times, other[1]) for other in readings[1:])
    ):
        raise ValueError(
            f"Cannot stack {contents.listing(name.lstrip('/') for name in names)}: they must have "
            "the same shape, dimensions and times. Fit them one by one."
        )
    labelled = contents.find(names[0], path).labelled
    labels = None if labelled is None else Labels.of(labelled, axis)
    if len(names) > 1:
        attrs = [getattr(contents.find(name, path).labelled, "attrs", {}) for name in names]
        labels = labels and labels.stacked(names, [str(x.get("units", "")) for x in attrs])
        arrays, axis = [stacked(arrays)], axis + 1
    return Snapshots(loaded_if_small(arrays[0]), times, names, (*notes, note), labels, axis)


def _clocks(contents: Contents, path: Path, times: TimesLike) -> dict[str, np.ndarray]:
    """The vectors that might be the times, by name."""
    if isinstance(times, str):
        variable = contents.find(times, path)
        if variable.long_axes != 1:
            raise ValueError(f"times={times!r} has the shape {variable.shape}. Name a vector.")
        return {times: fetch(variable.array).ravel()}
    if times is not None:
        return {"the given times": np.asarray(times).ravel()}
    vectors = {
        name: fetch(variable.array).ravel()
        for name, variable in contents.variables.items()
        if variable.long_axes == 1 and name.rpartition("/")[2].lower() in TIME_NAMES
    }
    # T is as often a temperature, so it must at least rise.
    return {
        name: values
        for name, values in vectors.items()
        if values.dtype.kind in "iufmM"
        and (name.rpartition("/")[2] != "T" or np.all(values[1:] > values[:-1]))
    }


def _only_candidate(contents: Contents, path: Path, clocks: dict[str, np.ndarray]) -> str:
    fields = {
        name: item
        for name, item in contents.variables.items()
        if item.is_numeric and item.long_axes > 1
    }
    lengths = {len(values) for values in clocks.values()}
    timed = [name for name, item in fields.items() if item.time_axis is not None]
    timed = timed or [name for name, item in fields.items() if lengths & set(item.shape)]
    candidates = timed or list(fields)
    if not candidates:
        raise ValueError(
            f"{path} holds no array with a field axis and a time axis, only: {contents.listing()}. "
            "If each file is one snapshot, pass them all."
        )
    if len(candidates) > 1:
        raise ValueError(
            f"{path} holds several arrays that could be the snapshots: "
            f"{contents.listing(candidates)}. Choose with variable= (--variable)."
        )
    return candidates[0]


def _time_of(
    contents: Contents, path: Path, name: str, clocks: dict[str, np.ndarray], given: Any, axis: Any
) -> tuple[int, Any, str]:
    """The time axis of one variable, its times, and a sentence on where they came from."""
    variable = contents.find(name, path)
    shape, labelled = variable.shape, variable.labelled
    if not variable.is_numeric or len(shape) < 2:
        raise ValueError(
            f"{name} is {variable.array.dtype} of shape {shape}, but snapshots are numbers with a "
            f"field axis and a time axis. {path} holds: {contents.listing()}."
        )
    if axis is not None:
        axis = axis_index(axis, variable.array if labelled is None else labelled, "time_axis")
    axis = variable.time_axis if axis is None else axis
    if axis is not None and given is None:
        if axis == variable.time_axis and variable.times is not None:
            return axis, variable.times, f"Time is axis {axis}, with the file's own times."
        if labelled is not None and labelled.dims[axis] in labelled.coords:
            dim = labelled.dims[axis]
            return axis, labelled[dim].values, f"Time is axis {axis}, with the values of {dim}."

    axes = range(len(shape)) if axis is None else [axis]
    matches = [
        (clock, a) for clock, values in clocks.items() for a in axes if shape[a] == len(values)
    ]
    beside = [match for match in matches if match[0].rpartition("/")[0] == name.rpartition("/")[0]]
    matches = beside or matches
    if given is not None and not matches:
        checked_times(next(iter(clocks.values())), shape, axes[-1])
    if len({a for _, a in matches}) > 1 or (not matches and axis is None and shape[0] == shape[-1]):
        raise ValueError(
            f"Cannot tell which axis of {name} {shape} is time: two have the same length. "
            "Say so with time_axis= (--time-axis)."
        )
    if not all(np.array_equal(clocks[clock], clocks[matches[0][0]]) for clock, _ in matches):
        raise ValueError(
            f"The times could be any of {', '.join(clock for clock, _ in matches)}. "
            "Choose with times= (--times)."
        )
    if matches:
        clock, axis = matches[0]
        return axis, clocks[clock], f"Time is axis {axis}, with {clock} as the times."
    unused = f" ({', '.join(clocks)} has another length)" if clocks else ""
    if axis is not None:
        return axis, None, f"Time is axis {axis}. Found no times{unused}, so steps are even."
    note = (
        f"Found no times{unused}, so time is the last axis in even steps; "
        "time_axis= (--time-axis) changes that."
    )
    return len(shape) - 1, None, note


def _with_time_column(contents: Contents, path: Path, number: int) -> Contents:
    table = contents.variables["table"]
    if table.times is not None or not 1 <= number <= table.shape[1]:
        raise ValueError(f"times={number} must count, from 1, a column of {path} that has no name.")
    values = np.delete(table.array, number - 1, axis=1)
    return Contents({"table": Variable(values, 0, table.array[:, number - 1])})


def _add_numbered_groups(contents: Contents, wanted: tuple[str, ...]) -> None:
    """Offer arrays such as u/0, u/1, u/2, as XDMF writers store time steps, as one variable u."""
    groups: dict[str, list[str]] = {}
    for name, variable in contents.variables.items():
        group, _, leaf = name.rpartition("/")
        if group and variable.is_numeric and re.fullmatch(r"\d+([._]\d+)?", leaf):
            groups.setdefault(group, []).append(name)
    for group, members in groups.items():
        arrays = [contents.variables[name].array for name in members]
        if (
            len(members) < 3
            or len({array.shape for array in arrays}) > 1
            or set(members) & set(wanted)
        ):
            continue
        times = numbers_in([name.rpartition("/")[2].replace("_", ".") for name in members])
        steps = stacked([arrays[index] for index in np.argsort(times)])
        for name in members:
            del contents.variables[name]
        contents.variables[group] = Variable(steps, 0, np.sort(times))
