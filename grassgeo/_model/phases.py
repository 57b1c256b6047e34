"""The phases of the snapshots of one run under an aligned model, in NumPy or in JAX.

The clock of a whole run comes from dynamic time warping, a discrete search that runs in NumPy. For
JAX arrays it is a callback to the host, with the derivative of the implicit function theorem.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from grassgeo._alignment.alignment import Alignment
from grassgeo._alignment.clock import clock_steps, polynomials
from grassgeo._alignment.template import Run
from grassgeo._linalg.arithmetic import common_float, matmul
from grassgeo._linalg.lapack import pseudo_inverse
from grassgeo._linalg.numpy_or_jax import Values, library
from grassgeo._snapshots.times import Window

Pair = tuple[Array, Array]

_PHASE_RESOLUTION = 1e-5  # a phase must be held to this share of the window, or a front would move


def phase_dtype(window: Window, like: Values) -> np.dtype:
    """The dtype of `like` if it can hold the phases in `window`. Else float64; JAX raises."""
    if np.finfo(like.dtype).eps * abs(window.origin) <= _PHASE_RESOLUTION * window.span:
        return like.dtype
    if library(like) is jnp:
        raise ValueError(
            f"The phases begin at {window.origin:g}, too far from zero for {like.dtype}. Fit with "
            "times that count from the start, or use float64."
        )
    return np.dtype(float)


def find_phases(alignment: Alignment, weights: Values, times: Values) -> Values:
    """The phases (K,) of the run with the `weights` (p, K) in the stored modes at `times` (K,).

    Times and phases are in units of the model's window of time.
    """
    if alignment.degree == 0 or not len(times):
        return times
    xp = library(weights, times)
    dtype = float if xp is np else common_float(weights.dtype)
    run = Run(xp.asarray(times, dtype), xp.asarray(weights, dtype).T)
    if len(times) == 1:
        return alignment.phase_of_snapshot(run)
    return alignment.clock_of_run(run) if xp is np else _clock_by_callback(alignment, *run)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _clock_by_callback(alignment: Alignment, times: Array, vectors: Array) -> Array:
    """`alignment.clock_of_run` for JAX. A callback cannot raise, so bad input gives NaN."""
    dtype = times.dtype

    # The numbers travel as bytes: a callback may run on a thread on which float64 is switched off.
    def on_host(*as_bytes: np.ndarray) -> np.ndarray:
        run = Run(*(np.array(x, order="C").view(dtype)[..., 0].astype(float) for x in as_bytes))
        count = len(run.times)
        is_valid = np.isfinite(np.c_[run]).all() and len(np.unique(run.times)) == count
        phases = alignment.clock_of_run(run) if is_valid else np.full(count, np.nan)
        return phases.astype(dtype)[:, None].view(np.uint8)

    as_bytes = [lax.bitcast_convert_type(x, jnp.uint8) for x in (times, vectors)]
    result = jax.ShapeDtypeStruct(as_bytes[0].shape, jnp.uint8)
    phases = jax.pure_callback(on_host, result, *as_bytes, vmap_method="sequential")
    return lax.bitcast_convert_type(phases, dtype)


@_clock_by_callback.defjvp
def _clock_jvp(alignment: Alignment, primals: Pair, tangents: Pair) -> Pair:
    """The clock's coefficients c move so that the gradient F(c, run) of its mismatch stays zero."""
    phases = _clock_by_callback(alignment, *primals)
    terms = polynomials(primals[0], alignment.degree)
    optimum = matmul(pseudo_inverse(lax.stop_gradient(terms)), phases)
    rest = phases - matmul(terms, optimum)  # not zero where the clock was made to rise

    def clock(coefficients: Array, times: Array) -> Array:
        return rest + matmul(polynomials(times, alignment.degree), coefficients)

    def gradient(coefficients: Array, times: Array, vectors: Array) -> Array:
        shapes = alignment.shape_map.apply(Run(times, vectors)).shapes
        steps, weights = clock_steps(shapes, alignment.template, clock(coefficients, times))
        return matmul(weights * steps, polynomials(times, alignment.degree))

    inverse = pseudo_inverse(lax.stop_gradient(jax.jacfwd(gradient)(optimum, *primals)))
    change = -matmul(inverse, jax.jvp(functools.partial(gradient, optimum), primals, tangents)[1])
    return phases, jax.jvp(clock, (optimum, primals[0]), (change, tangents[0]))[1]
