"""`grassgeo info`: describe a file. JAX is imported only if the file is a model."""

from pathlib import Path

from grassgeo._cli.arguments import read_runs, with_default_times
from grassgeo._cli.options import InfoCommand
from grassgeo._cli.output import JsonObject, print_result
from grassgeo._host.files import is_model
from grassgeo._host.notices import ChoiceNeeded
from grassgeo._io.filenames import expand
from grassgeo._io.read import first_contents


def run_info(options: InfoCommand) -> None:
    """Print what a model is, or what a file of snapshots holds and how it would be read."""
    paths = expand(options.files, options.variables or ())
    if is_model(paths[0]) and len(paths) == 1:
        data, lines = _describe_model(paths[0])
    else:
        data, lines = _describe_arrays(paths)
        reading_data, reading_lines = _describe_reading(options)
        data |= reading_data
        lines += reading_lines
    print_result(data, lines, as_json=options.as_json)


def _describe_model(path: Path) -> tuple[JsonObject, list[str]]:
    """The saved model at `path`, as JSON and as lines of text."""
    from grassgeo._cli.reports import made_with, model_as_json
    from grassgeo._rom.load import load

    model = load(path)
    data, lines = model_as_json(model), repr(model).splitlines()
    if made := made_with(model):
        options = (f"{name}={x!r}" for name, x in made["options"].items() if x is not None)
        lines += [
            "",
            f"Made by grassgeo {made['version']}: {made['function']}({', '.join(options)})",
        ]
    return {"kind": "model", **data}, lines


def _describe_arrays(paths: list[Path]) -> tuple[JsonObject, list[str]]:
    """The name, shape and dtype of each array in the first of `paths`, as JSON and as text."""
    one_snapshot = f", the first of {len(paths)} files," if len(paths) > 1 else ""
    lines = [f"{paths[0]}{one_snapshot} holds:"]
    arrays = {}
    for name, variable in first_contents(paths).listed.items():
        dtype = str(variable.array.dtype)
        arrays[name] = {"shape": variable.shape, "dtype": dtype}
        lines.append(f"  {name}  {variable.shape}  {dtype}")
    return {"kind": "snapshots", "files": len(paths), "arrays": arrays}, lines


def _describe_reading(options: InfoCommand) -> tuple[JsonObject, list[str]]:
    """The snapshots that a fit would get, or the choice that it needs, as JSON and as text."""
    try:
        (snapshots,) = read_runs(options.source)
    except ChoiceNeeded as error:
        # That is a useful answer here, unless the user has made a choice that does not work.
        if options.variables or options.times or options.time_axis:
            raise
        return {"problem": str(error)}, [str(error)]
    snapshots = with_default_times(snapshots)
    assert snapshots.times is not None
    data: JsonObject = {
        "variables": snapshots.variables,
        "shape": snapshots.values.shape,
        "times": [str(snapshots.times[0]), str(snapshots.times[-1])],
        "notes": snapshots.notes,
    }
    return data, [f"Reads as {snapshots}, time last.", *snapshots.notes]
