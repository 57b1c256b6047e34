"""Read the arrays of an .npz that may come from anywhere.

Only members that are asked for are read. Each one's shape and dtype are checked from its own short
header, before anything is inflated. All members together may take at most `_MOST_INFLATION` times
the size of the file plus `_ALLOWANCE`, so a small file cannot claim a large memory.
"""

import math
import os
import zipfile
from collections.abc import Iterable
from typing import Any, BinaryIO, Self

import numpy as np

_MOST_INFLATION = 20  # `save` does not compress, and modes hardly can be
_ALLOWANCE = 2**20  # bytes

# For each axis a length, None for any, or the name of a size that must agree wherever it occurs.
Shape = tuple[int | str | None, ...]
Shapes = dict[str, Shape]

_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


class Archive:
    """An open .npz. `sizes` holds the lengths of the named axes that are known so far."""

    def __init__(self, stream: BinaryIO) -> None:
        self._bytes_left = _MOST_INFLATION * os.fstat(stream.fileno()).st_size + _ALLOWANCE
        self._zip = zipfile.ZipFile(stream)
        self._unread = self._zip.namelist()
        self.sizes: dict[str, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._zip.close()

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zip.namelist()

    def check_parts(self, names: list[str]) -> None:
        """Raise unless the archive has a member for each of these `names`."""
        if missing := [name for name in names if name not in self]:
            raise ValueError(f"it lacks {', '.join(missing)}")

    def check_all_read(self) -> None:
        """Raise if a member was not asked for, or if the zip directory hides one in an entry."""
        if self._unread:
            raise ValueError(f"it has the unknown part {self._unread[0][:50]!r}")
        if any(b"PK\x01\x02" in x.comment + x.extra for x in self._zip.infolist()):
            raise ValueError("its directory has lost an entry")

    def take(self, name: str, shape: Shape | None, kinds: str = "f", *, finite: bool = True) -> Any:
        """The array `name`, if it has this `shape` (None for any) and a dtype of these `kinds`."""
        member = self._zip.getinfo(f"{name}.npy")
        self._unread.remove(member.filename)
        self._spend(name, member.file_size)
        with self._zip.open(member) as stream:
            found, _, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)](stream)
            if dtype.kind not in kinds or not (shape is None or self._agrees(found, shape)):
                raise ValueError(
                    f"{name} is {dtype} of shape {found}, which disagrees with the rest"
                )
            if math.prod(found) * max(dtype.itemsize, 1) > member.file_size:
                raise ValueError(f"{name} is shorter than its shape {found} needs")
            stream.seek(0)
            array = np.lib.format.read_array(stream, allow_pickle=False)
            if stream.read(1):  # and only the end of a member verifies its checksum
                raise ValueError(f"{name} is longer than its shape {found} needs")
        if finite and dtype.kind in "fMm" and not np.isfinite(array).all():
            raise ValueError(f"{name} holds values that are not finite")
        return array

    def optional(self, name: str, shape: Shape, kinds: str = "f", *, finite: bool = True) -> Any:
        """`take`, or None if the archive has no such member."""
        return self.take(name, shape, kinds, finite=finite) if name in self else None

    def text(self, name: str) -> str:
        """The member `name`, which holds one string."""
        return str(self.take(name, (), "U"))

    def record(self, prefix: str, shapes: Shapes) -> dict[str, Any]:
        """For each field in `shapes`, the real array that is stored under `prefix` and its name."""
        return {name: self.take(prefix + name, shape, "fi") for name, shape in shapes.items()}

    def _agrees(self, found: tuple[int, ...], shape: Shape) -> bool:
        if len(found) != len(shape):
            return False
        for length, wanted in zip(found, shape):
            if isinstance(wanted, str):
                wanted = self.sizes.setdefault(wanted, length)
            if wanted is not None and length != wanted:
                return False
        return True

    def _spend(self, name: str, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise ValueError(
                f"{name} would take {size:,} bytes, and a model may inflate to at most "
                f"{_MOST_INFLATION} times its file"
            )


def fields_of(record: object, prefix: str, names: Iterable[str]) -> dict[str, Any]:
    """The inverse of `Archive.record`. Every value is None if the `record` is."""
    return {prefix + name: getattr(record, name, None) for name in names}


def require(is_possible: object, what: str) -> None:
    """Raise unless `is_possible`. `what` names the part of the model, as in "its rank"."""
    if not is_possible:
        raise ValueError(f"{what} is impossible")


def is_ascending(values: np.ndarray) -> bool:
    """Whether `values` are two or more, each above the one before."""
    return len(values) > 1 and bool(np.all(np.diff(values) > 0))
