"""What a search finds."""

from typing import NamedTuple

from jax import Array

from grassgeo._optim.results import Restarts, Result
from grassgeo._piecewise import AnyGeodesic
from grassgeo._public import public_in


@public_in("grassgeo")
class Solution(NamedTuple):
    """The winning geodesic, with its relative error and `Status` code."""

    geodesic: AnyGeodesic
    error: Array
    status: Array
    restarts: Restarts
    best: Array  # the winner's index among the restarts


def solution_of(winner: AnyGeodesic, runs: Result, best: Array) -> Solution:
    """From a batch of `runs`, of which the one at `best` led to `winner`."""
    return Solution(winner, runs.cost[best], runs.status[best], Restarts.of(runs), best)
