"""The options of a search, and its account of the restarts."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from grassgeo import cg
from grassgeo._geodesic import STATIC_HINT, Geodesic

STALL_TOL = 5e-4


class Plan(NamedTuple):
    """The options that shape the program."""

    width: int  # the rank, or the rank that it is padded to
    solver: str
    restarts: int
    guided: bool  # whether the starts come from the data
    race: bool
    history: int | None
    rough_in_float32: bool = False  # faster, but its rounding can steer a restart elsewhere


class Limits(NamedTuple):
    """The options that can change without a new compilation."""

    grad_tol: Any
    stall_tol: Any
    max_steps: Any

    def strictly(self, dtype: DTypeLike) -> "Limits":
        """As arrays of fixed dtypes, so that 0 in place of 0.0 does not compile again."""
        return Limits(*map(jnp.asarray, self, (dtype, dtype, jnp.int32)))


class Restarts(NamedTuple):
    """How each restart fared."""

    error: Array  # (restarts,), relative, over all features
    steps: Array  # (restarts,)
    status: Array  # (restarts,), `Status` codes
    history: Array | None  # (restarts, max_steps + 1): the error at each step, then NaN

    @classmethod
    def of(cls, runs: cg.Result) -> "Restarts":
        """From a batch of results."""
        return cls(runs.cost, runs.steps, runs.status, runs.history)


def settings(
    width: int,
    solver: str,
    restarts: int,
    init: str | Geodesic,
    grad_tol: ArrayLike,
    stall_tol: ArrayLike,
    max_steps: ArrayLike,
    race: bool,
    history: bool,
) -> tuple[Plan, Limits]:
    """Check the options of `solve`, and sort them into the static and the traced."""
    if any(isinstance(option, jax.core.Tracer) for option in (restarts, race, history)):
        raise ValueError(f"restarts, race and history cannot be traced. {STATIC_HINT}")
    if solver not in ("cg", "adam"):
        raise ValueError(f'solver must be "cg" or "adam", not {solver!r}.')
    if not isinstance(init, Geodesic) and not (
        isinstance(init, str) and init in ("auto", "random")
    ):
        given_init = repr(init) if isinstance(init, str) else f"a {type(init).__name__}"
        raise ValueError(
            f'init must be "auto", "random" or where to go on from, not {given_init}. For solve '
            "that is a Geodesic in the coordinates of Y, and for fit a model."
        )
    if not isinstance(restarts, numbers.Integral) or int(restarts) < 1:
        raise ValueError(f"restarts must be a positive integer, not {restarts!r}.")
    given = {"grad_tol": grad_tol, "stall_tol": stall_tol, "max_steps": max_steps}
    for name, value in given.items():
        if isinstance(value, jax.core.Tracer):
            continue
        if not isinstance(value, numbers.Real | Array) or not 0 <= float(value) < float("inf"):
            raise ValueError(f"{name} must be a finite number that is not negative, not {value!r}.")
    if history and isinstance(max_steps, jax.core.Tracer):
        raise ValueError("history=True sizes an array by max_steps, so that cannot be traced.")
    recorded = int(max_steps) if history else None  # type: ignore[arg-type]
    guided = isinstance(init, str) and init == "auto"
    plan = Plan(int(width), solver, int(restarts), guided, bool(race), recorded)
    return plan, Limits(grad_tol, stall_tol, max_steps)
