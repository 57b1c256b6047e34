"""How the phase of a run advances, for a model whose runs have their own clocks.

From a state (z, phase) at the time s, the phase at a later time t is

    phase(t) = phase + d_s(u) + F_s(u)(t) - F_s(u)(s),
    u = (p, phase - mean phase(s), z - centre(phase)).

p holds the run's parameters, and F_s is a polynomial in u whose value is a whole clock. So the rate
of the phase depends on the parameters and on the state, and errors do not build up step by step.
The polynomial d_s corrects the given phase, which one snapshot may tell only roughly. It leaves z
as it is: since V^T dV/dtau = 0 along a geodesic, a field's z changes only to second order in d.
`learning.clocks` learns both for a few starting times s, between which they are interpolated.

All of this holds for a rising function of the phase, its progress. That is the phase itself, or the
distance that a snapshot has moved. If runs slow down, the latter is far simpler to predict.

Phases are in the tau of the basis, and times in that of the model's window. Every function here
takes NumPy or JAX arrays, and answers in kind.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from grassgeo._linalg.numpy_or_jax import Values, count_at_most, fractional_index, library
from grassgeo._rom.dynamics.parts.polynomial import Polynomial
from grassgeo._rom.dynamics.parts.step_model import (
    StepModel,
    interpolate,
    median_roll_out,
    whole_and_fraction,
)


class ClockModel(NamedTuple):
    """The map above, for S starting times and clocks on T even times."""

    times: Values  # (K,), the times of the training runs; the S and the T times span them evenly
    mean: Values  # (T,), the mean progress
    grid: Values  # (G,), ascending phases
    progress: Values  # (G,), at those phases
    centre: Values  # (G, r), the coordinates of a typical run at those phases
    size: Values  # the root mean square of the runs' deviations from the centre
    spread: Values  # (S,), that of their progress from the mean at each starting time
    factors: Values  # (S, ...): the fields of the `Polynomial` (d_s, F_s) for each starting time
    bounds: Values
    weights: Values

    def in_units(self, unit: float) -> "ClockModel":
        """The same model for coordinates that are divided by `unit`."""
        return self._replace(centre=self.centre / unit, size=self.size / unit)

    def inputs(self, z: Values, phase: Values, time: Values, parameters: Values) -> Values:
        """u (P + 1 + r,), each part at about unit size, for `z` (r,) and scalars."""
        xp = library(z)
        index = fractional_index(self.grid, phase[None])
        deviation = (z - interpolate(self.centre, self.grid, index)[0]) / self.size
        lead = self.progress_at(phase[None]) - self.at(self.mean, time[None])
        return xp.concatenate([parameters, lead / self.at(self.spread, time[None]), deviation])

    def at(self, values: Values, times: Values) -> Values:
        """`values` at even times over the window, interpolated to `times` (k,)."""
        nodes = library(values).arange(len(values), dtype=values.dtype)
        return interpolate(values[:, None], nodes, self._position(times, len(values)))[:, 0]

    def phases(self, z: Values, phase: Values, times: Values, parameters: Values) -> Values:
        """The corrected phases (k,) at `times` (k,), from `z` and `phase` at `times[0]`."""
        xp = library(z)
        inputs = self.inputs(z, phase, times[0], parameters)
        starts = len(self.spread)
        earlier, share = whole_and_fraction(self._position(times[0], starts), starts - 1)
        before, after = (
            Polynomial(self.factors[node], self.bounds[node], self.weights[node]).at(inputs)
            for node in (earlier, earlier + 1)
        )
        values = (1 - share) * before + share * after
        correction, clock = values[0], values[1:]
        clock = lax.cummax(clock) if xp is not np else np.maximum.accumulate(clock)
        advance = self.at(clock, times)
        start = self.progress_at(phase[None]) + correction
        return self.phases_at(start + xp.maximum(advance - advance[0], 0))

    def progress_at(self, phases: Values) -> Values:
        """The progress (k,) at these `phases` (k,)."""
        return _piecewise_linear(phases, self.grid, self.progress)

    def phases_at(self, progress: Values) -> Values:
        """The inverse of `progress_at`."""
        return _piecewise_linear(progress, self.progress, self.grid)

    def _position(self, times: Values, count: int) -> Values:
        """`times` as fractional indices into so many even times over the window."""
        share = (times - self.times[0]) / (self.times[-1] - self.times[0])
        return library(share).clip(share, 0, 1) * (count - 1)


def _piecewise_linear(x: Values, nodes: Values, values: Values) -> Values:
    """`interp`, with the first and the last line going on beyond the ends."""
    left = count_at_most(nodes[1:-1], x)
    slope = (values[left + 1] - values[left]) / (nodes[left + 1] - nodes[left])
    return values[left] + slope * (x - nodes[left])


def roll_out_run(
    clock: ClockModel | None,
    models: tuple[StepModel, ...],
    z: Values,
    phase: Values,
    times: Values,
    parameters: Values,
) -> tuple[Values, Values]:
    """The coordinates (r, k) and phases (k,) at `times`, from `z` and `phase` at the first.

    The phases may leave the range of `models`, at whose end the coordinates then stay. Without
    a `clock` they are the times.
    """
    if clock is None:
        return median_roll_out(models, z, times, parameters), times
    phases = clock.phases(z, phase, times, parameters)
    Z = median_roll_out(models, z, phases, parameters)
    # The first state is returned as it was given, and no later phase lies before it.
    xp = library(z)
    return Z, xp.where(times <= times[0], phase, xp.maximum(phases, phase))
