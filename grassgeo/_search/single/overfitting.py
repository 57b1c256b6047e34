"""Estimate the error of a geodesic between the snapshots, where it was not fitted.

A geodesic can fit the snapshots and be wrong between them: by turning a whole half turn too far in
each step (aliasing), or by following noise. To see that without held-out data, the state between
two snapshots is modelled as

    (y_j + y_{j+1}) / 2 + a rough part,

where the rough part is white in time, with an energy for each feature that is estimated from third
differences. The error between the snapshots is what the basis misses of both terms.
"""

import jax.numpy as jnp
from jax import Array

from grassgeo._geodesics.single import Geodesic
from grassgeo._linalg.numpy_or_jax import cos_sin, product
from grassgeo._linalg.trees import library
from grassgeo._search.options import SearchOptions
from grassgeo._search.problem import Problem, pod_energy
from grassgeo._search.restarts import map_restarts

# The weight of the rough part when a geodesic is compared with POD(r). It is below 1 because the
# same snapshots define the POD modes, which makes POD look better than it is.
_ROUGH_WEIGHT = 0.75


def scores(problem: Problem, batch: Geodesic, errors: Array, options: SearchOptions) -> Array:
    """For each of a `batch`: its squared error plus that on the averages of neighbours."""
    return errors**2 + map_restarts(
        lambda geodesic: _missed_averages(problem, geodesic), options, batch
    )


def winner(
    problem: Problem,
    rank: Array,
    batch: Geodesic,
    errors: Array,
    eligible: Array,
    options: SearchOptions,
) -> Array:
    """The index of the `eligible` geodesic in `batch` that does best on and between snapshots."""
    score = jnp.where(eligible, scores(problem, batch, errors, options), jnp.inf)
    roughness = _roughness(problem)
    rough = map_restarts(
        lambda geodesic: _missed_roughness(problem, roughness, geodesic), options, batch
    )

    # A fast clean wave looks rough too. So roughness decides only among those whose errors differ
    # from the best one's by less than chance could explain.
    close = errors**2 <= _chance_gain(problem, rank) * errors[jnp.argmin(score)] ** 2
    return jnp.argmin(jnp.where(close, score + rough, jnp.inf)).astype(jnp.int32)


def wins_by_chance(problem: Problem, rank: Array, geodesic: Geodesic, error: Array) -> Array:
    """Whether `geodesic`, with the relative error `error`, beats POD(r) only by fitting noise.

    With c the factor that chance can gain, that is so if it gains less than c and POD(r) leaves
    white noise, or if it gains less than c^2 and is worse than POD(r) between the snapshots.
    NumPy or JAX.
    """
    chance = _chance_gain(problem, rank)
    roughness = _roughness(problem)
    pod = pod_energy(problem.energies, rank)
    average_energies = (problem.neighbour_averages()[0] ** 2).sum(axis=1)
    pod_between = pod_energy(average_energies + _ROUGH_WEIGHT * roughness, rank)
    rough = _missed_roughness(problem, roughness, geodesic)
    loses_between = _missed_averages(problem, geodesic) + _ROUGH_WEIGHT * rough > pod_between
    fits_white_noise = (pod < chance * error**2) & _pod_residual_is_white(problem, rank)
    return fits_white_noise | ((pod < chance**2 * error**2) & loses_between)


def _chance_gain(problem: Problem, rank: Array) -> Array:
    """The factor by which a turning basis can lower the squared error of mere noise. Empirical."""
    return library(problem).exp(2 * (rank.astype(problem.Y.dtype) + 2) / problem.size)


def _missed_averages(problem: Problem, geodesic: Geodesic) -> Array:
    """The energy that `geodesic` misses of the averages of neighbouring snapshots."""
    averages, tau = problem.neighbour_averages()
    return (averages**2).sum() - (geodesic._segments().at(0, tau).compress(averages) ** 2).sum()


def _roughness(problem: Problem) -> Array:
    """The energy (m,) of the part of each feature that is white in time.

    Third differences remove a smooth signal, and multiply the energy of white noise by
    1 + 9 + 9 + 1 = 20.
    """
    xp = library(problem)
    in_one_run = problem.links[2:] * problem.links[1:-1] * problem.links[:-2]
    return xp.minimum(product(xp.diff(problem.Y, 3) ** 2, in_one_run) / 20, problem.energies)


def _missed_roughness(problem: Problem, roughness: Array, geodesic: Geodesic) -> Array:
    """sum_a roughness[a] (1 - ||row a of V(tau)||^2), averaged over the times of the snapshots."""
    xp = library(problem)
    first, second = xp.split(geodesic.frame, 2, axis=1)
    # Squaring V(tau) gives cosines and sines of twice the angles.
    waves = cos_sin(xp.outer(2 * geodesic.angles, problem.tau))
    is_snapshot = xp.arange(len(problem.tau), dtype=problem.Y.dtype) < problem.size
    weights = xp.where(is_snapshot, 1 / problem.size, 0)
    cos, sin = (product(wave, weights)[None] for wave in waves)
    inside = (first**2 * (1 + cos) + second**2 * (1 - cos)) / 2 + first * second * sin
    return product(roughness, 1 - inside.sum(axis=1))


def _pod_residual_is_white(problem: Problem, rank: Array) -> Array:
    """Whether what POD(r) leaves has a lag-one correlation below two standard errors."""
    lagged = product(problem.Y[:, 1:] * problem.Y[:, :-1], problem.links)
    variance = pod_energy(problem.energies**2, rank) / problem.size
    return pod_energy(lagged, rank) <= 2 * variance**0.5
