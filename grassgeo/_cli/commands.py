"""The commands, as `--help` shows them. Each imports its work only when it runs."""

import importlib
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import grassgeo
from grassgeo._cli import options as opt

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"grassgeo {grassgeo.__version__}")
        raise typer.Exit


@app.callback(epilog="Example: grassgeo demo")
def _main(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Fit a low-rank basis that turns with time to simulation snapshots."""


@app.command(epilog="Example: grassgeo demo --plot demo.png")
def demo(
    rank: Annotated[int, Option(help="The number of coordinates for the paper's pulse.")] = 20,
    plot: opt.Plot = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Fit a travelling pulse, and predict an unseen one."""
    _run("demo", "demo", locals())


@app.command(epilog="Example: grassgeo info run.nc")
def info(
    files: opt.Files,
    variables: opt.Variables = None,
    times: opt.Times = None,
    time_axis: opt.TimeAxis = None,
    as_json: opt.Json = False,
) -> None:
    """Show how a file would be read, or describe a model."""
    _run("info", "info", locals())


@app.command(epilog="Example: grassgeo fit run.mat --variable u --rank 10 -o model.npz")
@opt.with_fit_options
def fit(
    files: opt.Files,
    rank: Annotated[int | None, Option(help="The number of coordinates.")] = None,
    target_error: Annotated[
        float | None,
        Option(help="Find the rank, or with --segments auto the pieces, to meet this."),
    ] = None,
    output: Annotated[Path | None, Option("--output", "-o", help="Save the model here.")] = None,
    dynamics: Annotated[bool, Option("--dynamics", help="Learn to predict new runs too.")] = False,
    parameters: Annotated[
        str | None, Option(help="For --dynamics: a FILE[:NAME] with a row for each run.")
    ] = None,
    part: opt.Part = None,
    **shared: Any,
) -> None:
    """Fit a basis, and print its error beside POD's."""
    _run("fitting", "fit", locals() | shared)


@app.command(epilog="Example: grassgeo sweep run.nc --ranks 2:20:2 --holdout --plot ranks.png")
@opt.with_fit_options
def sweep(
    files: opt.Files,
    ranks: Annotated[str, Option(help="Such as 2,4,8 or 2:20:2; both ends count.")],
    **shared: Any,
) -> None:
    """Compare ranks, or numbers of pieces."""
    _run("fitting", "sweep", locals() | shared)


@app.command(epilog="Example: grassgeo predict rom.npz first.nc -o run.nc")
def predict(
    model: opt.Model,
    files: Annotated[
        list[str],
        Argument(metavar="FIRST", help="A field, or a run whose first snapshot is taken."),
    ],
    output: opt.Output,
    times: Annotated[
        str | None,
        Option(help="With commas, START:END:COUNT or a FILE[:NAME]. By default the runs' own."),
    ] = None,
    parameters: Annotated[
        str | None, Option(help="The run's, with commas or in a FILE[:NAME].")
    ] = None,
    variables: opt.Variables = None,
    time_axis: opt.TimeAxis = None,
    points: opt.Points = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Predict a run from its first state."""
    _run("applying", "predict", locals())


@app.command(epilog="Example: grassgeo compress model.npz run.nc -o coordinates.npz")
def compress(
    model: opt.Model,
    files: opt.Files,
    output: Annotated[Path, Option("--output", "-o", help="A .npz for Z and its times.")],
    gaps: opt.Gaps = "error",
    variables: opt.Variables = None,
    times: opt.Times = None,
    time_axis: opt.TimeAxis = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Turn snapshots into their coordinates."""
    _run("applying", "compress", locals())


@app.command(epilog="Example: grassgeo decompress model.npz coordinates.npz -o fields.nc")
def decompress(
    model: opt.Model,
    coordinates: Annotated[Path, Argument(metavar="COORDINATES", help="What compress wrote.")],
    output: opt.Output,
    points: opt.Points = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Turn coordinates back into fields."""
    _run("applying", "decompress", locals())


@app.command(epilog="Example: grassgeo modes model.npz -o modes.xdmf")
def modes(
    model: opt.Model,
    output: Annotated[Path, Option("--output", "-o", help="A .xdmf, .pvd or .gif file.")],
    index: Annotated[
        int | None, Option(help="Only this column. By default all, and for a .gif the first.")
    ] = None,
    frames: Annotated[
        int | None, Option(min=2, help="How many times. By default enough to follow the turning.")
    ] = None,
    part: opt.Part = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Write the turning modes, for ParaView or as a film."""
    _run("modes", "modes", locals())


def _run(module: str, function: str, given: dict[str, Any]) -> None:
    getattr(importlib.import_module(f"grassgeo._cli.{module}"), function)(dict(given))
