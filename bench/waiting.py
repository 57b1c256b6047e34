"""What a user waits for: first calls, new sizes and the command line, beside importing JAX."""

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


def main() -> None:
    options = common.arguments(__doc__).parse_args()
    results = common.Results()
    repeats = 1 if options.quick else 3
    try:
        name = "ks"
        snapshots = cases.ks().snapshots
    except FileNotFoundError:
        print("ks is absent, so transport takes its place")
        name = "transport"
        snapshots = cases.transport().snapshots[:, :251]

    def add(what: str, seconds: list[float]) -> None:
        results.add("waiting", {"what": what, "s": statistics.median(seconds)})

    add("python -c 'import jax'", [common.child("-c", "import jax")[0] for _ in range(repeats)])
    for what, sizes in SIZES.items():
        program = FITS.format(case=name, sizes=sizes)
        add(what, [common.child("-c", program)[1][0] for _ in range(repeats)])

    with tempfile.TemporaryDirectory() as home:
        file = Path(home) / "u.npy"
        np.save(file, snapshots)
        commands = {
            "grassgeo fit, second run": ["fit", file, "--rank=10", "--json"],
            "grassgeo --help": ["--help"],
            "grassgeo info": ["info", file],
        }
        for what, line in commands.items():
            runs = [common.child("-m", "grassgeo", *line, cache=home) for _ in range(repeats + 1)]
            add(what, [seconds for seconds, _ in runs[1:]])  # the first fills JAX's cache
    results.finish(options.json)


if __name__ == "__main__":
    main()
