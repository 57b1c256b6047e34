"""How the coordinates z of a run evolve: a learned map from each time of a grid to the next.

    z[k+1] = z[k] + drift[k] + size[k] stride[k] phi(x[k], p) W(k),
    x[k] = (z[k] - centre[k]) / size[k].

x is the scaled deviation from a typical run and p holds the run's parameters. The row vector phi
holds 1, x, p and products of their leading principal components. The matrix W(k) is a linear spline
in the step number k. This is operator inference (Peherstorfer and Willcox, 2016), here in discrete
time and with operators that vary in time. `learning.regression` learns them.

Every function here takes NumPy or JAX arrays, and answers in kind.
"""

from typing import NamedTuple

import numpy as np

from grassgeo._linalg.numpy_or_jax import Values, fractional_index, library, product, scan
from grassgeo._rom.dynamics.parts.polynomial import polynomial_terms

# A prediction may deviate from the centre by this many times the largest deviation in training, or
# its own first one. That bounds an unstable model.
_MAX_GROWTH = 4
# To start between two times of the grid. Each gains a factor of about the angle by which the state
# turns in a step.
_START_ITERATIONS = 4


class StepModel(NamedTuple):
    """The map above, for r coordinates, P parameters, K times and q products."""

    grid: Values  # (K,), ascending values of tau
    mean: Values  # (K, r), the mean of the training runs
    centre: Values  # (K, r): the mean run too, or a constant if the runs share no timing
    size: Values  # (K,), the root mean square of the runs' deviations from the centre
    drift: Values  # (K - 1, r), the mean step; zero if the runs share no timing
    stride: Values  # (K - 1,), each step's length over the mean length
    factors: Values  # (1 + r + P, 3 q): each product multiplies three combinations of (1, x, p)
    bounds: Values  # (3 q,): the combinations are clipped to +-bounds before they are multiplied
    operators: Values  # (nodes, ..., terms, r): W at its nodes; middle axes list candidate models
    radius: Values  # the largest deviation from the centre in training
    shrinkage: Values  # s in the final answer mean + s (z - mean); 1 leaves z as it is

    def in_units(self, unit: float) -> "StepModel":
        """The same model for coordinates that are divided by `unit`."""
        scaled = "mean", "centre", "size", "drift", "radius"
        return self._replace(**{name: getattr(self, name) / unit for name in scaled})

    def terms(self, x: Values, parameters: Values) -> Values:
        """phi (..., terms) of `x` (..., r) and `parameters` (..., P)."""
        inputs = library(x).concatenate([x, parameters], axis=-1)
        return polynomial_terms(inputs, self.factors, self.bounds)

    def change(self, step: Values, z: Values, parameters: Values) -> Values:
        """z[k+1] - z[k] for k = `step`. `z` is (r,), or (candidates, runs, r)."""
        earlier, share = spline_weights(step, len(self.drift), len(self.operators), z.dtype)
        later = earlier + (len(self.operators) > 1)
        operator = (1 - share) * self.operators[earlier] + share * self.operators[later]
        terms = self.terms((z - self.centre[step]) / self.size[step], parameters)
        return self.drift[step] + self.size[step] * self.stride[step] * product(terms, operator)

    def max_deviation(self, index: Values, z: Values) -> Values:
        """How far from the centre a run may ever go, if it starts from `z` at `grid[index]`."""
        xp = library(z)
        square = xp.sum(((z - self.centre[index]) / self.radius) ** 2, axis=-1, keepdims=True)
        return _MAX_GROWTH * self.radius * xp.sqrt(xp.maximum(square, 1))

    def bounded(self, index: Values, z: Values, max_deviation: Values) -> Values:
        """`z`, moved towards the centre at `grid[index]` until it is within `max_deviation`."""
        xp = library(z)
        deviation = z - self.centre[index]
        square = xp.sum((deviation / max_deviation) ** 2, axis=-1, keepdims=True)
        return self.centre[index] + deviation / xp.sqrt(xp.maximum(square, 1))


def spline_weights(step: Values, steps: int, nodes: int, dtype: np.dtype) -> tuple[Values, Values]:
    """For a linear spline with so many `nodes`, evenly spread over so many `steps`.

    Returns the index of the node at or before each `step`, and the weight of the node after it.
    """
    xp = library(step)
    last = max(steps - 1, 1)
    earlier = xp.minimum(step * (nodes - 1) // last, max(nodes - 2, 0))
    return earlier, xp.asarray(step * (nodes - 1) - earlier * last, dtype) / last


def roll_out(model: StepModel, z: Values, tau: Values, parameters: Values) -> Values:
    """The coordinates (r, T) at the times `tau` (T,) of the run that is at `z` (r,) at `tau[0]`.

    The model steps along its whole grid, and the states are then interpolated to `tau`.
    """
    xp = library(z)
    last = len(model.grid) - 1
    position = fractional_index(model.grid, xp.asarray(tau, z.dtype))
    first, fraction = whole_and_fraction(position[0], last)
    origin, change, bend = _parabola_through(model, z, first, fraction, parameters)
    max_deviation = model.max_deviation(first, z)

    def step(state: Values, index: Values) -> tuple[Values, Values]:
        offset = xp.asarray(xp.maximum(index - first, -1), z.dtype)
        before = origin + offset * (change + (offset - 1) / 2 * bend)
        stepped = state + model.change(xp.maximum(index - 1, 0), state, parameters)
        state = model.bounded(index, xp.where(index <= first, before, stepped), max_deviation)
        return state, state

    states = scan(step, z, xp.arange(last + 1, dtype=np.int32))[1]
    # The first state is known, so the shrinkage sets in gradually over the first step.
    shrinkage = 1 - (1 - model.shrinkage) * xp.clip(position - position[0], 0, 1)[:, None]
    own = interpolate(states, model.grid, position)
    mean = interpolate(model.mean, model.grid, position)
    predicted = shrinkage * own + (1 - shrinkage) * mean
    return xp.where((position <= position[0])[:, None], z[None], predicted).T


def _parabola_through(
    model: StepModel, z: Values, step: Values, fraction: Values, parameters: Values
) -> tuple[Values, Values, Values]:
    """The run that passes through `z` at this `fraction` of a `step`, as a parabola in the index.

    Returns its state at the start of the step, its change over the step, and the amount by which
    the next change differs from that. They come from a fixed-point iteration. It can diverge where
    few runs determine the operators, so one iteration from the mean step stands in if that passes
    nearer to `z`.
    """
    xp = library(z)
    following = xp.minimum(step + 1, len(model.drift) - 1)

    def iterate(origin: Values, starts_again: Values) -> tuple[Values, tuple[Values, Values]]:
        origin = xp.where(starts_again, z - fraction * model.drift[step], origin)
        change = model.change(step, origin, parameters)
        bend = model.change(following, origin + change, parameters) - change
        miss = origin + fraction * (change + (fraction - 1) / 2 * bend) - z
        return origin - miss, (xp.stack([origin - miss, change, bend]), xp.sum(miss**2))

    parabolas, misses = scan(iterate, z, xp.arange(_START_ITERATIONS + 1) == _START_ITERATIONS)[1]
    return tuple(xp.where(misses[-2] <= misses[-1], parabolas[-2], parabolas[-1]))


def median_roll_out(
    models: tuple[StepModel, ...], z: Values, tau: Values, parameters: Values
) -> Values:
    """The median, entry by entry, of the `roll_out` of one model or of three."""
    xp = library(z)
    first, *others = [roll_out(model, z, tau, parameters) for model in models]
    return xp.clip(first, xp.minimum(*others), xp.maximum(*others)) if others else first


def whole_and_fraction(position: Values, last: int) -> tuple[Values, Values]:
    """The step, from 0 to `last` - 1, that holds each fractional index, and the place within it."""
    xp = library(position)
    whole = xp.clip(xp.floor(position), 0, last - 1)
    return whole.astype(np.int32), position - whole


def interpolate(values: Values, grid: Values, position: Values) -> Values:
    """`values` (K, r) at the fractional indices `position` (T,), by cubic Hermite interpolation."""
    xp = library(values)
    last = len(grid) - 1
    left, fraction = whole_and_fraction(position, last)
    length = (grid[left + 1] - grid[left])[:, None]
    fraction = fraction[:, None]

    def slope(index: Values) -> Values:
        """A central difference, times the length of the step."""
        before = xp.maximum(index - 1, 0)
        after = xp.minimum(index + 1, last)
        return length * (values[after] - values[before]) / (grid[after] - grid[before])[:, None]

    chord = values[left + 1] - values[left]
    bend = (1 - fraction) * (slope(left) - chord) - fraction * (slope(left + 1) - chord)
    return values[left] + fraction * (chord + (1 - fraction) * bend)
