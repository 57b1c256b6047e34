"""A training step of a geodesic layer, beside that of a dense layer with as many columns.

A step is the projection of a batch, the gradient of its squared error, and the optimiser's update,
in one `jit`. The dense layer is `X @ W @ W.T` with W of (n, 2r), under `optax.adam`. A fitted
model's `Layer` is timed beside the bare geodesic of that model.
"""

import contextlib
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import grassgeo
from bench import common

RANK = 16
BATCH = 16, 128  # sequences, and times in each


def training_step(
    size: int, segments: int | None, own_times: bool = False, rank: int = RANK
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """A step and its arguments, for a state of this `size`. `segments=None` is the dense layer."""
    layer_key, data_key, time_key = jax.random.split(jax.random.key(0), 3)
    X = jax.random.normal(data_key, (*BATCH, size))
    tau = jax.random.uniform(time_key, BATCH if own_times else BATCH[1:])  # uneven and unsorted
    optimiser = grassgeo.riemannian_adam(1e-3)
    if segments is None:
        layer = jax.random.normal(layer_key, (size, 2 * rank)) / size**0.5
        optimiser = optax.adam(1e-3)
    elif segments == 1:
        layer = grassgeo.Geodesic.random(layer_key, size, rank)
    else:
        layer = grassgeo.PiecewiseGeodesic.random(layer_key, size, rank, segments)

    return step_of(optimiser), (layer, optimiser.init(layer), X, tau)


def step_of(optimiser: optax.GradientTransformation) -> Callable[..., Any]:
    """A training step for any of the layers."""

    def loss(layer: Any, X: jax.Array, tau: jax.Array) -> jax.Array:
        if isinstance(layer, grassgeo.Layer):
            missed = layer.project(X, tau) - X
            return jnp.mean(jnp.where(jnp.isnan(missed), 0, missed) ** 2)
        is_dense = isinstance(layer, jax.Array)
        projected = X @ layer @ layer.T if is_dense else layer.project(X, tau, time_axis=-2)
        return jnp.mean((projected - X) ** 2)

    def step(layer: Any, state: Any, X: jax.Array, tau: jax.Array) -> tuple[Any, Any]:
        updates, state = optimiser.update(jax.grad(loss)(layer, X, tau), state, layer)
        return optax.apply_updates(layer, updates), state

    return step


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


def fitted(results: common.Results, size: int, repeats: int) -> None:
    """The `Layer` of each kind of model in turn with its bare geodesic, on a batch of 256."""
    x, t = np.linspace(0, 1, size)[:, None], np.linspace(0, 0.5, 101)
    runs = np.stack([np.exp(-(((x - 0.15 - c * t) / 0.03) ** 2)) for c in np.linspace(0.7, 1.3, 7)])
    runs = runs.astype(np.float32)
    masked = np.where(x < 0.05, np.nan, runs).astype(np.float32)
    kinds = {
        "one geodesic": (runs, {}),
        "weights and a mask": (masked, {"weights": 1 + x[:, 0]}),
        "16 segments": (runs, {"segments": 16}),
        "16 segments, aligned": (runs, {"segments": 16, "align": True}),
    }
    optimiser = grassgeo.riemannian_adam(1e-3)
    step = jax.jit(step_of(optimiser))
    for kind, (data, options) in kinds.items():
        model = grassgeo.fit(data, t, run_axis=0, rank=8, **options)
        X = jnp.asarray(np.hstack(data).T[:256])
        times = jnp.asarray(np.tile(t, 3)[:256])
        geodesic = jax.tree.map(jnp.asarray, model.geodesic)
        states = X[:, ~np.isnan(data[0, :, 0])]
        ours = model.layer, optimiser.init(model.layer), X, times
        bare = geodesic, optimiser.init(geodesic), states, times / t[-1]
        pairs = [
            [common.timed(step, *each)[0] for each in (ours, bare)] for _ in range(repeats + 1)
        ]
        layer_s, bare_s = np.median(pairs[1:], axis=0).tolist()
        row = {"n": size, "model": kind, "ms": 1e3 * layer_s, "bare ms": 1e3 * bare_s}
        results.add("a fitted layer", row | {"ratio": layer_s / bare_s, "compile s": pairs[0][0]})


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument("--only", choices=["dense", "fitted"], help="one of the two comparisons")
    options = parser.parse_args()
    results = common.Results()
    for size, repeats in [(1024, 30), (16_384, 5)][: 1 if options.quick else 2]:
        if options.only != "fitted":
            compare(results, size, [1, 16, 64], repeats)
        if options.only != "dense":
            # Not a power of two, at which the bare geodesic is slow and would flatter the layer.
            fitted(results, size // 128 * 125, 3 * repeats)
    results.finish(options.json)


if __name__ == "__main__":
    main()
