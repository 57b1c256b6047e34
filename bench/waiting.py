"""What a user waits for, against the first release: first calls, new sizes and the command line."""

import statistics
import tempfile
from pathlib import Path

import numpy as np

from bench import cases, common

FITS = """
import json, time, numpy
from grassgeo import fit
from bench import cases
snapshots, times = (cases.{case}())[:2]
started = time.perf_counter()
for count, rank in {sizes}:
    fit(snapshots[:, :count], times[:count], rank=rank)
print(json.dumps([time.perf_counter() - started]))
"""
SIZES = {
    "first fit, after imports": [(251, 10)],
    "twelve fits, K from 240 to 251": [(count, 10) for count in range(240, 252)],
    "twelve fits, r from 5 to 16": [(251, rank) for rank in range(5, 17)],
}


def compare(results: common.Results, what: str, old: Path, repeats: int, seconds) -> None:
    """The two in turn, since the machine's speed drifts. `seconds` takes the package's folder."""
    pairs = [(seconds(old), seconds(common.ROOT)) for _ in range(repeats)]
    row = dict(zip([f"{common.BASELINE} s", "now s"], np.median(pairs, axis=0).tolist()))
    ratio = statistics.median(now / then for then, now in pairs)
    results.add("waiting", {"what": what} | row | {"ratio": ratio})


def main() -> None:
    options, results, name = common.arguments(__doc__).parse_args(), common.Results(), "ks"
    repeats = 3
    try:
        snapshots = cases.ks().snapshots
    except FileNotFoundError:
        print("ks is absent, so transport takes its place")
        name, snapshots = "transport", cases.transport().snapshots[:, :251]
    with common.baseline() as old, tempfile.TemporaryDirectory() as home:
        for what, sizes in list(SIZES.items())[: 1 if options.quick else None]:
            program = "-c", FITS.format(case=name, sizes=sizes)
            count = repeats if len(sizes) == 1 else 1
            compare(
                results, what, old, count, lambda x, p=program: common.child(*p, folder=x)[1][0]
            )

        np.save(file := Path(home) / "u.npy", snapshots)
        commands = {
            "grassgeo fit, second run": ["fit", file, "--rank=10", "--json"],
            "grassgeo --help": ["--help"],
            "grassgeo info": ["info", file],
        }
        for what, line in commands.items():

            def seconds(folder: Path, line: list = line) -> float:
                return common.child("-m", "grassgeo", *line, folder=folder, cache=home)[0]

            seconds(old), seconds(common.ROOT)  # to fill the cache
            compare(results, what, old, repeats, seconds)
    results.finish(options.json)


if __name__ == "__main__":
    main()
