"""`grassgeo compress`, `decompress` and `predict`: the commands that apply a saved model."""

import numpy as np

from grassgeo._cli import arguments, files, output
from grassgeo._cli.model_input import read_first_state, read_for_model
from grassgeo._cli.options import CompressOptions, DecompressOptions, PredictOptions
from grassgeo._host.notices import counted
from grassgeo._model.basis import DynamicBasis, core_of
from grassgeo._model.reduced import (
    ReducedModel,
    default_times,
    load,
    load_basis,
    predicted_coordinates,
)

# Two times are the same if they differ by less than this share of the fitted time span. People type
# about six digits: less would tell a rounded time from its original, and more would merge steps.
_SAME_TIME_TOLERANCE = 1e-6


def run_compress(options: CompressOptions) -> None:
    """Save the coordinates of snapshots, and print the error of their reconstruction."""
    output.check_suffix(options.output, ".npz")
    inputs = [*arguments.input_files(options.source), options.model]
    output.check_outputs([options.output], inputs, options.force)
    basis = load_basis(options.model)
    snapshots = read_for_model(options.source, basis)
    if not options.as_json:
        for note in f"Read {snapshots}.", *snapshots.notes:
            output.print_message("note", note)
    Z = basis.compress(snapshots, gaps=options.gaps)
    error = core_of(basis).error_of(Z, snapshots, options.gaps)
    files.write_coordinates(options.output, basis, Z, snapshots.times)
    sizes = f"{counted(Z.shape[0], 'coordinate')} at {counted(Z.shape[1], 'time')}"
    output.print_result(
        {"output": str(options.output), "shape": Z.shape, "error": error},
        [f"Saved {options.output}: {sizes}, error {error:.4g}"],
        as_json=options.as_json,
    )


def run_decompress(options: DecompressOptions) -> None:
    """Save the fields for the coordinates that `grassgeo compress` wrote."""
    files.check_fields_output(options.output, [options.model, options.coordinates], options.force)
    basis = load_basis(options.model)
    Z, times = files.read_coordinates(options.coordinates, basis)
    _save_fields(options, basis, Z, times)


def run_predict(options: PredictOptions) -> None:
    """Save the fields that a model with dynamics predicts from a first state."""
    inputs = arguments.input_files(options.source, options.times, options.parameters)
    files.check_fields_output(options.output, [*inputs, options.model], options.force)
    rom = load(options.model)
    if not isinstance(rom, ReducedModel):
        raise ValueError(
            f"{options.model} is a basis without dynamics. Fit several runs with --dynamics."
        )
    parameters = None
    if options.parameters is not None:
        parameters = arguments.read_parameters(options.parameters).ravel()
    first_state, start_time = read_first_state(options.source, rom.basis)

    output_times = default_times(rom, start_time)
    lead_in = output_times[:0]  # times that are predicted before `output_times`, but not saved
    if options.times:
        start = output_times[:1]
        output_times = arguments.read_times(options.times, like=output_times)
        tau = rom.basis.normalize_time(np.concatenate([start, output_times[:1]]))
        # A file that states its own time starts the run there, also if that time is not asked for.
        if start_time is not None and np.ptp(tau) > _SAME_TIME_TOLERANCE:
            lead_in = start
    times = np.concatenate([lead_in, output_times])
    Z = predicted_coordinates(rom, first_state, times, parameters)
    _save_fields(options, rom.basis, Z[:, len(lead_in) :], output_times)


def _save_fields(
    options: DecompressOptions | PredictOptions,
    basis: DynamicBasis,
    Z: np.ndarray,
    times: np.ndarray,
) -> None:
    """Write the fields with the coordinates `Z` (r, K) to --output, and print their shape."""
    points = None
    if options.points is not None:
        points = arguments.parse_integers(options.points, "--points")
    shape = files.write_fields(options.output, basis, Z, times, points)
    output.print_result(
        {"output": str(options.output), "shape": shape},
        [f"Saved {options.output}: shape {shape}"],
        as_json=options.as_json,
    )
