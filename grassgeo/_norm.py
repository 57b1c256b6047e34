"""The norm of a fit: the user's reference, weights and scaling."""

import math
from typing import Any, NamedTuple

import numpy as np

from grassgeo._devices import to_host
from grassgeo._encoding import Encoding, entries_of, place
from grassgeo._inputs import Unpacked, axis_index
from grassgeo._labels import is_labelled
from grassgeo._source import Source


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
        if self.weights is not None and not (usable := self.weights[entries] > 0).all():
            raise ValueError(
                f"weights is zero or NaN at {place(entries[~usable][0], self.field_shape)}, where "
                "there is data. To leave a cell out, set it to NaN in every snapshot."
            )
        if self.fixed is not None and not (usable := np.isfinite(self.fixed[entries])).all():
            raise ValueError(
                f"reference is not finite at {place(entries[~usable][0], self.field_shape)}, where "
                "there is data. Give it a value in every cell that is not masked."
            )

    def encoding(self, kept: np.ndarray, reference: Any, squares: np.ndarray | None) -> Encoding:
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


def spell_out(
    data: Unpacked,
    train: np.ndarray,
    earliest: int,
    reference: Any,
    weights: Any,
    scale_axis: int | str | None,
) -> Norm:
    """Check the options of `fit` that define the norm."""
    source = Source(data.array, data.time_axis)
    shape, parts = source.field_shape, 1 + source.is_complex

    def over_field(value: Any, name: str) -> np.ndarray:
        if is_labelled(value) and data.labels and set(value.dims) <= set(data.labels.dims):
            data.labels.check_same_grid({dim: value[dim].values for dim in value.coords})
            missing = [dim for dim in data.labels.dims if dim not in value.dims]
            value = value.expand_dims(missing).transpose(*data.labels.dims)
        if isinstance(value, np.ma.MaskedArray):
            value = (value * 1.0).filled(np.nan)
        value = to_host(value)
        if value.dtype.kind not in ("biufc" if name == "reference" and parts == 2 else "biuf"):
            raise ValueError(f"{name} must hold real numbers here, not {value.dtype}.")
        try:
            return np.broadcast_to(value, shape)
        except ValueError:
            raise ValueError(
                f"{name} has the shape {value.shape}, which does not broadcast to the field's "
                f"shape {shape}. Leave out the time axis."
            ) from None

    blend, fixed = train / train.sum(), None
    if not isinstance(reference, str | None):
        fixed = entries_of(over_field(reference, "reference")[..., None], source.is_complex)
        fixed = fixed[:, 0].astype(float)
    elif reference == "zero":
        fixed = np.zeros(parts * math.prod(shape))
    elif reference == "first":
        blend = (np.arange(source.count) == earliest).astype(float)
    elif reference != "mean":
        raise ValueError(
            f'reference must be "mean", "first", "zero" or an array, not {reference!r}.'
        )

    if weights is not None:
        weights = np.tile(over_field(weights, "weights").ravel().astype(float), parts)
        if np.any((weights < 0) | np.isinf(weights)):
            raise ValueError("weights must be positive and finite: they are the cells' sizes.")

    variables = None
    if scale_axis is not None:
        if data.labels and scale_axis in data.labels.dims:
            axis = data.labels.dims.index(scale_axis)
        elif (axis := axis_index(scale_axis, data.array, "scale_axis")) == data.time_axis:
            raise ValueError("scale_axis is the time axis. Name the axis that lists the variables.")
        else:
            axis -= axis > data.time_axis
        variables = np.tile(
            np.broadcast_to(np.indices(shape, sparse=True)[axis], shape).ravel(), parts
        )
    return Norm(shape, source.is_complex, train, blend, fixed, weights, variables)
