"""The objective: how much of the features Y a geodesic leaves out. No loop over time.

`relative_error` is the public form. The others are the same objective as the solvers need it.
"""

from typing import Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from grassgeo._linalg.arithmetic import at_least_single, epsilon, magnitude, nonzero, safe_sqrt

__all__ = ["relative_error"]

_TINY = 30  # times the root of epsilon: a cost below this has lost half its digits to cancellation


class _Projects(Protocol):
    def project(self, Y: ArrayLike, tau: ArrayLike) -> Array: ...


class _Basis(Protocol):
    def compress(self, Y: Array, tau: Array) -> Array: ...
    def decompress(self, Z: Array, tau: Array) -> Array: ...


def relative_error(geodesic: _Projects, Y: ArrayLike, tau: ArrayLike) -> Array:
    """||Y - projection|| / ||Y|| in the Frobenius norm, for `Y` (n, K) and `tau` (K,).

    Computed from the residual itself, so small errors keep their digits. At an exact fit the
    gradient is finite.
    """
    Y = at_least_single(Y)
    Y = Y / magnitude(Y)
    return safe_sqrt(_residual_energy(geodesic, Y, tau) / nonzero(jnp.sum(Y**2)))


def _residual_energy(geodesic: _Projects, Y: Array, tau: ArrayLike) -> Array:
    """||Y - projection||^2, from the residual."""
    return jnp.sum((Y - geodesic.project(Y, tau)) ** 2)


def _missed_energy(geodesic: _Basis, Y: Array, tau: Array) -> Array:
    """The same from the coordinates alone: one product, but only good to round-off in ||Y||^2."""
    return jnp.sum(Y**2) - jnp.sum(geodesic.compress(Y, tau) ** 2)


def _squared_error(
    geodesic: _Basis, Y: Array, tau: Array, outside: Array | float = 0.0, tiny: Array | None = None
) -> Array:
    """The solver's cost: the squared relative error, in two large products with its gradient.

    Args:
        geodesic: an orthonormal basis with `compress` and `decompress`.
        Y: (m, K), the leading features of data with unit norm.
        tau: (K,).
        outside: the energy of the other features, 1 - ||Y||^2.
        tiny: whether the error can become so small that 1 - ||coordinates||^2 cancels. The
            value then comes from the residual, for a third product. By default each value decides.
    """
    coordinates = geodesic.compress(Y, tau)
    fast = 1 - jnp.sum(coordinates**2)
    frozen, coordinates, frozen_fast = lax.stop_gradient((geodesic, coordinates, fast))
    value = lax.cond(
        _cancels(frozen_fast) if tiny is None else tiny,
        lambda: outside + jnp.sum((Y - frozen.decompress(coordinates, tau)) ** 2),
        lambda: frozen_fast,
    )
    # The second term is exactly zero, and carries the gradient.
    return value + (fast - frozen_fast)


def _cancels(cost: Array) -> Array:
    """Whether this cost is too small to be taken as a difference of energies."""
    return cost < _TINY * epsilon(cost) ** 0.5
