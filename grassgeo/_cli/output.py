"""What the commands print and write. Nothing here is markup."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from grassgeo._host.atomic import atomic_path, check_writable
from grassgeo._host.notices import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def tell(kind: str, message: str) -> None:
    """One line on standard error."""
    print(f"{kind}: {plain(' '.join(message.splitlines()))}", file=sys.stderr)


def finish(as_json: bool, data: Any, lines: Iterable[str]) -> None:
    """The result, on standard output."""
    print(json.dumps(data, indent=2) if as_json else "\n".join(map(plain, lines)))


def plain(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def saved(*paths: Path | None) -> list[str]:
    """A line for each file that was written."""
    return [f"Saved {path}" for path in paths if path]


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path], force: bool) -> None:
    """Raise, before any work, if a file cannot or must not be written."""
    wanted, inputs = [path.resolve() for path in outputs if path], list(inputs)
    if len(set(wanted)) < len(wanted):
        raise ValueError("Two outputs have the same name. Give each its own.")
    for output in wanted:
        for source in inputs:
            same = output.exists() and source.exists() and output.samefile(source)
            if same or source.resolve() in output.parents:
                raise ValueError(f"{output} is an input, or inside one. Choose another name.")
        check_writable(output)
        if output.exists() and not force:
            raise FileExistsError(f"{output} exists. Add --force to replace it.")


def check_picture(path: Path | None) -> None:
    """Raise, before any work, if this picture cannot be drawn."""
    if path is not None:
        require("matplotlib", "plot")
        check_suffix(path, ".png", ".pdf", ".svg")


def check_suffix(path: Path, *suffixes: str) -> None:
    """Raise unless `path` has one of these endings."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot write {path}: the name must end in {', '.join(suffixes)}.")


def save_picture(figure: "Figure", path: Path) -> None:
    """Write a Matplotlib figure atomically."""
    with atomic_path(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=110)
