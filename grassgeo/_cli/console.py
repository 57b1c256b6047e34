"""Run a command, with one-line errors and warnings."""

import warnings
from typing import Any

import typer

from grassgeo._cli import cache
from grassgeo._cli.commands import app
from grassgeo._cli.output import tell
from grassgeo._host.notices import GrassgeoWarning

INTERRUPTED = 130  # as shells report it


def run(arguments: list[str]) -> int:
    """The exit status: 0, 1 for a failure, or 2 for a mistake in the arguments."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        if not cache.healed(str(message)):
            tell("warning", str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", GrassgeoWarning)
        try:
            command = typer.main.get_command(app)
            return command.main(arguments or ["--help"], "grassgeo", standalone_mode=False) or 0
        except (typer.Abort, KeyboardInterrupt):
            return INTERRUPTED
        except Exception as error:
            if hasattr(error, "format_message"):  # Typer's own, about the arguments
                tell("error", f"{error.format_message().rstrip('.')}. See --help.")
                return 2
            expected = isinstance(error, ValueError | OSError | ImportError | MemoryError)
            tell("error", str(error) if expected else f"{type(error).__name__}: {error}")
            return 1
