"""Detect a truncated classic NetCDF file, past whose end the NetCDF library silently reads zeros.

The header gives the offset and the size of every variable. It holds the magic bytes, the number
of records, and three lists: dimensions, global attributes and variables. A record is one index of
the unlimited dimension, stored for all variables that have that dimension.
"""

import math
from pathlib import Path
from typing import BinaryIO

_ITEM_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], 1))  # by the number of the type
_TRUNCATED = "It is shorter than its header says, so it is truncated."


class _Header:
    """Reads the header of CDF-1, CDF-2 or CDF-5, which differ in the width of their numbers."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.width = 8 if version == 5 else 4

    def number(self, width: int | None = None) -> int:
        """Read a big-endian integer of `width` bytes, by default of this version's width."""
        raw = self.file.read(width or self.width)
        if len(raw) < (width or self.width):
            raise ValueError(_TRUNCATED)
        return int.from_bytes(raw, "big")

    def skip_values(self, item_size: int) -> None:
        """Skip a count and that many values of `item_size` bytes."""
        self.file.seek(_padded(self.number() * item_size), 1)

    def skip_name(self) -> None:
        self.skip_values(1)

    def entries(self) -> range:
        """Read the start of a list, and return a range over its entries."""
        self.number(4)  # which kind of list follows
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_name()
            self.skip_values(_ITEM_SIZES[self.number(4)])


def check_length(path: Path) -> None:
    """Raise if a classic NetCDF file ends before its last value. Other files pass unchecked."""
    with open(path, "rb") as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return
        version = magic[3]
        header = _Header(file, version)
        records = header.number()
        lengths = []  # of the dimensions; 0 for the unlimited one
        for _ in header.entries():
            header.skip_name()
            lengths.append(header.number())
        header.skip_attributes()
        ends = [0]  # the offset at which each variable without records ends
        record_ends = []  # the offset at which the first record of each other variable ends
        record_sizes = []
        for _ in header.entries():
            header.skip_name()
            shape = [lengths[header.number()] for _ in range(header.number())]
            header.skip_attributes()
            size = _ITEM_SIZES[header.number(4)] * math.prod(length or 1 for length in shape)
            header.number()  # the stated size, which overflows for a large variable
            offset = header.number(4 if version == 1 else 8)
            end = offset + size
            if shape[:1] == [0]:
                record_ends.append(end)
                record_sizes.append(size)
            else:
                ends.append(end)
    streaming = records == 256**header.width - 1  # the number of records was never written
    if record_sizes and records and not streaming:
        stride = sum(map(_padded, record_sizes)) if len(record_sizes) > 1 else record_sizes[0]
        ends.append(max(record_ends) + (records - 1) * stride)
    if path.stat().st_size < max(ends):
        raise ValueError(_TRUNCATED)


def _padded(size: int) -> int:
    """`size` rounded up to a multiple of 4 bytes."""
    return size + -size % 4
