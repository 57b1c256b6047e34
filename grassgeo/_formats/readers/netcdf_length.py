"""Whether a classic NetCDF file is whole. Past its end, the NetCDF library reads zeros."""

import math
from pathlib import Path
from typing import BinaryIO

_ITEM_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], 1))  # by the number of the type
_TRUNCATED = "It is shorter than its header says, so it is truncated."


class _Header:
    """Reads the header of CDF-1, CDF-2 or CDF-5, which differ in the width of their numbers."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file, self.width = file, 8 if version == 5 else 4

    def number(self, width: int | None = None) -> int:
        raw = self.file.read(width or self.width)
        if len(raw) < (width or self.width):
            raise ValueError(_TRUNCATED)
        return int.from_bytes(raw, "big")

    def skip_values(self, item_size: int) -> None:
        self.file.seek(_padded(self.number() * item_size), 1)

    def entries(self) -> range:
        self.number(4)  # which kind of list follows
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values(1)
            self.skip_values(_ITEM_SIZES[self.number(4)])


def check_length(path: Path) -> None:
    """Raise if the file ends before its last value."""
    with open(path, "rb") as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return
        header, lengths = _Header(file, magic[3]), []
        records = header.number()
        for _ in header.entries():
            header.skip_values(1)
            lengths.append(header.number())
        header.skip_attributes()
        ends, record_ends, record_sizes = [0], [], []
        for _ in header.entries():
            header.skip_values(1)
            shape = [lengths[header.number()] for _ in range(header.number())]
            header.skip_attributes()
            size = _ITEM_SIZES[header.number(4)] * math.prod(length or 1 for length in shape)
            header.number()
            end = header.number(4 if magic[3] == 1 else 8) + size
            if shape[:1] == [0]:
                record_ends.append(end)
                record_sizes.append(size)
            else:
                ends.append(end)
    streaming = records == 256**header.width - 1  # the number was never written
    if record_sizes and records and not streaming:
        stride = sum(map(_padded, record_sizes)) if len(record_sizes) > 1 else record_sizes[0]
        ends.append(max(record_ends) + (records - 1) * stride)
    if path.stat().st_size < max(ends):
        raise ValueError(_TRUNCATED)


def _padded(size: int) -> int:
    return size + -size % 4
