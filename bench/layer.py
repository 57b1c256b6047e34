"""A training step of a geodesic layer, beside that of a dense layer with as many columns.

A step is the projection of a batch, the gradient of its squared error, and the optimiser's update,
in one `jit`. The dense layer is `X @ W @ W.T` with W of (n, 2r), under `optax.adam`.
"""

import contextlib
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax

import grassgeo
from bench import common

RANK = 16
BATCH = 16, 128  # sequences, and times in each


def training_step(
    size: int, segments: int | None, own_times: bool = False
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """A step and its arguments, for a state of this `size`. `segments=None` is the dense layer."""
    layer_key, data_key, time_key = jax.random.split(jax.random.key(0), 3)
    X = jax.random.normal(data_key, (*BATCH, size))
    tau = jax.random.uniform(time_key, BATCH if own_times else BATCH[1:])  # uneven and unsorted
    optimiser = grassgeo.riemannian_adam(1e-3)
    if segments is None:
        layer = jax.random.normal(layer_key, (size, 2 * RANK)) / size**0.5
        optimiser = optax.adam(1e-3)
    elif segments == 1:
        layer = grassgeo.Geodesic.random(layer_key, size, RANK)
    else:
        layer = grassgeo.PiecewiseGeodesic.random(layer_key, size, RANK, segments)

    def loss(layer: Any, X: jax.Array, tau: jax.Array) -> jax.Array:
        projected = X @ layer @ layer.T if segments is None else layer.project(X, tau, time_axis=-2)
        return jnp.mean((projected - X) ** 2)

    def step(layer: Any, state: Any, X: jax.Array, tau: jax.Array) -> tuple[Any, Any]:
        updates, state = optimiser.update(jax.grad(loss)(layer, X, tau), state, layer)
        return optax.apply_updates(layer, updates), state

    return step, (layer, optimiser.init(layer), X, tau)


@contextlib.contextmanager
def busy_process() -> Iterator[None]:
    """Keep one core busy meanwhile."""
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()
        process.wait()


def compare(results: common.Results, size: int, counts: list[int], repeats: int) -> None:
    """Each layer in turn with the dense one, since the machine's speed drifts."""
    step, dense_arguments = training_step(size, None)
    dense = jax.jit(step).lower(*dense_arguments).compile()

    def medians(program: Any, arguments: tuple[Any, ...]) -> tuple[float, float]:
        pairs = [
            (common.timed(program, *arguments)[0], common.timed(dense, *dense_arguments)[0])
            for _ in range(repeats + 1)
        ]
        ours, theirs = zip(*pairs[1:])
        return statistics.median(ours), statistics.median(theirs)

    for segments in counts:
        for own_times in False, True:
            step, arguments = training_step(size, segments, own_times)
            compiling, program = common.timed(
                lambda step=step, arguments=arguments: jax.jit(step).lower(*arguments).compile()
            )
            ours, theirs = medians(program, arguments)
            with busy_process():
                ours_busy, theirs_busy = medians(program, arguments)
            row = {"n": size, "segments": segments, "times": "own" if own_times else "shared"}
            row |= {"ms": 1e3 * ours, "dense ms": 1e3 * theirs, "ratio": ours / theirs}
            row["ratio beside a busy process"] = ours_busy / theirs_busy
            row["temporary MiB"] = program.memory_analysis().temp_size_in_bytes / 2**20
            results.add("a training step", row | {"compile s": compiling})


def main() -> None:
    options = common.arguments(__doc__).parse_args()
    results = common.Results()
    compare(results, 1024, [1, 16, 64], repeats=30)
    if not options.quick:
        compare(results, 16_384, [1, 16, 64], repeats=5)
    results.finish(options.json)


if __name__ == "__main__":
    main()
