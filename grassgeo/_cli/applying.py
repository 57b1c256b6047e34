"""`grassgeo compress` and `decompress`: from snapshots to coordinates, and back."""

import numpy as np

from grassgeo._basis.model.arguments import accept
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._cli import arguments, files, output
from grassgeo._cli.model_input import read_for_model
from grassgeo._cli.options import CompressCommand, DecompressCommand
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._host.notices import counted
from grassgeo._rom.load import load_basis


def run_compress(options: CompressCommand) -> None:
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
    error = error_of(basis, Z, snapshots, options.gaps)
    files.write_coordinates(options.output, basis, Z, snapshots.times)
    sizes = f"{counted(Z.shape[0], 'coordinate')} at {counted(Z.shape[1], 'time')}"
    result = output.saved(options.output, f"{sizes}, error {error:.4g}", shape=Z.shape, error=error)
    output.print_result(*result, as_json=options.as_json)


def run_decompress(options: DecompressCommand) -> None:
    """Save the fields for the coordinates that `grassgeo compress` wrote."""
    files.check_fields_output(options.output, [options.model, options.coordinates], options.force)
    basis = load_basis(options.model)
    Z, times = files.read_coordinates(options.coordinates, basis)
    shape = files.write_fields(
        options.output, basis, Z, times, arguments.parse_points(options.points)
    )
    result = output.saved(options.output, f"shape {shape}", shape=shape)
    output.print_result(*result, as_json=options.as_json)


def error_of(basis: DynamicBasis, Z: np.ndarray, snapshots: Snapshots, gaps: str) -> float:
    """The relative error of the fields with the coordinates `Z`, against `snapshots`."""
    given = accept(basis, snapshots, None, gaps=gaps)
    weights = basis._segments.decompress(*basis._timing.split_phase(Z, given.times))
    return basis._on_host().relative_residual(given, weights)
