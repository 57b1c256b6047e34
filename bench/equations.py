"""Families of runs together with their equations, for Galerkin projection. Needs float64.

Each function gives a `Problem`. `rhs(t, q, args)` is dq/dt for one field. A test's `args` is a
vector, or a function of the time that gives one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.tree_util import Partial
from scipy.sparse.linalg import splu

from bench import families


class Problem(NamedTuple):
    rhs: Callable
    degree: int | None  # of `rhs` in q, if it is a polynomial and affine in `args`
    align: bool
    times: np.ndarray  # (K,)
    train: np.ndarray  # (runs, *field, K)
    test: np.ndarray  # (runs, *field, K)
    test_args: list[Any]
    train_args: Any = None  # (runs, A)
    solve: Any = None  # the full model, from a first field and args to a run
    mass: Any = None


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
    return Problem(
        _inflow, None, True, f.times, f.train, f.test, list(f.test_parameters), f.train_parameters
    )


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


def _problem(rhs, solve, first, times, low, high, seed, varying=None, train=10) -> Problem:
    """Runs from one `first` field, with args from `low` to `high`. The last test is `varying`."""
    f = families._family(lambda args: args, times, low, high, train, test=3, seed=seed)
    tests = [*f.test[:2], varying or f.test[2]]
    runs = (np.stack([solve(first, args) for args in each]) for each in (f.train, tests))
    return Problem(rhs, None, True, times, *runs, tests, f.train, solve)


def _jitted(rhs, times, substeps):
    """The full model, compiled once for all steady args."""
    run = jax.jit(lambda first, args: simulate(rhs, first, times, args, substeps))
    return lambda first, args: run(first, Partial(args) if callable(args) else args)


def _rusanov(padded, flux, speed):
    """The rate of change of finite volumes on [0, 1], from values with a ghost at each end."""
    jumps = jnp.maximum(speed[1:], speed[:-1]) * jnp.diff(padded)
    return -(len(speed) - 2) * jnp.diff(flux[:, 1:] + flux[:, :-1] - jumps) / 2


def piston(seed=0) -> Problem:
    """Euler's equations. A wall that starts at once with the speed args[0] drives a shock."""

    def rhs(t, q, args):
        density, inside = q[0, 0], q[1, 0] / q[0, 0]
        mirrored = 2 * args[0] - inside
        energy = q[2, 0] + density * (mirrored**2 - inside**2) / 2
        ghost = jnp.stack([density, density * mirrored, energy])
        density, momentum, energy = padded = jnp.hstack([ghost[:, None], q, q[:, -1:]])
        u = momentum / density
        pressure = 0.4 * (energy - momentum * u / 2)
        flux = jnp.stack([momentum, momentum * u + pressure, (energy + pressure) * u])
        return _rusanov(padded, flux, jnp.abs(u) + jnp.sqrt(1.4 * jnp.abs(pressure / density)))

    times, first = np.linspace(0, 0.45, 61), np.outer([1, 0, 2.5], np.ones(400))
    return _problem(rhs, _jitted(rhs, times, 20), first, times, [0.4], [0.9], seed, train=8)


def bore(seed=0) -> Problem:
    """Shallow water. A gate of depth args[0] opens on a channel with the friction args[1]."""

    def rhs(t, q, args):
        depth, friction = args
        gate = jnp.stack([depth, (depth - 1) * jnp.sqrt(depth * (depth + 1) / 2)])
        h, flow = padded = jnp.hstack([gate[:, None], q, q[:, -1:]])
        flux = jnp.stack([flow, flow**2 / h + h**2 / 2])
        rate = _rusanov(padded, flux, jnp.abs(flow / h) + jnp.sqrt(h))
        return rate.at[1].add(-friction * q[1] * jnp.abs(q[1]) / q[0] ** (7 / 3))

    def tide(t):
        return jnp.array([1.5 + 0.15 * jnp.sin(6 * t), 0.3])

    times, first = np.linspace(0, 0.55, 111), np.outer([1, 0], np.ones(400))
    return _problem(rhs, _jitted(rhs, times, 6), first, times, [1.3, 0.1], [1.7, 0.5], seed, tide)


def burning(u, activation):
    return (1 - u) * jnp.exp(-activation * (1 - u) / (0.2 + 0.8 * u))


def arrhenius(seed=0) -> Problem:
    """A flame with the rate args[0] and the activation energy args[1]."""

    def rhs(t, u, args):
        return 360 * jnp.diff(jnp.pad(u, 1, "edge"), 2) + args[0] * burning(u, args[1])

    def swing(t):
        return jnp.array([450 + 130 * jnp.sin(11 * t), 4.5])

    times = np.linspace(0, 1.2, 121)
    first = scipy.special.expit((0.1 - (np.arange(300) + 0.5) / 300) / 0.008)
    return _problem(rhs, _jitted(rhs, times, 12), first, times, [300, 4], [600, 5], seed, swing)


def kernel(seed=0, n=128) -> Problem:
    """A round flame on n x n cells, with the wind args[0] and the rate args[1]."""

    def rhs(t, u, args):
        around = jnp.pad(u, 1, "edge")
        behind, ahead = around[:-2, 1:-1], around[2:, 1:-1]
        spread = behind + ahead + around[1:-1, :-2] + around[1:-1, 2:] - 4 * u
        return 0.004 * n**2 * spread - args[0] * n * (ahead - behind) / 2 + args[1] * burning(u, 4)

    x, times = (np.arange(n) + 0.5) / n, np.linspace(0, 0.8, 81)
    first = scipy.special.expit((0.1 - np.hypot(x[:, None] - 0.35, x - 0.5)) / 0.012)
    solve = _jitted(rhs, times, max(2 * n**2 // 128**2, 3))  # as few steps as are stable
    return _problem(rhs, solve, first, times, [0.28, 90], [0.32, 130], seed, train=8)


def mesh(seed=0) -> Problem:
    """A flame on random triangles, with the rate args[0], by fluxes along their edges."""
    rng = np.random.default_rng(0)
    points = (np.indices((80, 20)).reshape(2, -1).T + rng.uniform(0.2, 0.8, (1600, 2))) / 80
    corners = scipy.spatial.Delaunay(points).simplices
    edges = np.unique(np.sort(corners[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0)
    left, right = edges[np.linalg.norm(np.diff(points[edges], axis=1)[:, 0], axis=1) < 0.03].T

    def rhs(t, u, args):
        flux = 30 * (u[right] - u[left])
        spread = jax.ops.segment_sum(flux, left, len(points)).at[right].add(-flux)
        return spread + args[0] * burning(u, 4)

    times, first = np.linspace(0, 1, 81), scipy.special.expit((0.1 - points[:, 0]) / 0.02)
    return _problem(rhs, _jitted(rhs, times, 4), first, times, [90], [140], seed, train=6)


def blob(seed=0, n=96) -> Problem:
    """Finite elements in SciPy: a blob in a rotating wind args[0], with the diffusivity args[1]."""
    import skfem
    from skfem.models import laplace, mass

    graded = np.sin(np.linspace(-1.4, 1.4, n + 1)) / np.sin(1.4)
    space = skfem.Basis(skfem.MeshTri.init_tensor(graded, graded), skfem.ElementTriP1())
    turn = skfem.BilinearForm(lambda u, v, w: (w.x[0] * u.grad[1] - w.x[1] * u.grad[0]) * v)
    inner = space.complement_dofs(space.get_dofs())
    M, C, K = (form.assemble(space)[inner][:, inner].tocsc() for form in (mass, turn, laplace))
    times, (x, y) = np.linspace(0, 4, 101), space.doflocs[:, inner]

    def rhs(t, q, args):
        return -args[0] * (C @ q) - args[1] * (K @ q)

    def solve(q, args, h=0.01):
        """By Crank and Nicolson, with one factorisation if the args are steady."""
        factors = functools.lru_cache(1)(lambda a, b: splu(M + h / 2 * (a * C + b * K)))
        run = [q]
        for step in range(400):
            now = args((step + 0.5) * h) if callable(args) else args
            run.append(factors(*now).solve(M @ run[-1] + h / 2 * rhs(0, run[-1], now)))
        return np.stack(run[::4], axis=-1)

    def wind(t):
        return np.array([1 + 0.8 * np.sin(3 * t), 7e-4])

    first = np.exp(-((x - 0.55) ** 2 + y**2) / 0.02)
    problem = _problem(rhs, solve, first, times, [0.8, 5e-4], [1.2, 1e-3], seed, wind)
    return problem._replace(degree=1, mass=M)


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


_SPECTRAL = pulse, burgers, speeds, gusts, humps
_LOCAL = plume, shocks, piston, bore, arrhenius, kernel, mesh, blob
PROBLEMS = {problem.__name__: problem for problem in (*_SPECTRAL, *_LOCAL)}
