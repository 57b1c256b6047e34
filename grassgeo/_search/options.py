"""The options of a search."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from grassgeo._geodesics.piecewise import AnyGeodesic
from grassgeo._geodesics.single import STATIC_HINT
from grassgeo._limits import MOST_EFFORT, MOST_HISTORY, MOST_RESTARTS, MOST_STEPS, check_limit
from grassgeo._linalg.trees import STATIC, largest_in_batch
from grassgeo._optim.results import Result

STEPS_BETWEEN_CALLS = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SearchOptions:
    """The options of `solve`, which documents them, as a pytree.

    The first four are leaves, and can change without a new compilation. The others are static.

    Attributes:
        padded_rank: the rank that sets the shapes. A guided search may be given a smaller rank
            at run time, and then keeps the extra columns at zero; so ranks share a compilation.
        batch_size: how many restarts run in parallel. Usually all.
        guided: whether the starts come from the data (`init="auto"`).
        history: how many steps to record the error of, or None.
        sampled_from: if the snapshots are a sample of a longer series, about how many that has. It
            sets how finely the starts look for angles.
        step_callback: called on the host with `search_id`, once in `STEPS_BETWEEN_CALLS` steps of a
            whole batch. If it returns True, the search ends.
        search_id: tells the callback which of several concurrent searches is calling.
    """

    grad_tol: Array
    stall_tol: Array
    max_steps: Array
    effort: Array
    padded_rank: int = dataclasses.field(metadata=STATIC)
    solver: str = dataclasses.field(metadata=STATIC)
    restarts: int = dataclasses.field(metadata=STATIC)
    batch_size: int = dataclasses.field(metadata=STATIC)
    guided: bool = dataclasses.field(metadata=STATIC)
    race: bool = dataclasses.field(metadata=STATIC)
    history: int | None = dataclasses.field(metadata=STATIC)
    sampled_from: int | None = dataclasses.field(default=None, metadata=STATIC)
    step_callback: Callable[..., Any] | None = dataclasses.field(default=None, metadata=STATIC)
    search_id: ArrayLike | None = None

    @classmethod
    def checked(
        cls,
        *,
        padded_rank: int,
        solver: str,
        restarts: int,
        init: str | AnyGeodesic,
        grad_tol: ArrayLike,
        stall_tol: ArrayLike,
        max_steps: ArrayLike,
        effort: ArrayLike,
        race: bool,
        history: bool,
    ) -> Self:
        """The options from the arguments of `solve`, or a ValueError for a wrong one."""
        if any(isinstance(option, jax.core.Tracer) for option in (restarts, race, history)):
            raise ValueError(f"restarts, race and history cannot be traced. {STATIC_HINT}")
        if solver not in ("cg", "adam"):
            raise ValueError(f'solver must be "cg" or "adam", not {solver!r}.')
        _check_init(init)
        if not isinstance(restarts, numbers.Integral) or int(restarts) < 1:
            raise ValueError(f"restarts must be a positive integer, not {restarts!r}.")
        if history and isinstance(max_steps, jax.core.Tracer):
            raise ValueError("history=True sizes an array by max_steps, so that cannot be traced.")
        check_limit("restarts", restarts, MOST_RESTARTS)
        limit = _checked_limit("max_steps", max_steps, MOST_STEPS)
        if history:
            check_limit(
                "With history, restarts * max_steps", int(restarts) * int(limit), MOST_HISTORY
            )
        return cls(
            grad_tol=_checked_limit("grad_tol", grad_tol),
            stall_tol=_checked_limit("stall_tol", stall_tol),
            max_steps=limit,
            effort=_checked_limit("effort", effort, MOST_EFFORT),
            padded_rank=int(padded_rank),
            solver=solver,
            restarts=int(restarts),
            batch_size=int(restarts),
            guided=isinstance(init, str) and init == "auto",
            race=bool(race),
            history=int(limit) if history else None,
        )

    def replace(self, **changes: object) -> Self:
        """A copy with some options changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def in_batches_of(self, size: int) -> Self:
        """A copy that runs at most `size` restarts in parallel."""
        return self.replace(batch_size=min(size, self.batch_size))

    def bind(self, solver: Callable[..., Result], max_steps: Array) -> Callable[..., Result]:
        """`solver` with these stopping rules and `max_steps`, for a squared error."""

        def unless_stopped(step: Array) -> Array:
            assert self.step_callback is not None
            answer = jax.ShapeDtypeStruct((), bool)
            ask = functools.partial(jax.pure_callback, self.step_callback, answer, self.search_id)
            step = largest_in_batch(step)  # that of all members that still run
            is_due = step % STEPS_BETWEEN_CALLS == STEPS_BETWEEN_CALLS - 1
            return jnp.where(jax.lax.cond(is_due, ask, lambda _: False, step), 0, max_steps)

        return functools.partial(
            solver,
            grad_tol=self.grad_tol,
            stall_tol=self.stall_tol,
            max_steps=max_steps if self.step_callback is None else unless_stopped,
            history=self.history,
            squared=True,
        )

    def in_dtype(self, dtype: DTypeLike) -> Self:
        """A copy with leaves of fixed dtypes, so that 0 in place of 0.0 does not compile again."""

        def typed(value: Array, dtype: DTypeLike) -> ArrayLike:
            return value.astype(dtype) if isinstance(value, Array) else np.asarray(value, dtype)

        return self.replace(
            grad_tol=typed(self.grad_tol, dtype),
            stall_tol=typed(self.stall_tol, dtype),
            max_steps=typed(self.max_steps, jnp.int32),
            effort=typed(self.effort, dtype),
        )


def _check_init(init: object) -> None:
    if isinstance(init, AnyGeodesic) or (isinstance(init, str) and init in ("auto", "random")):
        return
    given = repr(init) if isinstance(init, str) else f"a {type(init).__name__}"
    raise ValueError(
        f'init must be "auto", "random" or where to go on from, not {given}. For solve '
        "that is a Geodesic or PiecewiseGeodesic in the coordinates of Y, and for fit a model."
    )


def _checked_limit(name: str, value: Any, most: int | None = None) -> Array:
    """`value`, if it is traced or a finite number that is not negative, nor above `most`."""
    if isinstance(value, jax.core.Tracer):
        return value
    if not isinstance(value, numbers.Real | Array) or not 0 <= float(value) < float("inf"):
        raise ValueError(f"{name} must be a finite number that is not negative, not {value!r}.")
    if most:
        check_limit(name, value.item() if isinstance(value, Array) else value, most)
    return value  # type: ignore[return-value]
