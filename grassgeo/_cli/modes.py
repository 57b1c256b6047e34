"""`grassgeo modes`: the columns of a saved basis over time, for ParaView or as a film."""

from pathlib import Path

import numpy as np

from grassgeo import plot
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._cli import arguments, files, output
from grassgeo._cli.options import ModesCommand
from grassgeo._host.files import atomic_path
from grassgeo._host.notices import counted, require
from grassgeo._limits import MOST_ITEMS, check_limit
from grassgeo._rom.load import load_basis

_FRAMES_PER_TURN = 16  # by default, within the two limits below
_MIN_FRAMES = 40
_MAX_FRAMES = 400


def run_modes(options: ModesCommand) -> None:
    """Write columns of the basis at evenly spaced times, from the first fitted time to the last."""
    path = options.output
    check_limit("--frames", options.frames, MOST_ITEMS)
    output.check_suffix(path, *files.PARAVIEW_WRITERS, ".gif")
    output.check_outputs([path], [options.model], options.force)
    files.check_paraview_data(path, [options.model], options.force)
    model = load_basis(options.model)
    is_film = path.suffix.lower() == ".gif"
    if options.index is not None and not 0 <= options.index < model.rank:
        raise ValueError(f"--index must be from 0 to {model.rank - 1}, not {options.index}.")
    if options.part and not is_film:
        raise ValueError("--part chooses what a .gif shows. Other files hold every variable.")

    if options.index is not None:
        columns = [options.index]
    else:
        columns = [0] if is_film else list(range(model.rank))
    frames = _default_frames(model, columns) if options.frames is None else options.frames
    if is_film:
        _write_film(path, model, columns[0], frames, arguments.number_or_name(options.part))
    else:
        _write_for_paraview(path, model, columns, frames)
    what = f"{counted(len(columns), 'mode')} at {frames} times"
    result = output.saved(path, what, modes=columns, frames=frames)
    output.print_result(*result, as_json=options.as_json)


def _default_frames(model: DynamicBasis, columns: list[int]) -> int:
    """Enough frames to follow the one of `columns` that turns fastest."""
    summaries = model._mode_summaries()
    turns = max(summaries[column].frequency for column in columns) * model._timing.basis_window.span
    return int(np.clip(_FRAMES_PER_TURN * turns, _MIN_FRAMES, _MAX_FRAMES))


def _write_for_paraview(path: Path, model: DynamicBasis, columns: list[int], frames: int) -> None:
    """Write `columns` of the basis at `frames` times, as arrays called VARIABLE_mode_COLUMN."""
    times = model._timing.basis_window.physical(np.linspace(0, 1, frames))

    def modes_at(frame: int) -> dict[str, np.ndarray]:
        basis = np.asarray(model.basis(times[frame]))
        return {f"_mode_{column}": basis[..., column] for column in columns}

    files.write_paraview_series(path, model, times, modes_at)


def _write_film(
    path: Path, model: DynamicBasis, column: int, frames: int, part: int | str | None
) -> None:
    """Write one column of the basis as a .gif that shows the component `part`."""
    figure = require("matplotlib.figure", "plot").Figure((8, 4), layout="compressed")
    film = plot.animate(model, index=column, frames=frames, part=part, ax=figure.subplots())
    with atomic_path(path) as draft:
        film.save(draft, writer="pillow", dpi=80)
