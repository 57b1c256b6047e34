"""Solve the reduced system with Diffrax.

An explicit method goes as far as it can within a budget of steps, which is to the end unless the
system is stiff. An implicit one goes on from there. Times are in units of the model's window, and
states in those of a typical one.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._host.arrays import is_traced
from grassgeo._host.notices import require
from grassgeo._rom.galerkin.inputs import Inputs
from grassgeo._rom.galerkin.system import System

_TOLERANCE = 1e-5  # of a step, relative to a typical state
_LONGEST_STEP = 0.005  # where the equations vary in time, so that no brief change is stepped over
_EXPLICIT_STEPS = 4096  # besides those that the given times force
_IMPLICIT_STEPS = 2**15
# How many tolerances a step may be off where the time is too coarse for a shorter one, if explicit
# and if implicit.
_FORCED = 20, 2000
_NEWTON_ITERATIONS = 3
BLOWN_UP = 1e6  # times a typical state, or the first one if that is larger


class Solved(NamedTuple):
    """How far a solve has come."""

    states: Array  # (k, len(x)) at the ascending times that are wanted; infinite where not reached
    tau: Array  # the last time that it reached
    x: Array  # the state there
    limit: Array  # the norm at which it counts as blown up
    is_done: Array

    @property
    def is_bounded(self) -> Array:
        """False if it has blown up, or is not finite."""
        return jnp.linalg.norm(self.x) < self.limit


def solve(system: System, x: Array, wanted: Array, inputs: Inputs, stops: Array | None) -> Solved:
    """The solution from `x` at the first of the ascending times `wanted` (k,).

    If the equations vary in time, `stops` are ascending times at each of which a step must end.
    """
    solved = _go_on(system, _begin(x, wanted), wanted, inputs, stops, is_stiff=False)
    if is_traced(solved.x) or not (solved.is_done or not solved.is_bounded):
        solved = _go_on(system, solved, wanted, inputs, stops, is_stiff=True)
    return solved


@jax.jit
def _begin(x: Array, wanted: Array) -> Solved:
    limit = BLOWN_UP * lax.stop_gradient(jnp.maximum(jnp.linalg.norm(x), 1))
    return Solved(
        jnp.where(wanted[:, None] > wanted[0], jnp.inf, x[None]),
        wanted[0],
        x,
        limit,
        jnp.array(False),
    )


@functools.partial(jax.jit, static_argnames="is_stiff")
def _go_on(
    system: System,
    so_far: Solved,
    wanted: Array,
    inputs: Inputs,
    stops: Array | None,
    is_stiff: bool,
) -> Solved:
    """From where `so_far` stopped. If that is done or has failed, this takes no step."""
    diffrax = require("diffrax", "equations")
    is_open = ~so_far.is_done & so_far.is_bounded
    first, last = so_far.tau, jnp.where(is_open, wanted[-1], so_far.tau)
    method = _stiff_method() if is_stiff else diffrax.Tsit5()
    shortest = 4 * float(jnp.finfo(wanted.dtype).eps) * jnp.maximum(jnp.abs(wanted).max(), 0.1)
    controller = _controller(is_stiff)(
        rtol=_TOLERANCE,
        atol=_TOLERANCE / BLOWN_UP * so_far.limit,
        dtmin=lax.stop_gradient(shortest),
        dtmax=None if stops is None else _LONGEST_STEP,
    )
    if stops is not None:
        controller = diffrax.ClipStepSizeController(controller, step_ts=lax.stop_gradient(stops))
    saved = diffrax.SubSaveAt(ts=jnp.clip(wanted, first, last)), diffrax.SubSaveAt(t1=True)
    with warnings.catch_warnings():
        # Only constants of rhs may be complex: the state is real.
        warnings.filterwarnings("ignore", "Complex dtype support")
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(_slope),
            method,
            first,
            last,
            _LONGEST_STEP / 10,
            so_far.x,
            (system, inputs),
            saveat=diffrax.SaveAt(subs=saved),
            stepsize_controller=controller,
            event=diffrax.Event(lambda t, y, args, **_: ~(jnp.linalg.norm(y) < so_far.limit)),
            max_steps=(_IMPLICIT_STEPS if is_stiff else _EXPLICIT_STEPS)
            + (0 if stops is None else 2 * len(stops)),
            throw=False,
        )
    (states, (x,)), (_, (tau,)) = solution.ys, solution.ts
    states = jnp.where((is_open & (wanted > first))[:, None], states, so_far.states)
    tau, x = jnp.where(is_open, tau, so_far.tau), jnp.where(is_open, x, so_far.x)
    is_done = so_far.is_done | (is_open & (solution.result == diffrax.RESULTS.successful))
    return Solved(states, tau, x, so_far.limit, is_done)


def _stiff_method() -> Any:
    """Kvaerno's method of order 3.

    It takes a fixed number of Newton iterations: Diffrax's test of convergence is on the rates,
    whose round-off in a stiff system passes any tolerance. An iteration that has not converged
    shows in the estimate of the step's error.
    """
    diffrax = require("diffrax", "equations")

    class Newton(diffrax.VeryChord):  # type: ignore[name-defined]
        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            return state.step >= _NEWTON_ITERATIONS, state.result

    return diffrax.Kvaerno3(root_finder=Newton(_TOLERANCE, _TOLERANCE))


def _controller(is_stiff: bool) -> Any:
    """The class of a controller that takes steps of the least length only while that is safe.

    The explicit method must stay near its tolerance. The implicit one may cross a jump of an input,
    or a transient that is briefer than a step. But if it moves against the slope, it has jumped
    over a blow-up.
    """
    diffrax = require("diffrax", "equations")

    class Controller(diffrax.PIDController):  # type: ignore[name-defined]
        def adapt_step_size(self, *step: Any) -> Any:
            tau, _, before, after, args, error = step[:6]
            is_kept, *others, result = super().adapt_step_size(*step)
            tolerance = self.atol + self.rtol * jnp.abs(before).max()
            is_safe = jnp.abs(error).max() < _FORCED[is_stiff] * tolerance
            if is_stiff:
                is_safe |= jnp.sum((after - before) * _slope(tau, before, args)) > 0
            stop = diffrax.RESULTS.dt_min_reached
            return (
                is_kept & is_safe,
                *others,
                diffrax.RESULTS.where(is_kept & ~is_safe, stop, result),
            )

    return Controller


def _slope(tau: Array, x: Array, args: tuple[System, Inputs]) -> Array:
    return args[0].slope(tau, x, args[1])


@functools.partial(jax.jit, static_argnames="substeps")
def fixed_steps(system: System, x: Array, tau: Array, inputs: Inputs, substeps: int) -> Array:
    """The states (K, len(x)) at the times `tau`, by so many classical Runge-Kutta steps each.

    Diffrax lacks that method, and its loop over a tableau takes over twice as long as this one.
    """

    @jax.checkpoint  # so that a gradient keeps fields for one interval only
    def interval(x: Array, ends: Array) -> tuple[Array, Array]:
        h = (ends[1] - ends[0]) / substeps

        def step(x: Array, now: Array) -> tuple[Array, None]:
            def next_slope(last: Array, share: Array) -> tuple[Array, Array]:
                return (system.slope(now + share * h, x + share * h * last, inputs),) * 2

            k = lax.scan(next_slope, jnp.zeros_like(x), jnp.array([0, 0.5, 0.5, 1], x.dtype))[1]
            return x + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3]), None

        return (lax.scan(step, x, ends[0] + h * jnp.arange(substeps, dtype=x.dtype))[0],) * 2

    return jnp.concatenate([x[None], lax.scan(interval, x, jnp.c_[tau[:-1], tau[1:]])[1]])
