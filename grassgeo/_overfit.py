"""Estimates of how a geodesic fares between the snapshots, where it was not fitted.

A state between two snapshots is taken to be their average, plus a rough part that they do not
predict and that is as likely at any time.
"""

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo._energy import missed_energy
from grassgeo._geodesic import Geodesic, rotation
from grassgeo._numerics import matmul, midpoints
from grassgeo._problem import Problem, pod_energy

# How much the rough part counts against POD(r). Below 1, since the same snapshots define the POD
# modes and flatter them. Empirical: see "Overfitting" in docs/method.md.
_ROUGH_WEIGHT = 0.75


def scores(problem: Problem, batch: Geodesic, errors: Array) -> Array:
    """The squared error on the snapshots plus that on their averages, which exposes aliasing."""
    return errors**2 + jax.vmap(lambda geodesic: _missed_averages(problem, geodesic))(batch)


def winner(
    problem: Problem, rank: Array, batch: Geodesic, errors: Array, eligible: Array
) -> tuple[Array, Array]:
    """The index of the best of a batch, and whether its gain over POD(r) is mere chance."""
    averages = jax.vmap(lambda geodesic: _missed_averages(problem, geodesic))(batch)
    roughness = _roughness(problem)
    rough = jax.vmap(lambda geodesic: _missed_roughness(problem, roughness, geodesic))(batch)
    score = jnp.where(eligible, errors**2 + averages, jnp.inf)

    # A fast clean wave looks rough too, so roughness only settles what chance could explain.
    chance = jnp.exp(2 * (rank.astype(errors.dtype) + 2) / len(problem.tau))
    close = errors**2 <= chance * errors[jnp.argmin(score)] ** 2
    best = jnp.argmin(jnp.where(close, score + rough, jnp.inf)).astype(jnp.int32)

    pod, squared_error = pod_energy(problem.energies, rank), errors[best] ** 2
    smoothness = jnp.sum(midpoints(problem.Y) ** 2, axis=1)
    pod_between = pod_energy(smoothness + _ROUGH_WEIGHT * roughness, rank)
    loses_between = averages[best] + _ROUGH_WEIGHT * rough[best] > pod_between
    fits_white_noise = (pod < chance * squared_error) & _rest_is_white(problem, rank)
    return best, fits_white_noise | ((pod < chance**2 * squared_error) & loses_between)


def _missed_averages(problem: Problem, geodesic: Geodesic) -> Array:
    return missed_energy(geodesic, midpoints(problem.Y), midpoints(problem.tau))


def _roughness(problem: Problem) -> Array:
    """The energy (m,) of each feature's white part, whose third differences have 20 times it."""
    return jnp.minimum(jnp.sum(jnp.diff(problem.Y, 3) ** 2, axis=1) / 20, problem.energies)


def _missed_roughness(problem: Problem, roughness: Array, geodesic: Geodesic) -> Array:
    """How much of `roughness` (m,) lies outside the basis, on average over the window."""
    first, second = jnp.split(geodesic.frame, 2, axis=1)
    cos, sin = (wave.mean(axis=1)[None] for wave in rotation(2 * geodesic.angles, problem.tau))
    inside = (first**2 * (1 + cos) + second**2 * (1 - cos)) / 2 + first * second * sin
    return matmul(roughness, 1 - inside.sum(axis=1))


def _rest_is_white(problem: Problem, rank: Array) -> Array:
    """Whether what POD(r) leaves has a lag-one correlation below two standard errors."""
    lagged = jnp.sum(problem.Y[:, 1:] * problem.Y[:, :-1], axis=1)
    variance = pod_energy(problem.energies**2, rank) / len(problem.tau)
    return pod_energy(lagged, rank) <= 2 * jnp.sqrt(variance)
