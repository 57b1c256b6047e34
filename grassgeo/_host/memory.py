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
    with contextlib.suppress(OSError, ValueError):
        limits += _room_in_cgroups(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
    return min(limits)


def _room_in_cgroups(membership: str, root: Path) -> list[int]:
    """What the limits of this process's control group, and of those above it, leave."""
    room = []
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2
            top, limit, used = root, "memory.max", "anon"
        elif "memory" in controllers.split(","):
            top, limit, used = root / "memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (top / level for level in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such level here, or "max"
                room.append(int((folder / limit).read_text()) - _counter(folder, used))
    return room


def _counter(folder: Path, name: str) -> int:
    """Memory that is in use. Cached files do not count: they make way."""
    with contextlib.suppress(OSError, KeyError):
        return int(dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[name])
    return 0


def release_pages(array: object) -> None:
    """Drop what a memory map has touched from this process. The file keeps every change."""
    shared = False
    while isinstance(array, np.ndarray):
        # A copy-on-write map holds its changes in those very pages.
        shared = shared or getattr(array, "mode", None) in ("r", "r+", "w+")
        array = array.base
    if shared and isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)
