"""Refuse work that cannot fit in memory, and release the pages of memory-mapped files."""

import contextlib
import mmap
import os
from pathlib import Path

import numpy as np

_UNCHECKED_BYTES = 2**26  # smaller requests do not pay for asking the system
_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


class TooLarge(MemoryError, ValueError):
    """A request that needs more memory than there is."""


def check_fits(needed: float, what: str, remedy: str) -> None:
    """Raise `TooLarge` unless `needed` bytes of memory are available.

    The message names the work as `what`, and ends with the sentence `remedy`.
    """
    if needed > _UNCHECKED_BYTES and needed > (free := available()):
        raise TooLarge(
            f"{what} needs about {gibibytes(needed)} of memory, but {gibibytes(free)} is "
            f"available. {remedy}"
        )


def gibibytes(size: float) -> str:
    """`size` bytes as text, such as "1.5 GiB"."""
    return f"{size / 2**30:,.1f} GiB"


def available() -> float:
    """The bytes that this process may still allocate; infinity if the system does not say.

    This is the least of the readings that succeed. Without psutil, which is optional, Linux and
    macOS give only their total memory, and Windows nothing.
    """
    limits = [float("inf")]
    with contextlib.suppress(ImportError, OSError):
        import psutil

        limits.append(psutil.virtual_memory().available)
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    # psutil reports the whole machine, of which a container or a batch job may get only a part.
    with contextlib.suppress(OSError, ValueError):
        limits += _free_in_cgroups((_PROC / "self/cgroup").read_text(), _CGROUPS)
    return min(limits)


def _free_in_cgroups(membership: str, root: Path) -> list[int]:
    """The bytes left under each memory limit of a Linux control group and of its ancestors.

    Args:
        membership: the text of /proc/self/cgroup, with lines "id:controllers:group".
        root: the folder where the control groups are mounted.
    """
    free = []
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2
            top = root
            limit_file = "memory.max"
            usage_key = "anon"
        elif "memory" in controllers.split(","):  # version 1
            top = root / "memory"
            limit_file = "memory.limit_in_bytes"
            usage_key = "total_rss"
        else:
            continue
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such level here, or "max"
                limit = int((top / level / limit_file).read_text())
                # The usage leaves out cached files, which the kernel drops when memory is short.
                free.append(limit - _memory_statistic(top / level, usage_key))
    return free


def _memory_statistic(group: Path, key: str) -> int:
    """The entry `key` in the memory.stat of a control `group`; 0 if it has none."""
    with contextlib.suppress(OSError, KeyError):
        lines = (group / "memory.stat").read_text().splitlines()
        statistics = dict(map(str.split, lines))
        return int(statistics[key])
    return 0


def release_pages(array: object) -> None:
    """If `array` views a memory-mapped file, drop its pages from this process's memory.

    The file keeps every change. Any other array is left alone.
    """
    shared = False
    while isinstance(array, np.ndarray):
        # A copy-on-write map holds its changes only in those pages, so it must keep them.
        shared = shared or getattr(array, "mode", None) in ("r", "r+", "w+")
        array = array.base
    if shared and isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)
