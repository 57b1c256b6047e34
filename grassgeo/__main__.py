"""The `grassgeo` command."""

import gc
import os
import sys

from grassgeo import __version__
from grassgeo._host.notices import require


def main() -> None:
    """Run the command line, or say which extra it needs."""
    if sys.argv[1:] == ["--version"]:  # also without the extra
        print(f"grassgeo {__version__}")
        return
    try:
        for package in "typer", "platformdirs":
            require(package, "cli")
    except ImportError as error:
        sys.exit(f"error: {error}")
    from grassgeo._cli import cache, console

    gc.set_threshold(100_000)  # importing and tracing make many objects, and little garbage
    cache.allow()
    status = console.run(sys.argv[1:])
    if status == console.INTERRUPTED:  # Python would wait for a compilation or a search to end
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # or Python walks all of them on its way out
    sys.exit(status)


if __name__ == "__main__":
    main()
