"""`galerkin` beside POD-Galerkin in error and time, and beside the full model.

On `blob`, POD-Galerkin is plain NumPy, and takes the time steps of the full model. Elsewhere it is
`galerkin` on a basis that does not turn.
"""

import dataclasses
import functools
import statistics
import warnings

import jax
import numpy as np

import grassgeo
from bench import common, equations

POD_RANKS = 10, 15, 20, 30, 40, 60, 80, 120
FAMILIES = "burgers", "speeds", "shocks", "pulse", "gusts", "humps"


def fitted(problem):
    options = {"run_axis": 0, "rank": 6, "segments": "auto", "align": problem.align}
    return grassgeo.fit(problem.train, problem.times, **options)


def pod_basis(model, modes, rank):
    """`model` with the first `rank` of the POD `modes` as a basis that stands still."""
    path = grassgeo.Geodesic(np.eye(2 * rank), np.zeros(rank))
    changes = {
        "_path": path,
        "_timing": model._timing._replace(alignment=None),
        "_statistics": None,
    }
    return dataclasses.replace(model, _modes=modes[:, : 2 * rank], **changes)


def error(model, fields, run):
    return float(np.linalg.norm(fields - run) / np.linalg.norm(run - model.reference[..., None]))


def warm_seconds(function, *arguments, repeats=15):
    return statistics.median(
        [common.timed(function, *arguments)[0] for _ in range(repeats + 1)][1:]
    )


def measure(model, problem, degree):
    """The worst error of `predict` over the unseen runs, and a function that times `advance`."""
    rom = grassgeo.galerkin(model, problem.rhs, degree=degree, args=problem.test_args[0])
    times = problem.times
    errors = [
        error(model, rom.predict(run[..., 0], times, args), run)
        for run, args in zip(problem.test, problem.test_args)
    ]
    z = model.compress(problem.test[0, ..., 0], times[0])
    return max(errors), lambda: warm_seconds(jax.jit(lambda z: rom.advance(z, times)), z)


def beside_pod(results, name, seeds):
    problem = equations.PROBLEMS[name](seeds[0])
    model = fitted(problem)
    ours, seconds = measure(model, problem, problem.degree)
    others = [equations.PROBLEMS[name](seed) for seed in seeds[1:]]
    worst = [ours, *(measure(fitted(other), other, other.degree)[0] for other in others)]
    row = {"problem": name, "errors": ", ".join(f"{x:.2g}" for x in worst), "ms": 1e3 * seconds()}

    centred = np.hstack(problem.train) - model.reference[:, None]
    modes = np.linalg.svd(centred, full_matrices=False).U

    def pod(rank):
        # Quadratic operators of many modes cost more than these small full models do.
        degree = problem.degree if problem.degree == 1 or rank <= 10 else None
        with warnings.catch_warnings(action="ignore"):
            return measure(pod_basis(model, modes, rank), problem, degree)

    same, same_seconds = pod(6 + problem.align)
    row |= {"POD, as many": same, "its ms": 1e3 * same_seconds()}
    for rank in POD_RANKS:
        theirs, their_seconds = pod(rank)
        if theirs <= ours:
            break
    row |= {"modes to match": rank, "their error": theirs, "their ms": 1e3 * their_seconds()}
    results.add("beside POD-Galerkin", row)


def beside_the_full_model(results, n):
    problem = equations.plume(n=n)
    times, run, args = problem.times, problem.test[0], problem.test_args[0]
    fitting, model = common.timed(fitted, problem)
    fitting_warm = common.timed(fitted, problem)[0]
    problem = problem._replace(train=None)
    before = reset_peak()
    building, rom = common.timed(grassgeo.galerkin, model, problem.rhs, degree=2, args=args)
    added = peak() - before
    z = model.compress(run[..., 0], times[0])
    advance = jax.jit(lambda z: rom.advance(z, times, args))
    first = common.timed(advance, z)[0]
    substeps = equations.plume_substeps(n)
    full = jax.jit(lambda q: equations.simulate(problem.rhs, q, times, args, substeps))
    ours, theirs = warm_seconds(advance, z), warm_seconds(full, run[..., 0], repeats=3)
    errors = []
    for run, args in zip(problem.test, problem.test_args):
        Z = rom.advance(model.compress(run[..., 0], times[0]), times, args)
        errors.append(error(model, model.decompress(np.asarray(Z), times), run))
    row = {"n": n, "fit s": fitting, "warm fit s": fitting_warm, "operators s": building}
    row |= {"operators GiB": added / 2**20, "compile s": first - ours, "advance ms": 1e3 * ours}
    row |= {"full ms": 1e3 * theirs, "ratio": theirs / ours, "error": max(errors)}
    results.add("beside the full model", row)


def plain_pod_galerkin(problem, modes):
    """The reduced solver of `blob` on these `modes` (n, r), by Crank and Nicolson."""
    inverse = np.linalg.inv(modes.T @ (problem.mass @ modes))
    operators = np.stack([inverse @ modes.T @ problem.rhs(0, modes, unit) for unit in np.eye(2)])
    one, h = np.eye(len(inverse)), (problem.times[1] - problem.times[0]) / 4

    @functools.lru_cache(1)
    def step(*args):
        half = h / 2 * np.tensordot(args, operators, 1)
        return np.linalg.solve(one - half, one + half)

    def solve(first, args):
        step.cache_clear()
        Z = [modes.T @ first]
        for t in h * (np.arange(4 * len(problem.times) - 4) + 0.5):
            Z.append(step(*(args(t) if callable(args) else args)) @ Z[-1])
        return modes @ np.transpose(Z[::4])

    return solve


def on_finite_elements(results, n, seed):
    """In JAX's default float32, beside SciPy's sparse solver."""
    problem = equations.blob(seed, n)
    times, first, args = problem.times, problem.test[0, :, 0], problem.test_args[0]
    fitting, model = common.timed(fitted, problem)
    options = {"degree": 1, "args": args, "mass": problem.mass}
    building, rom = common.timed(grassgeo.galerkin, model, problem.rhs, **options)
    results.add("blob: before the first call", {"fit s": fitting, "galerkin s": building})
    full = warm_seconds(problem.solve, first, args, repeats=5)

    def report(name, call, solve=None):
        row = {"call": name, "first s": common.timed(call)[0], "ms": 1e3 * warm_seconds(call)}
        runs = zip(problem.test, problem.test_args) if solve else ()
        errors = [error(model, solve(run[:, 0], own), run) for run, own in runs] or [0.0] * 3
        row |= {"full over it": 1e3 * full / row["ms"], "steady": max(errors[:2])}
        results.add("blob", row | {"varying": errors[2]})
        return max(errors)

    def predict(first, args):
        return rom.predict(first, times, args)

    report("the full model", lambda: problem.solve(first, args))
    ours = report("predict", lambda: predict(first, args), predict)
    z = model.compress(first, times[0])
    advance = jax.jit(lambda args: rom.advance(z, times, args))
    report("advance", lambda: advance(args))
    many, batched = np.outer(np.linspace(0.9, 1.1, 256), args), jax.jit(jax.vmap(advance))
    report("advance, 256 args", lambda: batched(many))
    modes = np.linalg.svd(np.hstack(problem.train), full_matrices=False).U
    for rank in (7, *POD_RANKS[3:]):
        solve = plain_pod_galerkin(problem, np.ascontiguousarray(modes[:, :rank]))
        if report(f"POD, {rank} modes", functools.partial(solve, first, args), solve) <= ours:
            break


def reset_peak():
    """On Linux, let the peak memory start again from the present use. Returns it, in KiB."""
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")
    return peak()


def peak():
    with open("/proc/self/status") as file:
        return int(file.read().split("VmHWM:")[1].split()[0])


def main():
    parser = common.arguments(__doc__)
    parser.add_argument("--only", choices=["blob", "pod", "plume"], help="one comparison")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the runs")
    parser.add_argument("--families", nargs="+", default=FAMILIES, choices=FAMILIES)
    options = parser.parse_args()
    results = common.Results()
    parts = [options.only] if options.only else ["blob", "pod", "plume"]
    if "blob" in parts:
        on_finite_elements(results, 48 if options.quick else 96, options.seeds[0])
    jax.config.update("jax_enable_x64", True)
    for name in options.families[: 2 if options.quick else None] if "pod" in parts else ():
        beside_pod(results, name, options.seeds[: 1 if options.quick else None])
    for n in () if "plume" not in parts else (128,) if options.quick else (128, 256):
        beside_the_full_model(results, n)
    results.finish(options.json)


if __name__ == "__main__":
    main()
