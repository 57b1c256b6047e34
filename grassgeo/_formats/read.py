"""`read`: from a path to `Snapshots`."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from grassgeo._formats.choose import choose
from grassgeo._formats.meshes import collection
from grassgeo._formats.registry import kind_of, open_file, reading
from grassgeo._formats.series import expand, read_series
from grassgeo._host.arrays import (
    TimesLike,
)
from grassgeo._snapshots.containers import Snapshots

PathLike = str | os.PathLike[str]


def read(
    path_or_paths: PathLike | Iterable[PathLike],
    variable: str | Sequence[str] | None = None,
    *,
    times: TimesLike = None,
    time_axis: int | str | None = None,
) -> Snapshots:
    """Read snapshots from one file, or from a series of files with one snapshot each.

    What only makes sense one way is chosen, and listed in the result's `notes`. Big arrays stay
    on disk until they are sliced.

    Args:
        path_or_paths: a file, a folder, a glob or a list of files. The formats are NumPy, MATLAB,
            HDF5, NetCDF, Zarr, text tables and VTK meshes.
        variable: what to read. Several are stacked along a new first axis.
        times: the times themselves, the name of the vector that holds them, or the number (from
            1) of a table's unnamed time column.
        time_axis: the time axis as the file stores the array, or the name of its dimension.
    """
    names = (variable,) if isinstance(variable, str) else tuple(variable or ())
    if len(set(names)) < len(names):
        raise ValueError(f"variable repeats a name: {', '.join(names)}. Give each once.")
    files, listed = files_of(path_or_paths)
    if len(files) > 1 or listed is not None:
        if time_axis is not None or isinstance(times, str | int):
            raise ValueError(
                "Each file of a series is one snapshot, so there is no time axis or time vector "
                "to choose. Leave those options out."
            )
        return read_series(files, names, listed if times is None else times)
    contents = open_file(files[0])
    try:
        return choose(contents, files[0], names, times, time_axis)
    except ValueError:
        raise
    except Exception:  # a lazy format shows its damage only when it is read
        with reading(files[0]):
            raise


def files_of(path_or_paths: PathLike | Iterable[PathLike]) -> tuple[list[Path], np.ndarray | None]:
    """The files with the data, and their times if a .pvd collection lists them."""
    files = expand(path_or_paths)
    if len(files) == 1 and kind_of(files[0]) == ".pvd":
        with reading(files[0]):
            return collection(files[0])
    return files, None
