"""The error of each physical variable of a field, such as pressure and velocity.

A variable with small numbers hardly counts in the norm of the whole state, so a fit can ignore it
and still report a small error. The fit then warns that a larger variable drowns it.
"""

import math
import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from grassgeo._data.pod.encoding import Encoding
from grassgeo._data.pod.norm import field_axis
from grassgeo._data.pod.round_off import round_off_shares
from grassgeo._data.snapshots.checked import CheckedSnapshots
from grassgeo._data.snapshots.containers import AS_RUNS
from grassgeo._data.snapshots.tiles import TiledArray
from grassgeo._host.devices import to_host
from grassgeo._host.notices import warn

# Without labels, a first axis up to this long, before much longer ones, is taken to list variables.
_MOST_UNNAMED = 9
# A variable is drowned if all three hold.
_DROWNED_SHARE = 0.01  # it holds less than this share of the energy
_DROWNED_ERROR = 0.01  # its own relative error is above this
_TIMES_THE_WHOLE = 5  # and above this multiple of the error of the whole state
_ROUNDINGS = 5  # a variation below so many units of rounding gets a warning


class Variables(NamedTuple):
    """The axis of a field that lists its variables, and their names or numbers."""

    axis: int
    names: tuple[str | int, ...]


def variables_of(snapshots: CheckedSnapshots, scale_axis: int | str | None) -> Variables | None:
    """The variables along `scale_axis`, or as the file, labels or shape suggest; or None."""
    layout = snapshots.layout
    shape = snapshots.source.field_shape
    dims = layout.labels.dims if layout.labels else ()
    if scale_axis is not None:
        axis = field_axis(snapshots, scale_axis)
    elif layout.parts:
        axis = layout.part_axis
    elif "variable" in dims:
        axis = dims.index("variable")
    elif shape[0] <= _MOST_UNNAMED and 2 * shape[0] <= math.prod(shape[1:]) and not layout.geometry:
        axis = 0
    else:
        return None
    names = layout.part_names(axis, shape[axis])
    if (
        names is None
        and scale_axis is None
        and layout.labels
        and dims[axis] in layout.labels.coords
    ):
        return None  # an axis with numbers for coordinates is one of space
    return Variables(axis, names or tuple(range(shape[axis]))) if shape[axis] > 1 else None


def errors_of(
    variables: Variables,
    energies: np.ndarray,
    encoding: Encoding,
    source: TiledArray,
    *,
    is_scaled: bool,
) -> dict[str | int, float]:
    """Each variable's relative error, from the missed and whole `energies` (2, n) of the rows."""
    variable = _variable_of_rows(variables, encoding)
    missed, total = (np.bincount(variable, each, len(variables.names)) for each in energies)
    # Only a variable with little energy can be drowned, or worth another look at the data.
    if not is_scaled and total.min() < _DROWNED_SHARE * total.sum():
        is_round_off = total < round_off_shares(source, variables.axis) ** 2 * total.max()
        _warn_if_drowned(variables, np.where(is_round_off, 0, missed), total)
    errors = np.sqrt(np.divide(missed, total, np.zeros(len(total)), where=total > 0))
    return dict(zip(variables.names, errors.tolist()))


def warn_if_rounded(
    variables: Variables | None, variances: np.ndarray, encoding: Encoding, dtype: np.dtype
) -> None:
    """Warn if the field, or one of its `variables`, varies by little more than `dtype` rounds it.

    `variances` are the mean squares of the encoded snapshots: (n,), or without variables their sum.
    """
    if not jnp.issubdtype(dtype, jnp.inexact):
        return
    gain = 1 if encoding.gain is None else encoding.gain
    roundings = (float(jnp.finfo(dtype).eps) * gain * to_host(encoding.offset).astype(float)) ** 2
    names = [f"Variable {name}" for name in variables.names] if variables else ["The field"]
    rows = _variable_of_rows(variables, encoding) if variables else np.zeros(encoding.size, int)
    varies = np.bincount(rows, variances, len(names)) if variables else [variances.sum()]
    for name, variance, rounding in zip(names, varies, np.bincount(rows, roundings, len(names))):
        # In float64, a constant is taken at its word.
        is_suspect = variance > 0 or jnp.finfo(dtype).bits < 64
        if is_suspect and variance < _ROUNDINGS**2 * rounding:
            return warn(
                f"{name} varies by only {(variance / rounding) ** 0.5:.2g} times the rounding of "
                f"{dtype} at its size, so much of any change is lost. Save it in float64, or "
                "subtract its mean before it is rounded."
            )


def _variable_of_rows(variables: Variables, encoding: Encoding) -> np.ndarray:
    """(n,): the index of the variable to which each row of the state belongs."""
    shape = encoding.field_shape
    along = np.broadcast_to(np.indices(shape, sparse=True)[variables.axis], shape)
    return np.tile(along.ravel(), 1 + encoding.is_complex)[encoding.rows >= 0]


def _warn_if_drowned(variables: Variables, missed: np.ndarray, total: np.ndarray) -> None:
    """Warn of the first drowned variable, from the `missed` and `total` energy of each."""
    # The components of a vector, such as U:0 and U:1, have one unit and count as one variable.
    stems = np.array([re.sub(r":\d+$", "", str(name)) for name in variables.names])
    overall = np.sqrt(missed.sum() / total.sum())
    for stem in dict.fromkeys(stems):
        own = total[stems == stem].sum()
        error = np.sqrt(missed[stems == stem].sum() / own) if own else 0
        if own < _DROWNED_SHARE * total.sum() and error > max(
            _DROWNED_ERROR, _TIMES_THE_WHOLE * overall
        ):
            return warn(
                f"Variable {stems[np.argmax(total)]} drowns variable {stem}, whose own error is "
                f"{error:.2g} while that of the whole is {overall:.2g}. To give each the same "
                f"weight, pass their axis as scale_axis (--scale-axis {variables.axis})."
                + f" {AS_RUNS}"
                * (variables.axis == 0 and variables.names[0] == 0)
            )
