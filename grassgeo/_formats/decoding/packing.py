"""Turn stored numbers into values: fills, valid ranges, signs and scales, by the CF conventions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grassgeo._host.arrays import Sliceable
from grassgeo._snapshots.lazy import mapped

_RANGES = "valid_range", "valid_min", "valid_max"
PACKING_ATTRIBUTES = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    *_RANGES,
)


def unpacked(array: Sliceable, attrs: Mapping[str, Any], unwritten: Any = None) -> Sliceable:
    """`array` with NaN for what is missing. `unwritten` is what its format fills it with."""
    stored = np.dtype(array.dtype)
    coding = {name: np.ravel(attrs[name]) for name in PACKING_ATTRIBUTES if name in attrs}
    unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    coding = {name: x for name, x in coding.items() if x.dtype.kind in "iuf" and x.size}
    if unwritten is not None:
        coding.setdefault("_FillValue", np.ravel(unwritten))
    if stored.kind not in "iuf" or not (coding or unsigned):
        return array

    def meant(values: np.ndarray) -> np.ndarray:
        if unsigned and values.dtype.kind == "i":
            return values.astype(stored).astype(f"u{stored.itemsize}")
        return values.astype(stored) if stored.kind == "f" else values

    with np.errstate(over="ignore"):
        fills = [meant(coding[name]) for name in ("_FillValue", "missing_value") if name in coding]
        limits = {name: meant(coding[name]) for name in _RANGES if name in coding}
    low, high = (
        limits.get("valid_range", [-np.inf, np.inf])[0],
        limits.get("valid_range", [np.inf])[-1],
    )
    low, high = limits.get("valid_min", [low])[0], limits.get("valid_max", [high])[0]
    scaling = [coding[name].dtype for name in ("scale_factor", "add_offset") if name in coding]
    scale, offset = coding.get("scale_factor", [1])[0], coding.get("add_offset", [0])[0]
    # Against the conventions, some archives give the range of packed integers in physical units.
    physical = scaling and stored.kind != "f" and any(x.dtype.kind == "f" for x in limits.values())
    dtype = np.result_type(stored, np.float32, *scaling)

    def decode(block: np.ndarray) -> np.ndarray:
        block = meant(block)
        values = block.astype(dtype) * scale + offset if scaling else block
        judged = values if physical else block
        missing = (judged < low) | (judged > high) if limits else np.zeros(block.shape, bool)
        for fill in np.concatenate(fills) if fills else ():
            missing |= block == fill
        return np.where(missing, dtype.type(np.nan), values)

    return mapped(array, decode, dtype)
