"""Show what a long call is doing, in one line of a terminal or a notebook, if tqdm is installed.

Work is marked as nested stages, and the line names those that are under way:

    00:07 fitting, choosing segments, searching 120 steps

It appears once the outermost stage has lasted a second, and is erased when that ends.
"""

import contextlib
import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

_DELAY = 1.0  # seconds, until the line appears
_INTERVAL = 0.25  # the fewest seconds between two drawings

_line = threading.local()  # `texts`, one for each stage of this thread, and tqdm's `bar` or None


@contextlib.contextmanager
def stage(label: str) -> Iterator[Callable[[str], None]]:
    """Mark a block, or as a decorator a function, as a stage with this `label`.

    It yields a function that redraws the line, with a detail such as a count of steps.
    """
    texts = vars(_line).setdefault("texts", [])
    depth, own = len(texts), [label]

    def show(detail: str) -> None:
        own[1:] = [detail] * bool(detail)
        if _line.bar is not None:
            _line.bar.set_description_str(", ".join(map(" ".join, texts)), refresh=False)
            _line.bar.update()

    with contextlib.ExitStack() as stack:
        if depth == 0:
            _line.bar = None
            if _is_watched() and importlib.util.find_spec("tqdm"):
                from tqdm import tqdm

                pace = {"delay": _DELAY, "mininterval": _INTERVAL, "miniters": 1}
                bar = tqdm(bar_format="{elapsed} {desc}", leave=False, **pace)
                _line.bar = stack.enter_context(bar)
        try:
            texts.append(own)
            show("")
            yield show
        finally:
            # With it end any later stages that an abandoned generator has left open. Such a stage
            # is closed at some later time, and must then leave the line alone.
            if any(each is own for each in texts):
                del texts[depth:]


def progress(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Iterate over `items` as a stage, which shows how many of them are done."""
    with stage(label) as show:
        for done, item in enumerate(items):
            show(f"{done}/{len(items)}")
            yield item


def _is_watched() -> bool:
    """Whether stderr is a terminal or a Jupyter notebook, and not a log file."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or bool(getattr(sys.stderr, "isatty", bool)())
