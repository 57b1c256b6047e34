"""The options that the commands share."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from grassgeo._search.defaults import FIT_DEFAULTS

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
Runs = Annotated[bool, Option("--runs", help="Each FILE, folder or match is a run of its own.")]
Coordinates = Annotated[
    str | None, Option(metavar="FILE", help="The points or the mesh, if the data has none.")
]
Gaps = Annotated[str, Option(help="error, or fill to take NaN as values that are missing.")]
Output = Annotated[Path, Option("--output", "-o", help="A .npy, .h5, .nc, .xdmf or .pvd file.")]
Points = Annotated[str | None, Option(help="Only these flat cell indices, with commas.")]
Plot = Annotated[Path | None, Option(help="Write a one-page summary: .png, .pdf or .svg.")]
Part = Annotated[
    str | None,
    Option(help="What to draw: a component's name or number, a vector's name, or magnitude."),
]
Force = Annotated[bool, Option("--force", help="Replace files that exist.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]

_Init = Annotated[str, Option(help="auto, random, or for fit a saved model to go on from.")]
_Restarts = Annotated[int, Option(help="How many searches run in parallel.")]
_MaxSteps = Annotated[int, Option(help="The most steps for each restart.")]
_GradTol = Annotated[float, Option(help="Stop at this norm of the gradient.")]
_StallTol = Annotated[float, Option(help="Stop when ten steps gain less than this share.")]
_Effort = Annotated[float, Option(help="How long to search on for a better minimum; 0 for not.")]
_Race = Annotated[bool, Option("--race", help="Faster: finish only the leading restart.")]


def _shared_by_fit_and_sweep(
    variables: Variables = None,
    times: Times = None,
    time_axis: TimeAxis = None,
    shape: Annotated[str | None, Option(help="Reshape a flat field, such as 9,535.")] = None,
    coordinates: Coordinates = None,
    runs: Runs = False,
    run_axis: Annotated[
        str | None, Option(help="The field axis that lists runs, by number or name.")
    ] = None,
    segments: Annotated[
        str, Option(help="How many geodesic pieces, or auto. sweep takes several, as in 1,2,4.")
    ] = "1",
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
    holdout_runs: Annotated[
        bool, Option("--holdout-runs", help="Keep back every fourth run, and test on those.")
    ] = False,
    gaps: Gaps = "error",
    noise_guard: Annotated[bool, Option(help="Keep POD when turning only fits noise.")] = True,
    seed: Annotated[int, Option(help="For the starts.")] = 0,
    solver: Annotated[str, Option(help="cg or adam.")] = FIT_DEFAULTS["solver"],
    init: _Init = FIT_DEFAULTS["init"],
    restarts: _Restarts = FIT_DEFAULTS["restarts"],
    max_steps: _MaxSteps = FIT_DEFAULTS["max_steps"],
    grad_tol: _GradTol = FIT_DEFAULTS["grad_tol"],
    stall_tol: _StallTol = FIT_DEFAULTS["stall_tol"],
    race: _Race = FIT_DEFAULTS["race"],
    effort: _Effort = FIT_DEFAULTS["effort"],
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
