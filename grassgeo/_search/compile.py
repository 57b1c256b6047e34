"""`jax.jit` with CPU compiler options that suit a long loop of small operations."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from grassgeo._linalg.trees import PyTree

Output = TypeVar("Output")
Options = tuple[tuple[str, Any], ...]  # they hold for one program only

# The first two halve the time to compile a solver; the last keeps its many small operations on
# one thread.
_SOLVER: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
# A chain's products are so small that threads and library calls double their time.
FOR_CHAINS: Options = (
    *_SOLVER,
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_multi_thread_eigen", False),
)


def call(function: Callable[..., Output], *arguments: PyTree, options: Options = _SOLVER) -> Output:
    """`function(*arguments)`, compiled; with `options` if it is the outermost program on a CPU."""
    return jitted(function, arguments, options)(*arguments)


def jitted(
    function: Callable[..., Output], arguments: PyTree, options: Options = _SOLVER
) -> jax.stages.Wrapped:
    """The form of `function` that `call` uses for these arguments."""
    # JAX takes compiler options only outside every transformation. Inside jit, even an operation
    # on constants gives a tracer.
    traced = (lax.neg(0), *jax.tree.leaves(arguments))
    nested = any(isinstance(leaf, jax.core.Tracer) for leaf in traced)
    return _jit(function, () if nested or jax.default_backend() != "cpu" else options)


@functools.cache
def _jit(function: Callable[..., Output], options: Options) -> jax.stages.Wrapped:
    return jax.jit(function, compiler_options=_known(options) or None)


@functools.cache
def _known(options: Options) -> dict[str, Any]:
    """Those of the options that this version of XLA accepts."""
    if not options:
        return {}
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else _known(options[:1]) | _known(options[1:])
    return dict(options)
