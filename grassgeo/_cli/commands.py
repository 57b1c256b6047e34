"""The Typer application, and `run`, which turns its errors and warnings into single lines.

A command's docstring is its description in `--help`. Each imports the module that does its work
only when it runs, so that `--help` does not wait for JAX.
"""

import contextlib
import functools
import inspect
import os
import re
import warnings
from collections.abc import Callable
from typing import Annotated, TypeVar

import typer

import grassgeo
from grassgeo._cli import cache
from grassgeo._cli.options import (
    CompressCommand,
    DecompressCommand,
    DemoCommand,
    FitCommand,
    InfoCommand,
    ModesCommand,
    PredictCommand,
    SweepCommand,
)
from grassgeo._cli.output import print_message
from grassgeo._host.files import keeping_existing_files
from grassgeo._host.notices import GrassgeoWarning

INTERRUPTED = 130  # the exit status after Ctrl-C, as shells report it: 128 + SIGINT

_Command = TypeVar("_Command", bound=Callable[..., None])

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def run(arguments: list[str]) -> int:
    """Run the command that `arguments` name, and return the exit status.

    The status is 0 for success, 1 for a failure, 2 for a mistake in the arguments, and
    `INTERRUPTED` after Ctrl-C. No traceback is printed.
    """
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("always", GrassgeoWarning)
        try:
            command = typer.main.get_command(app)
            return (
                command.main(
                    _with_holdout_share(arguments) or ["--help"], "grassgeo", standalone_mode=False
                )
                or 0
            )
        except (typer.Abort, KeyboardInterrupt):
            return INTERRUPTED
        except Exception as error:
            if hasattr(error, "format_message"):  # Typer's own errors, about the arguments
                print_message("error", f"{error.format_message().rstrip('.')}. See --help.")
                return 2
            expected = isinstance(error, ValueError | OSError | ImportError | MemoryError)
            print_message("error", str(error) if expected else f"{type(error).__name__}: {error}")
            return 1


def _with_holdout_share(arguments: list[str]) -> list[str]:
    """`arguments`, with --holdout 0.2 spelled out. As a switch, it may also precede a file."""

    def spelled_out(word: str, following: str) -> str:
        is_share = re.fullmatch(r"-?\d*\.?\d+", following) and not os.path.exists(following)
        if word.startswith("--holdout=") or (word == "--holdout" and is_share):
            return word.replace("--holdout", "--holdout-share", 1)
        return word

    return list(map(spelled_out, arguments, [*arguments[1:], ""]))


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as one line, unless it is about a cache entry that can be replaced."""
    if not cache.remove_damaged_entries(str(message)):
        print_message("warning", str(message))


def _command(example: str) -> Callable[[_Command], _Command]:
    """A decorator that adds a function of one dataclass, `options`, to `app` as a command.

    Typer finds a command's options in its signature, so it is given a wrapper that has a parameter
    for each field of the dataclass. `--help` lists inherited fields last, and then `example`.
    """

    def register(function: _Command) -> _Command:
        options_class = inspect.get_annotations(function)["options"]
        own_fields = inspect.get_annotations(options_class)
        parameters = list(inspect.signature(options_class).parameters.values())
        parameters.sort(key=lambda parameter: parameter.name not in own_fields)

        @functools.wraps(function)
        def wrapper(**values: object) -> None:
            with contextlib.nullcontext() if values.get("force") else keeping_existing_files():
                function(options_class(**values))

        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        app.command(epilog=f"Example: {example}")(wrapper)
        return function

    return register


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"grassgeo {grassgeo.__version__}")
        raise typer.Exit


@app.callback(epilog="Example: grassgeo demo")
def _main(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Fit a low-rank basis that turns with time to simulation snapshots."""


@_command(example="grassgeo demo --plot demo.png")
def demo(options: DemoCommand) -> None:
    """Fit a travelling pulse, and predict an unseen one."""
    from grassgeo._cli.demo import run_demo

    run_demo(options)


@_command(example="grassgeo info run.nc")
def info(options: InfoCommand) -> None:
    """Show how a file would be read, or describe a model."""
    from grassgeo._cli.info import run_info

    run_info(options)


@_command(example="grassgeo fit run.mat --variable u --rank 10 -o model.npz")
def fit(options: FitCommand) -> None:
    """Fit a basis, and print its error beside POD's."""
    from grassgeo._cli.fitting import run_fit

    run_fit(options)


@_command(example="grassgeo sweep run.nc --ranks 2:20:2 --seeds 8 --holdout 0.2 --plot ranks.png")
def sweep(options: SweepCommand) -> None:
    """Compare ranks, or numbers of segments."""
    from grassgeo._cli.fitting import run_sweep

    run_sweep(options)


@_command(example="grassgeo predict rom.npz first.nc -o run.nc")
def predict(options: PredictCommand) -> None:
    """Predict a run, and estimate the error."""
    from grassgeo._cli.predicting import run_predict

    run_predict(options)


@_command(example="grassgeo compress model.npz run.nc -o coordinates.npz")
def compress(options: CompressCommand) -> None:
    """Turn snapshots into their coordinates."""
    from grassgeo._cli.applying import run_compress

    run_compress(options)


@_command(example="grassgeo decompress model.npz coordinates.npz -o fields.nc")
def decompress(options: DecompressCommand) -> None:
    """Turn coordinates back into fields."""
    from grassgeo._cli.applying import run_decompress

    run_decompress(options)


@_command(example="grassgeo modes model.npz -o modes.xdmf")
def modes(options: ModesCommand) -> None:
    """Write the turning modes, for ParaView or as a film."""
    from grassgeo._cli.modes import run_modes

    run_modes(options)
