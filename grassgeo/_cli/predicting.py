"""`grassgeo predict`, and the predictions with which `grassgeo fit --dynamics` tests its model."""

import contextlib
import warnings
from typing import Any

import numpy as np

from grassgeo import plot
from grassgeo._basis.model.arguments import (
    accept,
)
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._cli import arguments, files, output, parameters
from grassgeo._cli.applying import error_of
from grassgeo._cli.model_input import GivenRun, given_run, read_given_run
from grassgeo._cli.options import PredictCommand
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._host.notices import GrassgeoWarning
from grassgeo._rom.dynamics.fit import FEWEST_RUNS, fit_dynamics
from grassgeo._rom.dynamics.model import ReducedModel, predicted_coordinates
from grassgeo._rom.dynamics.parameters import ParametersLike, ParameterTable
from grassgeo._rom.dynamics.start import default_times
from grassgeo._rom.load import load

# Times this close, as a share of the fitted span, are the same: people type about six digits.
_SAME_TIME_TOLERANCE = 1e-6


def run_predict(options: PredictCommand) -> None:
    """Predict from a first state or from parameters, and compare with any true run."""
    rom = _checked_model(options)
    given = GivenRun(None, None, None, None)
    if options.files:
        given = read_given_run(options.source, rom, options.run)
    values = None
    if options.parameters is not None:
        values = parameters.of_one_run(
            options.parameters, rom.parameter_names, options.source, given.place
        )
    times, lead_in = _times(options, rom, given)
    Z = predicted_coordinates(rom, given.first, times, values)

    data: output.JsonObject = {}
    lines: list[str] = []
    if options.output:
        points = arguments.parse_points(options.points)
        shape = files.write_fields(
            options.output, rom.basis, Z[:, lead_in:], times[lead_in:], points
        )
        data, lines = output.saved(options.output, f"shape {shape}", shape=shape)
    # What follows would repeat the warnings of the prediction.
    with warnings.catch_warnings(action="ignore", category=GrassgeoWarning):
        if rom.report.run_errors is not None:
            data["estimated_error"] = estimate = rom.estimate_error(
                given.first, times, parameters=values
            )
            lines.append(f"Estimated error: {estimate:.2g}")
        if given.whole is not None:
            data["error"] = error = true_error(rom, given.first, given.whole, values)
            lines.append(f"True error, against the run that was given: {error:.3g}")
        if options.plot:
            run, t = (given.first, times) if given.whole is None else (given.whole, None)
            part = arguments.number_or_name(options.part)
            output.save_picture(
                plot.prediction(rom, run, t, parameters=values, part=part), options.plot
            )
    output.print_result(data, lines + output.saved_lines(options.plot), as_json=options.as_json)


def true_error(
    rom: ReducedModel, first: Snapshots | None, run: Snapshots, values: ParametersLike
) -> float:
    """The relative error of predicting `run` from its earliest snapshot, `first`."""
    basis = rom.basis
    times = np.asarray(accept(basis, run, None).times)
    order = np.argsort(basis._timing.window.normalize(times))
    Z = predicted_coordinates(rom, first, times[order], values)
    return error_of(basis, Z[:, np.argsort(order)], run, gaps="error")


def dynamics_without(
    left_out: list[int], basis: DynamicBasis, runs: list[Snapshots], table: ParameterTable
) -> ReducedModel:
    """The dynamics of all `runs` but those with the indices `left_out`."""
    kept = [index for index in range(len(runs)) if index not in left_out]
    parameters = ParameterTable(table.values[kept], table.names)
    return fit_dynamics(basis, [runs[index] for index in kept], parameters=parameters)


def held_out_errors(
    rom: ReducedModel, runs: list[Snapshots], table: ParameterTable, indices: list[int]
) -> list[float | None]:
    """The error of predicting each of the `runs` at `indices`; None if `rom` lacks its times."""
    errors: list[float | None] = []
    for index in indices:
        first = given_run(runs[index], rom).first
        try:
            errors.append(true_error(rom, first, runs[index], table.values[index]))
        except ValueError:
            errors.append(None)
    return errors


def left_out_picture(
    rom: ReducedModel,
    runs: list[Snapshots],
    table: ParameterTable,
    kept_back: list[int],
    part: int | str | None,
) -> Any:
    """The page of a prediction by dynamics that did not see its run, as far as the runs allow.

    That is a run that was `kept_back`, or else one of median error, left out of new dynamics.
    """
    assert rom.report.run_errors is not None
    trained = [index for index in range(len(runs)) if index not in kept_back]
    typical = trained[np.argsort(rom.report.run_errors)[len(trained) // 2]]
    choices = [(index, rom, "kept back from the model") for index in kept_back]
    if not kept_back and len(runs) > FEWEST_RUNS:
        without = dynamics_without([typical], rom.basis, runs, table)
        choices.append((typical, without, "left out of the dynamics"))
    for index, model, status in choices:
        with contextlib.suppress(ValueError):  # the other runs may not cover its times
            return _titled_page(model, runs, table, index, status, part)
    return _titled_page(rom, runs, table, typical, "which the dynamics saw", part)


def _titled_page(
    rom: ReducedModel,
    runs: list[Snapshots],
    table: ParameterTable,
    index: int,
    status: str,
    part: int | str | None,
) -> Any:
    figure = plot.prediction(rom, runs[index], parameters=table.values[index], part=part)
    figure.suptitle(f"Run {index}, {status}. {figure.get_suptitle()}")
    return figure


def _checked_model(options: PredictCommand) -> ReducedModel:
    """Check that the options go together and the outputs may be written, and load the model."""
    if options.run is not None and not options.files:
        raise ValueError("--run picks a run from the file FIRST. Give that file.")
    if options.points is not None and not options.output:
        raise ValueError("--points chooses what --output holds. Add --output, or leave it out.")
    if options.part is not None and not options.plot:
        raise ValueError("--part chooses what --plot draws. Add --plot, or leave it out.")
    inputs = [
        *arguments.input_files(options.source, options.times, options.parameters),
        options.model,
    ]
    output.check_picture(options.plot)
    output.check_outputs([options.output, options.plot], inputs, options.force)
    if options.output:
        files.check_fields_output(options.output, inputs, options.force)
    rom = load(options.model)
    if not isinstance(rom, ReducedModel):
        raise ValueError(
            f"{options.model} is a basis without dynamics. Fit several runs with --dynamics."
        )
    return rom


def _times(options: PredictCommand, rom: ReducedModel, given: GivenRun) -> tuple[np.ndarray, int]:
    """The times to predict, and how many of them (0 or 1) only start the run and are not saved."""
    times = default_times(rom, given.start)
    if not options.times:
        return times, 0
    start = times[:1]
    times = arguments.read_times(options.times, like=times)
    tau = rom.basis._timing.window.normalize(np.concatenate([start, times[:1]]))
    # A file that states its own time starts the run there, also if that time is not asked for.
    if given.start is not None and np.ptp(tau) > _SAME_TIME_TOLERANCE:
        return np.concatenate([start, times]), 1
    return times, 0
