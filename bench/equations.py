"""Families of runs together with their equations, for Galerkin projection. Needs float64.

Each function gives a `Problem`. `rhs(t, q, args)` is dq/dt for one field. A test's `args` is a
vector, or a function of the time that gives one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench import families


class Problem(NamedTuple):
    rhs: Callable
    degree: int | None  # of `rhs` in q, if it is a polynomial and affine in `args`
    align: bool
    times: np.ndarray  # (K,)
    train: np.ndarray  # (runs, *field, K)
    test: np.ndarray  # (runs, *field, K)
    test_args: list[Any]


def simulate(rhs, first, times, args, substeps):
    """The full model, by classical Runge-Kutta: (*field, K)."""
    h = (times[1] - times[0]) / substeps

    def slope(t, q):
        return rhs(t, q, args(t) if callable(args) else args)

    def step(q, t):
        a = slope(t, q)
        b = slope(t + h / 2, q + h / 2 * a)
        c = slope(t + h / 2, q + h / 2 * b)
        return q + h / 6 * (a + 2 * b + 2 * c + slope(t + h, q + h * c)), None

    def interval(q, t):
        return jax.lax.scan(step, q, t + h * jnp.arange(substeps))[0], q

    return jnp.moveaxis(jax.lax.scan(interval, jnp.asarray(first), times)[1], 0, -1)


def _derivative(u, order=1):
    """On the periodic points of [0, 1)."""
    n = u.shape[-1]
    return jnp.fft.irfft((2j * jnp.pi * jnp.arange(n // 2 + 1)) ** order * jnp.fft.rfft(u), n)


def _advection(t, u, args):
    return -args[0] * _derivative(u)


def _burgers(t, u, args):
    return -_derivative(u * u) / 2 + args[0] * _derivative(u, 2)


def _inflow(t, u, args):
    x = (jnp.arange(256) + 0.5) * 100 / 256
    return -jnp.diff(jnp.concatenate([args[:1], u]) ** 2 / 2) * 256 / 100 + 0.02 * jnp.exp(
        args[1] * x
    )


def pulse(seed=0) -> Problem:
    f = families.pulse(seed)
    return Problem(_advection, 1, False, f.times, f.train, f.test, [np.ones(1)] * len(f.test))


def burgers(seed=0) -> Problem:
    f = families.burgers(seed)
    return Problem(_burgers, 2, False, f.times, f.train, f.test, [np.array([0.002])] * len(f.test))


def speeds(seed=0) -> Problem:
    f = families.speeds(seed)
    return Problem(_advection, 1, True, f.times, f.train, f.test, list(f.test_parameters[:, 2:]))


def shocks(seed=0) -> Problem:
    f = families.shocks(seed)
    return Problem(_inflow, None, True, f.times, f.train, f.test, list(f.test_parameters))


def gusts(seed=0) -> Problem:
    """Trained on the steady winds of `speeds`. The tests' winds vary, stop and turn round."""
    f = families.speeds(seed)
    winds = [
        lambda t: jnp.array([1 + 0.6 * jnp.sin(25 * t)]),
        lambda t: jnp.array([1.8 * jnp.sin(9 * t) ** 2]),
        lambda t: jnp.array([2.5 * jnp.cos(5.2 * t)]),
    ]
    test = [simulate(_advection, run[:, 0], f.times, wind, 16) for run, wind in zip(f.test, winds)]
    return Problem(_advection, 1, True, f.times, f.train, np.stack(test), winds)


def humps(seed=0) -> Problem:
    """Viscous Burgers humps whose fronts slow down. The tallest is five times the lowest."""
    x, times = np.arange(512) / 512, np.linspace(0, 0.6, 151)

    def runs(parameters):
        height, width = parameters.T[..., None]
        first = height * np.exp(-0.5 * ((x - 0.2) / width) ** 2)
        return families._march(families._burgers_slope, first, times, 20)

    f = families._family(runs, times, [0.4, 0.035], [2.0, 0.045], 12, seed=seed)
    return Problem(_burgers, 2, True, times, f.train, f.test, [np.array([0.002])] * len(f.test))


def plume_substeps(n):
    """As few as keep the full model of `plume` stable."""
    return max(3 * n // 128, 2 * (n // 128) ** 2, 2)


def plume(seed=0, n=128) -> Problem:
    """2-D viscous Burgers: a blob of velocity (2, n, n) on a diagonal stream, for any n."""
    x, times = np.arange(n) / n, np.linspace(0, 0.5, 101)

    def rhs(t, q, args):
        rate = 0
        for axis, speed in zip((1, 2), q):
            ahead, behind = jnp.roll(q, -1, axis), jnp.roll(q, 1, axis)
            rate += args[0] * (ahead - 2 * q + behind) * n * n - speed * (ahead - behind) * n / 2
        return rate

    @jax.jit
    def run(height, width, viscosity):
        blob = height * jnp.exp(-((x[:, None] - 0.2) ** 2 + (x - 0.2) ** 2) / 2 / width**2)
        first = jnp.stack([1 + blob, 1 + blob / 2])
        return simulate(rhs, first, times, viscosity[None], plume_substeps(n))

    def runs(parameters):
        return np.stack([run(*row) for row in parameters])

    f = families._family(
        runs, times, [0.4, 0.035, 0.002], [0.6, 0.045, 0.003], 8, test=3, seed=seed
    )
    return Problem(rhs, 2, False, times, f.train, f.test, list(f.test_parameters[:, 2:]))


PROBLEMS = {
    problem.__name__: problem for problem in (pulse, burgers, plume, speeds, shocks, gusts, humps)
}
