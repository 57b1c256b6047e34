"""The derivative of a fitted piecewise geodesic with respect to its data (Y, tau).

The unknowns of `implicit` are the joints (the subspaces at the knots), or else the directions and
angles.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from grassgeo._geodesics.piecewise import PiecewiseGeodesic
from grassgeo._linalg.arithmetic import epsilon
from grassgeo._linalg.trees import select
from grassgeo._optim.space import Space
from grassgeo._search.implicit import LinearMap, with_implicit_derivative
from grassgeo._search.piecewise.cost import ByAngles, ByJoints, horizontal_part
from grassgeo._search.piecewise.joints import Joints, geodesic_of, is_short, joints_of
from grassgeo._search.piecewise.search import canonical

# The preconditioner takes a direction's curvature as sin(angle)^2 plus this, times its energy.
_LEAST_CURVATURE = 0.3


def with_piecewise_derivative(
    optimum: PiecewiseGeodesic, Y: Array, tau: Array, knots: Array
) -> PiecewiseGeodesic:
    """`optimum`, with the derivative that it has as a function of `Y` and `tau`.

    The joints are the unknowns if they determine the geodesic, since their system is the better
    conditioned. The system that is not used gets a right-hand side of zero, and so takes no step.
    """
    short = is_short(optimum)
    data = Y, tau
    constant_data = lax.stop_gradient(data)
    of_joints, of_angles = select(short, (data, constant_data), (constant_data, data))
    joints = joints_of(optimum)
    by_joints = with_implicit_derivative(_joint_energy, _joint_scales, joints, of_joints, knots)
    by_angles = with_implicit_derivative(angle_energy, _angle_scales, optimum, of_angles, knots)
    path = select(short, geodesic_of(by_joints), by_angles)
    return canonical(path, ByAngles.of(Y, tau, knots))


def _joint_energy(joints: Joints, Y: Array, tau: Array, knots: Array) -> Array:
    return ByJoints.of(Y, tau, knots).residual_energy(joints)


def angle_energy(path: PiecewiseGeodesic, Y: Array, tau: Array, knots: Array) -> Array:
    """The squared norm of what `path`, between these `knots`, leaves out of `Y`."""
    return ByAngles.of(Y, tau, knots).residual_energy(path)


def _joint_scales(optimum: Joints, Y: Array, tau: Array, knots: Array) -> tuple[LinearMap, ...]:
    frozen, objective = lax.stop_gradient((optimum, ByJoints.of(Y, tau, knots)))
    curvature = objective.curvature(frozen, 1.0)

    def scale(u: Joints) -> Joints:
        return Joints(horizontal_part(optimum, curvature.backward(u.bases)))

    def transposed(slope: Joints) -> Joints:
        return Joints(curvature.forward(horizontal_part(optimum, slope.bases)))

    return scale, transposed


def _angle_scales(
    optimum: PiecewiseGeodesic, Y: Array, tau: Array, knots: Array
) -> tuple[LinearMap, ...]:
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

    return scale, scale
