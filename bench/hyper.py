"""`hyper_reduce` beside the full `rhs` in error, and beside the full model and POD-DEIM in time.

All is in JAX's default float32. POD-DEIM is written by hand for `kernel`: its linear terms are
projected exactly, the reaction is interpolated at as many points as give the least error, and it is
compiled with two Runge-Kutta steps from each time to the next.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import grassgeo
from bench import common, equations
from bench.galerkin import error, fitted, peak, reset_peak, warm_seconds

PROBLEMS = "bore", "arrhenius", "kernel", "shocks", "mesh"
POD_RANKS = 7, 10, 15, 20, 30, 40, 60, 80


def errors_of(predict, model, problem):
    """On each unseen run, where `predict` takes a first field and args."""
    with warnings.catch_warnings(action="ignore"):
        runs = zip(problem.test, problem.test_args)
        return np.array([error(model, predict(run[..., 0], args), run) for run, args in runs])


def predictor(rom, problem):
    return lambda first, args: rom.predict(first, problem.times, args)


def beside_the_full_rhs(results, name, seed):
    with jax.enable_x64(True):
        problem = equations.PROBLEMS[name](seed)
    model = fitted(problem)
    rom = grassgeo.galerkin(model, problem.rhs, args=problem.test_args[0])
    fast = rom.hyper_reduce(problem.train, problem.times, problem.train_args)
    full, ours = (errors_of(predictor(each, problem), model, problem) for each in (rom, fast))
    row = {"problem": name, "seed": seed, "points": fast._system.projected.entries.shape[1]}
    row |= {"full rhs": np.median(full), "hyper-reduced": np.median(ours)}
    row["worst over 1.2 full + 0.001"] = np.max(ours / (1.2 * full + 0.001))
    results.add("median error on unseen runs", row)


def leading_modes(snapshots):
    """The POD modes (n, k) of the `snapshots` (n, K), by the method of snapshots."""
    snapshots = snapshots.astype(float)
    values, vectors = np.linalg.eigh(snapshots.T @ snapshots)
    kept = np.argsort(-values)[: 3 * POD_RANKS[-1]]
    return snapshots @ (vectors[:, kept] / np.sqrt(np.abs(values[kept])))


def pod_deim(problem, modes, reactions):
    """For `kernel`: functions from z and args to Z, and from a first field and args to a run.

    The `modes` (n, r) are those of the states, and the `reactions` (n, k) those of that term.
    """
    shape = problem.train.shape[1:-1]
    points = scipy.linalg.qr(reactions.T, mode="r", pivoting=True)[1][: reactions.shape[1]]
    weights = modes.T @ reactions @ np.linalg.inv(reactions[points])

    def linear(wind):
        rates = jax.vmap(lambda mode: problem.rhs(0, mode.reshape(shape), (wind, 0)).ravel())
        return modes.T @ np.asarray(rates(modes.T)).T

    still, blown, rows = linear(0.0), linear(1.0) - linear(0.0), modes[points]

    def rhs(t, z, args):
        reaction = weights @ equations.burning(rows @ z, 4)
        return (still + args[0] * blown) @ z + args[1] * reaction

    advance = jax.jit(lambda z, args: equations.simulate(rhs, z, problem.times, args, 2))
    single = modes.astype(np.float32)

    def predict(first, args):
        return (single @ np.asarray(advance(first.ravel() @ single, args))).reshape(*shape, -1)

    return advance, predict


def calls_at(results, n, seed, with_deim):
    """By their names, the calls to time on `kernel`, each with its worst error."""
    problem = equations.kernel(seed, n)
    times, first, args = problem.times, problem.test[0, ..., 0], problem.test_args[0]
    runs = warm_seconds(problem.solve, first, args, repeats=5) * len(problem.train)
    fitting, model = common.timed(fitted, problem)
    rom = grassgeo.galerkin(model, problem.rhs, args=args)
    before = reset_peak()
    building, fast = common.timed(rom.hyper_reduce, problem.train, times, problem.train_args)
    row = {"n": n, "runs s": runs, "fit s": fitting, "hyper_reduce s": building}
    row["GiB"] = (peak() - before) / 2**20

    predict, z = predictor(fast, problem), model.compress(first, times[0])
    advance = jax.jit(lambda args: fast.advance(z, times, args))
    row["first predict s"] = common.timed(predict, first, args)[0]
    results.add("before the timing", row | {"first advance s": common.timed(advance, args)[0]})
    ours = errors_of(predict, model, problem).max()
    calls = {
        "the full model": (lambda: problem.solve(first, args), 0.0),
        "predict": (lambda: predict(first, args), ours),
        "advance": (lambda: advance(args), ours),
    }
    return calls | (deim_calls(problem, model, ours) if with_deim else {})


def deim_calls(problem, model, ours):
    """Those of POD-DEIM with our number of coordinates, and at our error."""
    first, args, calls = problem.test[0, ..., 0], problem.test_args[0], {}
    snapshots = np.hstack(problem.train.reshape(len(problem.train), first.size, -1))
    modes = leading_modes(snapshots)
    reactions = leading_modes(np.asarray(equations.burning(snapshots, 4)))
    for rank in POD_RANKS:
        peers = [pod_deim(problem, modes[:, :rank], reactions[:, : k * rank]) for k in (1, 2, 3)]
        errors = [errors_of(predict, model, problem).max() for _, predict in peers]
        best = int(np.argmin(np.nan_to_num(errors, nan=np.inf)))
        if rank == POD_RANKS[0] or errors[best] <= ours:
            name = f"POD-DEIM, {rank} modes and {(best + 1) * rank} points"
            (advance, predict), z = peers[best], jnp.asarray(first.ravel() @ modes[:, :rank])
            calls[f"{name}: advance"] = functools.partial(advance, z, args), errors[best]
            calls[f"{name}: fields"] = functools.partial(predict, first, args), errors[best]
        if errors[best] <= ours:
            break
    return calls


def beside_the_full_model(results, sizes, seed):
    """The calls take turns, so that a change in the machine's speed meets them all."""
    calls = {
        (n, name): both
        for n in sizes
        for name, both in calls_at(results, n, seed, with_deim=n == sizes[-1]).items()
    }
    rounds = [[warm_seconds(call, repeats=5) for call, _ in calls.values()] for _ in range(7)]
    seconds = dict(zip(calls, np.median(rounds, axis=0)))
    for (n, name), own in seconds.items():
        row = {"n": n, "call": name, "ms": 1e3 * own, "error": calls[n, name][1]}
        results.add("kernel", row | {"full over it": seconds[n, "the full model"] / own})


def main():
    parser = common.arguments(__doc__)
    parser.add_argument("--only", choices=["error", "time"], help="one comparison")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the runs")
    options = parser.parse_args()
    results = common.Results()
    if options.only != "error":
        beside_the_full_model(results, (128,) if options.quick else (128, 256), options.seeds[0])
    for name in PROBLEMS[: 1 if options.quick else None] if options.only != "time" else ():
        for seed in options.seeds[: 1 if options.quick else None]:
            beside_the_full_rhs(results, name, seed)
    results.finish(options.json)


if __name__ == "__main__":
    main()
