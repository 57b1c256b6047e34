"""From times and phases to the tau at which a basis is evaluated, in NumPy or in JAX.

The clock of a whole run comes from dynamic time warping, a discrete search. So in JAX it takes its
derivative from the implicit function theorem.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from grassgeo._basis.alignment.alignment import Alignment
from grassgeo._basis.alignment.clock import clock_steps, polynomials
from grassgeo._basis.alignment.template import Run
from grassgeo._data.snapshots.times import Window, phase_window
from grassgeo._host.arrays import TimesLike
from grassgeo._host.devices import known
from grassgeo._linalg.arithmetic import common_float, matmul
from grassgeo._linalg.lapack import pseudo_inverse
from grassgeo._linalg.numpy_or_jax import Values, library
from grassgeo._linalg.trees import take

Pair = tuple[Array, Array]

_PHASE_RESOLUTION = 1e-5  # a phase must be held to this share of the window, or a front would move


class Timing(NamedTuple):
    """When a model's basis is at which tau.

    tau runs from 0 to 1 over the fitted times. In an aligned model it runs over the fitted phases
    instead. Each snapshot's phase is then found from its weights, and is one more coordinate.
    """

    window: Window  # the range of the fitted times
    alignment: Alignment | None = None  # what finds the phases of new snapshots

    @property
    def has_clocks(self) -> bool:
        """Whether the fit was aligned, and found clocks that differ from the time itself."""
        return self.alignment is not None and self.alignment.degree > 0

    @property
    def period(self) -> float | None:
        """In the basis's tau, if the model has clocks and its flow repeats."""
        period = self.alignment.period if self.alignment and self.has_clocks else None
        return period and period * self.window.span / self.basis_window.span

    @property
    def basis_window(self) -> Window:
        """The range over which the basis turns: of the times, or if aligned of the phases."""
        if self.alignment is None:
            return self.window
        return phase_window(self.window, self.alignment.ends)

    def basis_tau(self, t: TimesLike) -> Values:
        """tau at the times `t`, which for an aligned model are phases."""
        t = known(t)
        return self.basis_window.normalize(self.window.in_numbers(t) if self.alignment else t)

    def tau_of_run(self, weights: Values, times: Values) -> Values:
        """tau (K,) for one run, from its `weights` (p, K) and its normalised `times` (K,)."""
        if self.alignment is None:
            return times
        first, last = self.alignment.ends.tolist()
        return (_find_phases(self.alignment, weights, times) - first) * (1 / (last - first))

    def split_phase(self, Z: Values, t: TimesLike) -> tuple[Values, Values]:
        """The r coordinates in `Z` (r, K) and their tau (K,): from `t`, or from a row of phases."""
        coordinates, t = (Z[:-1], Z[-1]) if self.alignment else (Z, t)
        return coordinates, self.basis_tau(t).reshape(-1)

    def with_phase(self, Z: Values, tau: Values) -> Values:
        """The inverse of `split_phase`, in the dtype of `Z` if that can hold the phases."""
        if self.alignment is None:
            return Z
        xp = library(Z)
        window = self.basis_window
        dtype = phase_dtype(window, Z)
        phases = xp.asarray(window.origin.item() + window.span * tau, dtype)
        return xp.concatenate([Z.astype(dtype), phases[None]])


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


def _find_phases(alignment: Alignment, weights: Values, times: Values) -> Values:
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
    return alignment.clock_of_run(run) if xp is np else _clock_in_jax(alignment, *run)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _clock_in_jax(alignment: Alignment, times: Array, vectors: Array) -> Array:
    """`alignment.clock_of_run`, compiled. JAX cannot raise, so bad input gives NaN."""
    return _compiled(alignment, times, vectors)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(alignment: Alignment, times: Array, vectors: Array) -> Array:
    return alignment.clock_of_run(Run(*lax.stop_gradient((times, vectors))))


@_clock_in_jax.defjvp
def _clock_jvp(alignment: Alignment, primals: Pair, tangents: Pair) -> Pair:
    """The clock's coefficients c move so that the gradient F(c, run) of its mismatch stays zero."""
    phases = _clock_in_jax(alignment, *primals)
    terms = polynomials(primals[0], alignment.degree)
    optimum = matmul(pseudo_inverse(lax.stop_gradient(terms)), phases)
    rest = phases - matmul(terms, optimum)  # not zero where the clock was made to rise
    order = jnp.argsort(primals[0])
    in_order = take(Run(*lax.stop_gradient(primals)), order)
    is_counted = alignment.shapes_to_match(in_order).is_counted[jnp.argsort(order)]

    def clock(coefficients: Array, times: Array) -> Array:
        return rest + matmul(polynomials(times, alignment.degree), coefficients)

    def gradient(coefficients: Array, times: Array, vectors: Array) -> Array:
        run = alignment.shape_map.apply(Run(times, vectors))._replace(is_counted=is_counted)
        steps, weights = clock_steps(run, alignment.template, clock(coefficients, times))
        return matmul(weights * steps, polynomials(times, alignment.degree))

    inverse = pseudo_inverse(lax.stop_gradient(jax.jacfwd(gradient)(optimum, *primals)))
    change = -matmul(inverse, jax.jvp(functools.partial(gradient, optimum), primals, tangents)[1])
    return phases, jax.jvp(clock, (optimum, primals[0]), (change, tangents[0]))[1]
