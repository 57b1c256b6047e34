"""The derivative of a fitted piecewise geodesic with respect to its data (Y, tau).

The search is not differentiated. The functions here return what it found, with a `custom_jvp` rule
that solves H dx = -(dg/dY dY + dg/dtau dtau) for the change dx of the optimum, where g is the
Riemannian gradient of the squared error and H its Hessian. The unknowns x are the joints (the
subspaces at the knots), or else the directions and angles.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._linalg.arithmetic import epsilon
from grassgeo._linalg.trees import select
from grassgeo._optim.space import Space
from grassgeo._piecewise import PiecewiseGeodesic
from grassgeo._search.implicit import change_of_optimum
from grassgeo._search.piecewise.cost import ByAngles, ByJoints, horizontal_part
from grassgeo._search.piecewise.joints import Joints, geodesic_of, joints_of
from grassgeo._search.piecewise.search import canonical

_ByJoints = tuple[Joints, Array, Array, Array]
_ByAngles = tuple[PiecewiseGeodesic, Array, Array, Array]

# Below this angle the joints serve as unknowns. Nearer to pi / 2 they determine the geodesic less
# and less smoothly; a lower limit would use the slower system of the angles more often.
_SHORT_TURN = 1.5
# The preconditioner takes a direction's curvature as sin(angle)^2 plus this, times its energy. It
# affects only the number of iterations: less overweights directions with small angles.
_LEAST_CURVATURE = 0.3


def with_piecewise_derivative(
    optimum: PiecewiseGeodesic, Y: Array, tau: Array, knots: Array
) -> PiecewiseGeodesic:
    """`optimum`, with the derivative that it has as a function of `Y` and `tau`.

    The joints are the unknowns if they determine the geodesic, since their system is the better
    conditioned. The system that is not used gets a right-hand side of zero, and so takes no step.
    """
    is_short = jnp.all(jnp.abs(optimum.angles) < _SHORT_TURN)
    data = Y, tau
    constant_data = lax.stop_gradient(data)
    by_joints = _with_joint_derivative(
        joints_of(optimum), *select(is_short, data, constant_data), knots
    )
    by_angles = _with_angle_derivative(optimum, *select(is_short, constant_data, data), knots)
    path = select(is_short, geodesic_of(by_joints), by_angles)
    return canonical(path, ByAngles.of(Y, tau, knots))


@jax.custom_jvp
def _with_joint_derivative(optimum: Joints, Y: Array, tau: Array, knots: Array) -> Joints:
    return optimum


@_with_joint_derivative.defjvp
def _with_joint_derivative_jvp(primals: _ByJoints, tangents: _ByJoints) -> tuple[Joints, Joints]:
    _, Y, tau, knots = primals
    optimum = _with_joint_derivative(*primals)  # so that higher derivatives follow the data too

    def energy(joints: Joints, Y: Array, tau: Array) -> Array:
        return ByJoints.of(Y, tau, knots).residual_energy(joints)

    frozen, objective = lax.stop_gradient((optimum, ByJoints.of(Y, tau, knots)))
    curvature = objective.curvature(frozen, 1.0)

    def scale(u: Joints) -> Joints:
        return Joints(horizontal_part(optimum, curvature.backward(u.bases)))

    def transposed(slope: Joints) -> Joints:
        return Joints(curvature.forward(horizontal_part(optimum, slope.bases)))

    return optimum, change_of_optimum(optimum, energy, (scale, transposed), (Y, tau), tangents[1:3])


@jax.custom_jvp
def _with_angle_derivative(
    optimum: PiecewiseGeodesic, Y: Array, tau: Array, knots: Array
) -> PiecewiseGeodesic:
    return optimum


@_with_angle_derivative.defjvp
def _with_angle_derivative_jvp(
    primals: _ByAngles, tangents: _ByAngles
) -> tuple[PiecewiseGeodesic, PiecewiseGeodesic]:
    _, Y, tau, knots = primals
    optimum = _with_angle_derivative(*primals)

    def energy(path: PiecewiseGeodesic, Y: Array, tau: Array) -> Array:
        return ByAngles.of(Y, tau, knots).residual_energy(path)

    frozen, objective = lax.stop_gradient((optimum, ByAngles.of(Y, tau, knots)))
    energies = objective.column_energies(frozen) + objective.residual_energy(frozen)
    scales = lax.rsqrt(energies + epsilon(Y) ** 0.5)
    direction_scales = lax.rsqrt(jnp.sin(frozen.angles) ** 2 + _LEAST_CURVATURE)

    def scale(u: PiecewiseGeodesic) -> PiecewiseGeodesic:
        space = Space.of(optimum)
        u = space.project(optimum, u)
        scaled = dataclasses.replace(
            u,
            directions=u.directions * (direction_scales * scales)[:, None],
            rotations=u.rotations * scales[:, None],
            angles=u.angles * scales,
        )
        return space.project(optimum, scaled)

    return optimum, change_of_optimum(optimum, energy, (scale, scale), (Y, tau), tangents[1:3])
