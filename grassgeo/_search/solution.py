"""What a search finds."""

from typing import NamedTuple

from jax import Array

from grassgeo._optim.results import Restarts, Result
from grassgeo._piecewise import AnyGeodesic
from grassgeo._public import public_in


@public_in("grassgeo")
class Solution(NamedTuple):
    """The best geodesic that a search found."""

    geodesic: AnyGeodesic
    error: Array  # its relative error
    status: Array  # a `Status` code: why the winning restart stopped
    restarts: Restarts  # where every restart stopped
    best: Array  # the winner's index among the restarts


def solution_of(winner: AnyGeodesic, runs: Result, best: Array) -> Solution:
    """The solution `winner`, found by the restart with the index `best` in the batch `runs`."""
    return Solution(winner, runs.cost[best], runs.status[best], Restarts.of(runs), best)
