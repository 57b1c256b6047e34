"""The `grassgeo` command."""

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

    cache.allow()
    sys.exit(console.run(sys.argv[1:]))


if __name__ == "__main__":
    main()
