"""How much the seed matters to `fit` at its defaults: twenty seeds against the best error known."""

import functools

import jax
import numpy as np

import grassgeo
from bench import cases, common

WHOLE = {
    ("cylinder", 4): 0.01203,
    ("cylinder", 5): 0.00456,
    ("cylinder", 6): 0.00266,
    ("kdv", 6): 0.0243,
}
SWEEPS = ("ks", [8], 1), ("ks", [4], 20)


def spread(snapshots: np.ndarray, times: np.ndarray, best: float, seeds: int, **options) -> dict:
    fits = [common.timed(grassgeo.fit, snapshots, times, seed=x, **options) for x in range(seeds)]
    ratios = np.array([model.report.error for _, model in fits]) / best
    return {
        "median / best": float(np.median(ratios)),
        "worst / best": ratios.max(),
        "within 5 %": f"{np.sum(ratios <= 1.05)} of {seeds}",
        "warm s": float(np.median([seconds for seconds, _ in fits])),
    }


def batched(results: common.Results, name: str, **options) -> None:
    """A sweep over eight seeds, beside a loop of sweeps. The first of each includes compiling."""
    sweep = functools.partial(grassgeo.sweep, *cases.CASES[name]()[:2], **options)
    ways = {
        "seeds=": lambda: sweep(seeds=range(8)),
        "loop": lambda: [sweep(seed=seed) for seed in range(8)],
    }
    row = {"case": name} | options
    # In turn, since the speed of a shared machine drifts.
    timings = [[common.timed(way) for way in ways.values()] for _ in range(4)]
    for title, (first, *warm) in zip(ways, zip(*timings)):
        row |= {f"{title} first s": first[0], f"{title} warm s": min(each[0] for each in warm)}
    (_, together), (_, alone) = timings[0]
    changes = [abs(ours.error / theirs[0].error - 1) for ours, theirs in zip(together, alone)]
    row |= {"median change": float(np.median(changes)), "largest change": max(changes)}
    row["warm ratio"] = row["seeds= warm s"] / row["loop warm s"]
    results.add(f"eight seeds on {jax.local_device_count()} devices", row)


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument("--only", choices=["sweep"], help="run that part alone")
    options, results = parser.parse_args(), common.Results()
    for name, ranks, segments in SWEEPS:
        with common.if_present(name):
            batched(results, name, ranks=ranks, segments=segments)
    if options.only:
        return results.finish(options.json)
    seeds = 5 if options.quick else 20
    for (name, rank), best in WHOLE.items():
        with common.if_present(name):
            row = spread(*cases.CASES[name]()[:2], best, seeds, rank=rank)
            results.add("all snapshots", {"case": name, "r": rank} | row)
    for (name, rank), published in cases.published().items():
        with common.if_present(name):
            if rank < (6 if options.quick else 40):
                features = cases.feature_space(name)[:2]
                row = spread(*features, published["best_known"], seeds, rank=rank, reference="zero")
                results.add("the reference rows", {"case": name, "r": rank} | row)
    results.finish(options.json)


if __name__ == "__main__":
    main()
