"""The commands. Each hands its arguments, by name, to the helpers that read the shared options."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import grassgeo
from grassgeo import examples
from grassgeo import plot as plots
from grassgeo._cli import files as written
from grassgeo._cli import options as opt
from grassgeo._cli import output as out
from grassgeo._cli.like_the_fit import read_like_the_fit
from grassgeo._cli.output import finish, report_data
from grassgeo._formats.paths import expand
from grassgeo._formats.read import first_contents
from grassgeo._host.notices import require
from grassgeo._host.signature import is_model
from grassgeo._model.report import table
from grassgeo._snapshots.containers import Snapshots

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
    rank: Annotated[int, Option(help="The number of coordinates.")] = 20,
    plot: opt.Plot = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Fit the paper's travelling pulse, and test between its snapshots."""
    out.check_picture(plot)
    out.check_outputs([plot], [], force)
    pulse, times = examples.transport()
    model = grassgeo.fit(
        pulse, times, rank=rank, reference="zero", holdout=True, history=bool(plot)
    )
    if plot:
        out.save_picture(plots.summary(model, pulse, times), plot)
    title = "A travelling pulse on 1,024 points: 250 snapshots fitted, 250 held out."
    lines = [title, *table([model.report]).splitlines(), *_saved(plot)]
    finish(as_json, report_data(model.report), lines)


@app.command(epilog="Example: grassgeo info run.nc")
def info(
    files: opt.Files,
    variables: opt.Variables = None,
    times: opt.Times = None,
    time_axis: opt.TimeAxis = None,
    as_json: opt.Json = False,
) -> None:
    """Show what a file holds and how it would be read, or describe a saved model."""
    given, paths = dict(locals()), expand(files, variables or ())
    if is_model(paths[0]) and len(paths) == 1:
        model = grassgeo.load(paths[0])
        about = {
            "kind": "model",
            "field_shape": model.reference.shape,
            "angles": model.angles.tolist(),
        }
        return finish(as_json, about | report_data(model.report), repr(model).splitlines())

    held = {name: x for name, x in first_contents(paths).variables.items() if x.role != "alias"}
    arrays = {name: {"shape": x.shape, "dtype": str(x.array.dtype)} for name, x in held.items()}
    data: dict[str, Any] = {"kind": "snapshots", "files": len(paths), "arrays": arrays}
    which = f", the first of {len(paths)} files," if len(paths) > 1 else ""
    lines = [f"{paths[0]}{which} holds:"]
    lines += [f"  {name}  {x['shape']}  {x['dtype']}" for name, x in arrays.items()]
    try:
        found = opt.numbered(opt.snapshots_from(given))
    except ValueError as error:
        # An open choice is an answer here; a wrong option or a damaged file is still an error.
        if variables or times or time_axis or "(--" not in str(error):
            raise
        return finish(as_json, data | {"problem": str(error)}, [*lines, str(error)])
    ends = [] if found.times is None else [str(found.times[0]), str(found.times[-1])]
    data |= {
        "variables": found.variables,
        "shape": found.values.shape,
        "times": ends,
        "notes": found.notes,
    }
    finish(as_json, data, [*lines, f"Reads as {found}, time last.", *found.notes])


@app.command(epilog="Example: grassgeo fit run.mat --variable u --rank 10 -o model.npz")
@opt.with_fit_options
def fit(
    files: opt.Files,
    rank: Annotated[int | None, Option(help="The number of coordinates.")] = None,
    target_error: Annotated[float | None, Option(help="Find the rank that meets this.")] = None,
    output: Annotated[Path | None, Option("--output", "-o", help="Save the model here.")] = None,
    **shared: Any,
) -> None:
    """Fit a dynamic basis, and print its error beside POD's."""
    given, plot = shared | {"files": files, "output": output}, shared["plot"]
    if (rank is None) == (target_error is None):
        raise ValueError("Give either --rank or --target-error.")
    found = _prepare(given)
    options = opt.fit_options(given, found)
    model = grassgeo.fit(found, rank=rank, target_error=target_error, history=bool(plot), **options)
    lines = table([model.report]).splitlines()
    if model.report.is_pod:
        lines.append("A turning basis gains nothing here, so the model is POD(r).")
    if output:
        model.save(output)
    if plot:
        out.save_picture(plots.summary(model, found), plot)
    lines += _saved(output, plot)
    finish(shared["as_json"], report_data(model.report) | {"notes": found.notes}, lines)


@app.command(epilog="Example: grassgeo sweep run.nc --ranks 2:20:2 --holdout --plot ranks.png")
@opt.with_fit_options
def sweep(
    files: opt.Files,
    ranks: Annotated[str, Option(help="Such as 2,4,8 or 2:20:2; both ends count.")],
    **shared: Any,
) -> None:
    """Print the error at many ranks, from one pass over the data."""
    given, plot, wanted = shared | {"files": files}, shared["plot"], opt.ranks_in(ranks)
    found = _prepare(given)
    reports = grassgeo.sweep(found, ranks=wanted, **opt.fit_options(given, found))
    if plot:
        figure = require("matplotlib.figure", "plot").Figure(figsize=(8, 6), layout="constrained")
        plots.error_against_rank(reports, ax=figure.subplots())
        out.save_picture(figure, plot)
    data = {"rows": [report_data(report) for report in reports], "notes": found.notes}
    finish(shared["as_json"], data, table(reports).splitlines() + _saved(plot))


@app.command(epilog="Example: grassgeo compress model.npz run.nc -o coordinates.npz")
def compress(
    model: opt.Model,
    files: opt.Files,
    output: Annotated[Path, Option("--output", "-o", help="A .npz for Z and its times.")],
    variables: opt.Variables = None,
    times: opt.Times = None,
    time_axis: opt.TimeAxis = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Turn snapshots into their coordinates."""
    given = dict(locals())
    out.check_suffix(output, ".npz")
    out.check_outputs([output], opt.inputs_of(given), force)
    basis = grassgeo.load(model)
    found = _announced(read_like_the_fit(given, basis), given)
    Z = basis.compress(found)
    error = basis._error_of(Z, found)
    written.write_coordinates(output, basis, Z, found.times)
    line = f"Saved {output}: {Z.shape[0]} coordinates at {Z.shape[1]} times, error {error:.4g}"
    finish(as_json, {"output": str(output), "shape": Z.shape, "error": error}, [line])


@app.command(epilog="Example: grassgeo decompress model.npz coordinates.npz -o fields.nc")
def decompress(
    model: opt.Model,
    coordinates: Annotated[Path, Argument(metavar="COORDINATES", help="What compress wrote.")],
    output: Annotated[Path, Option("--output", "-o", help="A .npy, .h5 or .nc file.")],
    points: Annotated[str | None, Option(help="Only these flat cell indices, with commas.")] = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Turn coordinates back into fields, in the shape and units of the fitted file."""
    out.check_suffix(output, *written.FIELD_SUFFIXES)
    out.check_outputs([output], [model, coordinates], force)
    cells = None if points is None else opt.integers(points, "--points")
    basis = grassgeo.load(model)
    shape = written.write_fields(
        output, basis, *written.read_coordinates(coordinates, basis), cells
    )
    finish(as_json, {"output": str(output), "shape": shape}, [f"Saved {output}: shape {shape}"])


def _prepare(given: dict[str, Any]) -> Snapshots:
    """Check what `fit` or `sweep` will write, then read the snapshots."""
    out.check_picture(given["plot"])
    out.check_outputs([given.get("output"), given["plot"]], opt.inputs_of(given), given["force"])
    return _announced(opt.numbered(opt.snapshots_from(given)), given)


def _saved(*paths: Path | None) -> list[str]:
    return [f"Saved {path}" for path in paths if path]


def _announced(found: Snapshots, given: dict[str, Any]) -> Snapshots:
    if not given["as_json"]:
        for note in (f"Read {found}.", *found.notes):
            out.tell("note", note)
    return found
