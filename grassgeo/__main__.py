"""The entry point of the `grassgeo` command, and of `python -m grassgeo`.

Whatever affects the whole process is set here, so that the commands can also run inside another.
"""

import gc
import os
import signal
import sys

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
        for package in "typer", "platformdirs":
            require(package, "cli")
    except ImportError as error:
        sys.exit(f"error: {error}")
    from grassgeo._cli import cache, commands

    gc.set_threshold(_GC_THRESHOLD)
    cache.allow()
    # A batch queue sends SIGTERM. Taken like Ctrl-C, it lets the command remove its drafts.
    received = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    for name in {"SIGTERM", "SIGHUP"} & set(dir(signal)):
        if signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:  # and not ignored, by nohup
            signal.signal(getattr(signal, name), interrupt)
    status = commands.run(sys.argv[1:])
    if status == commands.INTERRUPTED:
        # A normal exit would wait for the threads that are still compiling or searching.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(128 + received[0] if received else status)
    gc.freeze()  # spares the collection of all live objects when Python shuts down
    sys.exit(status)


if __name__ == "__main__":
    main()
