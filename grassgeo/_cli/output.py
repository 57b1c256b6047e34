"""Printing results and messages, and checking that output files may be written.

The commands call the `check_*` functions first, so that a long fit does not end in a refusal.
"""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from grassgeo._host.files import atomic_path, check_writable, written_to
from grassgeo._host.notices import require
from grassgeo._io.registry import files_behind

if TYPE_CHECKING:
    from matplotlib.figure import Figure

JsonObject = dict[str, object]  # what --json prints

_PICTURE_DPI = 110


def print_message(kind: Literal["note", "warning", "error"], message: str) -> None:
    """Print "kind: message" as one line on standard error."""
    one_line = " ".join(message.splitlines())
    print(f"{kind}: {_printable(one_line)}", file=sys.stderr)


def print_result(data: JsonObject, lines: Iterable[str], *, as_json: bool) -> None:
    """Print a command's result on standard output: `data` if `as_json`, and else `lines`."""
    print(json.dumps(data, indent=2) if as_json else "\n".join(map(_printable, lines)))


def _printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def saved_lines(*paths: Path | None) -> list[str]:
    """The line "Saved PATH" for each of `paths` that is not None."""
    return [f"Saved {written_to(path)}" for path in paths if path]


def saved(path: Path, what: str, **data: object) -> tuple[JsonObject, list[str]]:
    """The JSON with further `data`, and the line, which say that `what` was written for `path`."""
    return {"output": str(written_to(path)), **data}, [f"Saved {written_to(path)}: {what}"]


def check_outputs(outputs: Iterable[Path | None], inputs: list[Path], force: bool) -> None:
    """Raise unless each of `outputs` that is not None can and may be written.

    An existing file may be replaced with `force`, but never one of `inputs`, a file inside one, or
    a file that one refers to.
    """
    paths = [path.resolve() for path in outputs if path]
    if len(set(paths)) < len(paths):
        raise ValueError("Two outputs have the same name. Give each its own.")
    if any(path.exists() for path in paths):
        inputs = files_behind(inputs)
    for output in paths:
        for source in inputs:
            is_same = output.exists() and source.exists() and output.samefile(source)
            if is_same or source.resolve() in output.parents:
                raise ValueError(f"{output} is an input, or inside one. Choose another name.")
        check_writable(output)
        if output.exists() and not force:
            raise FileExistsError(f"{output} exists. Add --force to replace it.")


def check_picture(path: Path | None) -> None:
    """If a picture is wanted at `path`, raise unless Matplotlib is there and writes its format."""
    if path is not None:
        require("matplotlib", "plot")
        check_suffix(path, ".png", ".pdf", ".svg")


def check_suffix(path: Path, *suffixes: str) -> None:
    """Raise unless `path` ends in one of `suffixes`, in upper or lower case."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot write {path}: the name must end in {', '.join(suffixes)}.")


def save_picture(figure: "Figure", path: Path) -> None:
    """Write a Matplotlib figure atomically, in the format that the suffix of `path` names."""
    with atomic_path(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=_PICTURE_DPI)
