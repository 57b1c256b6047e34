"""Keep compiled programs on disk between commands, with JAX's persistent compilation cache.

The cache lies in the user's cache folder, unless JAX is already configured with another one.
"""

import contextlib
import os
import re
from pathlib import Path

import platformdirs

from grassgeo._version import __version__

_MAX_BYTES = 200 * 2**20  # a compiled solver takes about one MiB

# JAX's warning about an entry that it cannot read. The group is the name of the program.
_DAMAGED_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")

_may_configure_jax = False


def allow() -> None:
    """Let `enable` change JAX's global settings. Only the owner of the process should call this."""
    global _may_configure_jax
    _may_configure_jax = True


def enable() -> None:
    """Turn the cache on for a command that will compile. Does nothing before `allow`."""
    import jax

    if not _may_configure_jax:
        return
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):  # the command also works without a cache
            # One folder for each version: JAX cannot evict entries that it wrote without a limit.
            folder = platformdirs.user_cache_dir("grassgeo", False, __version__, ensure_exists=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", folder)
                jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def remove_damaged_entries(warning: str) -> bool:
    """If `warning` says that JAX cannot read a cached program, remove that program's entries.

    JAX then writes them anew. Returns whether they were removed, so that the warning is moot.
    """
    match = _DAMAGED_ENTRY.match(warning)
    if not match:
        return False
    import jax

    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    try:
        for path in folder.glob(f"{match[1]}-*-cache"):
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return True
