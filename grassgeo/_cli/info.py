"""`grassgeo info`. It needs JAX only for a model."""

from pathlib import Path
from typing import Any

from grassgeo._cli import arguments
from grassgeo._cli.output import finish
from grassgeo._formats.filenames import expand
from grassgeo._formats.read import first_contents
from grassgeo._host.signature import is_model


def info(given: dict[str, Any]) -> None:
    """Describe snapshots, or a model."""
    paths, as_json = expand(given["files"], given["variables"] or ()), given["as_json"]
    if is_model(paths[0]) and len(paths) == 1:
        return _of_model(paths[0], as_json)

    held = {name: x for name, x in first_contents(paths).variables.items() if x.role != "alias"}
    arrays = {name: {"shape": x.shape, "dtype": str(x.array.dtype)} for name, x in held.items()}
    data: dict[str, Any] = {"kind": "snapshots", "files": len(paths), "arrays": arrays}
    which = f", the first of {len(paths)} files," if len(paths) > 1 else ""
    lines = [f"{paths[0]}{which} holds:"]
    lines += [f"  {name}  {x['shape']}  {x['dtype']}" for name, x in arrays.items()]
    try:
        found = arguments.numbered(arguments.snapshots_from(given))
    except ValueError as error:
        # An open choice is an answer here; a wrong option or a damaged file is still an error.
        if given["variables"] or given["times"] or given["time_axis"] or "(--" not in str(error):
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


def _of_model(path: Path, as_json: bool) -> None:
    from grassgeo._cli.reports import model_data
    from grassgeo._model.reduced import load

    model = load(path)
    finish(as_json, {"kind": "model"} | model_data(model), repr(model).splitlines())
