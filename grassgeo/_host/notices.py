"""Messages to the user: warnings, progress bars, and how to install a missing extra."""

import contextlib
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeVar

from grassgeo._public import public_in

Item = TypeVar("Item")


@public_in("grassgeo")
class GrassgeoWarning(UserWarning):
    """A result that may not be what it seems."""


def warn(message: str) -> None:
    """Issue a `GrassgeoWarning` that points at the first caller outside grassgeo."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, GrassgeoWarning, stacklevel=level)


def progress(blocks: Sequence[Item], label: str, unit: str = "block") -> Iterable[Item]:
    """Iterate over `blocks` with a progress bar, if stderr is a terminal and tqdm is installed."""
    bar = _bar(iterable=blocks, desc=label, unit=unit)
    return blocks if bar is None else bar


@contextlib.contextmanager
def counter(label: str, unit: str) -> Iterator[Callable[[int], object]]:
    """Show the elapsed time of work of unknown length, on a terminal and with tqdm.

    Yields a function to call with the number of `unit` done so far. With 0, it shows only the time.
    """
    bar = _bar(desc=label, miniters=0, bar_format="{desc}: {elapsed}{postfix}")
    if bar is None:
        yield lambda count: None
        return

    def show(count: int) -> None:
        bar.set_postfix_str(f"{count:,} {unit}" if count else "", refresh=False)
        bar.update(0)

    with bar:
        yield show


def _bar(**options: Any) -> Any:
    """A tqdm bar that appears after a second; None without a terminal or without tqdm."""
    if sys.stderr is None or not sys.stderr.isatty():
        return None
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    return tqdm(delay=1, leave=False, **options)


def require(module: str, extra: str) -> ModuleType:
    """Import the optional `module`, or raise an ImportError that names the `extra` with it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module.partition(".")[0]}, from the "{extra}" extra. '
            f'In a clone of grassgeo, run: pip install ".[{extra}]"'
        ) from error


def counted(count: int, noun: str) -> str:
    """`count` with `noun` in the singular or the plural, such as "1 file" or "3 files"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
