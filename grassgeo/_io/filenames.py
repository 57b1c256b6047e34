"""The files that a path, a pattern, a folder or a list of them stands for."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from grassgeo._host.files import is_model
from grassgeo._io.decoding.foam_names import words_in
from grassgeo._io.numbering import has_number, in_natural_order
from grassgeo._io.readers import images, openfoam, tecplot, xdmf
from grassgeo._io.registry import LISTING, format_of
from grassgeo._io.tables.layouts import TABLE

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]

_DOCUMENTATION = re.compile(r"readme|licen[cs]e|copying|notice|changelog|log\b", re.IGNORECASE)
# VTK files that list the other files in which the parts of one snapshot are stored.
_MULTIPART_SUFFIXES = ".pvtu", ".pvtp", ".pvti", ".pvts", ".vtm"


def expand(paths: Paths, wanted: Sequence[str] = (), *, must_be_sure: bool = False) -> list[Path]:
    """The files that `paths` stand for, with those of a folder or a pattern in natural order.

    A folder that is itself a data set, such as a Zarr store or an OpenFOAM case, counts as a file.
    `wanted` names the variables to read, which choose among the series of a folder that has one
    for each variable. If the order `must_be_sure`, names that have two natural orders raise.
    """
    files: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if not isinstance(given, str | os.PathLike):
            raise ValueError(f"read takes paths, not {type(given).__name__}. Pass an array to fit.")
        path = Path(given).expanduser()
        if path.is_dir() and format_of(path) is None:
            matches = list(map(str, _in_folder(path, wanted)))
        elif not path.exists() and glob.has_magic(str(path)):
            if not (matches := glob.glob(str(path), recursive=True)):
                raise FileNotFoundError(f"No file matches {given}. Check the pattern.")
        else:
            matches = [str(path)]
        files += map(Path, in_natural_order(matches, must_be_sure=must_be_sure))
    if not files:
        raise ValueError("The list of files is empty.")
    return files


def runs_in(paths: Paths) -> list[Path]:
    """One path for each run: each listed file or folder, and each match of a pattern.

    If that gives a single folder, the files in it are the runs.
    """
    runs: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        is_folder = isinstance(given, str | os.PathLike) and Path(given).expanduser().is_dir()
        runs += [Path(given)] if is_folder else expand(given)
    return expand(runs) if len(runs) < 2 else runs


def _in_folder(folder: Path, wanted: Sequence[str]) -> list[Path]:
    """The files of `folder` that form one series. Raises if there are none, or several formats."""
    visible = [
        path
        for path in folder.iterdir()
        if not path.name.startswith(".") and not _DOCUMENTATION.match(path.name)
    ]
    formats = {path: format_of(path) for path in visible if path.exists()}
    readable = [path for path in formats if formats[path] and not is_model(path)]
    # A file that lists the others is read in their place. Images come last, since beside other
    # data they are probably plots of it.
    files = (
        [path for path in readable if formats[path] is LISTING]
        or [path for path in readable if formats[path] is xdmf.XDMF]
        or [path for path in readable if path.suffix.lower() in _MULTIPART_SUFFIXES]
        or [path for path in readable if formats[path] not in (images.IMAGE, openfoam.CASE)]
        or _in_time_folders(folder, wanted)
        or readable
    )
    # Beside numbered files, one without a number is probably a mesh or a text of notes. A single
    # numbered file is not enough to show that, unless the other is a text file.
    numbered = [path for path in files if has_number(path.stem) or path.suffix[1:].isdigit()]
    unnumbered = set(files) - set(numbered)
    if len(numbered) > 1 or any(formats.get(path) is TABLE for path in unnumbered):
        files = numbered or files
    if len({formats.get(path) for path in files} - {tecplot.TECPLOT}) > 1 or not files:
        suffixes = ", ".join(sorted({path.suffix.lower() for path in files}))
        found = f"files of several kinds ({suffixes})" if files else "no file to read"
        raise ValueError(
            f"{folder} holds {found}. Name the files, or give a pattern such as *.csv."
        )
    return files


def _in_time_folders(folder: Path, wanted: Sequence[str]) -> list[Path]:
    """The files of one series in OpenFOAM's layout, postProcessing/FUNCTION/TIME/FILE.

    Of several series, the one whose file name lists the `wanted` variables is taken, as line_p_U.xy
    lists p and U. Raises if that leaves more than one.
    """
    top = folder / "postProcessing" if (folder / "postProcessing").is_dir() else folder
    parents = (
        [top] if openfoam.time_folders(top) else sorted(x for x in top.iterdir() if x.is_dir())
    )
    by_pattern: dict[Path, list[Path]] = {}
    for parent in parents:
        for time in openfoam.time_folders(parent):
            for file in time.iterdir():
                if file.is_file() and not file.name.startswith(".") and format_of(file):
                    by_pattern.setdefault(parent / "*" / file.name, []).append(file)
    stems = {word for name in wanted for word in words_in(name.partition(":")[0])}
    matching = [path for path in by_pattern if stems and stems <= set(words_in(path.stem))]
    patterns = matching or list(by_pattern)
    if len(patterns) > 1:
        listed = ", ".join(map(str, sorted(patterns)[:8]))
        raise ValueError(f"{folder} holds several series. Give one of the patterns {listed}.")
    return by_pattern[patterns[0]] if patterns else []
