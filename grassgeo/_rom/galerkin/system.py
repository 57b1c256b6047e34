"""The reduced system of ordinary differential equations, in pure JAX.

With the state a = V z and its full rate of change F, the residual of the equations is

    F - V dz/dt - (V' z) dphase/dt,    V' = dV/dphase.

Along a geodesic V^T V' = 0, so the residual is least for dz/dt = V^T F, whatever the phase does.
Without clocks the phase is the time. With clocks, `phase_rate` gives its rate.

Times and phases here are in units of the model's window of time.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._basis.alignment.template import Run
from grassgeo._basis.model.layer import PhaseFinder
from grassgeo._data.snapshots.times import Window
from grassgeo._geodesics.segments import Segments, segment_of
from grassgeo._linalg.arithmetic import nonzero, safe_sqrt
from grassgeo._linalg.numpy_or_jax import product
from grassgeo._linalg.trees import STATIC, PyTree, take
from grassgeo._rom.galerkin.equations import Projection
from grassgeo._rom.galerkin.operators import Operators

# The template and the residual have equal say in the rate of the phase if ||V' z|| is this share of
# the speed at which the state moves with its phase.
_EQUAL_SAY = 0.03
# A phase that is off the template's match returns this many times faster than the shape changes,
# unless ||V' z|| is above the second share, which makes such a move costly.
_RETURN = 6.0
_COSTLY = 0.6


class Motion(NamedTuple):
    """The reduced system at one state. Vectors (2r,) are in the frame of the state's segment."""

    slope: Array  # (r,), or (r + 1,) with clocks: the rate of change of z, and of the phase
    segment: Array
    y: Array  # the state V z
    rate: Array  # F
    followed: Array  # the part of F that the reduced state follows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """dx/dtau for x = z, or with clocks x = (z, phase). A pytree."""

    projected: Projection | Operators  # gives F within a frame
    segments: Segments  # without their frames
    # With clocks. In place of its modes (n, q), it holds each frame in them, (m, q, 2r).
    phase_finder: PhaseFinder | None
    window: Window = dataclasses.field(metadata=STATIC)  # over numbers

    def motion(self, tau: Array, x: Array, args: PyTree) -> Motion:
        """The system at the time `tau`, the state `x`, and `args` as they are at that time."""
        z, phase = (x, tau) if self.phase_finder is None else (x[:-1], x[-1])
        segments = self.segments
        segment = segment_of(segments.knots, phase)
        bases = segments.at(segment, segments.fraction(segment, phase)[None])
        y = bases.in_frame(z[:, None])[:, 0]
        t = float(self.window.origin) + self.window.span * tau
        rate = self.window.span * self.projected.rate(segment, t, y, args)
        slope = bases.from_frame(rate[:, None])[:, 0]

        speeds = segments.angles[segment] / jnp.diff(segments.knots)[segment]
        first, second = jnp.split(y, 2)
        turning = jnp.concatenate([-speeds * second, speeds * first])  # V' z
        followed = bases.in_frame(slope[:, None])[:, 0]
        if self.phase_finder is None:
            return Motion(slope, segment, y, rate, followed + turning)
        finder = self.phase_finder._replace(modes=self.phase_finder.modes[segment])
        pace = phase_rate(finder, phase, y, rate, turning)
        return Motion(jnp.append(slope, pace), segment, y, rate, followed + pace * turning)

    @jax.jit
    def slope(self, tau: Array, x: Array, args: PyTree) -> Array:
        """dx/dtau."""
        return self.motion(tau, x, args).slope

    @functools.partial(jax.jit, static_argnames="args_vary")
    def runge_kutta(self, x: Array, tau: Array, args: PyTree, args_vary: bool) -> Array:
        """The states (len(x), K) from `x` on, by the classical method of order 4.

        Args:
            x: the first state.
            tau: (K - 1, substeps, 3), the start, the middle and the end of each step.
            args: if `args_vary`, each leaf has those three axes first.
        """

        def step(x: Array, inputs: PyTree) -> tuple[Array, None]:
            times, own_args = inputs

            def slope(point: int, x: Array) -> Array:
                return self.motion(times[point], x, take(own_args, point) if args_vary else args)[0]

            h = times[2] - times[0]
            a = slope(0, x)
            b = slope(1, x + h / 2 * a)
            c = slope(1, x + h / 2 * b)
            return x + h / 6 * (a + 2 * b + 2 * c + slope(2, x + h * c)), None

        @jax.checkpoint  # so that a gradient keeps fields for one interval only
        def interval(x: Array, inputs: PyTree) -> tuple[Array, Array]:
            return (lax.scan(step, x, inputs)[0],) * 2

        later = lax.scan(interval, x, (tau, args if args_vary else None))[1]
        return jnp.concatenate([x[None], later]).T


def phase_rate(finder: PhaseFinder, phase: Array, y: Array, rate: Array, turning: Array) -> Array:
    """dphase/dtau, for the state `y` with the `rate` F and `turning` V' z in one frame.

    Two things tell it. The residual is least at the rate <V' z, F> / ||V' z||^2, but that says
    nothing where the basis itself holds the motion, so that V' z is about zero. The match to the
    template moves too, but it is the mean of unlike runs, and following it alone would move the
    basis away from the state. So each counts as much as it is determined, and the phase is drawn to
    its match as far as that is cheap.
    """

    def shape_of(y: Array) -> tuple[Array, Array]:
        weights = product(finder.modes, y)[None]
        return finder.shape_map.apply(Run(None, weights)).shapes[0], finder.shape_map.norms(weights)

    shape, change, (norm,) = jax.jvp(shape_of, (y,), (rate,), has_aux=True)
    template = finder.template
    tangent = template.at(phase[None], slope=True)[0]
    squared_speed = nonzero(jnp.sum(tangent**2))
    of_template = jnp.sum(change * tangent) / squared_speed
    beyond = phase - jnp.clip(phase, template.nodes[0], template.nodes[-1])
    offset = jnp.sum((shape - template.at(phase[None])[0]) * tangent) / squared_speed - beyond

    turning, rate = turning / norm, rate / norm
    turns = jnp.sum(turning**2) / squared_speed
    of_residual = jnp.sum(turning * rate) / squared_speed
    blended = (of_residual + _EQUAL_SAY**2 * of_template) / (turns + _EQUAL_SAY**2)
    pull = _RETURN * safe_sqrt(jnp.sum(change**2)) * offset
    return blended + pull * _COSTLY**2 / (turns + _COSTLY**2)
