"""The derivative of one fitted geodesic with respect to the data (Y, tau); see `implicit`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._geodesics.single import Geodesic
from grassgeo._linalg import lapack
from grassgeo._linalg.arithmetic import epsilon, matmul
from grassgeo._search.implicit import LinearMap, with_implicit_derivative
from grassgeo._search.problem import angle_curvature
from grassgeo.loss import _residual_energy, relative_error


def with_single_derivative(optimum: Geodesic, Y: Array, tau: Array, is_pod: Array) -> Geodesic:
    """`optimum`, as a function of `Y` and `tau`. If it `is_pod`, its angles are held at zero."""
    angles_are_free = (~is_pod).astype(Y.dtype)
    return with_implicit_derivative(
        _energy, _inverse_root_curvature, optimum, (Y, tau), angles_are_free
    )


@jax.custom_jvp
def with_error_derivatives(errors: Array, optima: Geodesic, Y: Array, tau: Array) -> Array:
    """The `errors` of a batch of `optima`, with their first derivative in `Y` and `tau`."""
    return errors


@with_error_derivatives.defjvp
def _error_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    errors_of_data = functools.partial(jax.vmap(relative_error, (0, None, None)), primals[1])
    return with_error_derivatives(*primals), jax.jvp(errors_of_data, primals[2:], tangents[2:])[1]


def _energy(geodesic: Geodesic, Y: Array, tau: Array, _: Array) -> Array:
    return _residual_energy(geodesic, Y, tau)


def _inverse_root_curvature(
    geodesic: Geodesic, Y: Array, tau: Array, angles_are_free: Array
) -> tuple[LinearMap, LinearMap]:
    """A preconditioner and its transpose: one symmetric map onto the tangent space, near H^(-1/2).

    Let e_a be the energies of the projected snapshots along their principal axes within the frame.
    Moving axis a out of the frame has a curvature near 2 e_a, and turning it into axis b one near
    e_a + e_b.
    """
    frame = geodesic.frame
    # Any scaling gives the same derivative, so nothing is differentiated through eigh.
    geodesic, Y, tau = lax.stop_gradient((geodesic, Y, tau))
    Z = geodesic.compress(Y, tau)
    in_frame = geodesic._segments().at(0, tau).in_frame(Z)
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

    return scale, scale
