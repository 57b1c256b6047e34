"""Where an optimisation stopped, and why."""

import enum
from typing import NamedTuple

from jax import Array

from grassgeo._linalg.trees import PyTree
from grassgeo._public import public_in


@public_in("grassgeo")
class Status(enum.IntEnum):
    """The codes in `status` arrays. Compare with `==`, or get a name with `Status(int(code))`."""

    CONVERGED = 0  # the gradient's norm is below grad_tol
    STALLED = 1  # the last steps gained less than stall_tol
    ROUND_OFF = 2  # the fit is exact, or no step is left that the dtype can resolve
    MAX_STEPS = 3  # ran out of steps
    NON_FINITE = 4  # the cost or its gradient is NaN or infinite
    BAD_INPUT = 5  # Y or tau holds NaN or infinity
    DROPPED = 6  # stopped early, because another restart was ahead
    POD_FALLBACK = 7  # nothing beat POD(r), which took this restart's place


@public_in("grassgeo.cg")
class Result(NamedTuple):
    """Where a solver stopped."""

    point: PyTree
    cost: Array
    grad_norm: Array  # of the Riemannian gradient
    steps: Array  # evaluations of the cost after the first
    status: Array  # a `Status` code
    history: Array | None  # (history + 1,): the cost at the start and after each step, then NaN


class Restarts(NamedTuple):
    """Where each restart of a search stopped, and why."""

    error: Array  # (restarts,), relative, over all features
    steps: Array  # (restarts,)
    status: Array  # (restarts,), `Status` codes
    history: Array | None  # (restarts, max_steps + 1): the error at each step, then NaN

    @classmethod
    def of(cls, runs: Result) -> "Restarts":
        """From a batch of results."""
        return cls(runs.cost, runs.steps, runs.status, runs.history)
