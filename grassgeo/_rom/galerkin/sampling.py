"""Evaluate the full equations from the host: in float64 where that can be had, and harmlessly.

Tracing a function both with and without `jax.enable_x64` can break it for its owner, since JAX
remembers one precision of each NumPy array in it. So no trace in float64 is kept, not even in the
cache of the user's own `jit`.
"""

import contextlib
import dataclasses
import gc
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._linalg.trees import PyTree
from grassgeo._rom.galerkin.equations import Equations, Rhs
from grassgeo._rom.galerkin.program import Program


class Sampler(NamedTuple):
    """F in NumPy, one state at a time."""

    equations: Equations  # in NumPy's float64
    rhs: Rhs  # from NumPy to NumPy
    is_double: bool  # whether it computes in float64

    @classmethod
    def compiled(cls, equations: Equations, program: Program) -> "Sampler":
        """For a `program` that was traced under JAX's present settings."""
        has_x64 = jax.config.values["jax_enable_x64"]
        with jax.core.eval_context():
            program = jax.device_put(program)
        inputs = program.code.jaxpr.in_avals[len(program.constants) :]

        def rhs(*arguments: PyTree) -> Any:
            leaves = [np.array(x, own.dtype) for x, own in zip(jax.tree.leaves(arguments), inputs)]
            with jax.core.eval_context(), jax.enable_x64(has_x64):
                return _run(program, leaves)

        return cls(equations, rhs, np.finfo(program.code.jaxpr.out_avals[0].dtype).bits == 64)

    @classmethod
    def precise(cls, equations: Equations, args: PyTree, program: Program | None) -> "Sampler":
        """In float64 if `rhs` allows it. Without a `program`, it is plain NumPy."""
        args = jax.tree.map(lambda leaf: np.array(leaf, np.result_type(leaf, float)), args)
        if program is not None:
            try:
                with contextlib.suppress(ValueError), _in_float64():
                    return cls.compiled(equations, equations.program(args))
            finally:
                gc.collect()  # ends the trace's hold on the user's arrays

        def rhs(t: Any, q: np.ndarray, args: PyTree) -> Any:
            copy = np.array if program is None else jnp.array  # rhs may write into its arguments
            with _in_float64():
                return equations.rhs.value(t, *jax.tree.map(copy, (q, args)))

        try:
            rate = rhs(0.0, equations.field(equations.offset), args)
        except Exception as error:
            if program is not None:
                return cls.compiled(equations, program)
            raise ValueError(
                f"rhs(t, q, args) fails for q of shape {equations.field_shape}: "
                f"{type(error).__name__}: {error}"
                + " If it needs args, give them."
                * (args is None)
            ) from error
        equations.check_result(rate)
        return cls(equations, rhs, np.finfo(np.result_type(rate.dtype, "f4")).bits == 64)

    def rates(self, times: np.ndarray, states: np.ndarray, args: Iterable[PyTree]) -> np.ndarray:
        """F (k, n) at the `times` (k,), the `states` (k, n), and the `args` of each."""
        rates = np.empty(states.shape)
        with np.errstate(all="ignore"):
            for index, (t, state, own) in enumerate(zip(times, states, args)):
                rates[index] = self.equations.rate(t, state.astype(float), own, self.rhs)
        return rates


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    with jax.core.eval_context(), jax.enable_x64(True), jax.disable_jit():
        yield


_run = jax.jit(Program.__call__)


@dataclasses.dataclass(frozen=True)
class AllModes:
    """A model's modes over all entries of the field, masked ones too, without a copy of them."""

    vectors: np.ndarray  # (kept entries, p)
    kept: np.ndarray | None

    @classmethod
    def of(cls, basis: DynamicBasis) -> "AllModes":
        """Those of `basis`, in NumPy."""
        return cls(basis._on_host().vectors, basis._encoding.kept)

    def states(self, weights: np.ndarray) -> np.ndarray:
        """The states (k, n) with these `weights` (k, p)."""
        states = weights.astype(self.vectors.dtype) @ self.vectors.T
        if self.kept is None:
            return states
        whole = np.zeros((len(states), len(self.kept)), states.dtype)
        whole[:, self.kept] = states
        return whole

    def rows(self, entries: np.ndarray) -> np.ndarray:
        """The modes (k, p) at these `entries` (k,)."""
        if self.kept is None:
            return self.vectors[entries]
        return self.vectors[np.cumsum(self.kept)[entries] - 1] * self.kept[entries, None]

    def are_fixed(self) -> np.ndarray:
        """Which of the kept entries no mode moves, such as walls."""
        return np.einsum("ij,ij->i", self.vectors, self.vectors) < 1e-8 / len(self.vectors)

    def overlaps(self, states: np.ndarray) -> np.ndarray:
        """The transpose of `states`."""
        states = states if self.kept is None else states[:, self.kept]
        return states.astype(self.vectors.dtype) @ self.vectors
