"""`grassgeo modes`."""

from pathlib import Path
from typing import Any

import numpy as np

from grassgeo import plot
from grassgeo._cli import arguments, paraview
from grassgeo._cli import output as out
from grassgeo._cli.files import as_numbers
from grassgeo._host.atomic import atomic_path
from grassgeo._host.notices import counted, require
from grassgeo._model.basis import DynamicBasis, core_of
from grassgeo._model.reduced import load_basis

_FRAMES_A_TURN, _FEWEST_FRAMES, _MOST_FRAMES = 16, 40, 400


def modes(given: dict[str, Any]) -> None:
    """Write the columns of the basis through the window."""
    output, index, frames = given["output"], given["index"], given["frames"]
    out.check_suffix(output, *paraview.WRITERS, ".gif")
    out.check_outputs([output], [given["model"]], given["force"])
    paraview.check_data_beside(output, [given["model"]], given["force"])
    model, is_film = load_basis(given["model"]), output.suffix.lower() == ".gif"
    if index is not None and not 0 <= index < model.rank:
        raise ValueError(f"--index must be from 0 to {model.rank - 1}, not {index}.")
    if given["part"] and not is_film:
        raise ValueError("--part chooses what a .gif shows. Other files hold every variable.")
    columns = [index or 0] if is_film or index is not None else list(range(model.rank))
    if frames is None:
        turns = (
            max(core_of(model).mode_summaries()[i].frequency for i in columns)
            * core_of(model).window.span
        )
        frames = int(np.clip(_FRAMES_A_TURN * turns, _FEWEST_FRAMES, _MOST_FRAMES))
    times = core_of(model).window.physical(np.linspace(0, 1, frames))

    def fields(frame: int) -> dict[str, np.ndarray]:
        basis = np.asarray(model.basis(times[frame]))
        return {f"_mode_{column}": basis[..., column] for column in columns}

    if is_film:
        _write_film(output, model, columns[0], frames, arguments.number_or_name(given["part"]))
    else:
        paraview.write_series(output, model, as_numbers(times, None)[0], fields)
    data = {"output": str(output), "modes": columns, "frames": frames}
    line = f"Saved {output}: {counted(len(columns), 'mode')} at {frames} times"
    out.finish(given["as_json"], data, [line])


def _write_film(
    path: Path, model: DynamicBasis, index: int, frames: int, part: int | str | None
) -> None:
    figure = require("matplotlib.figure", "plot").Figure((8, 4), layout="compressed")
    film = plot.animate(model, index=index, frames=frames, part=part, ax=figure.subplots())
    with atomic_path(path) as draft:
        film.save(draft, writer="pillow", dpi=80)
