"""Turn the text of a command's arguments into snapshots, arrays, times and numbers.

Several options take FILE[:NAME]: the path of a file that holds one array, or a path, a colon and
the name of an array in that file. An `option` argument is the flag to name in an error message.
"""

import dataclasses
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._cli.options import Source
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.dates import dates_in_text
from grassgeo._data.snapshots.layout import Layout
from grassgeo._data.snapshots.lazy import fetch
from grassgeo._data.snapshots.times import without_calendar
from grassgeo._data.snapshots.units import decoded_times
from grassgeo._host.notices import require
from grassgeo._io.contents import Hints
from grassgeo._io.filenames import expand, runs_in
from grassgeo._io.read import read
from grassgeo._io.registry import open_file
from grassgeo._limits import MOST_ITEMS, check_limit

# Snapshots


def read_runs(source: Source) -> list[Snapshots]:
    """The snapshots of each run of `source`. Without `source.runs`, the list has one entry."""
    times: np.ndarray | int | str | None = number_or_name(source.times)
    if source.times and named_file(source.times):
        times = read_array(source.times).ravel()
    coordinates: np.ndarray | str | None = source.coordinates
    # `read` opens a plain FILE itself, since it may hold a mesh, but does not know FILE:NAME.
    if isinstance(coordinates, str) and file_and_name(coordinates)[1]:
        coordinates = read_array(coordinates)
    time_axis = number_or_name(source.time_axis)
    options: dict[str, Any] = {"times": times, "time_axis": time_axis, "coordinates": coordinates}
    if source.runs:
        runs = read(source.files, source.variables, runs=True, **options)
    else:
        runs = [read(source.files, source.variables, **options)]
    if source.shape:
        shape = parse_integers(source.shape, "--shape")
        return [with_field_shape(run, shape) for run in runs]
    return runs


def input_files(source: Source, *other_options: str | None) -> list[Path]:
    """The files of `source`, and the FILE of each of `other_options` that is a FILE[:NAME]."""
    wanted = source.variables or ()
    inputs = [file for paths in paths_by_run(source) for file in expand(paths, wanted)]
    for text in source.times, source.coordinates, *other_options:
        if path := named_file(text):
            inputs.append(path)
    return inputs


def paths_by_run(source: Source) -> Sequence[Path | list[str]]:
    """The path or paths to read for each run."""
    if not source.files:
        return []
    return runs_in(source.files) if source.runs else [source.files]


def with_default_times(snapshots: Snapshots) -> Snapshots:
    """`snapshots` with the times 0, 1, 2, ... if they have none."""
    if snapshots.times is not None:
        return snapshots
    return dataclasses.replace(snapshots, times=np.arange(snapshots.values.shape[-1]))


def with_field_shape(snapshots: Snapshots, shape: Sequence[int]) -> Snapshots:
    """`snapshots` with each field reshaped, without the labels and geometry of the old shape."""
    *old_shape, count = snapshots.values.shape
    if math.prod(shape) != math.prod(old_shape) or min(shape) < 1:
        raise ValueError(
            f"Cannot give fields of shape {tuple(old_shape)} the shape {tuple(shape)}."
        )
    if not isinstance(snapshots.values, np.ndarray):
        raise ValueError("--shape needs a small file or a .npy. Save the array in its shape.")
    old = snapshots._layout
    time_axis = 0 if old.file_time_axis == 0 else -1
    layout = Layout(file_time_axis=time_axis, time_units=old.time_units, in_groups=old.in_groups)
    values = snapshots.values.reshape(*shape, count)
    return dataclasses.replace(snapshots, values=values, _layout=layout)


# Arrays in files


def named_file(text: str | None) -> Path | None:
    """The FILE of FILE[:NAME], or None. A bare word such as "mean" is never taken for a file."""
    path, _ = file_and_name(text or "")
    return path if path and (path.suffix or str(path) != text) else None


def file_and_name(text: str) -> tuple[Path | None, str]:
    """FILE[:NAME] split at the colon after an existing FILE; (None, "") if there is none.

    Both parts may hold colons of their own, as in C:\\runs\\grid.csv:U:0.
    """
    for end in [len(text), *(index for index in reversed(range(len(text))) if text[index] == ":")]:
        path = Path(os.path.expanduser(text[:end]))
        if end and os.path.exists(path):
            return path, text[end + 1 :]
    return None, ""


def read_array(text: str) -> np.ndarray:
    """The array that FILE[:NAME] names. Times with units such as "days since" are decoded."""
    found, name = file_and_name(text)
    path = found or Path(text)
    # A table is read as one array, called "table", unless it is taken for a file in a series:
    # then each column is an array of its own.
    contents = open_file(path, Hints(one_snapshot=name not in ("", "table")))
    names = list(contents.listed)
    if not name and len(names) != 1:
        raise ValueError(f"{path} holds {contents.listing()}. Name one, as in {path}:NAME.")
    variable = contents.find(name or names[0], path)
    if not math.prod(variable.shape) and variable.clock:  # a table of nothing but times
        return variable.clock.values
    return decoded_times(name, fetch(variable.array), variable.attrs)


def read_field(text: str, field_shape: tuple[int, ...]) -> np.ndarray:
    """The array that FILE[:NAME] names, for use as one field of shape `field_shape`."""
    array = read_array(text)
    # Tables and MATLAB store a vector as a matrix with one row or one column.
    is_vector = array.size == max(array.shape, default=0)
    return array.ravel() if is_vector and field_shape == (array.size,) else array


# Times, numbers and axes


def read_times(text: str, like: np.ndarray) -> np.ndarray:
    """The value of `predict --times`: FILE[:NAME], FIRST:LAST:COUNT, or times with commas.

    Typed times are parsed as the same kind as the times `like`; a range needs plain numbers.
    """
    if named_file(text):
        return read_array(text).ravel()
    if like.dtype.kind in "fiu" and text.count(":") == 2:
        first, last, count = parse_times(text.replace(":", ","), like, "--times")
        check_limit("The count in --times", count, MOST_ITEMS)
        return np.linspace(first, last, int(count))
    return parse_times(text, like, "--times")


def parse_times(text: str, like: np.ndarray, option: str) -> np.ndarray:
    """Times with commas between them, as the kind of `like`: numbers, dates or time spans.

    Time spans are typed in seconds, and the dates of a climate model's calendar in ISO format.
    """
    _, calendar = without_calendar(like)
    entries = text.split(",")
    if like.dtype.kind == "M":
        dates = dates_in_text(re.split(r",(?! \d{4}(?![-./\d]))", text))  # Mar 23, 2024 is one
        if np.isnat(dates).any():
            raise ValueError(f"{option} takes times like {like[0]}, with commas.")
        return dates
    try:
        if calendar:
            strptime = require("cftime", "io").datetime.strptime
            return np.array([strptime(entry, "%Y-%m-%d", calendar) for entry in entries])
        if like.dtype.kind == "m":
            microseconds = 1e6 * np.array(entries, float)
            return microseconds.astype("timedelta64[us]")
        return np.array(entries, float)
    except ValueError:
        raise ValueError(f"{option} takes times like {like[0]}, with commas.") from None


def parse_ranges(text: str, option: str, *, least: int) -> list[int]:
    """Whole numbers from "2,4,8", "2-8" or "2:26:2". A range includes both of its ends."""
    values: list[int] = []
    for entry in text.split(","):
        numbers = parse_integers(re.sub(r"(?<=\d)[-:]", ",", entry), option)
        first = numbers[0]
        last = numbers[1] if len(numbers) > 1 else first
        step = numbers[2] if len(numbers) > 2 else 1
        if len(numbers) > 3 or not least <= first <= last or step < 1:
            raise ValueError(
                f"{option} takes 2,4,8 or FIRST:LAST or FIRST:LAST:STEP, not {text!r}."
            )
        check_limit(f"The count of {option}", (last - first) // step, MOST_ITEMS)
        values += range(first, last + 1, step)
    return values


def parse_integers(text: str, option: str) -> list[int]:
    """Whole numbers with commas between them."""
    try:
        return [int(entry) for entry in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} takes whole numbers with commas, not {text!r}.") from None


def parse_points(text: str | None) -> list[int] | None:
    """The value of --points, if it was given."""
    return None if text is None else parse_integers(text, "--points")


def parse_field_axis(text: str | None) -> int | str | None:
    """An axis of the field, by number or name, as an axis of snapshots with time last."""
    axis = number_or_name(text)
    if isinstance(axis, int) and axis < 0:
        return axis - 1  # counting from the end has to pass the time axis
    return axis


def number_or_name(text: str | None) -> int | str | None:
    """`text` as an integer if it spells one, and else unchanged."""
    return int(text) if text is not None and re.fullmatch(r"-?\d+", text) else text
