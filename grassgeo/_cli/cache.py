"""Keep compiled solvers on disk between commands."""

import contextlib
import os
import re
from pathlib import Path

import platformdirs

_LIMIT = 200 * 2**20  # bytes; a solver takes about one MiB
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")

_is_allowed = False


def allow() -> None:
    """Say that this process is ours, and so are JAX's settings."""
    global _is_allowed
    _is_allowed = True


def use() -> None:
    """Turn the cache on, for a command that will compile."""
    import jax

    if not _is_allowed:
        return
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):
            folder = platformdirs.user_cache_dir("grassgeo", appauthor=False, ensure_exists=True)
            if os.access(folder, os.W_OK):
                prune(Path(folder))
                jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def prune(folder: Path, limit: int = _LIMIT) -> None:
    """Remove the entries that were used longest ago, until the rest fit the limit."""
    with contextlib.suppress(OSError):  # another command may be pruning too
        entries = {path: path.stat() for path in folder.glob("*-cache")}
        for path in sorted(entries, key=lambda x: -max(entries[x].st_atime, entries[x].st_mtime)):
            limit -= entries[path].st_size
            if limit < 0:
                path.unlink()


def healed(warning: str) -> bool:
    """Whether `warning` told of a damaged entry, which is now removed for JAX to write anew."""
    if not (match := _DAMAGED.match(warning)):
        return False
    import jax

    try:
        for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(
            f"{match[1]}-*-cache"
        ):
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return True
