"""From the text of a command's arguments to snapshots and options."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._formats.contents import Hints
from grassgeo._formats.filenames import expand, runs_in
from grassgeo._formats.read import read
from grassgeo._formats.readers.xdmf import XDMF
from grassgeo._formats.registry import LISTING, format_of, open_file, reading
from grassgeo._formats.tables.columns import Columns
from grassgeo._formats.tables.layouts import TABLE
from grassgeo._formats.tables.parsing import read_table
from grassgeo._host.notices import require
from grassgeo._snapshots.cells import UNKNOWN_CELLS
from grassgeo._snapshots.containers import Snapshots
from grassgeo._snapshots.lazy import fetch
from grassgeo._snapshots.names import is_run
from grassgeo._snapshots.times import without_calendar
from grassgeo._snapshots.units import decoded_times

_PASSED_ON = (
    "gaps n_features noise_guard seed solver restarts max_steps grad_tol stall_tol race effort"
)


def snapshots_from(given: dict[str, Any]) -> Snapshots:
    """Read what the arguments of a command name, as one run."""
    return runs_from(given | {"runs": False})[0]


def runs_from(given: dict[str, Any]) -> list[Snapshots]:
    """The same, with an entry for each path if the command has --runs."""
    times = given["times"]
    if times is not None:
        times = array_in(times).ravel() if _file_in(times) else number_or_name(times)
    axis, places = number_or_name(given["time_axis"]), given.get("coordinates")
    if places and not Path(places).exists() and _file_in(places):
        places = array_in(places)
    runs = [
        read(paths, given["variables"], times=times, time_axis=axis, coordinates=places)
        for paths in (runs_in(given["files"]) if given.get("runs") else [given["files"]])
    ]
    if given.get("shape"):
        return [reshaped(run, integers(given["shape"], "--shape")) for run in runs]
    return runs


def numbered(found: Snapshots) -> Snapshots:
    """With the times 0, 1, 2, ... if the file has none."""
    times = np.arange(found.values.shape[-1]) if found.times is None else found.times
    return dataclasses.replace(found, times=times)


def reshaped(found: Snapshots, shape: list[int] | tuple[int, ...]) -> Snapshots:
    """The same snapshots with another field shape."""
    *field, count = found.values.shape
    if math.prod(shape) != math.prod(field) or min(shape) < 1:
        raise ValueError(f"Cannot give fields of shape {tuple(field)} the shape {tuple(shape)}.")
    if not isinstance(found.values, np.ndarray):
        raise ValueError("--shape needs a small file or a .npy. Save the array in its shape.")
    axis = 0 if found._file_time_axis == 0 else -1
    values = found.values.reshape(*shape, count)
    return dataclasses.replace(
        found, values=values, _labels=None, _file_time_axis=axis, _cells=UNKNOWN_CELLS
    )


def fit_options(given: dict[str, Any], found: Snapshots) -> dict[str, Any]:
    """The keywords for `fit` or `sweep`, from the arguments of a command and its first run."""
    from grassgeo._model.reduced import load_basis

    options = {name: given[name] for name in _PASSED_ON.split()}
    reference, weights, init = given["reference"], given["weights"], given["init"]
    options["reference"] = _field_in(reference, found) if _file_in(reference) else reference
    options["weights"] = None if weights is None else _field_in(weights, found)
    options["init"] = load_basis(init) if _file_in(init) else init
    options["scale_axis"] = field_axis(given["scale_axis"])
    if given["holdout"] and given["holdout_runs"]:
        raise ValueError("Give --holdout or --holdout-runs, not both.")
    options["holdout"] = "runs" if given["holdout_runs"] else given["holdout"]
    if given["breakpoints"] is not None:
        if given["segments"] != "1":
            raise ValueError("Give --segments or --breakpoints, not both.")
        return options | {
            "segments": times_like(given["breakpoints"], np.asarray(found.times), "--breakpoints")
        }
    if given["segments"] == "auto":
        return options | {"segments": "auto"}
    counts = integers(given["segments"], "--segments")
    return options | ({"pieces": counts} if len(counts) > 1 else {"segments": counts[0]})


def field_axis(text: str | None) -> int | str | None:
    """An axis of the field, as one of the snapshots that `read` gives."""
    axis = number_or_name(text)
    return axis - 1 if isinstance(axis, int) and axis < 0 else axis  # past time


def inputs_of(given: dict[str, Any]) -> list[Path]:
    """Every file that a command reads."""
    extras = "times", "reference", "weights", "init", "parameters", "coordinates"
    named: list[Path] = []
    for paths in runs_in(given["files"]) if given.get("runs") else [given["files"]]:
        files = expand(paths, given["variables"] or ())
        if files[0].exists() and format_of(files[0]) in (LISTING, XDMF):
            files += [source for file in files for source in open_file(file).sources]
        named += files
    return [
        path
        for path in (*named, *(_file_in(given.get(x)) for x in extras), given.get("model"))
        if path
    ]


def parameters_in(text: str) -> np.ndarray:
    """Numbers with commas, or those in FILE or FILE:NAME. A table has a row for each run."""
    path = _file_in(text)
    if path is None:
        try:
            return np.array(text.split(","), float)
        except ValueError:
            raise ValueError(
                f"--parameters takes a file, or numbers with commas, not {text!r}."
            ) from None
    if format_of(path) is not TABLE or str(path) != str(Path(text)):
        return array_in(text)
    with reading(path):  # whatever a column is called, it is neither a time nor a place here
        columns = Columns.of(read_table(path))
    kept = [
        i
        for i, title in enumerate(columns.titles)
        if columns.values[i].dtype.kind in "fiu"
        and columns.roles[i] != "counter"
        and not is_run(title)
    ]
    return columns.matrix(kept)


def times_in(text: str, like: np.ndarray) -> np.ndarray:
    """From FILE or FILE:NAME, from FIRST:LAST:COUNT, or from a list with commas."""
    if _file_in(text):
        return array_in(text).ravel()
    if like.dtype.kind in "fiu" and text.count(":") == 2:
        first, last, count = times_like(text.replace(":", ","), like, "--times")
        return np.linspace(first, last, int(count))
    return times_like(text, like, "--times")


def ranks_in(text: str) -> list[int]:
    """Ranks from "2,4,8", "2-8" or "2:26:2", with both ends included."""
    ranks: list[int] = []
    for part in text.split(","):
        numbers = integers(re.sub(r"(?<=\d)[-:]", ",", part), "--ranks")
        if len(numbers) > 3 or min(numbers) < 1 or numbers[:2] != sorted(numbers[:2]):
            raise ValueError(f"--ranks takes 2,4,8 or FIRST:LAST or FIRST:LAST:STEP, not {text!r}.")
        ranks += range(numbers[0], numbers[:2][-1] + 1, *numbers[2:])
    return ranks


def integers(text: str, option: str) -> list[int]:
    """Whole numbers with commas between them."""
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} takes whole numbers with commas, not {text!r}.") from None


def number_or_name(text: str | None) -> int | str | None:
    """An axis or a column."""
    return int(text) if text is not None and re.fullmatch(r"-?\d+", text) else text


def array_in(text: str) -> np.ndarray:
    """The array that FILE or FILE:NAME names."""
    path = _file_in(text) or Path(text)
    name = text[len(str(path)) + 1 :] if not Path(text).exists() else ""
    contents = open_file(path, Hints(in_series=name not in ("", "table")))  # a column, by name
    held = [key for key, item in contents.variables.items() if item.role != "alias"]
    if not name and len(held) != 1:
        raise ValueError(f"{path} holds {contents.listing()}. Name one, as in {path}:NAME.")
    item = contents.find(name or held[0], path)
    if not math.prod(item.shape) and item.clock:  # a table of nothing but times
        return item.clock.values
    return decoded_times(name, fetch(item.array), item.attrs)


def _field_in(text: str, found: Snapshots) -> np.ndarray:
    array, field = array_in(text), found.values.shape[:-1]
    # Tables and MATLAB store a vector as a matrix.
    return (
        array.ravel()
        if array.size == field[-1] == max(array.shape, default=0) and len(field) == 1
        else array
    )


def _file_in(text: str | None) -> Path | None:
    candidates = (text, text.rpartition(":")[0]) if text else ()
    return next(
        (Path(name) for name in candidates if Path(name).suffix and Path(name).exists()), None
    )


def times_like(text: str, times: np.ndarray, option: str) -> np.ndarray:
    """Times with commas between them, of the same kind as `times`."""
    calendar, texts = without_calendar(times)[1], text.split(",")
    try:
        if calendar:
            cftime = require("cftime", "io")
            return np.array(
                [cftime.datetime.strptime(text, "%Y-%m-%d", calendar) for text in texts]
            )
        if times.dtype.kind == "m":
            return (1e6 * np.array(texts, float)).astype("m8[us]")  # from seconds
        return np.array(texts, "datetime64" if times.dtype.kind == "M" else float)
    except ValueError:
        raise ValueError(f"{option} takes times like {times[0]}, with commas.") from None
