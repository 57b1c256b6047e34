"""How the coordinates of a run evolve: a learned map from each time of a grid to the next.

    z[k+1] = z[k] + drift[k] + size[k] stride[k] phi(x, p) W(k),    x = (z[k] - centre[k]) / size[k]

The terms phi are 1, x, the parameters p and products of their leading combinations. W is linear in
time between its nodes. Each function serves NumPy and JAX alike.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from grassgeo._host.arrays import is_jax
from grassgeo._model.either import Values, library, product

_LEEWAY = 4  # how many times the largest state seen, or its own first, a prediction may grow


class Flow(NamedTuple):
    """For r coordinates, P parameters in standard units, and K times."""

    grid: Values  # (K,), ascending values of tau
    mean: Values  # (K, r), the mean run
    centre: Values  # (K, r): the mean run too, or a constant if the runs share no timing
    size: Values  # (K,), of the runs' deviations from the centre
    drift: Values  # (K - 1, r)
    stride: Values  # (K - 1,), each step's length over the mean one's
    factors: Values  # (1 + r + P, 3 q): three combinations of 1, x and p for each of q products
    bounds: Values  # (3 q,): past these they enter the products no further
    operators: Values  # (nodes, ..., terms, r); any middle axes list rival models
    radius: Values  # the largest deviation from the centre that was seen
    trust: Values  # the share of the predicted deviation from the mean run that is kept

    def in_units(self, unit: float) -> "Flow":
        """The same for coordinates that are divided by `unit`."""
        scaled = "mean", "centre", "size", "drift", "radius"
        return self._replace(**{name: getattr(self, name) / unit for name in scaled})

    def terms(self, x: Values, parameters: Values) -> Values:
        """phi (..., terms) of `x` (..., r) and `parameters` (..., P)."""
        xp = library(x)
        linear = xp.concatenate([xp.ones_like(x[..., :1]), x, parameters], axis=-1)
        factors = product(linear, self.factors)
        bounds = xp.broadcast_to(self.bounds, factors.shape)
        factors, count = xp.minimum(xp.maximum(factors, -bounds), bounds), len(self.bounds) // 3
        products = (
            factors[..., :count] * factors[..., count : 2 * count] * factors[..., 2 * count :]
        )
        return xp.concatenate([linear, products], axis=-1)

    def change(self, step: Values, z: Values, parameters: Values) -> Values:
        """z[k+1] - z[k] for k = `step`. States are (r,), or (rivals, runs, r)."""
        earlier, share = hat(step, len(self.drift), len(self.operators), z.dtype)
        later = earlier + (len(self.operators) > 1)
        operator = (1 - share) * self.operators[earlier] + share * self.operators[later]
        terms = self.terms((z - self.centre[step]) / self.size[step], parameters)
        return self.drift[step] + self.size[step] * self.stride[step] * product(terms, operator)

    def bounded(self, node: Values, z: Values, reach: Values) -> Values:
        """`z`, drawn in to within `reach` of the centre."""
        xp, deviation = library(z), z - self.centre[node]
        square = xp.sum((deviation / reach) ** 2, axis=-1, keepdims=True)
        return self.centre[node] + deviation / xp.sqrt(xp.maximum(square, 1))

    def reach(self, node: Values, z: Values) -> Values:
        """How far from the centre a run may go that is at `z` at this node."""
        xp = library(z)
        square = xp.sum(((z - self.centre[node]) / self.radius) ** 2, axis=-1, keepdims=True)
        return _LEEWAY * self.radius * xp.sqrt(xp.maximum(square, 1))


def hat(step: Values, steps: int, nodes: int, dtype: np.dtype) -> tuple[Values, Values]:
    """The operators' node at or before each `step`, and the share of the next one."""
    xp, last = library(step), max(steps - 1, 1)
    earlier = xp.minimum(step * (nodes - 1) // last, max(nodes - 2, 0))
    return earlier, xp.asarray(step * (nodes - 1) - earlier * last, dtype) / last


def follow(flow: Flow, z: Values, tau: Values, parameters: Values) -> Values:
    """The coordinates (r, T) at `tau` (T,) of the run that is at `z` (r,) at the first of them."""
    xp, last = library(z), len(flow.grid) - 1
    place = xp.interp(tau, flow.grid, xp.arange(last + 1, dtype=z.dtype))
    first, lead = _split(place[0], last)
    # The nodes before the start lie on a line through it.
    change, reach = flow.change(first, z, parameters), flow.reach(first, z)

    def step(state: Values, node: Values) -> tuple[Values, Values]:
        before = z + (xp.asarray(node - first, z.dtype) - lead) * change
        after = state + flow.change(xp.maximum(node - 1, 0), state, parameters)
        state = flow.bounded(node, xp.where(node <= first, before, after), reach)
        return state, state

    nodes = xp.arange(last + 1, dtype=np.int32)
    if is_jax(z):
        states = lax.scan(step, z, nodes)[1]
    else:
        states = np.empty((last + 1, len(z)))
        for node in nodes:
            states[node] = step(states[node - 1] if node else z, node)[0]
    # The first state is known, so the doubt only sets in over the first step.
    trust = 1 - (1 - flow.trust) * xp.clip(place - place[0], 0, 1)[:, None]
    found = trust * _between(states, flow.grid, place) + (1 - trust) * _between(
        flow.mean, flow.grid, place
    )
    return xp.where((place <= place[0])[:, None], z[None], found).T


def consensus(flows: tuple[Flow, ...], z: Values, tau: Values, parameters: Values) -> Values:
    """The median of what one flow, or three, say."""
    xp, (first, *others) = library(z), [follow(flow, z, tau, parameters) for flow in flows]
    return xp.clip(first, xp.minimum(*others), xp.maximum(*others)) if others else first


compiled_consensus = jax.jit(consensus)


def _split(place: Values, last: int) -> tuple[Values, Values]:
    xp = library(place)
    whole = xp.clip(xp.floor(place), 0, last - 1)
    return whole.astype(np.int32), place - whole


def _between(values: Values, grid: Values, place: Values) -> Values:
    """`values` (K, r) at the fractional indices `place` (T,), by cubic Hermite interpolation."""
    xp, last = library(values), len(grid) - 1
    left, share = _split(place, last)
    length, share = (grid[left + 1] - grid[left])[:, None], share[:, None]

    def slope(node: Values) -> Values:
        before, after = xp.maximum(node - 1, 0), xp.minimum(node + 1, last)
        return length * (values[after] - values[before]) / (grid[after] - grid[before])[:, None]

    chord = values[left + 1] - values[left]
    bend = (1 - share) * (slope(left) - chord) - share * (slope(left + 1) - chord)
    return values[left] + share * (chord + (1 - share) * bend)
