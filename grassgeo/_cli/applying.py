"""The commands that use a saved model."""

from typing import Any

import numpy as np

from grassgeo._cli import arguments
from grassgeo._cli import files as written
from grassgeo._cli import output as out
from grassgeo._cli.like_the_fit import read_first, read_like_the_fit
from grassgeo._host.notices import counted
from grassgeo._model.basis import DynamicBasis, core_of
from grassgeo._model.reduced import (
    ReducedModel,
    default_times,
    load,
    load_basis,
    predicted_coordinates,
)

_SAME_TAU = 1e-6  # times are typed to about six digits


def compress(given: dict[str, Any]) -> None:
    """Write coordinates."""
    output = given["output"]
    out.check_suffix(output, ".npz")
    out.check_outputs([output], arguments.inputs_of(given), given["force"])
    basis = load_basis(given["model"])
    found = read_like_the_fit(given, basis)
    for note in () if given["as_json"] else (f"Read {found}.", *found.notes):
        out.tell("note", note)
    Z = basis.compress(found, gaps=given["gaps"])
    error = core_of(basis).error_of(Z, found, given["gaps"])
    written.write_coordinates(output, basis, Z, found.times)
    sizes = f"{counted(len(Z), 'coordinate')} at {counted(Z.shape[1], 'time')}"
    line = f"Saved {output}: {sizes}, error {error:.4g}"
    out.finish(given["as_json"], {"output": str(output), "shape": Z.shape, "error": error}, [line])


def decompress(given: dict[str, Any]) -> None:
    """Write fields from coordinates."""
    written.check_fields(given["output"], [given["model"], given["coordinates"]], given["force"])
    basis = load_basis(given["model"])
    _write(given, basis, *written.read_coordinates(given["coordinates"], basis))


def predict(given: dict[str, Any]) -> None:
    """Write fields from a first state."""
    written.check_fields(given["output"], arguments.inputs_of(given), given["force"])
    rom = load(given["model"])
    if not isinstance(rom, ReducedModel):
        raise ValueError(
            f"{given['model']} is a basis without dynamics. Fit several runs with --dynamics."
        )
    parameters = given["parameters"] and arguments.parameters_in(given["parameters"]).ravel()
    first, start = read_first(given | {"times": None}, rom.basis)
    times = default_times(rom, start)
    if given["times"]:
        asked = arguments.times_in(given["times"], times)
        ends = rom.basis.normalize_time(np.concatenate([times[:1], asked[:1]]))
        # A file that states its own time starts the run there, also if that time is not asked for.
        skipped = int(start is not None and np.ptp(ends) > _SAME_TAU)
        times = np.concatenate([times[:skipped], asked])
        return _write(
            given,
            rom.basis,
            predicted_coordinates(rom, first, times, parameters)[:, skipped:],
            asked,
        )
    _write(given, rom.basis, predicted_coordinates(rom, first, times, parameters), times)


def _write(given: dict[str, Any], basis: DynamicBasis, Z: np.ndarray, times: np.ndarray) -> None:
    output, cells = (
        given["output"],
        given["points"] and arguments.integers(given["points"], "--points"),
    )
    shape = written.write_fields(output, basis, Z, times, cells)
    out.finish(
        given["as_json"],
        {"output": str(output), "shape": shape},
        [f"Saved {output}: shape {shape}"],
    )
