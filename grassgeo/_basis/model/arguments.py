"""Check what a user passes to a fitted model against what was fitted, and label results alike."""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from grassgeo._basis.gaps.complete import fills_gaps
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.units import converted
from grassgeo._host.arrays import DataArray, SnapshotsLike, TimesLike, is_jax
from grassgeo._host.devices import known
from grassgeo._linalg.numpy_or_jax import Values

if TYPE_CHECKING:
    from grassgeo._basis.model.basis import DynamicBasis

_MOST_ROUNDING = 1e-3  # the share of the signal that a narrower dtype may lose


def accept(
    model: "DynamicBasis",
    snapshots: SnapshotsLike,
    t: TimesLike,
    *,
    numbered: bool = False,
    gaps: str = "error",
) -> Snapshots:
    """Check that `snapshots` are of the fitted field, and find their times and time axis.

    Snapshots without times are an error, unless they may be `numbered` from 0.
    """
    given = model._layout.accept(snapshots, t, model._encoding.field_shape, numbered=numbered)
    model._encoding.check_real(given.values.dtype)
    if fills_gaps(gaps):
        check_no_clocks(model, 'gaps="fill"')
    return dataclasses.replace(given, times=known(given.times), _has_gaps=fills_gaps(gaps))


def accept_first(model: "DynamicBasis", first: SnapshotsLike, t: TimesLike) -> Snapshots:
    """`first`, checked to be the one field at `t[0]`. None of its values is read."""
    try:
        return accept(model, first, t[0])
    except ValueError as error:
        try:
            run = accept(model, first, None, numbered=True)
        except ValueError:
            raise error from None
    index = ":, " * run._time_axis + "0"
    raise ValueError(
        f"first is a whole run of {len(run.times)} snapshots, but must be the one field at "
        f"t[0]. Pass its first snapshot, such as run[{index}]."
    )


def check_precision(model: "DynamicBasis", dtype: DTypeLike) -> None:
    """Raise if fields in `dtype`, narrower than the fitted ones, would lose their signal."""
    if np.dtype(dtype).itemsize >= model._modes.dtype.itemsize:
        return
    # Rounding a field and the reference leaves about this error in their difference.
    rounding = 0.3 * float(jnp.finfo(dtype).eps) * model._reference_norm
    if rounding > _MOST_ROUNDING * model._typical_norm > 0:
        raise ValueError(
            f"The fields differ so little from the reference that {np.dtype(dtype)} rounds "
            f"away about {min(rounding / model._typical_norm, 1):.1%} of the difference. Switch "
            "on jax_enable_x64, or subtract the large background in float64 before the fit."
        )


def check_one_state(model: "DynamicBasis", z: Values) -> None:
    """Raise unless `z` has the shape of the coordinates of one snapshot."""
    if np.shape(z) != (model._coordinate_count,):
        raise ValueError(
            f"z has the shape {np.shape(z)}, but must be one state, "
            f"({model._coordinate_count},). Use jax.vmap for a batch."
        )


def check_no_clocks(model: "DynamicBasis", option: str) -> None:
    """Raise if the model has clocks, and so cannot work from parts of snapshots by `option`."""
    if model._timing.has_clocks:
        raise ValueError(
            "An aligned model finds the phase from whole snapshots, so it cannot take "
            f"{option}. Fit with align=False for that."
        )


def checked_coordinates(model: "DynamicBasis", Z: SnapshotsLike, t: TimesLike) -> Values:
    """`Z` as a matrix (r, K), if it is real and (r, K) for K times or (r,) for one."""
    Z = Z if is_jax(Z) else np.asarray(Z)
    rows = model._coordinate_count
    if t is None or np.ndim(t) > 1 or Z.shape != (rows, *np.shape(t)):
        times = "no t" if t is None else f"t of shape {np.shape(t)}"
        raise ValueError(
            f"Got Z of shape {Z.shape} and {times}. The model takes ({rows}, K) with K "
            f"times, or ({rows},) with a scalar time."
        )
    if Z.dtype.kind == "c":
        raise ValueError("Z is complex, but coordinates are real, also for a complex field.")
    return known(Z).reshape(rows, -1)


def times_in(Z: DataArray, units: str | None) -> TimesLike:
    """The times that labelled coordinates carry, in these `units`; None unless that is clear."""
    found = [coord for coord in Z.coords.values() if "mode" not in (*coord.dims, coord.name)]
    if len(found) != 1:
        return None
    return converted(found[0].values, found[0].attrs.get("units"), units)


def labelled_like(
    snapshots: DataArray, given: Snapshots, fields: np.ndarray, keeps_own_times: bool
) -> DataArray:
    """`fields` with the dimensions and coordinates of `snapshots`, from which `given` came."""
    assert given._labels is not None
    labelled = given._labels.attach(fields, np.asarray(given.times), given._time_axis)
    labelled = labelled.transpose(*snapshots.dims)
    # A copy of the input keeps a time zone, the units of time and a MultiIndex.
    result = snapshots.copy(deep=False, data=labelled.data).drop_encoding()
    if keeps_own_times:
        return result
    time_dim = given._labels.time_dim
    return result.assign_coords({time_dim: labelled[time_dim].variable})


def real_numbers(given: ArrayLike, name: str) -> np.ndarray:
    """`given` in float64. Raises unless it is all finite and real; `name` is for the message."""
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked values. Give all of its values.")
    try:
        if np.iscomplexobj(given) or not np.isfinite(values := np.asarray(given, float)).all():
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of finite real numbers.") from None
    return values
