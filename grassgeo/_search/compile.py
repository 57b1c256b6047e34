"""`jax.jit` with CPU compiler options that suit a long loop of small operations."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from grassgeo._linalg.trees import PyTree

Output = TypeVar("Output")

# The first two halve the time to compile a solver; the last keeps its many small operations on
# one thread. They hold for one program only.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


def solver_jit(function: Callable[..., Output]) -> Callable[..., Output]:
    """Compile `function`, with the options above when it is the outermost program on a CPU."""
    return lambda *arguments: call(function, *arguments)


def call(function: Callable[..., Output], *arguments: PyTree) -> Output:
    """`function(*arguments)`, compiled."""
    return jitted(function, *arguments)(*arguments)


def jitted(function: Callable[..., Output], *arguments: PyTree) -> jax.stages.Wrapped:
    """The form of `function` that `call` uses for these arguments."""
    # JAX takes compiler options only outside every transformation. Inside jit, even an operation
    # on constants gives a tracer.
    traced = (lax.neg(0), *jax.tree.leaves(arguments))
    nested = any(isinstance(leaf, jax.core.Tracer) for leaf in traced)
    return _jit(function, not nested and jax.default_backend() == "cpu")


@functools.cache
def _jit(function: Callable[..., Output], tuned: bool) -> jax.stages.Wrapped:
    return jax.jit(function, compiler_options=_known_options() if tuned else None)


@functools.cache
def _known_options() -> dict[str, Any]:
    """Those of the options that this version of XLA accepts."""
    trivial = jax.jit(lambda: ()).lower()

    def known(name: str) -> bool:
        try:
            trivial.compile({name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if known(name)}
