"""`read`: from paths to `Snapshots`."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.names import is_run
from grassgeo._data.snapshots.runs import split_runs
from grassgeo._host.arrays import TimesLike
from grassgeo._io.contents import Contents, Hints, Step
from grassgeo._io.filenames import PathLike, Paths, expand, runs_in
from grassgeo._io.infer.coordinates import with_coordinates
from grassgeo._io.infer.runs_in_file import runs_within
from grassgeo._io.infer.timing import TimeOptions
from grassgeo._io.infer.variables import (
    finished,
    snapshots_in_only_file,
    with_inferred_roles_and_steps,
)
from grassgeo._io.readers.listings import times_listed_beside
from grassgeo._io.registry import open_file, reading
from grassgeo._io.series.join import join
from grassgeo._io.tables.parsing import NoRows


@overload
def read(
    path_or_paths: Paths,
    variable: str | Sequence[str] | None = None,
    *,
    times: TimesLike | None = None,
    time_axis: int | str | None = None,
    coordinates: PathLike | ArrayLike | None = None,
    runs: Literal[False] = False,
) -> Snapshots: ...
@overload
def read(
    path_or_paths: Paths,
    variable: str | Sequence[str] | None = None,
    *,
    times: TimesLike | None = None,
    time_axis: int | str | None = None,
    coordinates: PathLike | ArrayLike | None = None,
    runs: Literal[True],
) -> list[Snapshots]: ...
def read(
    path_or_paths: Paths,
    variable: str | Sequence[str] | None = None,
    *,
    times: TimesLike | None = None,
    time_axis: int | str | None = None,
    coordinates: PathLike | ArrayLike | None = None,
    runs: bool = False,
) -> Snapshots | list[Snapshots]:
    """Read snapshots from one file, or from a series of files.

    What only makes sense one way is chosen, and listed in the result's `notes`. Big arrays stay
    on disk until they are sliced. The rules and the formats are in docs/formats.md.

    Args:
        path_or_paths: a file, a folder, a glob or a list of them.
        variable: what to read. Several are stacked along a new first axis.
        times: the times themselves, the name of the vector that holds them, or the number (from
            1) of a table's time column.
        time_axis: the time axis as the file stores the array, or the name of its dimension.
        coordinates: the points (N, 1 to 3), or a file with points or a mesh, for data without them.
        runs: whether each path is a run of its own, or holds several: in like groups or cells,
            along a dimension or in a column named like runs, or as a sweep. The result is then a
            list, for `fit`.
    """
    names = (variable,) if isinstance(variable, str) else tuple(variable or ())
    if len(set(names)) < len(names):
        raise ValueError(f"variable repeats a name: {', '.join(names)}. Give each once.")
    options = TimeOptions(times, time_axis)
    each_run = runs_in(path_or_paths) if runs else [path_or_paths]
    found = []
    for paths in each_run:
        # Given times go with the files by position, so nothing else would correct their order.
        files = expand(paths, names, must_be_sure=np.ndim(options.times) > 0)
        inside = (
            _runs_in_file(files[0], names, options, len(each_run) == 1)
            if runs and len(files) == 1
            else []
        )
        for snapshots in inside or [_read_run(files, names, options)]:
            if coordinates is not None:
                snapshots = with_coordinates(snapshots, coordinates)
            found.append(finished(snapshots))
    if runs and len(found) == 1 and found[0]._layout.labels:
        dims = [dim for dim in found[0]._layout.labels.dims if is_run(dim)]
        return split_runs(found[0], dims[0]) if len(dims) == 1 else found
    return found if runs else found[0]


def _runs_in_file(
    file: Path, names: Sequence[str], options: TimeOptions, is_only_file: bool
) -> list[Snapshots]:
    """The snapshots of each run in `file`, or nothing if it does not hold several."""
    inside = runs_within(open_file(file, _hints(options, 1)), is_only_file=is_only_file)
    return [
        snapshots_in_only_file(
            with_inferred_roles_and_steps(run), f"Run {index} of {file}", names, options
        )
        for index, run in enumerate(inside)
    ]


def _hints(options: TimeOptions, file_count: int) -> Hints:
    rows_are_times = options.time_axis in (0, -2)
    return Hints(file_count > 1, rows_are_times, options.column)


def _empty_files(files: list[Path], hints: Hints) -> list[Path]:
    """Those of a series of `files` that hold no step, such as a restart that died at once."""
    empty = []
    # They are the smallest, so the search ends at the first file that holds something.
    for file in sorted(filter(Path.is_file, files), key=lambda file: file.stat().st_size)[:-1]:
        try:
            items = open_file(file, hints).variables.values()
            if not any(x.time_axis is not None and x.shape[x.time_axis] == 0 for x in items):
                break
        except ValueError as error:
            if file.stat().st_size and not _lacks_rows(error):
                break
        empty.append(file)
    return empty


def _lacks_rows(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, NoRows) or _lacks_rows(error.__cause__))


def _read_run(files: list[Path], names: Sequence[str], options: TimeOptions) -> Snapshots:
    """The snapshots of one run, which is a single file or a series."""
    hints = _hints(options, len(files))
    if empty := _empty_files(files, hints):
        rest = _read_run([file for file in files if file not in empty], names, options)
        if rest._is_one_step:  # each file is a snapshot, so one has been lost
            open_file(empty[0], hints)
        note = f"Skipped {', '.join(map(str, empty))}, which holds no step."
        return dataclasses.replace(rest, notes=(*rest.notes, note))
    first = open_file(files[0], hints)
    try:
        steps = _steps(files, first, hints)
        if len(steps) > 1:
            series = join(steps, names, options)
            return dataclasses.replace(series, notes=(*first.notes, *series.notes))
        contents = with_inferred_roles_and_steps(steps[0].open())
        return snapshots_in_only_file(contents, files[0], names, options)
    except (ValueError, OSError):
        raise
    except Exception:
        # Damage to a lazily read file shows only now. `reading` adds the file's name to the error.
        with reading(files[0]):
            raise


def _steps(files: list[Path], first: Contents, hints: Hints) -> list[Step]:
    """The steps that `files` list, or else a step for each file. `first` describes `files[0]`."""
    if first.steps:
        listed = list(first.steps)
        for file in files[1:]:
            listed += open_file(file, hints).steps
        return [
            step._replace(open=functools.partial(_open_step, step, files[0])) for step in listed
        ]
    if len(files) == 1:
        return [Step(str(files[0]), lambda: first)]
    times: Sequence[float | None] = times_listed_beside(files) or [None] * len(files)
    return [
        Step(str(file), functools.partial(open_file, file, hints), time)
        for file, time in zip(files, times)
    ]


def _open_step(step: Step, listing: Path) -> Contents:
    """Open a step that the file `listing` lists, with a file's name in any error."""
    with reading(step.file or listing):
        return step.open()


def first_contents(files: list[Path]) -> Contents:
    """What the first file, or the first step that it lists, holds."""
    hints = Hints(one_snapshot=len(files) > 1)
    contents = open_file(files[0], hints)
    if not contents.steps:
        return with_inferred_roles_and_steps(contents)
    return _open_step(contents.steps[0], files[0])
