"""Check what a user passes to a fitted model against what was fitted, and label results alike."""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from grassgeo._basis.gaps.complete import fills_gaps
from grassgeo._data.snapshots.containers import AS_RUNS, Snapshots, sliceable, unpack
from grassgeo._data.snapshots.labels import Labels, is_labelled
from grassgeo._data.snapshots.layout import Layout
from grassgeo._data.snapshots.time_axis import clock_along, clock_of, coordinates_of, time_axes
from grassgeo._data.snapshots.times import checked_times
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
    t: TimesLike | None,
    *,
    numbered: bool = False,
    gaps: str = "error",
) -> Snapshots:
    """Check that `snapshots` are of the fitted field, and find their times and time axis.

    Snapshots without times are an error, unless they may be `numbered` from 0. A scalar `t` goes
    with one snapshot, which is given a time axis of length 1.
    """
    layout, field_shape = model._layout, model._encoding.field_shape
    if t is not None and _are_swapped(snapshots, t, field_shape):
        raise ValueError(
            f"snapshots has the shape {np.shape(snapshots)} and t {np.shape(t)}, so they seem "
            "to be swapped. Pass the snapshots first, and then their times."
        )
    given = _unpacked(layout, snapshots, t, len(field_shape))
    if t is None and given.times is not None:
        t = converted(given.times, given._layout.time_units, layout.time_units)
    if t is None and not numbered:
        raise ValueError("These snapshots carry no times. Pass t, one time for each.")

    array, axis = given.values, given._layout.time_axis
    shape = tuple(array.shape)
    if t is None:
        t = np.arange(shape[axis] if axis < len(shape) else 0)
    if np.ndim(t) == 0 and shape == field_shape:
        is_in_memory = isinstance(array, np.ndarray) or is_jax(array)
        array, axis = (array if is_in_memory else np.asarray(array[...]))[..., None], len(shape)
    elif np.ndim(t) > 0 and len(shape) > axis and shape[:axis] + shape[axis + 1 :] == field_shape:
        t = t if np.shape(t) == (shape[axis],) else checked_times(t, shape, axis, movable=False)
    elif np.ndim(t) or (shape, axis) != ((*field_shape, 1), len(field_shape)):  # as `read` gives it
        expected = [str(size) for size in field_shape]
        expected.insert(layout.time_axis, "K")
        raise ValueError(
            f"snapshots has the shape {shape} and t {np.shape(t)}. The model takes "
            f"({', '.join(expected)}) with K times, or {field_shape} with a scalar time."
            + hint_at_runs(field_shape, shape[:-1] if np.ndim(t) else shape)
        )
    model._encoding.check_real(array.dtype)
    if fills_gaps(gaps):
        check_no_clocks(model, 'gaps="fill"')
    own = Layout(axis, labels=given._layout.labels if is_labelled(snapshots) else None)
    return Snapshots(array, known(t), _layout=own, _has_gaps=fills_gaps(gaps))


def _unpacked(
    fitted: Layout, snapshots: SnapshotsLike, t: TimesLike | None, ndim: int
) -> Snapshots:
    """`unpack`, where the `fitted` field of `ndim` axes shows which is time, if there is one."""
    axis = fitted.time_axis
    # With a scalar time or a field of several axes, a DataFrame is just an array of values.
    is_frame = hasattr(snapshots, "columns") and ndim == 1 and (t is None or np.ndim(t) == 1)
    if isinstance(snapshots, Snapshots) or is_frame:
        given = unpack(snapshots, axis if is_frame else None)
        fitted.check_same(given._layout)
        return given
    if not is_labelled(snapshots):
        return Snapshots(sliceable(snapshots), _layout=Layout(axis))

    array: SnapshotsLike = snapshots
    dim = "time"
    if fitted.labels:
        array, axis, dim = fitted.labels.align(array), ndim, fitted.labels.time_dim
    elif len(found := time_axes(array.shape, array.dims, coordinates_of(array))) == 1:
        axis = found[0]
    dim = array.dims[axis] if array.ndim > ndim else dim
    clock = clock_along(dim, coordinates_of(array))
    if clock is None and dim in array.coords:  # one snapshot
        clock = clock_of(dim, array[dim].values, array[dim].attrs)
    labels = Labels.of(array if dim in array.dims else array.expand_dims(dim, axis), axis)
    return Snapshots(sliceable(array), _layout=Layout(axis, labels=labels))._with_clock(clock)


def hint_at_runs(field_shape: tuple[int, ...], given: tuple[int, ...]) -> str:
    """A sentence for an error, if the `given` field is one item of what was fitted as one field."""
    is_one_item = len(field_shape) > 1 and given == field_shape[1:]
    return f" Its field has an axis more, of length {field_shape[0]}. {AS_RUNS}" * is_one_item


def _are_swapped(snapshots: SnapshotsLike, t: TimesLike, field_shape: tuple[int, ...]) -> bool:
    """Whether `snapshots` has the shape of times, and `t` that of fields at those times."""
    of_times = getattr(snapshots, "shape", () if np.isscalar(snapshots) else None)
    of_fields = getattr(t, "shape", ())
    if of_times is None or len(of_times) > 1 or len(of_fields) != len(field_shape) + len(of_times):
        return False
    return math.prod(of_fields) == math.prod(field_shape) * math.prod(of_times)


def accept_first(model: "DynamicBasis", first: SnapshotsLike, t: Values) -> Snapshots:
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


def checked_coordinates(model: "DynamicBasis", Z: SnapshotsLike, t: TimesLike | None) -> Values:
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


def times_in(Z: DataArray, units: str | None) -> np.ndarray | None:
    """The times that labelled coordinates carry, in these `units`; None unless that is clear."""
    found = [coord for coord in Z.coords.values() if "mode" not in (*coord.dims, coord.name)]
    if len(found) != 1:
        return None
    return converted(found[0].values, found[0].attrs.get("units"), units)


def labelled_like(
    snapshots: DataArray, given: Snapshots, fields: np.ndarray, keeps_own_times: bool
) -> DataArray:
    """`fields` with the dimensions and coordinates of `snapshots`, from which `given` came."""
    assert given._layout.labels is not None
    labelled = given._layout.labels.attach(fields, np.asarray(given.times), given._time_axis)
    labelled = labelled.transpose(*snapshots.dims)
    # A copy of the input keeps a time zone, the units of time and a MultiIndex.
    result = snapshots.copy(deep=False, data=labelled.data).drop_encoding()
    if keeps_own_times:
        return result
    time_dim = given._layout.labels.time_dim
    return result.assign_coords({time_dim: labelled[time_dim].variable})


def real_numbers(given: SnapshotsLike, name: str) -> np.ndarray:
    """`given` in float64. Raises unless it is all finite and real; `name` is for the message."""
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked values. Give all of its values.")
    try:
        if np.iscomplexobj(given) or not np.isfinite(values := np.asarray(given, float)).all():
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of finite real numbers.") from None
    return values
