"""The options that the commands share, and their translation from text."""

import dataclasses
import inspect
import math
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from grassgeo._formats.contents import Hints
from grassgeo._formats.lazy import fetch
from grassgeo._formats.paths import expand
from grassgeo._formats.read import read
from grassgeo._formats.registry import LISTING, format_of, open_file
from grassgeo._formats.xdmf import XDMF
from grassgeo._host.notices import require
from grassgeo._model.reduced import load_basis
from grassgeo._search.solve import DEFAULTS
from grassgeo._snapshots.cells import UNKNOWN_CELLS
from grassgeo._snapshots.containers import Snapshots
from grassgeo._snapshots.times import without_calendar
from grassgeo._snapshots.units import decoded_times

Files = Annotated[
    list[str], Argument(metavar="FILE...", help="A file, or a series: files, a glob or a folder.")
]
Model = Annotated[Path, Argument(metavar="MODEL", help="A saved model.")]
Variables = Annotated[
    list[str] | None,
    Option("--variable", metavar="NAME", help="What to read. Repeat it to stack several."),
]
Times = Annotated[
    str | None, Option(help="The times: a variable, a FILE[:NAME], or a table's column from 1.")
]
TimeAxis = Annotated[str | None, Option(help="The file's time axis, by number or name.")]
Plot = Annotated[Path | None, Option(help="Write a one-page summary: .png, .pdf or .svg.")]
Force = Annotated[bool, Option("--force", help="Replace files that exist.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]

_Init = Annotated[str, Option(help="auto, random, or for fit a saved model to go on from.")]
_Restarts = Annotated[int, Option(help="How many searches run in parallel.")]
_MaxSteps = Annotated[int, Option(help="The most steps for each restart.")]
_GradTol = Annotated[float, Option(help="Stop at this norm of the gradient.")]
_StallTol = Annotated[float, Option(help="Stop when ten steps gain less than this share.")]
_Race = Annotated[bool, Option("--race", help="Faster: finish only the leading restart.")]

_PASSED_ON = "n_features holdout noise_guard seed solver restarts max_steps grad_tol stall_tol race"


def _shared_by_fit_and_sweep(
    variables: Variables = None,
    times: Times = None,
    time_axis: TimeAxis = None,
    shape: Annotated[str | None, Option(help="Reshape a flat field, such as 9,535.")] = None,
    segments: Annotated[int, Option(help="The number of geodesic pieces.")] = 1,
    breakpoints: Annotated[
        str | None, Option(help="The times between the pieces, with commas.")
    ] = None,
    n_features: Annotated[int | None, Option(help="How many POD modes to search in.")] = None,
    reference: Annotated[str, Option(help="mean, first, zero, or a FILE[:NAME].")] = "mean",
    weights: Annotated[str | None, Option(help="A FILE[:NAME] of cell sizes.")] = None,
    scale_axis: Annotated[
        str | None, Option(help="The field axis that lists variables, to even them out.")
    ] = None,
    holdout: Annotated[
        bool, Option("--holdout", help="Fit every other snapshot, test on the rest.")
    ] = False,
    noise_guard: Annotated[bool, Option(help="Keep POD when turning only fits noise.")] = True,
    seed: Annotated[int, Option(help="For the starts.")] = 0,
    solver: Annotated[str, Option(help="cg or adam.")] = DEFAULTS["solver"],
    init: _Init = DEFAULTS["init"],
    restarts: _Restarts = DEFAULTS["restarts"],
    max_steps: _MaxSteps = DEFAULTS["max_steps"],
    grad_tol: _GradTol = DEFAULTS["grad_tol"],
    stall_tol: _StallTol = DEFAULTS["stall_tol"],
    race: _Race = DEFAULTS["race"],
    plot: Plot = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Only the signature is used."""


def with_fit_options(command: Any) -> Any:
    """Have Typer offer the options above, and pass them as the command's last `**` argument."""
    *own, _ = inspect.signature(command).parameters.values()
    shared = inspect.signature(_shared_by_fit_and_sweep).parameters.values()
    command.__signature__ = inspect.Signature([*own, *shared])
    return command


def snapshots_from(given: dict[str, Any]) -> Snapshots:
    """Read what the arguments of a command name."""
    times = given["times"]
    if times is not None:
        times = array_in(times).ravel() if _file_in(times) else number_or_name(times)
    found = read(
        given["files"],
        given["variables"],
        times=times,
        time_axis=number_or_name(given["time_axis"]),
    )
    return reshaped(found, integers(given["shape"], "--shape")) if given.get("shape") else found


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
    """The keywords for `fit` or `sweep`, from the arguments of a command."""
    options = {name: given[name] for name in _PASSED_ON.split()}
    reference, weights, init = given["reference"], given["weights"], given["init"]
    options["reference"] = _field_in(reference, found) if _file_in(reference) else reference
    options["weights"] = None if weights is None else _field_in(weights, found)
    options["init"] = load_basis(init) if _file_in(init) else init
    axis = number_or_name(given["scale_axis"])
    options["scale_axis"] = axis - 1 if isinstance(axis, int) and axis < 0 else axis  # past time
    options["segments"] = given["segments"]
    if given["breakpoints"] is not None:
        if given["segments"] != 1:
            raise ValueError("Give --segments or --breakpoints, not both.")
        options["segments"] = _like(given["breakpoints"].split(","), np.asarray(found.times))
    return options


def inputs_of(given: dict[str, Any]) -> list[Path]:
    """Every file that a command reads."""
    extras = [_file_in(given.get(name)) for name in ("times", "reference", "weights", "init")]
    named = expand(given["files"], given["variables"] or ()) if "files" in given else []
    if named and named[0].exists() and format_of(named[0]) in (LISTING, XDMF):
        named += [source for file in named for source in open_file(file).sources]
    return [
        path for path in (*named, *extras, given.get("model"), given.get("coordinates")) if path
    ]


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


def _like(texts: list[str], times: np.ndarray) -> np.ndarray:
    """Times from text, of the same kind as `times`."""
    calendar = without_calendar(times)[1]
    try:
        if calendar:
            cftime = require("cftime", "io")
            return np.array(
                [cftime.datetime.strptime(text, "%Y-%m-%d", calendar) for text in texts]
            )
        return np.array(texts, "datetime64" if times.dtype.kind == "M" else float)
    except ValueError:
        raise ValueError(f"--breakpoints takes times like {times[0]}, with commas.") from None
