"""Refuse work that cannot fit in memory, and hand back the pages of memory maps."""

import contextlib
import mmap
import os
from pathlib import Path

import numpy as np

_NEGLIGIBLE = 2**26  # bytes that are not worth asking the system about


class TooLarge(MemoryError, ValueError):
    """A request that needs more memory than there is."""


def check_fits(needed: float, what: str, remedy: str) -> None:
    """Raise unless `needed` bytes are available."""
    if needed > _NEGLIGIBLE and needed > (free := available()):
        raise TooLarge(
            f"{what} needs about {gibibytes(needed)} of memory, but {gibibytes(free)} is "
            f"available. {remedy}"
        )


def gibibytes(size: float) -> str:
    """A number of bytes, for people."""
    return f"{size / 2**30:,.1f} GiB"


def available() -> float:
    """The bytes that this process may still use; infinity where the system does not say."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError):
        limits.append(
            int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]) * 1024
        )
    with contextlib.suppress(OSError, ValueError):  # a container's limit; "max" if it has none
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def release_pages(array: object) -> None:
    """Drop what a memory map has touched from this process. The file keeps every change."""
    shared = False
    while isinstance(array, np.ndarray):
        # A copy-on-write map holds its changes in those very pages.
        shared = shared or getattr(array, "mode", None) in ("r", "r+", "w+")
        array = array.base
    if shared and isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)
