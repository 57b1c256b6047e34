"""The norm of a fit: the user's reference, weights and scaling."""

from typing import NamedTuple

import numpy as np

from grassgeo._host.arrays import FieldLike, HostOrDevice
from grassgeo._host.devices import to_host
from grassgeo._pod.encoding import Encoding, entries_of, place
from grassgeo._snapshots.checked import CheckedSnapshots
from grassgeo._snapshots.containers import axis_index
from grassgeo._snapshots.labels import is_labelled

# A cell without weight steers nothing, but with this much it is still rebuilt like the others.
_WEIGHTLESS = 1e-20
_ROUNDED_ZERO = 1e-6  # cos(90 degrees) in float32 is a little below zero


class Norm(NamedTuple):
    """The user's choice of reference, weights and scaling, spelled out entry by entry."""

    field_shape: tuple[int, ...]
    is_complex: bool
    train: np.ndarray  # (K,) of bool: the snapshots that are fitted
    blend: np.ndarray  # (K,): the reference is snapshots @ blend, unless it is `fixed`
    fixed: np.ndarray | None  # (entries,)
    weights: np.ndarray | None  # (entries,)
    variables: np.ndarray | None  # (entries,): the index along the scale axis

    def check_defined(self, entries: np.ndarray) -> None:
        """Raise unless the weights and the reference hold at these unmasked entries."""
        if self.weights is not None and not (usable := self.weights[entries] >= 0).all():
            raise ValueError(
                f"weights is NaN at {place(entries[~usable][0], self.field_shape)}, where "
                "there is data. To leave a cell out, set it to NaN in every snapshot."
            )
        if self.fixed is not None and not (usable := np.isfinite(self.fixed[entries])).all():
            raise ValueError(
                f"reference is not finite at {place(entries[~usable][0], self.field_shape)}, where "
                "there is data. Give it a value in every cell that is not masked."
            )

    def encoding(
        self, kept: np.ndarray, reference: HostOrDevice, squares: np.ndarray | None
    ) -> Encoding:
        """From the mask, the reference and the mean squares about it, each (entries,)."""
        self.check_defined(np.flatnonzero(kept))
        weights = None if self.weights is None else self.weights[kept]
        gain = None if weights is None else np.sqrt(weights)
        if self.variables is not None and squares is not None:
            variable = self.variables[kept]
            weights = np.ones(len(variable)) if weights is None else weights
            energy = np.bincount(variable, weights * squares[kept])[variable]
            rms = np.sqrt(np.maximum(energy, 0) / np.bincount(variable, weights)[variable])
            gain = np.sqrt(weights) / np.where(rms > 0, rms, 1)  # a constant needs no scale
        if kept.all():
            return Encoding(self.field_shape, self.is_complex, None, reference, gain)
        return Encoding(self.field_shape, self.is_complex, kept, reference[kept], gain)


def norm_of(
    snapshots: CheckedSnapshots,
    reference: str | FieldLike,
    weights: FieldLike | None,
    scale_axis: int | str | None,
) -> Norm:
    """Check the options of `fit` that define the norm."""
    source, train = snapshots.source, snapshots.train
    shape, parts = source.field_shape, 2 if source.is_complex else 1

    blend, fixed = train / train.sum(), None
    if not isinstance(reference, str | None):
        field = _over_field(snapshots, reference, "reference", may_be_complex=source.is_complex)
        fixed = entries_of(field[..., None], source.is_complex)[:, 0].astype(float)
    elif reference == "zero":
        fixed = np.zeros(source.entry_count)
    elif reference == "first":
        blend = (np.arange(source.count) == snapshots.train_order[0]).astype(float)
    elif reference != "mean":
        raise ValueError(
            f'reference must be "mean", "first", "zero" or an array, not {reference!r}.'
        )

    if weights is not None:
        weights = np.tile(_over_field(snapshots, weights, "weights").ravel().astype(float), parts)
        largest = np.nanmax(weights, initial=0)
        if not 0 < largest < np.inf or np.any(weights < -_ROUNDED_ZERO * largest):
            raise ValueError(
                "weights must be finite, not negative and not all zero: they are the cells' sizes."
            )
        weights = np.where(weights <= 0, _WEIGHTLESS * largest, weights)

    variables = None
    if scale_axis is not None:
        along = np.indices(shape, sparse=True)[field_axis(snapshots, scale_axis)]
        variables = np.tile(np.broadcast_to(along, shape).ravel(), parts)
    return Norm(shape, source.is_complex, train, blend, fixed, weights, variables)


def _over_field(
    snapshots: CheckedSnapshots, value: FieldLike, name: str, *, may_be_complex: bool = False
) -> np.ndarray:
    """The option `name`, in the field's shape."""
    labels, shape = snapshots.layout.labels, snapshots.source.field_shape
    if is_labelled(value) and labels and set(value.dims) <= set(labels.dims):
        labels.check_same_grid({dim: value[dim].values for dim in value.coords})
        missing = [dim for dim in labels.dims if dim not in value.dims]
        value = value.expand_dims(missing).transpose(*labels.dims)
    if isinstance(value, np.ma.MaskedArray):
        value = (value * 1.0).filled(np.nan)
    value = to_host(value)
    if value.dtype.kind not in ("biufc" if may_be_complex else "biuf"):
        raise ValueError(f"{name} must hold real numbers here, not {value.dtype}.")
    try:
        return np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(
            f"{name} has the shape {value.shape}, which does not broadcast to the field's "
            f"shape {shape}. Leave out the time axis."
        ) from None


def field_axis(snapshots: CheckedSnapshots, scale_axis: int | str) -> int:
    """`scale_axis`, counted without the time axis."""
    labels, time_axis = snapshots.layout.labels, snapshots.source.time_axis
    if labels and scale_axis in labels.dims:
        return labels.dims.index(scale_axis)
    axis = axis_index(scale_axis, snapshots.source.array, "scale_axis")
    if axis == time_axis:
        raise ValueError("scale_axis is the time axis. Name the axis that lists the variables.")
    return axis - 1 if axis > time_axis else axis
