"""Compile and run the search of a fit, while the calling thread stays free for Ctrl-C.

Python handles no signal during a call into XLA, so both the compilation and the run take place on
a thread of their own. The calling thread waits in short intervals.
Functions are traced on the calling thread, because its JAX settings choose the device.

The seeds of a sweep run as one batch under `vmap`, with an equal share on each local device.
"""

import itertools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from grassgeo._host.devices import devices_for_work, free_memory, library_settings
from grassgeo._host.progress import stage
from grassgeo._linalg.trees import PyTree, take
from grassgeo._search.compile import CompilerOptions, accepted
from grassgeo._search.options import STEPS_BETWEEN_CALLS, SearchOptions

# How many programs stay compiled. More would save recompilations, but each takes hundreds of memory
# maps, and Linux ends a process that has 65,530.
_MAX_PROGRAMS = 32
# From this product of the rank and the number of feature values, a search calls the host every
# few steps, to count them and to check for Ctrl-C. A smaller search is soon over anyway.
_LONG_STEP = 5e6
_POLL_SECONDS = 0.1  # the longest that Ctrl-C waits
_MEMORY_SHARE = 0.5  # of what a device has free, that one batch may take by our estimate

Stage = tuple[Callable[..., PyTree], CompilerOptions]  # a function, and how to compile it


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


def run(
    stages: Sequence[Stage], members: Sequence[PyTree], *shared: PyTree, floats: int = 0
) -> list[PyTree]:
    """Each of the `members`, after `member = function(member, *shared)` for each of the `stages`.

    All stages compile at the same time. Arguments and results are in NumPy. `floats` is how many
    numbers one member holds while it runs, which limits the size of a batch.
    """
    results: list[PyTree] = []
    if not members:
        return results
    devices = devices_for_work()[: len(members)]
    most = _MEMORY_SHARE * min(map(free_memory, devices)) / (8 * floats + 1)
    # As few batches as memory allows, and all of one size, so that they share a compilation.
    rounds = math.ceil(len(members) / len(devices) / max(int(min(most, len(members))), 1))
    size = len(devices) * math.ceil(len(members) / len(devices) / rounds)
    for first in range(0, len(members), size):
        own = members[first : first + size]
        batch = jax.tree.map(lambda *x: np.stack(x), *own, *[own[-1]] * (size - len(own)))
        shapes, prepared = batch, []
        for function, options in stages:
            prepared.append(_prepare(function, options, devices, shapes, *shared))
            shapes = prepared[-1].outputs
        for program in prepared:
            batch = _wait_for(program, batch, *shared)
        results += [take(batch, index) for index in range(len(own))]
    return results


def over_batch(function: Callable[..., PyTree], devices: Sequence[Any]) -> Callable[..., PyTree]:
    """`function` for a batch of first arguments, of which each of the `devices` takes a share."""

    def on_one_device(batch: PyTree, *shared: PyTree) -> PyTree:
        if len(jax.tree.leaves(batch)[0]) == 1:  # alone, it need not pay for batched loops
            return take(function(take(batch, 0), *shared), None)
        return jax.vmap(lambda member: function(member, *shared))(batch)

    def on_all(batch: PyTree, *shared: PyTree) -> PyTree:
        mesh, own = jax.sharding.Mesh(np.array(devices), "seeds"), jax.P("seeds")
        specs = own, *[jax.P()] * len(shared)
        each = jax.shard_map(
            on_one_device, mesh=mesh, in_specs=specs, out_specs=own, check_vma=False
        )
        return each(batch, *shared)

    program = on_one_device if len(devices) == 1 else on_all
    program.__name__ = function.__name__  # for JAX's logs and its cache
    return program


@stage("compiling")
def _prepare(
    function: Callable[..., PyTree],
    options: CompilerOptions,
    devices: list[Any],
    *arguments: PyTree,
) -> Program:
    """Begin to compile `function` for the shapes of `arguments`, unless that is already done."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
    leaves, structure = jax.tree.flatten(shapes)
    key = function, structure, tuple(leaves), options, tuple(devices)
    with _programs_lock:
        program = _programs.pop(key, None)
        if program is None or program.has_failed():
            lowered = jax.jit(over_batch(function, devices)).lower(*shapes)
            compiler_options = dict(accepted(options, devices[0])) or None
            compiled = _in_background(lambda: lowered.compile(compiler_options))
            program = Program(compiled, lowered.out_info)
        _programs[key] = program
        if len(_programs) > _MAX_PROGRAMS:
            del _programs[next(iter(_programs))]
    return program


def _wait_for(program: Program, *arguments: PyTree) -> PyTree:
    """The result of `program`, in NumPy."""
    number = next(_search_numbers)
    arguments = tuple(
        each.replace(search_id=np.int32(number)) if isinstance(each, SearchOptions) else each
        for each in arguments
    )
    with stage("compiling") as show:
        while not wait([program.compiled], _POLL_SECONDS).done:
            show("")

    def work() -> PyTree:
        try:
            return jax.device_get(program.compiled.result()(*arguments))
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
    """`options`, with a callback if features of `size` values make steps slow.

    With it a search counts its steps and can be cancelled, but JAX cannot cache its program on
    disk. Without it, an interrupted search runs to its end in the background.
    """
    step_callback = _after_some_steps if options.padded_rank * size >= _LONG_STEP else None
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:  # a callback needs that backend, which JAX_PLATFORMS may leave out
        step_callback = None
    return options.replace(step_callback=step_callback, search_id=np.int32(0))


def _after_some_steps(number: jax.Array, _step: jax.Array) -> np.bool_:
    """Count the steps of the search with this `number`, and say whether it is to stop."""
    progress = _running[int(number)]
    progress.steps += STEPS_BETWEEN_CALLS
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
