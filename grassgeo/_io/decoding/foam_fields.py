"""The values in a field file of OpenFOAM, with all their digits. VTK rounds them to float32."""

import gzip
import re
from pathlib import Path

import numpy as np

_COMMENT = re.compile(rb"//[^\n]*|/\*.*?\*/", re.DOTALL)
# What follows the keyword, up to the values. A list may also be given as COUNT{VALUE}.
_START = rb"\s+(?P<start>nonuniform\s+List<\w+>\s*\d*\s*[({]|uniform\b)"
# OpenFOAM stores a symmetric tensor as xx xy xz yy yz zz, and VTK as xx yy zz xy yz xz.
_SYMMETRIC_ORDER = [0, 3, 5, 1, 4, 2]


def internal_field(path: Path, rounded: np.ndarray) -> np.ndarray:
    """The internal field in `path` or `path`.gz as float64, laid out like VTK's `rounded` copy."""
    raw = path.read_bytes() if path.exists() else gzip.decompress(Path(f"{path}.gz").read_bytes())
    keyword = b"internalField" if b"internalField" in raw else b"value"  # as cell volumes have
    # Comments are matched so that an entry within one is passed over.
    matches = re.finditer(rb"%b|\b%b%b" % (_COMMENT.pattern, keyword, _START), raw, re.DOTALL)
    entry = next((match for match in matches if match["start"]), None)
    header, body = (raw[: entry.start()], raw[entry.end() :]) if entry else (raw, b"")
    if entry and entry["start"].endswith(b"(") and re.search(rb"\bformat\s+binary", header):
        values = np.frombuffer(body, "f4" if b"scalar=32" in header else "f8", rounded.size)
    else:
        text = _COMMENT.sub(b" ", body).partition(b";")[0]
        if entry is None or b"$" in text:
            # VTK evaluates the macros of initial conditions. The shortest decimal that rounds to
            # its result is the number that was typed, if that has up to six digits.
            return np.asarray(rounded).astype(str).astype(float)
        values = np.array(text.translate(bytes.maketrans(b"()}", b"   ")).split(), float)
    values = np.broadcast_to(values.reshape(-1, *rounded.shape[1:]), rounded.shape).astype(float)
    return values[:, _SYMMETRIC_ORDER] if rounded.shape[1:] == (6,) else values
