"""Show what a long call is doing, in one line of a terminal or a notebook.

Work is marked as nested stages, and the line names those that are under way:

    fitting: 00:07, choosing segments: 00:05, compiling

It appears once the outermost stage has lasted a second, and is erased when that ends. A thread
draws it, since a stage may be one long call into NumPy or XLA.
"""

import contextlib
import dataclasses
import shutil
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

_DELAY = 1.0  # seconds, until the line appears and until a stage shows its own time
_INTERVAL = 0.25  # seconds between two drawings


@dataclasses.dataclass(eq=False)
class Stage:
    """A piece of work. Its `detail`, such as a count of steps, may be changed while it runs."""

    label: str
    detail: str = ""
    started: float = dataclasses.field(default_factory=time.monotonic)

    def __str__(self) -> str:
        seconds = time.monotonic() - self.started
        clock = f": {seconds // 60:02.0f}:{int(seconds % 60):02}" if seconds >= _DELAY else ""
        return f"{self.label}{clock} {self.detail}".rstrip()


class _Line:
    """The stages of one thread, outermost first, and their place on stderr."""

    def __init__(self) -> None:
        self.stages: list[Stage] = []
        self._width = 0  # of what is on the screen
        self._lock = threading.Lock()

    def draw(self, text: str) -> None:
        """Replace the line. The cursor returns to its start, so that a warning overwrites it."""
        text = text[1 - shutil.get_terminal_size().columns :]  # a wrapped line cannot be erased
        with self._lock, contextlib.suppress(OSError, ValueError):  # stderr may have been closed
            if text or self._width:
                print(f"\r{text:<{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = len(text)

    @contextlib.contextmanager
    def kept_up_to_date(self) -> Iterator[None]:
        """Redraw the line until the block ends, and then erase it."""
        has_ended = threading.Event()

        def redraw() -> None:
            has_ended.wait(_DELAY - _INTERVAL)
            while not has_ended.wait(_INTERVAL):
                self.draw(", ".join(map(str, self.stages.copy())))
            self.draw("")

        thread = threading.Thread(target=redraw, name="grassgeo-progress", daemon=True)
        with contextlib.suppress(RuntimeError):  # no thread starts while Python shuts down
            thread.start()
        try:
            yield
        finally:
            has_ended.set()
            if thread.is_alive():
                thread.join()


_of_this_thread = threading.local()


@contextlib.contextmanager
def stage(label: str) -> Iterator[Stage]:
    """Mark a block, or as a decorator a function, as a stage with this `label`."""
    line = vars(_of_this_thread).setdefault("line", _Line())
    own = Stage(label)
    draws = not line.stages and _is_watched()
    with line.kept_up_to_date() if draws else contextlib.nullcontext():
        line.stages.append(own)
        try:
            yield own
        finally:
            # With it end any later stages that an abandoned generator has left open.
            if own in line.stages:
                del line.stages[line.stages.index(own) :]


def progress(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Iterate over `items` as a stage, which shows how many of them are done."""
    with stage(label) as own:
        for done, item in enumerate(items):
            own.detail = f"{done}/{len(items)}"
            yield item


def _is_watched() -> bool:
    """Whether stderr is a terminal or a Jupyter notebook, and not a log file."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or bool(getattr(sys.stderr, "isatty", bool)())
