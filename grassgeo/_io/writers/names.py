"""Make names legal for HDF5 and NetCDF. A name that had to change is kept as an attribute."""

import re
from collections.abc import Container

from grassgeo._data.snapshots.names import unique

_MOST_BYTES = 240  # NetCDF allows 256, and a number may be appended


def legal_name(name: str, taken: Container[str], *, for_netcdf: bool = False) -> str:
    """`name`, or the nearest to it that is legal and not `taken`.

    In both formats a slash leads into a group. NetCDF also refuses a first character other than a
    letter, a digit or an underscore, and a blank at the end.
    """
    legal = re.sub(r"[/\x00-\x1f\x7f\ud800-\udfff]|^\.?$", "_", name)
    if for_netcdf:
        legal = re.sub(r"^(?=[^\w\x80-\U0010ffff])", "_", legal)
        legal = re.sub(r" $", "_", legal.encode()[:_MOST_BYTES].decode(errors="ignore"))
    return unique(legal, taken)


def true_name(name: str, legal: str) -> dict[str, str]:
    """The attribute that keeps `name`, if it differs from the `legal` one."""
    text = name.replace("\0", "\\x00").encode(errors="backslashreplace").decode()
    return {} if name == legal else {"original_name": text}
