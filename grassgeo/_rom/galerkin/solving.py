"""Solve the reduced system with adaptive steps, and judge the solution against the full equations.

Times here are in units of the model's window.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._data.snapshots.times import as_text
from grassgeo._host.devices import to_host
from grassgeo._host.notices import warn
from grassgeo._host.progress import stage
from grassgeo._rom.galerkin.equations import args_at
from grassgeo._rom.galerkin.operators import Operators, Sampler, check_agreement
from grassgeo._rom.galerkin.system import Motion, System

_TOLERANCE = 1e-6  # of a step, relative to a typical state
_LONGEST_STEP = 0.005  # of the window, so that a short change of args is not stepped over
# A system is too stiff if, at the pace of its last so many steps, the window would take the second
# number of them.
_JUDGED_STEPS = 400
_MOST_STEPS = 30_000
BLOWN_UP = 1e6  # times a typical state
_GROWN = 100  # tiny steps count as a blow-up, and not as stiffness, from this many typical states
CHECKED_TIMES = 96  # evenly spaced ones, at which the solution is compared with the full equations
# The solution has left the basis if the residual passes this share of the rate of change at so
# many of those times in a row, or if the basis misses this share of the first state.
_LARGE_RESIDUAL = 0.25
_IN_A_ROW = 3
# How far operators in float32 may be from rhs: of its size, or of a typical state for each window.
_OPERATOR_ERROR = 1e-3
_PHASE_SLACK = 0.02  # of the fitted phases: how far a solution may pass them without a warning


def time_text(basis: DynamicBasis, tau: float) -> str:
    """The physical time at `tau`, for a message."""
    time = basis._timing.window.physical(tau)
    digits = 3 - int(np.floor(np.log10(basis._timing.window.span)))
    return f"t = {as_text(np.round(time, digits) if time.dtype.kind == 'f' else time)}"


def typical_norm(basis: DynamicBasis, z: np.ndarray) -> float:
    """The larger of the norms of the first coordinates `z` and of those of the fit."""
    return max(float(np.linalg.norm(z)), basis._typical_norm)


def solve(
    basis: DynamicBasis, system: System, x: np.ndarray, first: float, last: float, args: Any
) -> Callable[[np.ndarray], np.ndarray]:
    """The solution from `x` at the time `first` to `last`, as a function from times (K,) to (., K).

    It is Dormand and Prince's method, with its own interpolation between the steps.
    """
    numeric = basis._timing.window.numeric
    dtype = system.segments.angles.dtype
    typical = typical_norm(basis, x[: basis.rank])

    def slope(tau: float, x: np.ndarray) -> np.ndarray:
        now = args(numeric.physical(tau)[()]) if callable(args) else args
        return np.asarray(system.slope(dtype.type(tau), x.astype(dtype), now), float)

    if not np.isfinite(slope(first, x)).all():
        raise ValueError(f"rhs is not finite at the first state, {time_text(basis, first)}.")
    if last == first:
        return lambda tau: np.repeat(x[:, None], len(tau), axis=1)
    scales = np.where(np.arange(len(x)) < basis.rank, typical, 1)
    tolerances = {"rtol": _TOLERANCE, "atol": _TOLERANCE * scales}
    stepper = scipy.integrate.RK45(slope, first, x, last, _LONGEST_STEP, **tolerances)
    times, pieces = [first], []
    with stage("solving") as show, np.errstate(all="ignore"):
        while stepper.status == "running":
            stepper.step()
            size = np.linalg.norm(stepper.y[: basis.rank]) / typical
            recent = stepper.t - times[-_JUDGED_STEPS] if len(times) >= _JUDGED_STEPS else np.inf
            is_stuck = stepper.status == "failed" or recent < _JUDGED_STEPS / _MOST_STEPS
            if not size < (_GROWN if is_stuck else BLOWN_UP):
                raise FloatingPointError(
                    f"The solution blows up at {time_text(basis, stepper.t)}, where it is "
                    f"{size:.2g} times a typical state. Check the signs in rhs and its args, or "
                    "stop earlier."
                )
            if is_stuck:
                raise FloatingPointError(
                    f"The reduced equations are too stiff at {time_text(basis, stepper.t)}, or rhs "
                    "is not finite there: the steps have become tiny. Check rhs and its args, or "
                    "give vector_field to an implicit solver, such as Diffrax's Kvaerno5."
                )
            times.append(stepper.t)
            pieces.append(stepper.dense_output())
            show(f"{len(pieces):,} steps")
    return scipy.integrate.OdeSolution(times, pieces)


def judge(
    basis: DynamicBasis, system: System, sampler: Sampler, tau: np.ndarray, X: np.ndarray, args: Any
) -> None:
    """Warn if the solution `X` (., k) at the times `tau` (k,) leaves the basis or its phases.

    Raises if reduced operators disagree with the full equations along it.
    """
    times = basis._timing.window.numeric.physical(tau)
    if args_vary := callable(args):
        args = args_at(args, jax.numpy.asarray(times))
    motion = jax.device_get(_motions(system, tau, X.T, args, args_vary))
    modes = np.asarray(basis._encoding.at_all_entries(to_host(basis._modes)), float)
    frames = basis._segments.frames[motion.segment]  # (k, p, 2r)
    weights = np.einsum("kpa,ka->kp", frames, motion.y)
    overlaps, squares = sampler.rates(modes, times, weights, args, args_vary=args_vary)
    in_frames = basis._timing.window.span * np.einsum("kp,kpa->ka", overlaps, frames)
    squares = basis._timing.window.span**2 * squares.astype(float)
    typical = typical_norm(basis, X[: basis.rank, 0])
    if isinstance(system.projected, Operators):
        allowed = _OPERATOR_ERROR * max(np.linalg.norm(in_frames), typical * len(tau) ** 0.5)
        cause = "Along this solution it is not the polynomial that it was at the states tried first"
        check_agreement(motion.rate, in_frames, allowed, cause)

    # Near a steady state the rate itself is all residual, so it is compared with a typical one.
    outside = np.maximum(squares - np.sum(in_frames**2, axis=1), 0)
    residuals = np.sqrt(outside + np.sum((in_frames - motion.followed) ** 2, axis=1))
    least = max(np.sqrt(squares.mean()), typical)
    shares = residuals / np.maximum(np.sqrt(squares), least)
    lasts = np.lib.stride_tricks.sliding_window_view(shares, _IN_A_ROW).min(axis=1)
    if np.any(is_large := lasts > _LARGE_RESIDUAL):
        warn(
            f"The solution leaves the basis from {time_text(basis, tau[is_large.argmax()])} on: "
            f"the residual of the equations reaches {shares.max():.0%} of their rate. The result "
            "may be far off. Fit runs like this one, with more segments or a higher rank, and with "
            "align=True if its pace differs."
        )
    if basis._timing.has_clocks:
        low, high = np.asarray(system.segments.knots)[[0, -1]]
        is_outside = np.abs(X[-1] - np.clip(X[-1], low, high)) > _PHASE_SLACK * (high - low)
        if is_outside.any():
            warn(
                f"From {time_text(basis, tau[is_outside.argmax()])} the solution leaves the fitted "
                "phases, and nothing ties the basis to the data there. Stop earlier, or fit runs "
                "that go as far."
            )


def warn_of_first_state(basis: DynamicBasis, z: np.ndarray, energy: float, tau: float) -> None:
    """Warn if the coordinates `z` hold too little of a first state with this squared norm."""
    missed = max(energy - z @ z, 0) ** 0.5
    if missed > _LARGE_RESIDUAL * typical_norm(basis, z):
        warn(
            f"The solution is outside the basis from its start, {time_text(basis, tau)}: the basis "
            f"misses {missed / energy**0.5:.0%} of the first state. Check the first time, or fit "
            "runs like this one."
        )


@functools.partial(jax.jit, static_argnums=4)
def _motions(system: System, tau: Any, X: Any, args: Any, args_vary: bool) -> Motion:
    return jax.vmap(system.motion, (0, 0, 0 if args_vary else None))(tau, X, args)
