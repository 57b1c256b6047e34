"""The derivatives of one fitted geodesic, and of its error, with respect to the data (Y, tau).

The search is not differentiated. The functions here return what it found unchanged, with a
`custom_jvp` rule that solves H dx = -(dg/dY dY + dg/dtau dtau) for the change dx of the optimum,
where g is the Riemannian gradient of the squared error and H its Hessian.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._geodesic import Geodesic, rotation
from grassgeo._linalg import lapack
from grassgeo._linalg.arithmetic import epsilon, matmul
from grassgeo._search.implicit import change_of_optimum
from grassgeo._search.problem import angle_curvature
from grassgeo.loss import _residual_energy, relative_error

_FitArguments = tuple[Geodesic, Array, Array, Array]
_ErrorArguments = tuple[Array, Geodesic, Array, Array]


@jax.custom_jvp
def with_implicit_derivative(
    optimum: Geodesic, Y: Array, tau: Array, angles_are_free: Array
) -> Geodesic:
    """`optimum` itself, with the derivative that it has as a function of `Y` and `tau`.

    Args:
        optimum: a minimiser of the error.
        Y: (n, K), with a norm near 1.
        tau: (K,), from about -1/2 to 1/2.
        angles_are_free: 1.0, or 0.0 if the angles were held at zero, as for POD.
    """
    return optimum


@with_implicit_derivative.defjvp
def _implicit_jvp(primals: _FitArguments, tangents: _FitArguments) -> tuple[Geodesic, Geodesic]:
    _, Y, tau, angles_are_free = primals
    optimum = with_implicit_derivative(*primals)  # so that higher derivatives follow the data too
    scale = _inverse_root_curvature(optimum, Y, tau, angles_are_free)
    change = change_of_optimum(optimum, _residual_energy, (scale, scale), (Y, tau), tangents[1:3])
    return optimum, change


@jax.custom_jvp
def with_error_derivatives(errors: Array, optima: Geodesic, Y: Array, tau: Array) -> Array:
    """The `errors` of a batch of `optima`, with their first derivative in `Y` and `tau`.

    At an optimum the error is stationary in the geodesic, so this needs no linear solve.
    """
    return errors


@with_error_derivatives.defjvp
def _error_jvp(primals: _ErrorArguments, tangents: _ErrorArguments) -> tuple[Array, Array]:
    errors_of_data = functools.partial(jax.vmap(relative_error, (0, None, None)), primals[1])
    return with_error_derivatives(*primals), jax.jvp(errors_of_data, primals[2:], tangents[2:])[1]


def _inverse_root_curvature(
    geodesic: Geodesic, Y: Array, tau: Array, angles_are_free: Array
) -> Callable[[Geodesic], Geodesic]:
    """A preconditioner: a symmetric map onto the tangent space, close to H^(-1/2).

    Let e_a be the energies of the projected snapshots along their principal axes within the frame.
    Moving axis a out of the frame has a curvature near 2 e_a, and turning it into axis b one near
    e_a + e_b.
    """
    frame = geodesic.frame
    # Any scaling gives the same derivative, so nothing is differentiated through eigh.
    geodesic, Y, tau = lax.stop_gradient((geodesic, Y, tau))
    Z = geodesic.compress(Y, tau)
    cos, sin = rotation(geodesic.angles, tau, Z.dtype)
    in_frame = jnp.concatenate([cos * Z, sin * Z])
    energies, axes = lapack.eigh(matmul(in_frame, in_frame.T))
    damping = _residual_energy(geodesic, Y, tau) + epsilon(Y) ** 0.5
    energies = jnp.maximum(energies, 0) + damping / 2
    angle_scale = angles_are_free * lax.rsqrt(angle_curvature(Z, tau) + damping / 6)

    def scale(vector: Geodesic) -> Geodesic:
        basis = matmul(frame, axes)
        step = matmul(vector.frame, axes)
        within = matmul(basis.T, step)
        outward = (step - matmul(basis, within)) * lax.rsqrt(2 * energies[None])
        within = (within - within.T) / 2 * lax.rsqrt(energies[:, None] + energies[None])
        scaled_step = matmul(outward + matmul(basis, within), axes.T)
        return Geodesic(scaled_step, angle_scale * vector.angles)

    return scale
