"""Turn stored numbers into physical values, by the Climate and Forecast (CF) conventions:

    value = stored * scale_factor + add_offset,

or NaN where `stored` equals `_FillValue` or `missing_value`, or lies outside the valid range.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grassgeo._data.snapshots import names
from grassgeo._data.snapshots.lazy import mapped
from grassgeo._host.arrays import Sliceable

_RANGE_ATTRIBUTES = "valid_range", "valid_min", "valid_max"
PACKING_ATTRIBUTES = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    *_RANGE_ATTRIBUTES,
)
_MOST_ROUNDING = 0.01  # of the step between two packed values


def unpacked(
    array: Sliceable, name: str, dims: Any, attrs: Mapping[str, Any], default_fill: Any = None
) -> Sliceable:
    """A lazy view of the physical values of `array`, or `array` itself if nothing is to decode.

    Times and the coordinates of `dims` are never masked by a range: tools that join files leave
    that of the first.

    `default_fill` is what the format puts where nothing was written. It marks missing values unless
    `attrs` has a `_FillValue`.
    """
    stored = np.dtype(array.dtype)
    name = names.leaf(name)
    is_time = (
        names.is_time(name) or " since " in str(attrs.get("units")) or attrs.get("axis") == "T"
    )
    if len(array.shape) < 2 and (is_time or name in (dims or ())):
        attrs = {key: value for key, value in attrs.items() if key not in _RANGE_ATTRIBUTES}
    is_unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    packing = {name: np.ravel(attrs[name]) for name in PACKING_ATTRIBUTES if name in attrs}
    packing = {name: x for name, x in packing.items() if x.dtype.kind in "iuf" and x.size}
    if default_fill is not None:
        packing.setdefault("_FillValue", np.ravel(default_fill))
    if stored.kind not in "iuf" or not (packing or is_unsigned):
        return array

    def as_stored(values: np.ndarray) -> np.ndarray:
        """`values` in the precision of a float array, or unsigned if `_Unsigned` says so."""
        if is_unsigned and values.dtype.kind == "i":
            return values.astype(stored).astype(f"u{stored.itemsize}")
        return values.astype(stored) if stored.kind == "f" else values

    with np.errstate(over="ignore"):
        fills = [as_stored(packing[x]) for x in ("_FillValue", "missing_value") if x in packing]
        limits = {name: as_stored(packing[name]) for name in _RANGE_ATTRIBUTES if name in packing}
    valid_range = limits.get("valid_range", [-np.inf, np.inf])
    low = limits.get("valid_min", valid_range)[0]
    high = limits["valid_max"][0] if "valid_max" in limits else valid_range[-1]
    scale = packing.get("scale_factor", [1])[0]
    offset = packing.get("add_offset", [0])[0]
    scaling_dtypes = [packing[x].dtype for x in ("scale_factor", "add_offset") if x in packing]
    is_scaled = bool(scaling_dtypes)
    dtype = np.result_type(stored, np.float32, *scaling_dtypes)
    # A small signal on a large offset is in the stored numbers, but float32 would round it away.
    step = 0 if stored.kind == "f" else abs(scale)
    if offset and np.spacing(np.float32(abs(offset))) > _MOST_ROUNDING * step:
        dtype = np.dtype(np.float64)
    # Against the conventions, some archives give the range of packed integers in physical units.
    has_float_limits = any(limit.dtype.kind == "f" for limit in limits.values())
    limits_are_physical = is_scaled and stored.kind != "f" and has_float_limits

    def decode(block: np.ndarray) -> np.ndarray:
        block = as_stored(block)
        values = block.astype(dtype) * scale + offset if is_scaled else block
        compared = values if limits_are_physical else block
        missing = (compared < low) | (compared > high) if limits else np.zeros(block.shape, bool)
        for fill in np.concatenate(fills) if fills else ():
            missing |= block == fill
        return np.where(missing, dtype.type(np.nan), values)

    return mapped(array, decode, dtype)
