"""What the library tells its user along the way: warnings, progress and missing extras."""

import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TypeVar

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
    if sys.stderr is None or not sys.stderr.isatty():
        return blocks
    try:
        from tqdm import tqdm
    except ImportError:
        return blocks
    return tqdm(blocks, desc=label, unit="block", delay=1, leave=False)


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
