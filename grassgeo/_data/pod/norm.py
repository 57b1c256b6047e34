"""The norm in which a fit measures a snapshot q, from the user's reference, weights and scaling.

    ||q||^2 = sum_i weight_i (q_i - reference_i)^2 / scale_i^2

The sum is over the real entries that are not masked. With a `scale_axis`, scale_i is the weighted
root mean square of q - reference over the variable that entry i belongs to; without one it is 1.
A variable that is only round-off takes the scale of the largest, and so stays negligible.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._data.pod.encoding import Encoding, cell_index, entries_of
from grassgeo._data.pod.round_off import round_off_shares
from grassgeo._data.snapshots.checked import CheckedSnapshots
from grassgeo._data.snapshots.containers import axis_index
from grassgeo._data.snapshots.labels import is_labelled
from grassgeo._host.arrays import HostOrDevice
from grassgeo._host.devices import to_host

# Replaces a weight of zero, relative to the largest weight, since decoding divides by its root.
_MIN_WEIGHT = 1e-20
# A weight this far below zero, relative to the largest, is a rounded zero such as cos(90 degrees)
# in float32.
_ROUNDED_ZERO = 1e-6


class Norm(NamedTuple):
    """The user's choice of reference, weights and scaling, spelled out entry by entry."""

    field_shape: tuple[int, ...]
    is_complex: bool
    train: np.ndarray  # (K,) of bool: the snapshots that are fitted
    reference_weights: np.ndarray  # (K,): the reference is snapshots @ reference_weights
    fixed_reference: np.ndarray | None  # (entries,): if given, this is the reference instead
    weights: np.ndarray | None  # (entries,); None for ones
    variables: np.ndarray | None  # (entries,): the index along the scale axis; None for no scaling
    round_off: np.ndarray  # the `round_off_shares` of those variables

    def check_defined(self, entries: np.ndarray) -> None:
        """Raise if a weight or the reference is missing at any of these unmasked `entries`."""
        if self.weights is not None:
            missing = entries[np.isnan(self.weights[entries])]
            if len(missing):
                raise ValueError(
                    f"weights is NaN at {cell_index(missing[0], self.field_shape)}, where "
                    "there is data. To leave a cell out, set it to NaN in every snapshot."
                )
        if self.fixed_reference is not None:
            missing = entries[~np.isfinite(self.fixed_reference[entries])]
            if len(missing):
                raise ValueError(
                    f"reference is not finite at {cell_index(missing[0], self.field_shape)}, where "
                    "there is data. Give it a value in every cell that is not masked."
                )

    def encoding(
        self, kept: np.ndarray, reference: HostOrDevice, squares: np.ndarray | None
    ) -> Encoding:
        """The `Encoding` that realises this norm, given what a pass over the data found.

        Args:
            kept: (entries,) of bool, False where the field is masked.
            reference: (entries,), the reference field.
            squares: (entries,), the mean squares about the reference. Only scaling needs them.
        """
        self.check_defined(np.flatnonzero(kept))
        weights = None if self.weights is None else self.weights[kept]
        gain = None if weights is None else np.sqrt(weights)
        if self.variables is not None and squares is not None:
            variable = self.variables[kept]
            weights = np.ones(len(variable)) if weights is None else weights
            energy = np.bincount(variable, weights * squares[kept])[variable]
            rms = np.sqrt(np.maximum(energy, 0) / np.bincount(variable, weights)[variable])
            rms[(rms > 0) & (rms < self.round_off[variable] * rms.max())] = rms.max()
            gain = np.sqrt(weights) / np.where(rms > 0, rms, 1)  # a constant needs no scale
        if kept.all():
            return Encoding(self.field_shape, self.is_complex, None, reference, gain)
        return Encoding(self.field_shape, self.is_complex, kept, reference[kept], gain)


def norm_of(
    snapshots: CheckedSnapshots,
    reference: str | ArrayLike,
    weights: ArrayLike | None,
    scale_axis: int | str | None,
) -> Norm:
    """The `Norm` for the options `reference`, `weights` and `scale_axis` of `fit`, checked."""
    source = snapshots.source
    train = snapshots.train
    shape = source.field_shape
    entries_per_cell = 2 if source.is_complex else 1

    reference_weights = train / train.sum()
    fixed_reference = None
    if not isinstance(reference, str | None):
        field = _broadcast_to_field(
            snapshots, reference, "reference", may_be_complex=source.is_complex
        )
        fixed_reference = entries_of(field[..., None], source.is_complex)[:, 0].astype(float)
    elif reference == "zero":
        fixed_reference = np.zeros(source.entry_count)
    elif reference == "first":
        reference_weights = (np.arange(source.count) == snapshots.train_order[0]).astype(float)
    elif reference != "mean":
        raise ValueError(
            f'reference must be "mean", "first", "zero" or an array, not {reference!r}.'
        )

    if weights is not None:
        cell_weights = _broadcast_to_field(snapshots, weights, "weights").ravel().astype(float)
        weights = np.tile(cell_weights, entries_per_cell)
        largest = np.nanmax(weights, initial=0)
        if not 0 < largest < np.inf or np.any(weights < -_ROUNDED_ZERO * largest):
            raise ValueError(
                "weights must be finite, not negative and not all zero: they are the cells' sizes."
            )
        weights = np.where(weights <= 0, _MIN_WEIGHT * largest, weights)

    variables, round_off = None, np.zeros(0)
    if scale_axis is not None:
        axis = field_axis(snapshots, scale_axis)
        round_off = round_off_shares(source, axis)
        variable_index = np.indices(shape, sparse=True)[axis]
        variables = np.tile(np.broadcast_to(variable_index, shape).ravel(), entries_per_cell)
    return Norm(
        shape,
        source.is_complex,
        train,
        reference_weights,
        fixed_reference,
        weights,
        variables,
        round_off,
    )


def _broadcast_to_field(
    snapshots: CheckedSnapshots, value: ArrayLike, name: str, *, may_be_complex: bool = False
) -> np.ndarray:
    """The `value` of the option `name`, broadcast to the field's shape, with NaN where masked.

    A DataArray is matched to the field by the names of its dimensions.
    """
    labels = snapshots.layout.labels
    shape = snapshots.source.field_shape
    if is_labelled(value) and labels and set(value.dims) <= set(labels.dims):
        labels.check_same_grid({str(dim): value[dim].values for dim in value.coords})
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
    """The axis of the field that `scale_axis` names. `scale_axis` counts the time axis too."""
    labels = snapshots.layout.labels
    time_axis = snapshots.source.time_axis
    if labels and scale_axis in labels.dims:
        return labels.dims.index(scale_axis)
    axis = axis_index(scale_axis, snapshots.source.array, "scale_axis")
    if axis == time_axis:
        raise ValueError("scale_axis is the time axis. Name the axis that lists the variables.")
    return axis - 1 if axis > time_axis else axis
