"""Find the phase at which a template T is most like one snapshot, in NumPy or in JAX.

The phase minimises the mismatch ||s - T(phase)||^2 of the snapshot's shape s. A look at the nodes
of the template finds the right minimum, and Gauss-Newton steps converge to it. Under JAX those
steps carry the derivative in s.
"""

from typing import Any, NamedTuple

import numpy as np

from grassgeo._linalg.numpy_or_jax import Values, count_at_most, library, product, scan

NEWTON_STEPS = 12  # they converge linearly, by about the root of the mismatch in each step
# A local minimum of the mismatch is a match if it is within this of the least one. Unrelated shapes
# have a mismatch of 2.
SAME_MATCH = 0.1
_AT_AN_END = 0.1  # of the distance between two nodes


class Spline(NamedTuple):
    """A curve in q dimensions that is a cubic polynomial between any two of its G nodes."""

    nodes: Values  # (G,), ascending
    coefficients: Values  # (4, G - 1, q): of the powers 3, 2, 1, 0 of the distance from a node

    @classmethod
    def of(cls, interpolant: Any) -> "Spline":
        """From one of SciPy's cubic interpolants."""
        return cls(interpolant.x, interpolant.c)

    def at(self, x: Values, *, slope: bool = False) -> Values:
        """The curve or its `slope`, (k, q), at `x` (k,). Beyond an end it is taken at that end."""
        xp = library(self, x)
        nodes, coefficients = (xp.asarray(part, x.dtype) for part in self)
        x = xp.where(x < nodes[0], nodes[0], xp.where(x > nodes[-1], nodes[-1], x))
        piece = count_at_most(nodes[1:-1], x)
        a, b, c, d = coefficients[:, piece]
        h = (x - nodes[piece])[:, None]
        return (3 * a * h + 2 * b) * h + c if slope else ((a * h + b) * h + c) * h + d


def mismatch(template: Spline, shapes: Values, phases: Values) -> Values:
    """(k,): ||shape - T(phase)||^2 for each of the `shapes` (k, q)."""
    return ((shapes - template.at(phases)) ** 2).sum(axis=1)


def newton_steps(template: Spline, shapes: Values, phases: Values) -> tuple[Values, Values]:
    """For each of the `shapes` (k, q): its Gauss-Newton step from its phase, and ||dT/dphase||^2.

    A step goes at most as far as the template stays nearly straight.
    """
    xp = library(shapes, phases)
    slopes = template.at(phases, slope=True)
    squares = xp.sum(slopes**2, axis=1) + float(np.finfo(phases.dtype).eps) ** 2
    length = xp.asarray(template.nodes[-1] - template.nodes[0], phases.dtype)
    reach = xp.maximum(squares, (10 / length) ** 2) ** -0.5
    steps = xp.sum((shapes - template.at(phases)) * slopes, axis=1) / squares
    return xp.clip(steps, -reach, reach), squares


def converged(template: Spline, shapes: Values, phases: Values) -> Values:
    """The minima (k,) of the mismatch of `shapes` (k, q) that lie near `phases` (k,)."""

    def step(phases: Values, _: Values) -> tuple[Values, None]:
        return phases + newton_steps(template, shapes, phases)[0], None

    return scan(step, phases, library(shapes).arange(NEWTON_STEPS))[0]


def best_match(
    template: Spline, shapes: Values, near: Values | None = None, margin: Values = SAME_MATCH
) -> Values:
    """The phases (k,) of `shapes` (k, q), each taken alone, within the range of the template.

    With `near` (k,), each is the closest to that phase among the matches whose mismatch is within
    `margin` of the least, such as those a period apart.
    """
    xp = library(template, shapes)
    nodes = xp.asarray(template.nodes, shapes.dtype)
    values, slopes = template.at(nodes), template.at(nodes, slope=True)
    # At each node (k, G): the mismatch less ||s||^2, and minus half of its derivative.
    costs = xp.sum(values**2, axis=1)[None] - 2 * product(shapes, values.T)
    descents = product(shapes, slopes.T) - xp.sum(values * slopes, axis=1)[None]

    # A minimum lies wherever the derivative changes its sign, and perhaps at either end.
    has_minimum = (descents[:, :-1] > 0) & (descents[:, 1:] <= 0)
    shares = descents[:, :-1] / xp.where(has_minimum, -xp.diff(descents, axis=1), 1)
    offsets = shares * xp.diff(nodes)[None]
    between = xp.where(has_minimum, costs[:, :-1] - offsets * descents[:, :-1], np.inf)
    costs = xp.concatenate([costs[:, :1], between, costs[:, -1:]], axis=1)
    first, last = (xp.full_like(offsets[:, :1], end) for end in (nodes[0], nodes[-1]))
    minima = xp.concatenate([first, nodes[None, :-1] + offsets, last], axis=1)
    if near is not None:
        least = costs.min(axis=1, keepdims=True)
        # An end is a match only if the minimum is hardly beyond it, or if nothing fits better.
        squares = xp.sum(slopes * slopes, axis=1)[None] * (nodes[1] - nodes[0])
        is_near = xp.abs(descents) <= _AT_AN_END * squares
        is_minimum = xp.concatenate([is_near[:, :1], has_minimum, is_near[:, -1:]], axis=1)
        is_match = costs <= least + xp.where(is_minimum, margin, 0)
        costs = xp.where(is_match, xp.abs(minima - near[:, None]), np.inf)
    start = xp.take_along_axis(minima, xp.argmin(costs, axis=1)[:, None], axis=1)[:, 0]
    return xp.clip(converged(template, shapes, start), nodes[0], nodes[-1])
