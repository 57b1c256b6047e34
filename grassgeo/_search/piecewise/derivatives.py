"""Derivatives of a fitted chain with respect to its data. See `implicit` for the method."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._linalg.arithmetic import epsilon
from grassgeo._linalg.trees import select
from grassgeo._optim.space import Space
from grassgeo._piecewise import PiecewiseGeodesic
from grassgeo._search.implicit import drift
from grassgeo._search.piecewise.blocks import into_blocks
from grassgeo._search.piecewise.cost import ByAngles, ByJoints, outward
from grassgeo._search.piecewise.joints import Joints, joints_of, path_of
from grassgeo._search.piecewise.search import canonical

_ByJoints = tuple[Joints, Array, Array, Array]
_ByAngles = tuple[PiecewiseGeodesic, Array, Array, Array]

_SHORT_TURN = 1.5  # below it, the joints determine the chain smoothly
_LEAST_REACH = 0.3  # a direction that is hardly followed still has some curvature


def with_piecewise_derivative(
    optimum: PiecewiseGeodesic, Y: Array, tau: Array, knots: Array
) -> PiecewiseGeodesic:
    """`optimum`, with the derivative that it has as a function of `Y` and `tau`.

    That is found by the joints if they determine the chain, since their system is the better
    conditioned. The form that is not used gets no change of the data, and so takes no step.
    """
    is_short = jnp.all(jnp.abs(optimum.angles) < _SHORT_TURN)
    moving, still = (Y, tau), lax.stop_gradient((Y, tau))
    by_joints = _follow_joints(joints_of(optimum), *select(is_short, moving, still), knots)
    by_angles = _follow_angles(optimum, *select(is_short, still, moving), knots)
    path = select(is_short, path_of(by_joints), by_angles)
    return canonical(path, ByAngles(into_blocks(Y, tau, knots)))


@jax.custom_jvp
def _follow_joints(optimum: Joints, Y: Array, tau: Array, knots: Array) -> Joints:
    return optimum


@_follow_joints.defjvp
def _follow_joints_jvp(primals: _ByJoints, tangents: _ByJoints) -> tuple[Joints, Joints]:
    _, Y, tau, knots = primals
    optimum = _follow_joints(*primals)  # so that higher derivatives follow the data too

    def energy(joints: Joints, Y: Array, tau: Array) -> Array:
        return ByJoints.of(Y, tau, knots).residual_energy(joints)

    frozen, objective = lax.stop_gradient((optimum, ByJoints.of(Y, tau, knots)))
    curvature = objective.curvature(frozen, 1.0)

    def scale(u: Joints) -> Joints:
        return Joints(outward(optimum, curvature.backward(u.bases)))

    def transposed(slope: Joints) -> Joints:
        return Joints(curvature.forward(outward(optimum, slope.bases)))

    return optimum, drift(optimum, energy, (scale, transposed), (Y, tau), tangents[1:3])


@jax.custom_jvp
def _follow_angles(
    optimum: PiecewiseGeodesic, Y: Array, tau: Array, knots: Array
) -> PiecewiseGeodesic:
    return optimum


@_follow_angles.defjvp
def _follow_angles_jvp(
    primals: _ByAngles, tangents: _ByAngles
) -> tuple[PiecewiseGeodesic, PiecewiseGeodesic]:
    _, Y, tau, knots = primals
    optimum = _follow_angles(*primals)

    def energy(path: PiecewiseGeodesic, Y: Array, tau: Array) -> Array:
        return ByAngles(into_blocks(Y, tau, knots)).residual_energy(path)

    frozen, objective = lax.stop_gradient((optimum, ByAngles(into_blocks(Y, tau, knots))))
    energies = objective.column_energies(frozen) + objective.residual_energy(frozen)
    scales = lax.rsqrt(energies + epsilon(Y) ** 0.5)
    reach = lax.rsqrt(jnp.sin(frozen.angles) ** 2 + _LEAST_REACH)

    def scale(u: PiecewiseGeodesic) -> PiecewiseGeodesic:
        space = Space.of(optimum)
        u = space.project(optimum, u)
        scaled = dataclasses.replace(
            u,
            directions=u.directions * (reach * scales)[:, None],
            rotations=u.rotations * scales[:, None],
            angles=u.angles * scales,
        )
        return space.project(optimum, scaled)

    return optimum, drift(optimum, energy, (scale, scale), (Y, tau), tangents[1:3])
