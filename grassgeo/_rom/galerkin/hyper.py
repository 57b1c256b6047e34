"""Hyper-reduction: in each segment, frame^T F as a linear function of F at a few points.

F is sampled at states like those of some runs. A QR decomposition with pivots orders the entries of
F by what each adds to the earlier ones, least squares gives the linear function, and samples that
took no part in either say how many entries it takes.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from grassgeo._basis.model.arguments import check_precision
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._host.devices import library_settings
from grassgeo._host.notices import warn
from grassgeo._host.progress import progress, stage
from grassgeo._linalg.numpy_or_jax import Values, product
from grassgeo._linalg.trees import PyTree
from grassgeo._rom.galerkin.equations import Untraceable
from grassgeo._rom.galerkin.full import FullModel, shapes_of
from grassgeo._rom.galerkin.program import Program, shape_of
from grassgeo._rom.galerkin.restriction import restrict
from grassgeo._rom.galerkin.sampling import AllModes
from grassgeo._rom.galerkin.stencils import Stencils
from grassgeo._rom.galerkin.trust import Samples, time_text
from grassgeo._rom.runs import ProjectedRun, accepted_runs, runs_of

_COUNTS = 8, 12, 16, 24, 32, 48, 64, 96, 128  # of points, to choose from
_ENOUGH = 1e-4  # the error of frame^T F on unseen samples, relative to its size
_TOO_FAR = 0.02  # such an error is warned of
_SAMPLES = 320  # in a segment, or four for each point if that is more. A fifth is kept back.
_JITTER = 0.02  # of a sampled state, at most, so that the points also hold just off the runs
_BEYOND = 0.1  # how far samples pass the runs' range, and how much args are jittered
_AT_ONCE = 32  # samples
_CANDIDATES = 1500  # entries, drawn by the size of F, among which the points are sought


class Points(NamedTuple):
    """F within the frame of each of m segments, from k entries that need N of the state."""

    frames: Values  # (m, N, 2r), the rows of those
    function: Program  # of the segment, those N entries, the time and the leaves of args
    weights: Values  # (m, 2r, k)
    entries: Values  # (m, k), of the flat state

    def rate(self, segment: Array, t: Array, y: Array, args: PyTree) -> Array:
        """frame^T F(t, frame y, args), (2r,), for the frame of this `segment`."""
        inputs = segment, product(self.frames[segment], y), t, *jax.tree.leaves(args)
        kinds = self.function.code.jaxpr.in_avals[-len(inputs) :]
        rates = self.function(*(jnp.asarray(x).astype(own.dtype) for x, own in zip(inputs, kinds)))
        return product(self.weights[segment], rates)


class _Run(NamedTuple):
    """A run in order of tau."""

    tau: np.ndarray  # (K,)
    t: np.ndarray  # (K,), as rhs gets them
    Z: np.ndarray  # (r, K), in units of a typical state
    args: Callable[[float], PyTree]


@stage("choosing the points")
def hyper_reduced(
    full: FullModel, runs: SnapshotsLike, t: TimesLike | None, args: Any, default: Any, points: Any
) -> tuple[Points, FullModel]:
    """The `Points` for the arguments of `hyper_reduce`, and `full` with the check of them."""
    basis, size = full.basis, len(full.equations.offset)
    is_count = isinstance(points, numbers.Integral) and not isinstance(points, bool)
    if points is not None and not (is_count and 0 < points <= min(size, _CANDIDATES)):
        raise ValueError(f"points must be None, or 1 to {min(size, _CANDIDATES)}, not {points!r}.")
    check_precision(basis, jnp.result_type(float))
    given = accepted_runs(basis, runs_of(basis, runs, 0), t)
    functions = _args_of_runs([default] * len(given) if args is None else args, len(given))
    window = basis._timing.window.numeric
    example = functions[0](float(window.origin))
    if any(shapes_of(each(float(window.origin))) != shapes_of(example) for each in functions):
        raise ValueError("The args of the runs differ in their shapes. Give each the same ones.")
    try:
        whole = dataclasses.replace(full, traced={}, check=None).for_args(example)
    except Untraceable as error:
        if full.reduction.startswith("degree=") and full.check is not None:
            raise ValueError(
                "hyper_reduce needs an rhs that JAX can trace. But this model has a degree, so no "
                "step has the size of the field: use it as it is."
            ) from error
        raise
    shapes = jax.tree.map(shape_of, (np.zeros(size), 0.0, example))
    program = Program.of(lambda state, t, args: full.equations.rate(t, state, args), *shapes)
    stencils = Stencils(program)

    sorted_runs = []
    for run, function in zip(progress(given, "runs"), functions):
        with library_settings():
            own = ProjectedRun.of(basis, run)
        order = np.argsort(own.tau)
        times, Z = window.physical(own.times[order]), own.Z[:, order] / basis._typical_norm
        sorted_runs.append(_Run(own.tau[order], times, Z, function))
    counts = [points] if points else sorted({min(count, size) for count in _COUNTS})
    entries, weights = _chosen_points(basis, jax.device_put(program), sorted_runs, counts)

    needed, function = restrict(stencils, entries)
    modes = AllModes.of(basis)
    frames = [modes.rows(own) @ frame for own, frame in zip(needed, basis._segments.frames)]
    traced = {shapes_of(example): whole}
    check = functools.partial(_warn_of_points, basis)
    full = dataclasses.replace(
        full, traced=traced, check=check, reduction=f"points={entries.shape[1]}"
    )
    return jax.tree.map(jnp.asarray, Points(np.stack(frames), function, weights, entries)), full


def _args_of_runs(args: Any, count: int) -> list[Callable[[float], PyTree]]:
    """For each of `count` runs, its args in NumPy's floats as a function of the time."""
    is_sequence = isinstance(args, list | tuple) or np.ndim(args) > 0
    if not is_sequence or len(args) != count:
        raise ValueError(
            f"args must be a list or an array with the args of each run ({count} here), "
            "or None if all had those that were given to galerkin."
        )

    def at(own: Any, t: float) -> PyTree:
        values = own(t) if callable(own) else own
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(values)):
            raise ValueError(f"The args of a run are not finite: {values}. Leave that run out.")
        return jax.tree.map(lambda x: np.asarray(x, np.result_type(np.asarray(x), float)), values)

    each = args if isinstance(args, list | tuple) else np.asarray(args)
    return [functools.cache(functools.partial(at, own)) for own in each]


def _chosen_points(
    basis: DynamicBasis, program: Program, runs: list[_Run], counts: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The entries (m, k) and the weights (m, 2r, k), for the first of `counts` that is enough."""
    rng, modes, frames = np.random.default_rng(0), AllModes.of(basis), basis._segments.frames
    # A long segment has more unlike states.
    batches = math.ceil(max(_SAMPLES, 4 * counts[0], 4 * _SAMPLES / len(frames)) / _AT_ONCE)
    orders, weights, errors = [], [], []
    for segment in progress(range(len(frames)), "segments"):
        frame = jnp.asarray(modes.states(frames[segment].T))
        draw = functools.partial(_drawn, basis, runs, segment, rng)
        # The candidates are drawn without repeats, with odds as the norm of F there.
        odds = np.sqrt(_rates(program, frame, np.arange(frame.shape[1])[:_CANDIDATES], draw())[0])
        candidates = np.argsort(-odds / rng.exponential(size=len(odds)))[:_CANDIDATES]
        samples = [_rates(program, frame, candidates, draw())[1] for _ in range(batches)]
        rates, projected = (np.vstack(each) for each in zip(*samples))
        order, own_weights, own_errors = _fitted(rates, projected, counts)
        orders.append(candidates[order])
        weights.append(own_weights)
        errors.append(own_errors)
    error = np.sqrt(np.mean(np.square(errors), axis=0))
    best = int(np.argmax(error <= max(_ENOUGH, 1.2 * error.min())))
    if not error[best] < _TOO_FAR:
        warn(
            f"{counts[best]} points miss {error[best]:.0%} of the projected rhs, so predictions "
            "may be far off. Give more points, or fit more segments."
        )
    return np.array(orders)[:, : counts[best]], np.stack([own[best] for own in weights])


def _drawn(
    basis: DynamicBasis, runs: list[_Run], segment: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, PyTree]:
    """A batch of states y in the frame of a segment, times and args. Each lies between two runs."""
    fractions = rng.random(_AT_ONCE)
    tau = np.interp(fractions, [0, 1], basis._segments.knots[segment : segment + 2])
    gaps = np.array([np.abs(tau - np.clip(tau, *run.tau[[0, -1]])) for run in runs])
    Z = np.array([[np.interp(tau, run.tau, row) for row in run.Z] for run in runs])

    def some_runs(gaps: np.ndarray) -> np.ndarray:
        """For each sample, a random one of the runs that come nearest to its tau."""
        return np.argmax((gaps == gaps.min(axis=0)) * (1 + rng.random(gaps.shape)), axis=0)

    def between(a: np.ndarray, b: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return a + (b - a) * rng.uniform(-_BEYOND, 1 + _BEYOND, shape)

    one, other = (Z[some_runs(gaps), :, np.arange(_AT_ONCE)].T for _ in range(2))
    z = between(one, other, (_AT_ONCE,))
    jitter = _JITTER * rng.random(_AT_ONCE) * np.linalg.norm(z, axis=0) / len(z) ** 0.5
    y = basis._segments.at(segment, fractions).in_frame(z + jitter * rng.normal(size=z.shape)).T

    def inputs() -> tuple[np.ndarray, PyTree]:
        """For each sample, the time and the args of any run when it is nearest to that tau."""
        own = [runs[index] for index in some_runs(0 * gaps)]
        t = [run.t[np.abs(run.tau - at).argmin()] for run, at in zip(own, tau)]
        return np.array(t), jax.tree.map(
            lambda *x: np.stack(x), *map(lambda x, t: x.args(t), own, t)
        )

    def mixed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """A few numbers vary each by itself, and a larger array as a whole."""
        shape = a.shape if a[0].size <= _AT_ONCE else (_AT_ONCE, *[1] * (a.ndim - 1))
        return between(a, b, shape) * rng.uniform(1 - _BEYOND, 1 + _BEYOND, shape)

    (t, args), (other_t, other_args) = inputs(), inputs()
    return y, between(t, other_t, t.shape), jax.tree.map(mixed, args, other_args)


@jax.jit
def _rates(program: Program, frame: Array, entries: Array, batch: PyTree) -> tuple[Array, PyTree]:
    """The sum (n,) of F^2 over a `batch`, and for each sample F at the `entries`, and frame^T F.

    The `frame` is (2r, n). A field at a time stays in the processor's cache.
    """

    def add(squares: Array, sample: PyTree) -> tuple[Array, PyTree]:
        rate = program(product(sample[0], frame), *sample[1:])
        return squares + jnp.nan_to_num(rate**2, posinf=0), (rate[entries], product(frame, rate))

    return jax.lax.scan(add, jnp.zeros_like(frame[0], float), batch)


def _fitted(
    rates: np.ndarray, projected: np.ndarray, counts: list[int]
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The columns of `rates` in order, and for each count the weights and their unseen error."""
    is_finite = np.isfinite(projected).all(axis=1)
    if is_finite.mean() < 0.5:
        raise ValueError("rhs is not finite at most states near the runs. Check it, and args.")
    rates, projected = rates[is_finite].astype(float), projected[is_finite].astype(float)
    # A jittered state may be near a pole of rhs, and must not outweigh the others.
    sizes = np.linalg.norm(rates, axis=1, keepdims=True)
    sizes = np.maximum(sizes, np.median(sizes) or 1)
    (unseen, seen), (true, target) = (
        np.split(x / sizes, [len(x) // 5]) for x in (rates, projected)
    )
    order = scipy.linalg.qr(seen, mode="r", pivoting=True)[1][: counts[-1]]
    weights = [scipy.linalg.lstsq(seen[:, order[:k]], target, 1e-6)[0] for k in counts]
    misses = [np.linalg.norm(unseen[:, order[: len(x)]] @ x - true) for x in weights]
    return order, [x.T for x in weights], np.divide(misses, np.linalg.norm(true) or 1)


def _warn_of_points(basis: DynamicBasis, samples: Samples) -> None:
    """Warn if the points no longer stand for the whole of F along a solution."""
    sizes = np.linalg.norm(samples.rates, axis=1)
    misses = np.linalg.norm(samples.motion.rate - samples.rates, axis=1)
    shares = misses / np.maximum(sizes, max(np.median(sizes), 1))
    is_far = shares > _TOO_FAR
    if shares[is_far].sum() > 2 * _TOO_FAR:  # at two times, or twice as much at one
        warn(
            f"From {time_text(basis, samples.tau[is_far].min())} the points no longer stand for "
            f"the whole rhs: they miss up to {shares.max():.0%} of it. Give hyper_reduce runs with "
            "args like these, or more points."
        )
