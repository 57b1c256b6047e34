"""The objective: how much of the snapshots Y = [y_1 ... y_K] a time-varying basis V leaves out,

    error^2 = sum_j ||y_j - V(tau_j) V(tau_j)^T y_j||^2 / ||Y||^2.

V is orthonormal, so this is also 1 - sum_j ||V(tau_j)^T y_j||^2 / ||Y||^2. That form is cheaper,
but loses its digits when the error is small. `relative_error` is the public function; the others
are the same objective as the solvers need it.
"""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from grassgeo._linalg.arithmetic import at_least_single, epsilon, magnitude, nonzero, safe_sqrt
from grassgeo._linalg.trees import largest_in_batch

__all__ = ["relative_error"]

# A squared error below this multiple of sqrt(epsilon) is computed from the residual.
_CANCELLATION_LIMIT = 30


class _Projects(Protocol):
    def project(self, Y: ArrayLike, tau: ArrayLike) -> Array: ...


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


def _squared_error(
    geodesic: Any, Y: Array, *tau: Array, outside: Array | float = 0.0, use_residual: Any = None
) -> Array:
    """The solver's cost: the squared relative error. With its gradient it takes two products.

    Args:
        geodesic: an orthonormal basis with `compress` and `decompress`.
        Y: (m, K), the leading features of data with unit norm.
        tau: what those methods take after the array: the times (K,), or nothing.
        outside: the energy of the other features, 1 - ||Y||^2.
        use_residual: whether to take the value from the residual, for a third product, because
            1 - ||coordinates||^2 may cancel. By default the size of that difference decides.
    """
    coordinates = geodesic.compress(Y, *tau)
    difference = 1 - jnp.sum(coordinates**2)
    constant_geodesic, constant_coordinates, constant_difference = lax.stop_gradient(
        (geodesic, coordinates, difference)
    )

    def from_residual() -> Array:
        projection = constant_geodesic.decompress(constant_coordinates, *tau)
        return outside + jnp.sum((Y - projection) ** 2)

    if use_residual is None:
        use_residual = largest_in_batch(_cancels(constant_difference))
    # On a GPU a branch makes the host wait for the device, which costs more than the product.
    value = lax.platform_dependent(
        cpu=lambda: lax.cond(use_residual, from_residual, lambda: constant_difference),
        default=from_residual,
    )
    # The second term is exactly zero, and carries the gradient.
    return value + (difference - constant_difference)


def _cancels(cost: Array) -> Array:
    """Whether this cost is too small to be taken as a difference of energies."""
    return cost < _CANCELLATION_LIMIT * epsilon(cost) ** 0.5
