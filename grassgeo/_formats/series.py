"""A series of files, or of arrays within one file, with one snapshot each."""

import functools
import glob
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._formats.contents import Contents
from grassgeo._formats.lazy import LazyArray, fetch, loaded_if_small, transposed
from grassgeo._formats.registry import MESHES, OPENERS, TABLES, kind_of, open_file
from grassgeo._host.arrays import (
    Box,
    TimesLike,
)
from grassgeo._host.notices import progress
from grassgeo._snapshots.containers import Snapshots
from grassgeo._snapshots.labels import TIME_NAMES
from grassgeo._snapshots.tiles import working_dtype

# A minus is a sign only where it cannot be a hyphen, as in t=-1 or t_-1 but not step-1.
_NUMBER = re.compile(r"((?:(?<![A-Za-z\d])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)")


def expand(paths: Any) -> list[Path]:
    """The files that a path, a glob, a folder or a list of them names."""
    files: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if not isinstance(given, str | os.PathLike):
            raise ValueError(f"read takes paths, not {type(given).__name__}. Pass an array to fit.")
        path = Path(given).expanduser()
        if path.is_dir() and kind_of(path) != ".zarr":
            files += _in_folder(path)
        elif not path.exists() and glob.has_magic(str(path)):
            if not (matches := sorted(glob.glob(str(path), recursive=True))):
                raise FileNotFoundError(f"No file matches {given}. Check the pattern.")
            files += map(Path, matches)
        else:
            files.append(path)
    if not files:
        raise ValueError("The list of files is empty.")
    return files


def _in_folder(folder: Path) -> list[Path]:
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    files = [path for path in visible if kind_of(path) == ".pvd"]
    files = files or [path for path in visible if kind_of(path) in OPENERS]
    # A README.txt or a saved model beside a numbered series is no part of it.
    files = [path for path in files if _NUMBER.search(path.stem)] or files
    kinds = sorted({kind_of(path) for path in files})
    if len(kinds) != 1:
        found = f"files of several kinds ({', '.join(kinds)})" if kinds else "no file to read"
        raise ValueError(
            f"{folder} holds {found}. Name the files, or give a pattern such as *.csv."
        )
    return files


def numbers_in(names: Sequence[str]) -> np.ndarray:
    """The one number, or date, that varies between `names`."""
    for pattern, dtype in (_DATE, "datetime64[s]"), (_NUMBER, float):
        parts = [pattern.split(name) for name in names]
        if len({tuple(part[::2]) for part in parts}) > 1:
            continue
        found = np.array([part[1::2] for part in parts], dtype).T
        varying = [values for values in found if len(np.unique(values)) > 1]
        # A step and its time, as in u_0010_t0.5, order alike; the one with fractions is the time.
        if len(varying) > 1 and len({tuple(np.argsort(values)) for values in varying}) == 1:
            varying = [values for values in varying if dtype is float and np.any(values % 1)]
        if len(varying) == 1 and len(np.unique(varying[0])) == len(names):
            return varying[0]
    raise ValueError(
        f"Cannot order {names[0]}, {names[1]}, ...: the names must differ in exactly one number, "
        "which never repeats. Narrow the pattern, or list the files in order and give their times."
    )


def read_series(files: list[Path], variables: tuple[str, ...], times: TimesLike) -> Snapshots:
    """One snapshot from each file. `times`, if given, go with the files in their order."""
    notes = []
    if times is None:
        times = numbers_in([str(file.with_suffix("")) for file in files])
        notes.append(f"{len(files)} files; the times are the numbers in their names.")
    elif np.shape(times) != (len(files),):
        raise ValueError(f"There are {len(files)} files but {np.size(times)} times. Give one each.")
    order = np.argsort(times, kind="stable")
    files, times = [files[index] for index in order], np.asarray(times)[order]

    @functools.lru_cache(maxsize=64 if sum(map(_size, files)) < 2**26 else 1)
    def contents(index: int) -> Contents:
        return open_file(files[index], one_snapshot=True)

    notes += contents(0).notes
    if not variables:
        variables = _varying(contents, files, notes)
    shapes = [contents(0).find(name, files[0]).shape for name in variables]

    def snapshot(index: int) -> np.ndarray:
        arrays = [fetch(contents(index).find(name, files[index]).array) for name in variables]
        for name, array, shape in zip(variables, arrays, shapes):
            if array.shape != shape:
                raise ValueError(
                    f"{name} has the shape {array.shape} in {files[index]} but {shape} in "
                    f"{files[0]}. Every snapshot must be on the same grid."
                )
        return _joined(arrays, variables, kind_of(files[0]) in MESHES)

    return Snapshots(_one_by_one(snapshot, len(files)), times, variables, tuple(notes))


def _one_by_one(snapshot: Callable[[int], np.ndarray], count: int) -> Any:
    """The array, time last, of `count` snapshots that can only be read whole."""
    first = snapshot(0)
    # A field at rest is often saved as real, or as integers, and the later ones are not.
    dtype = np.result_type(working_dtype(first.dtype), working_dtype(snapshot(count - 1).dtype))

    def read(box: Box) -> np.ndarray:
        parts = [snapshot(index)[box[1:]] for index in progress(range(count)[box[0]], "reading")]
        if dtype.kind != "c" and any(np.iscomplexobj(part) for part in parts):
            raise ValueError("Some snapshots are complex and some real. Save them all as complex.")
        return np.stack(parts).astype(dtype)

    array = LazyArray(
        read, (count, *first.shape), dtype, (1, *first.shape), range(first.ndim + 1, 0, -1)
    )
    return loaded_if_small(transposed(array, [*range(1, first.ndim + 1), 0]))


def _varying(
    contents: Callable[[int], Contents], files: list[Path], notes: list[str]
) -> tuple[str, ...]:
    """The variables that change along the series, which leaves out the coordinates."""
    first = contents(0).variables
    fields = [name for name, item in first.items() if item.is_numeric and item.long_axes]
    clocks = [name for name in fields if name.lower() in TIME_NAMES and name != "T"]
    fixed = {name: fetch(first[name].array) for name in fields if name not in clocks}
    for index in progress(range(1, len(files)), "comparing"):
        if not fixed:
            break
        later = {name: fetch(contents(index).find(name, files[index]).array) for name in fixed}
        fixed = {
            name: array
            for name, array in fixed.items()
            if np.array_equal(array, later[name], equal_nan=True)
        }
    varying = tuple(name for name in fields if name not in fixed and name not in clocks)
    if not varying:
        raise ValueError(f"Nothing differs between {files[0]} and the other files of the series.")
    if fixed:
        notes.append(f"Left out what is the same in every file: {', '.join(fixed)}.")
    if clocks:
        notes.append(f"Left out the time itself: {', '.join(clocks)}.")
    if len(varying) > 1 and kind_of(files[0]) not in TABLES + MESHES:
        raise ValueError(
            f"Several variables change in this series: {contents(0).listing(varying)}. "
            "Choose with variable= (--variable), which may repeat."
        )
    return varying


def _joined(arrays: list[np.ndarray], names: tuple[str, ...], is_mesh: bool) -> np.ndarray:
    """Several variables along a new first axis; on a mesh, each component of a vector counts."""
    if len(arrays) == 1:
        return arrays[0]
    parts = (
        [part for array in arrays for part in array.reshape(len(array), -1).T]
        if is_mesh
        else arrays
    )
    if len({part.shape for part in parts}) > 1:
        listed = ", ".join(f"{name} {array.shape}" for name, array in zip(names, arrays))
        raise ValueError(f"Cannot stack {listed}. Choose with variable= (--variable).")
    return np.stack(parts)


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0
