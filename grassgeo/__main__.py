"""The entry point of the `grassgeo` command, and of `python -m grassgeo`.

Whatever affects the whole process is set here, so that the commands can also run inside another.
"""

import _thread
import gc
import os
import signal
import sys
import threading

from grassgeo import __version__
from grassgeo._host.notices import require

# New objects between garbage collections. Importing and tracing make many objects and little
# garbage, so a smaller number wastes time; a larger one keeps reference cycles in memory longer.
_GC_THRESHOLD = 100_000


def main() -> None:
    """Run the command line and exit with its status, or say which extra it needs."""
    if sys.argv[1:] == ["--version"]:  # answered here so that it works without the extra
        print(f"grassgeo {__version__}")
        return
    try:
        for package in "typer", "platformdirs", "filelock":
            require(package, "cli")
    except ImportError as error:
        sys.exit(f"error: {error}")
    from grassgeo._cli import cache, commands

    gc.set_threshold(_GC_THRESHOLD)
    cache.allow()
    received = _stop_on_signals()
    status = commands.run(sys.argv[1:])
    if status == commands.INTERRUPTED:
        # A normal exit would wait for the threads that are still compiling or searching.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(128 + received[0] if received else status)
    gc.freeze()  # spares the collection of all live objects when Python shuts down
    sys.exit(status)


def _stop_on_signals() -> list[int]:
    """Take a batch queue's SIGTERM, and SIGHUP, like Ctrl-C, so that a command removes its drafts.

    Returns the list to which the number of each such signal is added when it arrives.
    """
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def interrupt_again(dropped: "sys.UnraisableHookArgs") -> None:
        # Python drops what is raised in a finaliser or in a callback of the garbage collector. It
        # would do the same in this hook, so the signal is repeated a moment later.
        if dropped.exc_type is KeyboardInterrupt:
            threading.Timer(0.1, _thread.interrupt_main, received[:1]).start()
        else:
            sys.__unraisablehook__(dropped)

    sys.unraisablehook = interrupt_again
    for name in {"SIGTERM", "SIGHUP"} & set(dir(signal)):
        if signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:  # and not ignored, by nohup
            signal.signal(getattr(signal, name), interrupt)
    return received


if __name__ == "__main__":
    main()
