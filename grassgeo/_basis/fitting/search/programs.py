"""Compile and run the search of a fit, while the calling thread stays free for Ctrl-C.

Python handles no signal during a call into XLA, so both the compilation and the run take place on
a thread of their own. The calling thread waits in short intervals.
Functions are traced on the calling thread, because its JAX settings choose the device.
"""

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from grassgeo._host.devices import library_settings
from grassgeo._host.progress import stage
from grassgeo._linalg.trees import PyTree
from grassgeo._search.compile import CompilerOptions, accepted
from grassgeo._search.options import SearchOptions

# How many programs stay compiled. More would save recompilations, but each takes hundreds of memory
# maps, and Linux ends a process that has 65,530.
_MAX_PROGRAMS = 32
# From this product of the rank and the number of feature values, a search calls the host at every
# step, to count it and to check for Ctrl-C. In a smaller search that call would outweigh the step.
_LONG_STEP = 5e6
_POLL_SECONDS = 0.1  # the longest that Ctrl-C waits


class Program(NamedTuple):
    """A function that is being compiled, or has been, for arguments of fixed shapes."""

    compiled: Future[jax.stages.Compiled]
    outputs: PyTree  # their shapes and dtypes

    def has_failed(self) -> bool:
        """Whether the compilation ended in an exception."""
        return self.compiled.done() and self.compiled.exception() is not None


class _Progress:
    """What a running search and the thread that waits for it tell each other."""

    steps = 0
    is_cancelled = False


_programs: dict[Any, Program] = {}  # in order of last use
_programs_lock = threading.Lock()
_running: dict[int, _Progress] = {}  # by the number of the search
_search_numbers = itertools.count()


@stage("compiling")
def prepare(
    function: Callable[..., PyTree], *arguments: PyTree, options: CompilerOptions
) -> Program:
    """Begin to compile `function` for the shapes of `arguments`, unless that is already done."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
    leaves, structure = jax.tree.flatten(shapes)
    key = function, structure, tuple(leaves), options, jax.config.values["jax_default_device"]
    with _programs_lock:
        program = _programs.pop(key, None)
        if program is None or program.has_failed():
            lowered = jax.jit(function).lower(*shapes)
            compiler_options = accepted(options)
            compiled = _in_background(lambda: lowered.compile(compiler_options))
            program = Program(compiled, lowered.out_info)
        _programs[key] = program
        if len(_programs) > _MAX_PROGRAMS:
            del _programs[next(iter(_programs))]
    return program


def run(function: Callable[..., PyTree], *arguments: PyTree, options: CompilerOptions) -> PyTree:
    """`function(*arguments)`, compiled with these `options`. The result is in NumPy."""
    number = next(_search_numbers)
    arguments = tuple(
        each.replace(search_id=np.int32(number)) if isinstance(each, SearchOptions) else each
        for each in arguments
    )
    compiled = prepare(function, *arguments, options=options).compiled
    with stage("compiling") as show:
        while not wait([compiled], _POLL_SECONDS).done:
            show("")

    def work() -> PyTree:
        try:
            return jax.device_get(compiled.result()(*arguments))
        finally:
            del _running[number]

    progress = _running[number] = _Progress()
    try:
        result = _in_background(work)
        with stage("searching") as show:
            while not wait([result], _POLL_SECONDS).done:
                show(f"{progress.steps:,} steps" if progress.steps else "")
        return result.result()
    finally:
        progress.is_cancelled = True


def watched_if_long(options: SearchOptions, size: int) -> SearchOptions:
    """`options`, with a callback at each step if features of `size` values make steps slow.

    With it a search counts its steps and can be cancelled, but JAX cannot cache its program on
    disk. Without it, an interrupted search runs to its end in the background.
    """
    step_callback = _after_a_step if options.padded_rank * size >= _LONG_STEP else None
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:  # a callback needs that backend, which JAX_PLATFORMS may leave out
        step_callback = None
    return options.replace(step_callback=step_callback, search_id=np.int32(0))


def _after_a_step(number: jax.Array, _step: jax.Array) -> np.bool_:
    """Count a step of the search with this `number`, and say whether it is to stop."""
    progress = _running[int(number)]
    progress.steps += 1
    return np.bool_(progress.is_cancelled)


def _in_background(work: Callable[[], Any]) -> Future[Any]:
    """Start `work` on a new thread. An executor would refuse it once the main thread has ended."""
    future: Future[Any] = Future()

    def finish() -> None:
        try:
            with library_settings():
                future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=finish, name="grassgeo").start()
    except RuntimeError:  # early versions of Python 3.12 start no thread at that point either
        finish()
    return future
