"""Estimates of how a geodesic fares between the snapshots, where it was not fitted.

A state between two snapshots is taken to be their average, plus a rough part that they do not
predict and that is as likely at any time.
"""

import jax.numpy as jnp
from jax import Array

from grassgeo._geodesic import Geodesic, rotation
from grassgeo._linalg.arithmetic import matmul
from grassgeo._search.problem import Problem, pod_energy
from grassgeo._search.restarts import each
from grassgeo.loss import _missed_energy

# How much the rough part counts against POD(r). Below 1, since the same snapshots define the POD
# modes and flatter them. Empirical: see "Overfitting" in docs/method.md.
_ROUGH_WEIGHT = 0.75


def scores(problem: Problem, batch: Geodesic, errors: Array) -> Array:
    """The squared error on the snapshots plus that on their averages, which exposes aliasing."""
    return errors**2 + each(lambda geodesic: _missed_averages(problem, geodesic), batch)


def winner(problem: Problem, rank: Array, batch: Geodesic, errors: Array, eligible: Array) -> Array:
    """The index of the best of a batch."""
    averages = each(lambda geodesic: _missed_averages(problem, geodesic), batch)
    roughness = _roughness(problem)
    rough = each(lambda geodesic: _missed_roughness(problem, roughness, geodesic), batch)
    score = jnp.where(eligible, errors**2 + averages, jnp.inf)

    # A fast clean wave looks rough too, so roughness only settles what chance could explain.
    close = errors**2 <= _chance(problem, rank) * errors[jnp.argmin(score)] ** 2
    return jnp.argmin(jnp.where(close, score + rough, jnp.inf)).astype(jnp.int32)


def wins_by_chance(problem: Problem, rank: Array, geodesic: Geodesic, error: Array) -> Array:
    """Whether `geodesic` beats POD(r) only by fitting noise."""
    chance, roughness = _chance(problem, rank), _roughness(problem)
    pod = pod_energy(problem.energies, rank)
    smoothness = jnp.sum(problem.between()[0] ** 2, axis=1)
    pod_between = pod_energy(smoothness + _ROUGH_WEIGHT * roughness, rank)
    rough = _missed_roughness(problem, roughness, geodesic)
    loses_between = _missed_averages(problem, geodesic) + _ROUGH_WEIGHT * rough > pod_between
    fits_white_noise = (pod < chance * error**2) & _rest_is_white(problem, rank)
    return fits_white_noise | ((pod < chance**2 * error**2) & loses_between)


def _chance(problem: Problem, rank: Array) -> Array:
    """The factor by which a turning basis can lower the squared error of mere noise."""
    return jnp.exp(2 * (rank.astype(problem.Y.dtype) + 2) / problem.size)


def _missed_averages(problem: Problem, geodesic: Geodesic) -> Array:
    return _missed_energy(geodesic, *problem.between())


def _roughness(problem: Problem) -> Array:
    """The energy (m,) of each feature's white part, whose third differences have 20 times it."""
    links = problem.links()
    in_one_run = links[2:] * links[1:-1] * links[:-2]
    return jnp.minimum(matmul(jnp.diff(problem.Y, 3) ** 2, in_one_run) / 20, problem.energies)


def _missed_roughness(problem: Problem, roughness: Array, geodesic: Geodesic) -> Array:
    """How much of `roughness` (m,) lies outside the basis, on average over the window."""
    first, second = jnp.split(geodesic.frame, 2, axis=1)
    waves = rotation(2 * geodesic.angles, problem.tau, problem.Y.dtype)
    share = jnp.where(
        jnp.arange(len(problem.tau), dtype=problem.Y.dtype) < problem.size, 1 / problem.size, 0
    )
    cos, sin = (matmul(wave, share)[None] for wave in waves)
    inside = (first**2 * (1 + cos) + second**2 * (1 - cos)) / 2 + first * second * sin
    return matmul(roughness, 1 - inside.sum(axis=1))


def _rest_is_white(problem: Problem, rank: Array) -> Array:
    """Whether what POD(r) leaves has a lag-one correlation below two standard errors."""
    lagged = matmul(problem.Y[:, 1:] * problem.Y[:, :-1], problem.links())
    variance = pod_energy(problem.energies**2, rank) / problem.size
    return pod_energy(lagged, rank) <= 2 * jnp.sqrt(variance)
