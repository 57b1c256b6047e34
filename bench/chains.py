"""Long chains against the first release, and their time against the number of pieces."""

import numpy as np

import grassgeo
from bench import common

# The runs side by side, with their times apart by 1e-9, as the first release needs them.
CHAIN = """
import json, time, warnings, numpy as np, grassgeo
from bench import families
warnings.simplefilter("ignore")
runs = families.{name}()
times = np.concatenate([runs.times + 1e-9 * index for index in range(len(runs.train))])
def fit(**options):
    started = time.perf_counter()
    model = grassgeo.fit(np.hstack(runs.train), times, rank=6, segments={pieces}, **options)
    return time.perf_counter() - started, model.report.error
first = fit({warming})[0]
print(json.dumps([first, *fit()]))
"""


def against_the_baseline(results: common.Results, names: list[str], counts: list[int]) -> None:
    with common.baseline() as old:
        for pieces in counts:
            for name in names:
                # The first release compiles all of its search whatever the number of steps.
                program = CHAIN.format(name=name, pieces=pieces, warming="max_steps=0")
                _, then, old_error = common.child("-c", program, folder=old)[1]
                cold, now, error = common.child(
                    "-c", CHAIN.format(name=name, pieces=pieces, warming="")
                )[1]
                row = {"error": error, "cold s": cold, "warm s": now, "old error": old_error}
                results.add(
                    "chains", {"family": name, "pieces": pieces} | row | {"speed-up": then / now}
                )


def growth(results: common.Results) -> None:
    """A pulse that goes round for ever, with twenty snapshots for each piece."""
    for pieces in 50, 150, 500:
        t = np.arange(20 * pieces) / 1000
        pulse = np.exp(-((((np.arange(128)[:, None] / 128 - t) % 1 - 0.5) / 0.03) ** 2))
        cold, warm, again = (
            common.timed(grassgeo.fit, pulse, t, rank=4, segments=pieces)[0] for _ in range(3)
        )
        warm = min(warm, again)
        results.add("growth", {"pieces": pieces, "warm s": warm, "compile s": cold - warm})


def main() -> None:
    options, results = common.arguments(__doc__).parse_args(), common.Results()
    if options.quick:
        against_the_baseline(results, ["pulse"], [12])
    else:
        against_the_baseline(results, ["pulse", "burgers", "ripple"], [12, 50])
    growth(results)
    results.finish(options.json)


if __name__ == "__main__":
    main()
