"""The gradient through `solve` under its defaults: how exact it is, and what it costs.

The gradient is that of the unweighted error, in weights on the features that `solve` is given.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import grassgeo
from bench import cases, common
from bench.scaling import warm

ROWS = [("ks", 8, 1), ("transport", 10, 1), ("ks", 2, 60), ("ks", 4, 4)]
STEP = 1e-4  # of the finite differences


@functools.partial(jax.jit, static_argnames=("rank", "segments"))
def misfit(weights, Y, tau, rank, segments, start=None):
    """The error left in `Y` by a fit to its weighted rows, and that fit."""
    options = {"segments": segments} if start is None else {"init": start, "restarts": 1}
    found = grassgeo.solve(jax.random.key(0), weights * Y, tau, rank, **options)
    return jnp.sum((Y - found.geodesic.project(weights * Y, tau) / weights) ** 2), found


with_gradient = jax.jit(jax.value_and_grad(misfit, has_aux=True), static_argnums=(3, 4))


def measure(name: str, rank: int, segments: int) -> dict[str, float]:
    """One row. Both checks go on from the optimum, since a new search may find another."""
    Y, tau = cases.feature_space(name)[:2]
    weights = np.exp(0.3 * np.random.default_rng(0).normal(size=(len(Y), 1)))
    data = Y, tau, rank, segments
    plain, (_, stopped) = warm(misfit, weights, *data, repeats=1)
    first = common.timed(with_gradient, weights, *data)[0]
    seconds, ((_, found), slope) = common.timed(with_gradient, weights, *data)

    move = STEP * slope / np.linalg.norm(slope)
    ahead, behind = (with_gradient(weights + h, *data, found.geodesic)[0][0] for h in (move, -move))
    single = [x.astype("f4") for x in (weights, Y, tau)]
    (_, rough), rough_slope = with_gradient(*single, rank, segments)
    rough_steps = int(rough.restarts.steps.max())
    start = jax.tree.map(lambda x: x.astype("f8"), rough.geodesic)
    exact = with_gradient(weights, *data, start)[1]
    return {
        "largest angle": float(abs(found.geodesic.angles).max()),
        "steps": int(stopped.restarts.steps[stopped.best]),
        "further steps": int((found.restarts.steps - stopped.restarts.steps).max()),
        "solve s": plain,
        "gradient s": seconds,
        "ratio": seconds / plain,
        "compile s": first - seconds,
        "off finite differences": abs(float(np.vdot(slope, move) / (ahead - behind) * 2) - 1),
        "float32 steps": rough_steps,
        "float32 off float64": float(np.linalg.norm(rough_slope - exact) / np.linalg.norm(exact)),
    }


def main() -> None:
    options = common.arguments(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    results = common.Results()
    for name, rank, segments in ROWS[: 2 if options.quick else None]:
        with common.if_present(name):
            row = {"case": name, "r": rank, "segments": segments}
            results.add("gradient", row | measure(name, rank, segments))
    results.finish(options.json)


if __name__ == "__main__":
    main()
