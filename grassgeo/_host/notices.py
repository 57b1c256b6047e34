"""Messages to the user: warnings, and how to install a missing extra."""

import importlib
import inspect
import os
import warnings
from types import ModuleType

from grassgeo._public import public_in


@public_in("grassgeo")
class GrassgeoWarning(UserWarning):
    """A result that may not be what it seems."""


class ChoiceNeeded(ValueError):
    """Input that can be read in several ways. The message names the option that settles it."""


class Unreadable(ValueError):
    """A file that cannot be read, with a message that names it."""


def warn(message: str) -> None:
    """Issue a `GrassgeoWarning` that points at the first caller outside grassgeo."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, GrassgeoWarning, stacklevel=level)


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
