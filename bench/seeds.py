"""How much the seed matters to `fit` at its defaults: twenty seeds against the best error known."""

import numpy as np

import grassgeo
from bench import cases, common

WHOLE = {
    ("cylinder", 4): 0.01203,
    ("cylinder", 5): 0.00456,
    ("cylinder", 6): 0.00266,
    ("kdv", 6): 0.0243,
}


def spread(snapshots: np.ndarray, times: np.ndarray, best: float, seeds: int, **options) -> dict:
    fits = [common.timed(grassgeo.fit, snapshots, times, seed=x, **options) for x in range(seeds)]
    ratios = np.array([model.report.error for _, model in fits]) / best
    return {
        "median / best": float(np.median(ratios)),
        "worst / best": ratios.max(),
        "within 5 %": f"{np.sum(ratios <= 1.05)} of {seeds}",
        "warm s": float(np.median([seconds for seconds, _ in fits])),
    }


def main() -> None:
    options, results = common.arguments(__doc__).parse_args(), common.Results()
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
