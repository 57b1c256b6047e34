"""The files that a path, a pattern, a folder or a list of them stands for."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from grassgeo._formats.readers import images, openfoam, tecplot, xdmf
from grassgeo._formats.registry import LISTING, format_of
from grassgeo._formats.series.numbering import NUMBER, natural_key
from grassgeo._formats.tables import layouts as tables
from grassgeo._host.signature import is_model

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]

_PROSE = re.compile(r"readme|licen[cs]e|copying|notice|changelog|log\b", re.IGNORECASE)
_WHOLES = ".pvtu", ".pvtp", ".pvti", ".pvts", ".vtm"  # each names the pieces of one snapshot


def expand(paths: Paths, wanted: Sequence[str] = ()) -> list[Path]:
    """`wanted` names variables, for folders that hold a file for each."""
    files: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if not isinstance(given, str | os.PathLike):
            raise ValueError(f"read takes paths, not {type(given).__name__}. Pass an array to fit.")
        path = Path(given).expanduser()
        if path.is_dir() and format_of(path) is None:
            files += _in_folder(path, wanted)
        elif not path.exists() and glob.has_magic(str(path)):
            if not (matches := glob.glob(str(path), recursive=True)):
                raise FileNotFoundError(f"No file matches {given}. Check the pattern.")
            files += map(Path, sorted(matches, key=natural_key))
        else:
            files.append(path)
    if not files:
        raise ValueError("The list of files is empty.")
    return files


def runs_in(paths: Paths) -> list[Path]:
    """A path for each run: each that is listed, or that a pattern matches."""
    runs: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        is_folder = isinstance(given, str | os.PathLike) and Path(given).expanduser().is_dir()
        runs += [Path(given)] if is_folder else expand(given)
    return expand(runs) if len(runs) < 2 else runs


def _in_folder(folder: Path, wanted: Sequence[str]) -> list[Path]:
    visible = [
        x for x in folder.iterdir() if not x.name.startswith(".") and not _PROSE.match(x.name)
    ]
    kinds = {path: format_of(path) for path in sorted(visible, key=natural_key) if path.exists()}
    files = [path for path, kind in kinds.items() if kind and not is_model(path)]
    # A file that lists the others speaks for them, and a picture is more likely of the data.
    files = (
        [path for path in files if kinds[path] is LISTING]
        or [path for path in files if kinds[path] is xdmf.XDMF]
        or [path for path in files if path.suffix.lower() in _WHOLES]
        or [path for path in files if kinds[path] not in (images.IMAGE, openfoam.CASE)]
        or _in_time_folders(folder, wanted)
        or files
    )
    numbered = [path for path in files if NUMBER.search(path.stem) or path.suffix[1:].isdigit()]
    # Notes or a mesh beside a series are no part of it. One number alone makes no series.
    if len(numbered) > 1 or any(
        kinds.get(path) is tables.TABLE for path in set(files) - set(numbered)
    ):
        files = numbered or files
    if len({kinds.get(path) for path in files} - {tecplot.TECPLOT}) > 1 or not files:
        suffixes = ", ".join(sorted({path.suffix.lower() for path in files}))
        found = f"files of several kinds ({suffixes})" if files else "no file to read"
        raise ValueError(
            f"{folder} holds {found}. Name the files, or give a pattern such as *.csv."
        )
    return files


def _in_time_folders(folder: Path, wanted: Sequence[str]) -> list[Path]:
    """As OpenFOAM writes them: postProcessing/FUNCTION/TIME/FILE."""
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
    stems = {name.partition(":")[0] for name in wanted}
    patterns = [x for x in by_pattern if stems and stems <= set(x.stem.split("_"))] or list(
        by_pattern
    )
    if len(patterns) > 1:
        listed = ", ".join(map(str, sorted(patterns)[:8]))
        raise ValueError(f"{folder} holds several series. Give one of the patterns {listed}.")
    return by_pattern[patterns[0]] if patterns else []
