"""`grassgeo fit` and `sweep`."""

import warnings
from typing import Any

import grassgeo
from grassgeo._cli import arguments, cache
from grassgeo._cli import output as out
from grassgeo._cli.reports import model_data, report_data
from grassgeo._dynamics.fit import check_runs
from grassgeo._host.notices import GrassgeoWarning, counted, require
from grassgeo._model.report import table
from grassgeo._snapshots.containers import Snapshots, unpack
from grassgeo._snapshots.layout import Layout
from grassgeo._snapshots.placement import Placement
from grassgeo._snapshots.runs import split_runs, within_a_run


def fit(given: dict[str, Any]) -> None:
    """Fit, save and draw."""
    plot, output, sizes = (
        given["plot"],
        given["output"],
        {name: given[name] for name in ("rank", "target_error")},
    )
    if (given["rank"] is None) == (given["target_error"] is None) and given["segments"] != "auto":
        raise ValueError(
            "Give either --rank or --target-error, and both only with --segments auto."
        )
    if given["parameters"] and not given["dynamics"]:
        raise ValueError("--parameters are for the dynamics. Add --dynamics, or leave them out.")
    if given["dynamics"] and not (given["runs"] or given["run_axis"]):
        raise ValueError("--dynamics learns from several runs. Add --runs or --run-axis.")
    if "," in given["segments"]:
        raise ValueError(
            "fit takes one number of --segments. Compare several with sweep, or give the times "
            "between pieces as --breakpoints."
        )
    parameters = given["parameters"] and arguments.parameters_in(given["parameters"])
    runs, options, notes = _prepare(given)
    if given["dynamics"]:
        check_runs(len(runs), parameters)
    part = _checked_part(given, runs[0])

    basis = grassgeo.fit(runs, history=bool(plot), **sizes, **options)
    lines = repr(basis).splitlines()[1:]
    if basis.report.is_pod:
        lines = [
            *repr(basis.report).splitlines(),
            "A turning basis gains nothing here, so the model is POD(r).",
        ]
    rom = grassgeo.fit_dynamics(basis, runs, parameters=parameters) if given["dynamics"] else None
    if rom:
        lines += ["", *repr(rom.report).splitlines()]
    if output:
        (rom or basis).save(output)
    if plot:
        with warnings.catch_warnings(action="ignore", category=GrassgeoWarning):  # said by the fit
            out.save_picture(grassgeo.plot.summary(basis, runs[0], part=part), plot)
    out.finish(
        given["as_json"],
        model_data(rom or basis) | {"notes": notes},
        lines + out.saved(output, plot),
    )


def sweep(given: dict[str, Any]) -> None:
    """Print a table, and draw it."""
    plot, ranks = given["plot"], arguments.ranks_in(given["ranks"])
    runs, options, notes = _prepare(given)
    reports = grassgeo.sweep(runs, ranks=ranks, **options)
    if plot:
        figure = require("matplotlib.figure", "plot").Figure(figsize=(8, 6), layout="constrained")
        grassgeo.plot.error_against_rank(reports, ax=figure.subplots())
        out.save_picture(figure, plot)
    data = {"rows": [report_data(report) for report in reports], "notes": notes}
    out.finish(given["as_json"], data, table(reports).splitlines() + out.saved(plot))


def _checked_part(given: dict[str, Any], run: Snapshots) -> int | str | None:
    """What the picture will show."""
    part = arguments.number_or_name(given["part"])
    if not given["plot"]:
        if part is not None:
            raise ValueError("--part chooses what --plot draws. Add --plot, or leave it out.")
        return None
    shape, axis = run.values.shape[:-1], arguments.number_or_name(given["scale_axis"])
    stacked = shape[axis] if isinstance(axis, int) and abs(axis) < len(shape) else 0
    placement = Placement.of(Layout.of(run, unpack(run, None)), shape, stacked)
    placement.chosen(part or 0)
    if not placement.is_located and len(placement.geometry.names) == 1 and not given["as_json"]:
        out.tell(
            "note",
            "The picture is drawn over the cells' indices. Give --coordinates for their places.",
        )
    return part


def _prepare(given: dict[str, Any]) -> tuple[list[Snapshots], dict[str, Any], list[str]]:
    """Check what will be written. Then the runs, the options for them, and notes on the reading."""
    if given["runs"] and given["run_axis"]:
        raise ValueError("Give --runs or --run-axis, not both.")
    out.check_picture(given["plot"])
    out.check_outputs(
        [given.get("output"), given["plot"]], arguments.inputs_of(given), given["force"]
    )
    cache.use()
    runs = [arguments.numbered(run) for run in arguments.runs_from(given)]
    whole, axis = runs[0], arguments.field_axis(given["run_axis"])
    notes = list(dict.fromkeys(note for run in runs for note in run.notes))
    if axis is not None:
        runs, notes = split_runs(whole, axis), [note for note in notes if "--run-axis" not in note]
    if not given["as_json"]:
        several = f"{counted(len(runs), 'run')}, the first " if len(runs) > 1 else ""
        for note in f"Read {several}{runs[0]}.", *notes:
            out.tell("note", note)
    options = arguments.fit_options(given, runs[0])
    options["scale_axis"] = within_a_run(whole, axis, options["scale_axis"], "--scale-axis")
    return runs, options, notes
