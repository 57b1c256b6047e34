"""What a user waits for: first calls, new sizes, a long series and the command line.

Every case runs in a fresh process without JAX's disk cache, and is timed after its imports. With
`--against COMMIT`, that commit runs each case too, in turn with this checkout. Linux only.
"""

import io
import re
import statistics
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from bench import common, large

# Runs each piece of code in turn, with shared names, and prints their seconds and the peak memory.
TIMER = """
import json, sys, time, numpy as np, grassgeo
from grassgeo import fit, fit_dynamics
names, seconds = {"grassgeo": grassgeo, "np": np, "fit": fit}, []
for code in sys.argv[1:]:
    started = time.perf_counter()
    exec(code, names)
    seconds.append(time.perf_counter() - started)
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**20
print(json.dumps([seconds[1:], peak]))
"""
README = re.findall(r"```python\n(.*?)```", (common.ROOT / "README.md").read_text(), re.DOTALL)
RUNS = README[2].partition("\nbasis")[0]  # the data of the third example
PIECEWISE = "fit(runs, t, run_axis=0, rank={}, segments={})"
OTHER_SIZES = (5, 16), (7, 16), (8, 16), (6, 12), (6, 20)

# For each process: its set-up, and then the cases by their titles.
PROCESSES = [
    (RUNS, {"the README's third example, from cold": README[2], "the same, warm": README[2]}),
    (
        RUNS,
        {
            "a first fit of its runs, rank 6 and 16 segments": PIECEWISE.format(6, 16),
            "then ranks 5, 7 and 8, and 12 and 20 segments": "\n".join(
                PIECEWISE.format(*sizes) for sizes in OTHER_SIZES
            ),
        },
    ),
    (RUNS, {"a first fit of its runs, one geodesic": PIECEWISE.format(6, 1)}),
    ("", {"the README's first example, one geodesic": README[0]}),
]
IN_ORDER = "", {f"the README's example {i}, after those before": x for i, x in enumerate(README, 1)}


def measure(
    results: common.Results, roots: list[Path], set_up: str, cases: dict[str, str], repeats: int
) -> None:
    """A row for each of the `cases`: the median for each checkout in `roots`, and their ratio."""
    command = "-c", TIMER, f"print = lambda *_: None\n{set_up}", *cases.values()
    runs = [[common.child(*command, root=root)[1] for root in roots] for _ in range(repeats)]
    seconds = np.median([[own[0] for own in run] for run in runs], axis=0)
    peaks = np.max([[own[1] for own in run] for run in runs], axis=0)
    for what, (ours, *other) in zip(cases, seconds.T.tolist()):
        row = {"what": what, "s": ours, "peak GiB": peaks[0]}
        if other:
            row |= {"other's s": other[0], "other's GiB": peaks[1], "ratio": ours / other[0]}
        results.add("compared" if other else "waiting", row)


def command_line(results: common.Results, home: Path, repeats: int) -> None:
    """Whole processes, with the command line's own cache."""
    np.save(file := home / "u.npy", np.random.default_rng(0).normal(size=(1024, 251)).cumsum(1))
    commands = {
        "python -c 'import jax'": ["-c", "import jax"],
        "grassgeo fit, second run": ["-m", "grassgeo", "fit", file, "--rank=10", "--json"],
        "grassgeo --help": ["-m", "grassgeo", "--help"],
        "grassgeo info": ["-m", "grassgeo", "info", file],
    }
    for what, line in commands.items():
        seconds = [common.child(*line, cache=str(home))[0] for _ in range(repeats + 1)]
        results.add("processes", {"what": what, "s": statistics.median(seconds[1:])})


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="also time this commit")
    parser.add_argument("--only", choices=["first", "long", "rest"], help="run one part")
    options = parser.parse_args()
    results = common.Results()
    repeats = 1 if options.quick else 3
    with tempfile.TemporaryDirectory() as folder:
        home, roots = Path(folder), [common.ROOT]
        if options.against:
            archive = subprocess.check_output(["git", "archive", options.against], cwd=common.ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(home / "other", filter="data")
            roots.append(home / "other")
        if options.only in (None, "first"):
            for process in PROCESSES:
                measure(results, roots, *process, repeats)
        if options.only == "long" or not (options.only or options.quick):
            large.generate(path := home / "long.npy", 80, 1_000_000)
            code = f"fit(np.load({str(path)!r}, mmap_mode='r'), rank=20)"
            measure(results, roots, "", {"80 x 1,000,000 at rank 20": code}, repeats=1)
        if options.only in (None, "rest"):
            measure(results, roots[:1], *IN_ORDER, repeats)
            command_line(results, home, repeats)
    results.finish(options.json)


if __name__ == "__main__":
    main()
