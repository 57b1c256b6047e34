"""ParaView's lists of files with their times: .pvd and .series."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from grassgeo._io.contents import Contents, Step
from grassgeo._io.decoding.mesh_parts import join_parts

SUFFIXES = ".pvd", ".series"
SIGNATURE = rb'\s*<.{0,300}?VTKFile[^>]*\stype="Collection"|\s*\{.*"file-series-version"'


class Entry(NamedTuple):
    """One listed file, with its time if given, and the part of the mesh that it holds."""

    file: Path
    time: float | None
    part: str


def entries_of(path: Path) -> list[Entry]:
    """The entries of a .series (JSON) or .pvd (XML) file, in the order in which it lists them."""
    raw = path.read_bytes()
    if raw.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        rows = [(x["name"], x.get("time"), "") for x in json.loads(raw)["files"]]
    else:
        rows = [
            (x.get("file", ""), x.get("timestep"), f"{x.get('group', '')}/{x.get('part', '')}")
            for x in ElementTree.fromstring(raw).iter("DataSet")
        ]
    if not rows:
        raise ValueError("It lists no files.")
    return [
        Entry(path.parent / name.replace("\\", "/"), None if time is None else float(time), part)
        for name, time, part in rows
    ]


def open_listing(path: Path, open_step: Callable[[Path], Contents]) -> Contents:
    """A step for each listed time, which opens the parts of that time and joins them.

    A part that is listed again for the same time comes from a restart, and begins a new step.
    `open_step` opens one listed file.
    """
    groups: list[dict[str, Entry]] = []
    latest: dict[float | None, dict[str, Entry]] = {}
    for entry in entries_of(path):
        if entry.time not in latest or entry.part in latest[entry.time]:
            latest[entry.time] = {}
            groups.append(latest[entry.time])
        latest[entry.time][entry.part] = entry

    def open_parts(parts: list[Entry]) -> Contents:
        return join_parts([open_step(part.file) for part in parts])

    steps = []
    for number, group in enumerate(groups):
        parts = [entry for _, entry in sorted(group.items())]
        first = parts[0]
        time = number if first.time is None else first.time
        steps.append(Step(str(first.file), functools.partial(open_parts, parts), time, first.file))
    return Contents(steps=steps)


def listed_files(path: Path) -> list[Path]:
    """The files that a .series or .pvd file lists."""
    return [entry.file for entry in entries_of(path)]


def times_listed_beside(files: list[Path]) -> list[float] | None:
    """The times of `files`, if a list in their folder or the one above has them all."""
    folder = files[0].absolute().parent
    listings = (
        path
        for parent in (folder, folder.parent)
        for suffix in SUFFIXES
        for path in sorted(parent.glob(f"*{suffix}"))
    )
    for path in listings:
        try:
            listed = {entry.file.resolve(): entry.time for entry in entries_of(path)}
        except (OSError, ValueError, LookupError, ElementTree.ParseError):
            continue
        times = [time for file in files if (time := listed.get(file.resolve())) is not None]
        if len(times) == len(files):
            return times
    return None
