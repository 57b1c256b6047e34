"""For the primitives that sum: which entries of the operands enter which entry of the result.

All indices here are into flattened arrays.
"""

from typing import Any

import jax
import numpy as np
from jax import lax

from grassgeo._rom.galerkin.program import Step

# For each term of a sum of products: its entry in the first operand, the last, and the result.
Products = tuple[np.ndarray, ...]


def targets(step: Step, operands: list[Any]) -> np.ndarray:
    """Where each entry of a reduction's operand goes, or of a scatter's and then of its updates.

    An update that is dropped has the target -1.
    """
    params, places = step.equation.params, _places(step.equation.outvars[0])
    if "axes" in params:
        whole = step.equation.invars[0].aval.shape
        return np.broadcast_to(np.expand_dims(places, tuple(params["axes"])), whole).ravel()

    def scatter(updates: jax.Array) -> jax.Array:
        layout = params["dimension_numbers"]
        return lax.scatter_add(0.0 * places, operands[1], updates, layout, mode=params["mode"])

    with jax.enable_x64(True):  # the transpose of a scatter fetches from where it adds to
        (fetched,) = jax.vjp(scatter, 0.0 * _places(step.equation.invars[2]))[1](places + 1.0)
        return np.r_[places.ravel(), np.ravel(fetched).astype(int) - 1]


def products(step: Step, fixed: list[np.ndarray | None], widest: int) -> Products | None:
    """The terms of a product or a convolution. Operands that are constants are given as `fixed`.

    None for any other primitive, and if a sum would have more than the `widest` number of terms.
    """
    if step.name == "dot_general":
        return _dense(step, fixed, widest)
    if step.name == "conv_general_dilated":
        return _convolution(step, widest)
    if step.name in ("bcoo_dot_general", "bcsr_dot_general"):
        return _sparse(step, fixed[1:-1])
    return None


def _places(variable: Any) -> np.ndarray:
    return np.arange(variable.aval.size).reshape(variable.aval.shape)


def _dense(step: Step, fixed: list[np.ndarray | None], widest: int) -> Products | None:
    """The zeros of a constant factor are left out, so that a banded matrix is local."""
    sides = []  # the places of each factor, as (batch, free, summed)
    layout = zip(step.equation.invars, *step.equation.params["dimension_numbers"])
    for variable, summed, batch in layout:
        free = [axis for axis in range(variable.aval.ndim) if axis not in (*summed, *batch)]
        sizes = [
            np.take(variable.aval.shape, np.array(x, int)).prod() for x in (batch, free, summed)
        ]
        sides.append(_places(variable).transpose(*batch, *free, *summed).reshape(sizes))
    results = _places(step.equation.outvars[0]).reshape(*sides[0].shape[:2], -1)
    side = int(fixed[1] is not None)
    own, other, constant = sides[side], sides[1 - side], fixed[side]
    counts = np.ones(own.shape, bool) if constant is None else constant.ravel()[own] != 0
    if counts.sum(axis=2).max() > widest:
        return None
    b, i, k = np.nonzero(counts)
    both = np.repeat(own[b, i, k], other.shape[1]), other[b, :, k].ravel()
    return both[side], both[1 - side], (results.mT if side else results)[b, i].ravel()


def _sparse(step: Step, pattern: list[Any]) -> Products | None:
    """For a matrix without batches and with a fixed `pattern`: its indices, and CSR's starts."""
    params, (data, *_, dense) = step.equation.params, step.equation.invars
    (summed, summed_dense), (batch, _) = params["dimension_numbers"]
    shape = params["lhs_spinfo"].shape
    if (
        any(x is None for x in pattern)
        or batch
        or (data.aval.ndim, len(shape), len(summed)) != (1, 2, 1)
    ):
        return None
    cells = pattern[0]
    if len(pattern) > 1:
        cells = np.c_[np.searchsorted(pattern[1], np.arange(len(cells)), "right") - 1, cells]
    stored = np.flatnonzero((cells < shape).all(axis=1))  # the others are padding
    other = np.moveaxis(_places(dense), summed_dense[0], 0).reshape(shape[summed[0]], -1)
    results = _places(step.equation.outvars[0]).reshape(-1, other.shape[1])
    inner, outer = cells[stored, summed[0]], cells[stored, 1 - summed[0]]
    return np.repeat(stored, other.shape[1]), other[inner].ravel(), results[outer].ravel()


def _convolution(step: Step, widest: int) -> Products | None:
    """A kernel with a single 1 for each output feature shows where that weight reads."""
    signal, kernel = (_places(x) + 1.0 for x in step.equation.invars)
    features = step.equation.params["dimension_numbers"].rhs_spec[0]
    taps = kernel.take([0], features)
    if taps.size > widest:
        return None
    convolve = step.with_params(preferred_element_type=None)
    with jax.enable_x64(True):
        masks = [np.broadcast_to(taps == tap, kernel.shape) * 1.0 for tap in taps.ravel()]
        read = np.ravel([convolve(signal, mask) for mask in masks]).round()
        weights = np.ravel([convolve(signal**0, mask * kernel) for mask in masks]).round()
    terms = np.flatnonzero(read)  # the others read the padding
    results = terms % step.equation.outvars[0].aval.size
    return read[terms].astype(int) - 1, weights[terms].astype(int) - 1, results
