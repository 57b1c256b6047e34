"""Fit all pieces of a `PiecewiseGeodesic` together."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo import cg, loss
from grassgeo._geodesic import Geodesic
from grassgeo._linalg.trees import take
from grassgeo._piecewise import PiecewiseGeodesic, pieces
from grassgeo._search.compile import solver_jit
from grassgeo._search.options import SearchOptions
from grassgeo._search.solution import Solution, solution_of

# A change to one piece moves all later ones, so a chain converges more slowly than one geodesic.
_STALL_STEPS = {"cg": 50, "adam": 100}


class Grouped(NamedTuple):
    """Snapshots sorted into the pieces, each padded to one length with columns of zeros."""

    Y: Array  # (m, n, L)
    local: Array  # (m, L), the time s along the piece


class _SideBySide(NamedTuple):
    """The pieces, each acting on its own group of snapshots."""

    pieces: Geodesic

    def compress(self, Y: Array, tau: Array) -> Array:
        return jax.vmap(Geodesic.compress)(self.pieces, Y, tau)

    def decompress(self, Z: Array, tau: Array) -> Array:
        return jax.vmap(Geodesic.decompress)(self.pieces, Z, tau)


def _solve_chain(
    starts: PiecewiseGeodesic,
    data: Grouped,
    between: Grouped,
    tiny: Array,
    options: SearchOptions,
) -> Solution:
    """The best chain.

    Args:
        starts: a batch. The winner is never worse than where the last of them leads.
        data: the snapshots, with unit norm in all.
        between: the midpoints of neighbouring snapshots, where fast angles show their overfit.
        tiny: see `loss._squared_error`.
        options: as for `solve`.
    """

    def cost(path: PiecewiseGeodesic) -> Array:
        return loss._squared_error(_SideBySide(pieces(path)), *data, jnp.zeros(()), tiny)

    solver = cg.conjugate_gradient if options.solver == "cg" else cg.adam
    stall_steps = _STALL_STEPS[options.solver]
    runs = cg.run_restarts(options.bind(solver), cost, starts, stall_steps=stall_steps)

    chains = jax.vmap(pieces)(runs.point)
    missed = jax.vmap(lambda chain: loss._missed_energy(_SideBySide(chain), *between))(chains)
    scores = runs.cost**2 + missed
    best = jnp.argmin(jnp.where(runs.cost <= runs.cost[-1], scores, jnp.inf))
    headings = chains.frame[best, ..., options.width :]
    winner = dataclasses.replace(take(runs.point, best), directions=headings)
    return solution_of(winner, runs, best)


solve_chain = solver_jit(_solve_chain)
