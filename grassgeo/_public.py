"""Give a class the path that users import it by."""

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def public_in(module: str) -> Callable[[Class], Class]:
    """Make a class show itself as part of `module`, in messages and in `help`."""

    def rename(cls: Class) -> Class:
        cls.__module__ = module
        return cls

    return rename
