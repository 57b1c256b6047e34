"""The reduced system of ordinary differential equations, in pure JAX.

With the state a = V z and its full rate of change F, the residual of the equations is

    F - V dz/dt - (V' z) dphase/dt,    V' = dV/dphase.

Along a geodesic V^T V' = 0, so the residual is least for dz/dt = V^T F, whatever the phase does.
Without clocks the phase is the time. With clocks, `phase_rate` gives its rate. A mass matrix B
multiplies the last two terms, and then V^T B V dz/dt = V^T (F - B V' z dphase/dt).

Times and phases here are in units of the model's window of time, and z in those of a typical state.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._basis.alignment.template import Run
from grassgeo._basis.model.layer import PhaseFinder
from grassgeo._data.snapshots.times import Window
from grassgeo._geodesics.segments import Segments, segment_of
from grassgeo._linalg.arithmetic import nonzero, safe_sqrt
from grassgeo._linalg.numpy_or_jax import Values, product
from grassgeo._linalg.trees import STATIC, PyTree
from grassgeo._rom.galerkin.inputs import Inputs

# The template and the residual have equal say in the rate of the phase if ||V' z|| is this share of
# the speed at which the state moves with its phase.
_EQUAL_SAY = 0.03
# A phase that is off the template's match returns this many times faster than the shape changes,
# unless ||V' z|| is above the second share, which makes such a move costly.
_RETURN = 6.0
_COSTLY = 0.6


class Projected(Protocol):
    """The equations within the frame of each segment. A pytree."""

    def rate(self, segment: Array, t: Array, y: Array, args: PyTree) -> Array:
        """frame^T F(t, frame y, args), (2r,), for the frame of this `segment`."""


class Motion(NamedTuple):
    """The reduced system at one state. Vectors (2r,) are in the frame of the state's segment."""

    slope: Array  # (r,), or (r + 1,) with clocks: the rate of change of z, and of the phase
    segment: Array
    y: Array  # the state V z
    rate: Array  # F
    followed: Array  # the state's rate of change in the reduced system


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """dx/dtau for x = z, or with clocks x = (z, phase). A pytree."""

    projected: Projected
    segments: Segments  # without their frames
    # With clocks. In place of its modes (n, q), it holds each frame in them, (m, q, 2r).
    phase_finder: PhaseFinder | None
    mass: tuple[Values, Values] | None  # B in each frame, (m, 2r, 2r), and its inverse
    window: Window = dataclasses.field(metadata=STATIC)  # over numbers

    def time(self, tau: Values) -> Values:
        """The user's time at `tau`."""
        return float(self.window.origin) + self.window.span * tau

    def motion(self, tau: Array, x: Array, args: PyTree) -> Motion:
        """The system at the time `tau`, the state `x`, and `args` as they are at that time."""
        z, phase = (x, tau) if self.phase_finder is None else (x[:-1], x[-1])
        segments = self.segments
        segment = segment_of(segments.knots, phase)
        bases = segments.at(segment, segments.fraction(segment, phase)[None])
        V = bases.in_frame(jnp.eye(len(z), dtype=z.dtype))  # (2r, r)
        y = _times(V, z)
        rate = self.projected.rate(segment, self.time(tau), y, args)

        speeds = segments.angles[segment] / jnp.diff(segments.knots)[segment]
        first, second = jnp.split(y, 2)
        turning = jnp.concatenate([-speeds * second, speeds * first])  # V' z
        pace = jnp.ones((), z.dtype)
        if self.phase_finder is not None:
            finder = self.phase_finder._replace(modes=self.phase_finder.modes[segment])
            change = rate if self.mass is None else _times(self.mass[1][segment], rate)
            pace = phase_rate(finder, phase, y, change, turning)
        if self.mass is None:
            slope = _times(V.T, rate)
        else:
            tested = product(V.T, self.mass[0][segment])
            slope = _solved(product(tested, V), _times(V.T, rate) - pace * _times(tested, turning))
        followed = _times(V, slope) + pace * turning
        slope = slope if self.phase_finder is None else jnp.append(slope, pace)
        return Motion(slope, segment, y, rate, followed)

    @jax.jit
    def slope(self, tau: Array, x: Array, inputs: Inputs) -> Array:
        """dx/dtau."""
        return self.motion(tau, x, inputs(self.time(tau))).slope


def _times(matrix: Array, vector: Array) -> Array:
    """A small product, in a form that the compiler fuses with its neighbours."""
    return jnp.sum(matrix * vector[None], axis=1)


def _solved(matrix: Array, vector: Array) -> Array:
    """matrix^-1 vector, for a small positive definite matrix, by Gauss and Jordan's elimination."""
    rows = jnp.arange(len(vector), dtype=jnp.int32)[:, None]

    def eliminate(both: Array, pivot: Array) -> tuple[Array, None]:
        row = both[pivot][None] / both[pivot, pivot]
        return jnp.where(rows == pivot, row, both - both[:, pivot][:, None] * row), None

    return lax.scan(eliminate, jnp.column_stack([matrix, vector]), rows[:, 0])[0][:, -1]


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
