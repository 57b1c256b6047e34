"""From a model to its `Layer`, and from a trained layer back to a model.

A model keeps a small geodesic within a few fixed modes. A layer holds that geodesic at the size of
the state, so training can lead it out of their span, and the model that follows needs new modes.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._basis.alignment.alignment import Alignment
from grassgeo._basis.alignment.template import ShapeMap
from grassgeo._basis.model.layer import Constants, Layer, PhaseFinder
from grassgeo._basis.model.phases import Timing
from grassgeo._basis.model.report import unmeasured
from grassgeo._geodesics.piecewise import (
    PiecewiseGeodesic,
    change_coordinates,
    drift_of,
    in_own_modes,
    made_orthonormal,
    map_vectors,
    spanning,
    with_knots,
)
from grassgeo._host.devices import library_settings, to_host
from grassgeo._linalg.numpy_or_jax import Values, orthonormal, product

if TYPE_CHECKING:
    from grassgeo._basis.model.basis import DynamicBasis

# How far a layer's frames may be from orthonormal. Rounding to float32 stays well below it.
_ROUNDING = 1e-4


def layer_of(model: "DynamicBasis") -> Layer:
    """The layer of a model: in its precision, as far as JAX's settings allow."""
    dtype = jax.dtypes.canonicalize_dtype(model._modes.dtype)
    with library_settings():
        path = change_coordinates(model._path, model._encoding.at_all_entries(model._modes))
        if isinstance(path, PiecewiseGeodesic):
            path = with_knots(path, range(len(path.knots)))
        field = model._encoding.field_shape, model._encoding.is_complex
        layer = Layer(path, constants_of(model), *field, model._timing.window)
        # Copies, since a training step may donate them, and so delete them.
        return jax.tree.map(lambda leaf: jnp.array(leaf, dtype), layer)


def constants_of(model: "DynamicBasis") -> Constants:
    """What the layer of this model holds besides its basis."""
    encoding = model._encoding.with_all_entries()
    alignment = model._timing.alignment
    if alignment is None:
        return Constants(model._segments.knots, encoding.offset, encoding.gain, None)
    modes = model._encoding.at_all_entries(product(model._modes, alignment.compared_axes()))
    knots = alignment.ends[0] + np.ptp(alignment.ends) * model._segments.knots
    return Constants(knots, encoding.offset, encoding.gain, phase_finder(alignment, modes))


def phase_finder(alignment: Alignment, modes: Values) -> PhaseFinder:
    """The template in the `compared_axes` of `alignment`, which these `modes` stand for."""
    axes = alignment.compared_axes()
    reduced = alignment.in_modes(axes, axes.shape[1])
    # It ignores nothing more. A row of zeros says so, since Orbax cannot save an empty array.
    shape_map = ShapeMap(reduced.mean, 0 * reduced.mean[None], np.array(reduced.typical_norm))
    is_periodic = np.array(float(bool(alignment.period)))
    return PhaseFinder(modes, shape_map, reduced.template.spline, is_periodic)


def with_layer(model: "DynamicBasis", layer: Layer) -> "DynamicBasis":
    """The `model` with the basis of `layer`, and without what was measured on the old one."""
    if not isinstance(layer, Layer):
        raise ValueError(
            f"with_layer takes a Layer, as model.layer gives, not a {type(layer).__name__}. In "
            "Flax NNX, take it out of its Param with get_value()."
        )
    own = layer_of(model)
    if _sizes(layer) != _sizes(own):
        raise ValueError(
            f"Got a {layer}, but this model's is a {own}. Give the layer to the model that it came "
            "from, and take one member out of a stack."
        )
    layer, own = jax.tree.map(to_host, (layer, own))
    is_kept = model._encoding.rows >= 0
    path = map_vectors(lambda vectors: vectors[..., is_kept, :].astype(float), layer._path)
    if not (drift := drift_of(path)) <= _ROUNDING:
        raise ValueError(
            f"The layer's basis is no longer orthonormal: it is off by {drift:.2g}. Train it with "
            "grassgeo.riemannian(optimiser) or riemannian_adam, which keep it so, and put that "
            "last in any optax.chain."
        )
    if not np.isfinite(path.angles).all():
        raise ValueError("The layer's angles are not finite. Its training has diverged.")
    _check_constants(layer, own)

    path = made_orthonormal(path)
    if isinstance(model._path, PiecewiseGeodesic):
        path = with_knots(path, model._path.knots)
    alignment = model._timing.alignment
    if alignment is None:
        modes, path = in_own_modes(path)
    else:  # the modes that hold the template stay, and come first
        axes = alignment.compared_axes()
        modes = orthonormal(np.hstack([to_host(model._modes) @ axes, spanning(path)]))
        path = change_coordinates(path, modes.T)
        alignment = alignment.in_modes(axes, modes.shape[1])
    return dataclasses.replace(
        model,
        report=unmeasured(model.report),
        _modes=modes.astype(model._modes.dtype),
        _path=path,
        _encoding=model._encoding.on_host(),
        _timing=Timing(model._timing.window, alignment),
        _fitted_runs=None,
        _statistics=None,
        _variable_count=model._variable_count or len(model.report.variable_errors or ()),
        _fitted_norm=model._typical_norm,
        _made_with=None,
    )


def _sizes(layer: Layer) -> tuple[object, ...]:
    """What two layers of one model have in common, whatever their values."""
    is_aligned = layer._constants.phase_finder is not None
    return layer._field_shape, layer._is_complex, np.shape(layer._path.angles), is_aligned


def _check_constants(layer: Layer, own: Layer) -> None:
    """Raise unless `layer` differs from the model's `own` in nothing but its basis."""

    def agree(theirs: Any, ours: Any, share: float) -> bool:
        if theirs is None or ours is None or theirs.shape != ours.shape:
            return theirs is ours
        return np.allclose(theirs, ours, 0, share * np.abs(ours).max())

    def first_shape(constants: Constants) -> Any:
        """The template at its first node as a state, which does not depend on the modes."""
        finder = constants.phase_finder
        return finder and finder.modes @ finder.template.coefficients[-1, 0]

    theirs, ours = layer._constants, own._constants
    is_same = {
        "times": layer._window == own._window,
        "knots": agree(theirs.knots, ours.knots, 1e-6),
        "reference": agree(theirs.offset, ours.offset, 1e-6),
        "weights, scales or mask": agree(theirs.gain, ours.gain, 1e-6),
        "template": agree(first_shape(theirs), first_shape(ours), _ROUNDING),
    }
    different = [name for name, holds in is_same.items() if not holds]
    if different:
        raise ValueError(
            f"This {layer} has the shapes of the model's {own}, but differs in its "
            f"{' and '.join(different)}. Give it to the model that it came from, and train it with "
            "grassgeo.riemannian, which changes only the basis."
        )
