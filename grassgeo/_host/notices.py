"""What the library tells its user along the way: warnings, progress and missing extras."""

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
    """Warn, pointing at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GrassgeoWarning, stacklevel=level)


def progress(blocks: Sequence[Item], label: str) -> Iterable[Item]:
    """`blocks`, with a bar if they take more than a second on a terminal and tqdm is there."""
    bar = _bar(iterable=blocks, desc=label, unit="block")
    return blocks if bar is None else bar


@contextlib.contextmanager
def counter(label: str, unit: str) -> Iterator[Callable[[int], object]]:
    """The same for work of unknown length: a function to call with the count so far, or with 0."""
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
    if sys.stderr is None or not sys.stderr.isatty():
        return None
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    return tqdm(delay=1, leave=False, **options)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module.partition(".")[0]}, from the "{extra}" extra. '
            f'In a clone of grassgeo, run: pip install ".[{extra}]"'
        ) from error


def counted(count: int, noun: str) -> str:
    """Such as "1 file" or "3 files"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
