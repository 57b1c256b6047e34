"""Compile and run a fit's programs on other threads, so that Ctrl-C and a progress bar work.

Programs are traced on the caller's thread, whose settings choose the device.
"""

import concurrent.futures
import itertools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from grassgeo._host import traces
from grassgeo._host.devices import own_settings
from grassgeo._host.notices import counter
from grassgeo._linalg.trees import PyTree
from grassgeo._search.compile import Options, accepted
from grassgeo._search.options import SearchOptions

_MOST_PROGRAMS = 32  # that are kept compiled. Each takes hundreds of the process's memory maps
_LONG_STEP = 5e6  # the rank times the size of the features. From here on a search is watched
_GLANCE = 0.1  # seconds


class Program(NamedTuple):
    """A function for arguments of fixed shapes."""

    compiled: "concurrent.futures.Future[jax.stages.Compiled]"
    outputs: PyTree  # their shapes and dtypes


class _Watch:
    """What a running search and the thread that waits for it tell each other."""

    steps, is_cancelled = 0, False


_programs: dict[Any, Program] = {}
_watches: dict[int, _Watch] = {}
_tickets, _lock = itertools.count(), threading.Lock()


def prepare(function: Callable[..., PyTree], *arguments: PyTree, options: Options) -> Program:
    """Begin to compile `function`, unless that is done. Of `arguments`, only the shapes count."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    key = function, structure, shapes, options, jax.config.values["jax_default_device"]
    with _lock:
        if key not in _programs:
            lowered, settings = traces.lowered(function, structure, shapes), accepted(options)
            _programs[key] = Program(_begin(lambda: lowered.compile(settings)), lowered.out_info)
        _programs[key] = program = _programs.pop(key)  # the last to be used is the last to go
        if len(_programs) > _MOST_PROGRAMS:
            del _programs[next(iter(_programs))]
    return program


def run(function: Callable[..., PyTree], *arguments: PyTree, options: Options) -> PyTree:
    """`function(*arguments)` in NumPy."""
    ticket, watch = next(_tickets), _Watch()
    arguments = tuple(
        each.replace(ticket=np.int32(ticket)) if isinstance(each, SearchOptions) else each
        for each in arguments
    )
    compiled = prepare(function, *arguments, options=options).compiled

    def work() -> PyTree:
        try:
            return jax.device_get(compiled.result()(*jax.tree.leaves(arguments)))
        finally:
            del _watches[ticket]

    _watches[ticket] = watch
    try:
        running = _begin(work)
        with counter("searching", "steps") as show:
            while not concurrent.futures.wait([running], _GLANCE).done:
                show(watch.steps)
        return running.result()
    finally:
        watch.is_cancelled = True


def watched_if_long(options: SearchOptions, size: int) -> SearchOptions:
    """For features that hold `size` numbers.

    A watched search counts its steps and can be cancelled, but JAX cannot keep it on disk. Any
    other runs out by itself after an interruption.
    """
    watcher = _after_a_step if options.width * size >= _LONG_STEP else None
    return options.replace(watcher=watcher, ticket=np.int32(0))


def _after_a_step(ticket: jax.Array, _: jax.Array) -> np.bool_:
    watch = _watches[int(ticket)]
    watch.steps += 1
    return np.bool_(watch.is_cancelled)


def _begin(work: Callable[[], Any]) -> "concurrent.futures.Future[Any]":
    def with_settings() -> Any:
        with own_settings():
            return work()

    pool = concurrent.futures.ThreadPoolExecutor(1, "grassgeo")
    future = pool.submit(with_settings)
    pool.shutdown(wait=False)
    return future
