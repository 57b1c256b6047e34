"""`grassgeo fit` and `grassgeo sweep`: read runs, and pass them to the functions of those names."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import grassgeo
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._cli import arguments, cache, output, parameters
from grassgeo._cli.options import FitCommand, SweepCommand, TrainingCommand
from grassgeo._cli.predicting import dynamics_without, held_out_errors, left_out_picture
from grassgeo._cli.reports import model_as_json, report_as_json
from grassgeo._data.snapshots.containers import Snapshots, unpack
from grassgeo._data.snapshots.holdout import Holdout, held_out_runs
from grassgeo._data.snapshots.placement import Placement
from grassgeo._data.snapshots.runs import ONE_LONG_RUN, run_labels, split_runs, within_a_run
from grassgeo._host.notices import GrassgeoWarning, counted, require
from grassgeo._rom.dynamics.fit import check_run_count
from grassgeo._rom.dynamics.model import ReducedModel
from grassgeo._rom.dynamics.parameters import parameter_table
from grassgeo._rom.load import load_basis
from grassgeo._search.defaults import FIT_DEFAULTS

# The options that `grassgeo.fit` and `grassgeo.sweep` take under the same names.
_MODEL_OPTIONS = "n_features", "reference", "weights", "gaps", "noise_guard", "seed"
_SEARCH_OPTIONS = tuple(name for name in FIT_DEFAULTS if name != "history")


class _Training(NamedTuple):
    """What a fit or a sweep works on.

    Attributes:
        runs: the snapshots of each run, with their times.
        run_names: the file or the label of each run, if they have any.
        keywords: those for `grassgeo.fit` or `grassgeo.sweep`, with files read and text parsed.
        notes: the choices that were made in reading the runs, as sentences.
    """

    runs: list[Snapshots]
    run_names: list[str] | None
    keywords: dict[str, Any]
    notes: list[str]


def run_fit(options: FitCommand) -> None:
    """Fit a basis and any dynamics, save the model and its picture, and print the errors."""
    _check_combination(options)
    runs, run_names, keywords, notes = _prepare(options, options.output, options.parameters)
    kept_back = held_out_runs(len(runs)) if options.holdout_runs and len(runs) > 1 else []
    table = parameter_table(None, len(runs))
    if options.dynamics:
        check_run_count(len(runs) - len(kept_back))
        if options.parameters is not None:
            table = parameters.of_runs(options.parameters, options.source, len(runs), run_names)
            pairing = parameters.pairing_lines(table, run_names)
            notes += pairing
            for line in () if options.as_json else pairing:
                output.print_message("note", line)
    part = _checked_part(options, runs[0], keywords["scale_axis"])

    basis = (grassgeo.fit_runs if options.dynamics else grassgeo.fit)(
        runs,
        rank=options.rank,
        target_error=options.target_error,
        history=bool(options.plot),
        **keywords,
    )
    if basis.report.is_pod:
        lines = repr(basis.report).splitlines()
        lines.append("A turning basis gains nothing here, so the model is POD(r).")
    else:
        lines = repr(basis).splitlines()[1:]  # without the heading
    if options.run_axis:
        times = None if arguments.named_file(options.times) else options.times
        runs_in_file = options.run_axis, options.time_axis, times
        layout = dataclasses.replace(basis._layout, runs_in_file=runs_in_file)
        basis = dataclasses.replace(basis, _layout=layout)
    data: output.JsonObject = {"notes": notes}
    if kept_back:
        names = (f"{run} ({run_names[run]})" if run_names else str(run) for run in kept_back)
        lines.append(f"Kept back from the whole model, counted from 0: run {', '.join(names)}.")
        data["held_out_runs"] = kept_back
    model: DynamicBasis | ReducedModel = basis
    if options.dynamics:
        model = dynamics_without(kept_back, basis, runs, table)
        lines += ["", *repr(model.report).splitlines()]

    if options.output:
        model.save(options.output)
    # What follows would repeat the warnings that the fit has given.
    with warnings.catch_warnings(action="ignore", category=GrassgeoWarning):
        if isinstance(model, ReducedModel) and kept_back:
            errors = held_out_errors(model, runs, table, kept_back)
            data["held_out_errors"] = errors
            each = ", ".join(
                "outside the fitted times" if x is None else f"{x:.3g}" for x in errors
            )
            lines.append(f"Predicting the runs that were kept back: {each}")
        if options.plot and isinstance(model, ReducedModel):
            output.save_picture(left_out_picture(model, runs, table, kept_back, part), options.plot)
        elif options.plot:
            output.save_picture(grassgeo.plot.summary(basis, runs[0], part=part), options.plot)
    lines += output.saved_lines(options.output, options.plot)
    output.print_result(model_as_json(model) | data, lines, as_json=options.as_json)


def run_sweep(options: SweepCommand) -> None:
    """Print the errors for several ranks or numbers of segments, and draw them if asked."""
    ranks = arguments.parse_ranges(options.ranks, "--ranks", least=1)
    text = options.seeds
    if text and text.isdecimal():  # a count; --seed names a single one
        text = f"0:{int(text) - 1}"
    seeds = None if text is None else arguments.parse_ranges(text, "--seeds", least=0)
    runs, _, keywords, notes = _prepare(options)
    reports = grassgeo.sweep(runs, ranks=ranks, seeds=seeds, **keywords)
    if options.plot:
        figure = require("matplotlib.figure", "plot").Figure(figsize=(8, 6), layout="constrained")
        grassgeo.plot.error_against_rank(reports, ax=figure.subplots())
        output.save_picture(figure, options.plot)
    output.print_result(
        {"rows": [report_as_json(report) for report in reports], "notes": notes},
        repr(reports).splitlines() + output.saved_lines(options.plot),
        as_json=options.as_json,
    )


def _check_combination(options: FitCommand) -> None:
    """Raise if options of `grassgeo fit` contradict each other, or one lacks another."""
    if options.rank is None and (options.target_error is None or options.segments == "auto"):
        raise ValueError(
            "--rank is missing: the number of coordinates, such as --rank 6. grassgeo sweep "
            "compares several. With a fixed number of segments, give --rank or --target-error."
        )
    has_one_goal = (options.rank is None) != (options.target_error is None)
    is_auto = options.segments == "auto" or (options.dynamics and options.segments is None)
    if not (has_one_goal or is_auto):
        raise ValueError(
            "Give either --rank or --target-error, and both only with --segments auto."
        )
    if options.parameters and not options.dynamics:
        raise ValueError("--parameters are for the dynamics. Add --dynamics, or leave them out.")
    if options.dynamics and not (options.runs or options.run_axis):
        raise ValueError(
            f"--dynamics learns from several runs. Add --runs or --run-axis. {ONE_LONG_RUN}"
        )
    if options.dynamics and options.gaps == "fill":
        raise ValueError(
            "--dynamics learns from whole snapshots, so it cannot go with --gaps fill. Fill the "
            "gaps first, with fit, compress and decompress, or leave one of them out."
        )
    if "," in (options.segments or ""):
        raise ValueError(
            "fit takes one number of --segments. Compare several with sweep, or give the times "
            "between segments as --breakpoints."
        )


def _prepare(
    options: TrainingCommand, model_output: Path | None = None, parameters_text: str | None = None
) -> _Training:
    """Check that the outputs may be written, then read the runs and print the notes on them.

    `model_output` and `parameters_text` are the values of --output and --parameters, which only
    `grassgeo fit` has.
    """
    if options.runs and options.run_axis:
        raise ValueError("Give --runs or --run-axis, not both.")
    output.check_picture(options.plot)
    inputs = arguments.input_files(
        options.source,
        options.reference,
        options.weights,
        options.init,
        options.holdout_mask,
        parameters_text,
    )
    output.check_outputs([model_output, options.plot], inputs, options.force)
    cache.enable()

    runs = [arguments.with_default_times(run) for run in arguments.read_runs(options.source)]
    notes = list(dict.fromkeys(note for run in runs for note in run.notes))  # each note once
    unsplit = runs[0]
    run_axis = arguments.parse_field_axis(options.run_axis)
    run_names = (
        [str(path) for path in arguments.paths_by_run(options.source)] if options.runs else None
    )
    if run_names and len(run_names) != len(runs):  # some files hold several
        run_names = None
    if run_axis is not None:
        run_names = run_labels(unsplit, run_axis)
        runs = split_runs(unsplit, run_axis)
        notes = [note for note in notes if "--run-axis" not in note]  # that advice was followed
    if not options.as_json:
        several = f"{counted(len(runs), 'run')}, the first " if len(runs) > 1 else ""
        for note in f"Read {several}{runs[0]}.", *notes:
            output.print_message("note", note)

    keywords = _fit_keywords(options, runs[0])
    # The user counts --scale-axis in the file, which still has the axis of the runs.
    keywords["scale_axis"] = within_a_run(unsplit, run_axis, keywords["scale_axis"], "--scale-axis")
    return _Training(runs, run_names, keywords, notes)


def _fit_keywords(options: TrainingCommand, run: Snapshots) -> dict[str, Any]:
    """Parse `options` and read the files that they name, to suit the field and times of `run`."""
    field_shape = run.values.shape[:-1]
    keywords = {name: getattr(options, name) for name in _MODEL_OPTIONS + _SEARCH_OPTIONS}
    if arguments.named_file(options.reference):
        keywords["reference"] = arguments.read_field(options.reference, field_shape)
    if options.weights is not None:
        keywords["weights"] = arguments.read_field(options.weights, field_shape)
    if arguments.named_file(options.init):
        keywords["init"] = load_basis(options.init)
    if options.align is not None:
        keywords["align"] = options.align
    keywords["holdout"] = _holdout(options)
    keywords["scale_axis"] = arguments.parse_field_axis(options.scale_axis)
    if options.breakpoints is not None:
        if options.segments not in (None, "1"):
            raise ValueError("Give --segments or --breakpoints, not both.")
        times = np.asarray(run.times)
        keywords["segments"] = arguments.parse_times(options.breakpoints, times, "--breakpoints")
    elif options.segments == "auto":
        keywords["segments"] = "auto"
    elif options.segments is not None:
        counts = arguments.parse_integers(options.segments, "--segments")
        if len(counts) > 1:
            keywords["pieces"] = counts
        else:
            keywords["segments"] = counts[0]
    return keywords


def _holdout(options: TrainingCommand) -> Holdout:
    """The value of `holdout` that one of the four options for it asks for."""
    share, mask = options.holdout_share, options.holdout_mask
    if options.holdout + options.holdout_runs + (share is not None) + (mask is not None) > 1:
        raise ValueError("Give --holdout, --holdout-share, --holdout-mask or --holdout-runs alone.")
    if mask is not None:
        values = arguments.read_array(mask).squeeze()
        if not np.isin(values, (0, 1)).all():
            raise ValueError(f"--holdout-mask needs a 0 or 1 for each snapshot; {mask} has others.")
        return values.astype(bool)
    return share if share is not None else "runs" if options.holdout_runs else options.holdout


def _checked_part(
    options: FitCommand, run: Snapshots, scale_axis: int | str | None
) -> int | str | None:
    """The component that --plot will draw. Raises now, and not after the fit, if `run` lacks it."""
    part = arguments.number_or_name(options.part)
    if not options.plot:
        if part is not None:
            raise ValueError("--part chooses what --plot draws. Add --plot, or leave it out.")
        return None
    field_shape = run.values.shape[:-1]
    variable_count = 0  # unknown
    if isinstance(scale_axis, int) and -len(field_shape) - 1 <= scale_axis < len(field_shape):
        variable_count = run.values.shape[scale_axis]
    placement = Placement.of(unpack(run, None)._layout, field_shape, variable_count)
    placement.components_of(part or 0)  # raises for an unknown part
    if not placement.is_located and len(placement.geometry.names) == 1 and not options.as_json:
        output.print_message(
            "note",
            "The picture is drawn over the cells' indices. Give --coordinates for their places.",
        )
    return part
