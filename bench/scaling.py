"""How the time of `solve` grows with its sizes, its seeds and its precision."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import grassgeo
from bench import cases, common
from grassgeo._search.problem import Problem

USUAL = {"n_f": 100, "K": 250, "r": 10}


def problem(n_f: int, K: int, r: int) -> tuple[jax.Array, jax.Array]:
    """Drifting tones with a falling spectrum, in POD coordinates."""
    rng, tau = np.random.default_rng(0), np.linspace(0, 1, K)
    order = np.arange(1, n_f + 1)[:, None]
    phase = rng.uniform(3, 200, order.shape) * (tau + 0.1 * tau**2) + rng.uniform(0, 7, order.shape)
    Y = (np.cos(phase) + 0.1 * rng.normal(size=phase.shape)) / order
    modes = np.linalg.svd(Y, full_matrices=n_f > K)[0]
    return jnp.asarray(modes.T @ Y), jnp.asarray(tau)


def warm(function: Any, *args: Any, repeats: int = 3, **kwargs: Any) -> tuple[float, Any]:
    """The best time after a first call, and the result."""
    _, result = common.timed(function, *args, **kwargs)
    return min(common.timed(function, *args, **kwargs)[0] for _ in range(repeats)), result


def sizes(results: common.Results, key: jax.Array) -> None:
    """Ten times each size in turn. A tenfold rank needs twice the features to fit."""
    for change in {}, {"n_f": 1000}, {"K": 2500}, {"r": 100, "n_f": 200, "K": 500}:
        size = USUAL | change
        data = key, *problem(**size), size["r"]
        compiling = common.compile_seconds(grassgeo.solve, *data)
        seconds, solution = warm(grassgeo.solve, *data, repeats=1)
        row = {
            "warm s": seconds,
            "compile s": compiling,
            "steps": int(solution.restarts.steps.max()),
        }
        results.add("sizes", size | row)


def seeds(results: common.Results, counts: tuple[int, ...]) -> None:
    """`vmap` over keys beside a Python loop."""
    Y, tau = problem(**USUAL)
    one = functools.partial(grassgeo.solve, Y=Y, tau=tau, rank=USUAL["r"])
    batch = jax.jit(jax.vmap(one))
    for count in counts:
        keys = jax.random.split(jax.random.key(0), count)
        looped = warm(lambda keys: [one(key) for key in keys], keys)[0]
        compiling, program = common.timed(lambda keys: batch.lower(keys).compile(), keys)
        batched = warm(program, keys)[0]
        row = {"loop s": looped, "vmap s": batched, "loop / vmap": looped / batched}
        results.add("seeds", {"seeds": count} | row | {"vmap compile s": compiling})


def precision(results: common.Results, key: jax.Array, rows: list[tuple[str, int]]) -> None:
    """Float32 beside float64: the median error over five keys."""
    for name, rank in rows:
        try:
            Y, tau, _, _ = cases.feature_space(name)
        except FileNotFoundError:
            continue
        row: dict[str, Any] = {"case": name, "r": rank}
        for dtype in "float64", "float32":
            data = jnp.asarray(Y, dtype), jnp.asarray(tau, dtype), rank
            grassgeo.solve(key, *data)
            runs = [common.timed(grassgeo.solve, seed, *data) for seed in jax.random.split(key, 5)]
            row[f"{dtype} error"] = float(np.median([solution.error for _, solution in runs]))
            row[f"{dtype} s"] = float(np.median([seconds for seconds, _ in runs]))
        row["error ratio"] = row["float32 error"] / row["float64 error"]
        results.add("precision", row | {"speed ratio": row["float64 s"] / row["float32 s"]})


def parts_of_a_step(Y: jax.Array, tau: jax.Array, rank: int) -> dict[str, float]:
    """The seconds of each, compiled alone, for five restarts."""
    point = grassgeo.Geodesic.random(jax.random.key(0), len(Y), rank)
    features = Problem.of(
        Y / jnp.linalg.norm(Y), tau - 0.5, jnp.ones(len(tau) - 1), jnp.int32(rank)
    )
    cost, slope = jax.value_and_grad(features.cost)(point)
    project, retract = grassgeo.manifold.project, grassgeo.manifold.retract
    parts = {
        "cost and gradient": lambda p, x, _: jax.value_and_grad(p.cost)(x),
        "preconditioner": lambda p, x, g: p.precondition(x, cost, g).frame,
        "retraction": lambda _, x, g: retract(x.frame, g.frame, short=True),
        "two projections": lambda _, x, g: project(x.frame, project(x.frame, g.frame)),
    }
    return {
        name: 5 * warm(jax.jit(part), features, point, slope, repeats=50)[0]
        for name, part in parts.items()
    }


def one_step(results: common.Results, key: jax.Array) -> None:
    """A step of five restarts in all features, beside its two large products alone."""
    for size, steps in (USUAL, 100), ({"n_f": 600, "K": 800, "r": 40}, 20):
        Y, tau = problem(**size)
        run = functools.partial(
            grassgeo.solve, key, Y, tau, size["r"], init="random", grad_tol=0, stall_tol=0
        )
        step = (warm(run, max_steps=steps)[0] - warm(run, max_steps=0)[0]) / steps

        @jax.jit
        def products(frames: jax.Array, Y: jax.Array, steps: int) -> jax.Array:
            return jax.lax.fori_loop(0, steps, lambda _, frames: (frames @ Y) @ Y.T, frames)

        whitened = Y / jnp.linalg.norm(Y, axis=1, keepdims=True)  # so that nothing overflows
        bare = warm(products, jnp.ones((10 * size["r"], len(Y))), whitened, steps)[0] / steps
        seconds = {"step": step, "products": bare} | parts_of_a_step(Y, tau, size["r"])
        times = {f"{name} ms": 1e3 * value for name, value in seconds.items()}
        results.add("one step", size | times | {"ratio": step / bare})


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument("--only", choices=["sizes", "seeds", "step", "precision"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results, key = common.Results(), jax.random.key(0)
    parts = {
        "sizes": lambda: sizes(results, key),
        "seeds": lambda: seeds(results, (1, 5) if options.quick else (1, 5, 64)),
        "step": lambda: one_step(results, key),
        "precision": lambda: precision(results, key, cases.ROWS[: 2 if options.quick else None]),
    }
    for name in [options.only] if options.only else parts:
        parts[name]()
    results.finish(options.json)


if __name__ == "__main__":
    main()
