"""The objective: how much of the features Y a geodesic leaves out. No loop over time."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from grassgeo._energy import residual_energy
from grassgeo._numerics import magnitude, nonzero, safe_sqrt

__all__ = ["relative_error"]


class _Projects(Protocol):
    def project(self, Y: ArrayLike, tau: ArrayLike) -> Array: ...


def relative_error(geodesic: _Projects, Y: ArrayLike, tau: ArrayLike) -> Array:
    """||Y - projection|| / ||Y|| in the Frobenius norm, for `Y` (n, K) and `tau` (K,).

    Computed from the residual itself, so small errors keep their digits. At an exact fit the
    gradient is finite.
    """
    Y = jnp.asarray(Y)
    Y = Y / magnitude(Y)
    return safe_sqrt(residual_energy(geodesic, Y, tau) / nonzero(jnp.sum(Y**2)))
