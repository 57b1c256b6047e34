"""The energy that a basis leaves out of the features Y, in the forms that the solvers need."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from grassgeo._numerics import PyTree


def residual_energy(geodesic: PyTree, Y: Array, tau: ArrayLike) -> Array:
    """||Y - projection||^2, from the residual."""
    return jnp.sum((Y - geodesic.project(Y, tau)) ** 2)


def missed_energy(geodesic: PyTree, Y: Array, tau: Array) -> Array:
    """The same from the coordinates alone: one product, but only good to round-off in ||Y||^2."""
    return jnp.sum(Y**2) - jnp.sum(geodesic.compress(Y, tau) ** 2)


def squared_error(geodesic: PyTree, Y: Array, tau: Array, outside: Array, tiny: Array) -> Array:
    """The solver's cost: the squared relative error, in two large products with its gradient.

    Args:
        geodesic: an orthonormal basis with `compress` and `decompress`.
        Y: (m, K), the leading features of data with unit norm.
        tau: (K,).
        outside: the energy of the other features, 1 - ||Y||^2.
        tiny: whether the error can become so small that 1 - ||coordinates||^2 cancels. The
            value then comes from the residual, for a third product.
    """
    coordinates = geodesic.compress(Y, tau)
    fast = 1 - jnp.sum(coordinates**2)
    frozen, coordinates, frozen_fast = lax.stop_gradient((geodesic, coordinates, fast))
    value = lax.cond(
        tiny,
        lambda: outside + jnp.sum((Y - frozen.decompress(coordinates, tau)) ** 2),
        lambda: frozen_fast,
    )
    # The second term is exactly zero, and carries the gradient.
    return value + (fast - frozen_fast)
