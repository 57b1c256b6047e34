"""`solve` against Pymanopt on the reference rows, and the paper's sweep from cold."""

import statistics
from typing import Any

import jax
import jax.numpy as jnp

import grassgeo
from bench import cases, common

KEYS = 5
QUICK_ROWS = [("transport", 10), ("periodic", 4), ("ks", 5), ("kdv", 4), ("combustor", 10)]
SWEEP = """
import json, grassgeo
from grassgeo import examples
pulse, times = examples.transport()
rows = grassgeo.sweep(pulse[:, ::2], times[::2], ranks={ranks}, reference="zero", n_features=200)
print(json.dumps([row.error for row in rows]))
"""


def ours(Y: jax.Array, tau: jax.Array, rank: int, **options: Any) -> tuple[float, float, float]:
    """The median error and warm time over the keys, and what the first call took beyond that."""
    keys = [jax.random.key(seed) for seed in range(KEYS)]
    first, _ = common.timed(grassgeo.solve, keys[0], Y, tau, rank, **options)
    runs = [common.timed(grassgeo.solve, key, Y, tau, rank, **options) for key in keys]
    error = statistics.median(float(solution.error) for _, solution in runs)
    return error, statistics.median(seconds for seconds, _ in runs), first - runs[0][0]


def compare_rows(results: common.Results, rows: list[tuple[str, int]], limit: float) -> None:
    """Both sides on each row, then the summary against the published figures."""
    published = cases.published()
    for name, rank in rows:
        try:
            Y, tau, _, _ = cases.feature_space(name)
        except FileNotFoundError:
            print(f"skipped {name} {rank}: its data is absent")
            continue
        (peer,) = common.run_peer(Y, tau, [rank], limit)[1]
        row = {"case": name, "r": rank, "peer error": peer["error"], "peer s": peer["seconds"]}
        row["peer cut short"] = peer["cut_short"]
        for mode, race in ("default", False), ("race", True):
            error, warm, compiling = ours(jnp.asarray(Y), jnp.asarray(tau), rank, race=race)
            row |= {
                f"{mode} error": error,
                f"{mode} s": warm,
                f"{mode} ratio": peer["seconds"] / warm,
            }
            row[f"{mode} compile s"] = compiling
        row["cold ratio"] = peer["seconds"] / (row["default s"] + row["default compile s"])
        results.add("rows", row)

    for mode in "default", "race":
        ratios = [row[f"{mode} ratio"] for row in results.data["rows"]]
        compiling = [row[f"{mode} compile s"] for row in results.data["rows"]]
        summary = {
            "mode": mode,
            "geometric mean ratio": statistics.geometric_mean(ratios),
            "worst ratio": min(ratios),
            "median compile s": statistics.median(compiling),
            "worst compile s": max(compiling),
        }
        summary["worst error / published best"] = max(
            row[f"{mode} error"] / published[row["case"], row["r"]]["published_best"]
            for row in results.data["rows"]
        )
        results.add("summary", summary)


def compare_sweep(results: common.Results, ranks: list[int], repeats: int) -> None:
    """Whole processes, in turn. The peer's gets its features and its choice of threads for free."""
    for _ in range(repeats):
        seconds, peer = common.run_peer(*cases.feature_space("transport")[:2], ranks)
        peer_seconds = seconds - sum(run["probe_seconds"] for run in peer)
        our_seconds, errors = common.child("-c", SWEEP.format(ranks=ranks))
        row = {"peer s": peer_seconds, "grassgeo s": our_seconds}
        row["ratio"] = peer_seconds / our_seconds
        row["worst error / peer's"] = max(mine / run["error"] for mine, run in zip(errors, peer))
        results.add("the paper's sweep, from cold", row)


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument("--only", choices=["rows", "sweep"], help="run one part")
    parser.add_argument(
        "--peer-limit",
        type=float,
        default=float("inf"),
        help="cut each start of the peer short after this many seconds, for a lower bound",
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results = common.Results()
    rows = QUICK_ROWS if options.quick else cases.ROWS
    if options.only in (None, "rows"):
        compare_rows(results, rows, options.peer_limit)
    if options.only in (None, "sweep"):
        compare_sweep(results, list(range(2, 27, 2)), 1 if options.quick else 3)
    results.finish(options.json)


if __name__ == "__main__":
    main()
