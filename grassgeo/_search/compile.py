"""`jax.jit` with CPU compiler options that suit a long loop of small operations."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from grassgeo._linalg.trees import PyTree

Output = TypeVar("Output")
# XLA's options, as (name, value) pairs. They apply to one program, and change no global setting.
CompilerOptions = tuple[tuple[str, Any], ...]

# The first two halve the time to compile a solver; the last keeps its many small operations on
# one thread.
FOR_A_SOLVER: CompilerOptions = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
# Unoptimised code compiles in less than half the time, and runs up to three times as long.
FOR_FAST_COMPILATION: CompilerOptions = (*FOR_A_SOLVER, ("xla_backend_optimization_level", 0))
# Library calls slow down small products, such as those on short segments.
FOR_FEW_STEPS: CompilerOptions = (*FOR_A_SOLVER, ("xla_cpu_experimental_ynn_fusion_type", ""))
# Without threads XLA writes its own code for them: a third faster, and twice as long to compile.
FOR_SMALL_PRODUCTS: CompilerOptions = (*FOR_FEW_STEPS, ("xla_cpu_multi_thread_eigen", False))
# Up to this value of the rank times the number of feature values, a product is faster on one thread
# than on several.
_SMALL_PRODUCT = 2e5


def options_for(rank: int, size: int) -> CompilerOptions:
    """The compiler options for the search of one geodesic in features that hold `size` numbers."""
    return FOR_SMALL_PRODUCTS if rank * size <= _SMALL_PRODUCT else FOR_A_SOLVER


def call(function: Callable[..., Output], *arguments: PyTree, options: CompilerOptions) -> Output:
    """`function(*arguments)`, compiled; with `options` if it is the outermost program on a CPU."""
    # JAX takes compiler options only outside every transformation. Inside jit, even an operation
    # on constants gives a tracer.
    traced = (lax.neg(0), *jax.tree.leaves(arguments))
    nested = any(isinstance(leaf, jax.core.Tracer) for leaf in traced)
    if nested:
        return _jit(function, ())(*arguments)
    placed = (x for x in traced[1:] if isinstance(x, jax.Array) and x.committed)
    device = next((min(x.devices(), key=str) for x in placed), None) or default_device()
    return _jit(function, accepted(options, device))(*arguments)


def default_device() -> jax.Device:
    """Where JAX runs a program whose arguments lie nowhere yet, also under `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def accepted(options: CompilerOptions, device: jax.Device) -> CompilerOptions:
    """Those of `options` that the compiler for `device` knows."""
    known = _known(FOR_SMALL_PRODUCTS) if device.platform == "cpu" else {}  # names all that we use
    return tuple((name, value) for name, value in options if name in known)


@functools.cache
def _jit(function: Callable[..., Output], options: CompilerOptions) -> jax.stages.Wrapped:
    return jax.jit(function, compiler_options=dict(options) or None)


@functools.cache
def _known(options: CompilerOptions) -> dict[str, Any]:
    """The options that this version of XLA accepts, found by compiling an empty program."""
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else _known(options[:1]) | _known(options[1:])
    return dict(options)
