"""`grassgeo fit` on a generated file of the airfoil case's size, beside the SVD and PCA.

The full run writes 4 GB to the temporary folder, and NumPy's SVD needs about 18 GiB of memory.
Peak memory is the resident high-water mark, mapped pages included. Linux only.
"""

import functools
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bench import cases, common

ROWS, SNAPSHOTS, SLAB = 666_630, 800, 8192


def generate(path: Path, rows: int, count: int = SNAPSHOTS) -> None:
    """The synthetic wake's features, on random modes, in float32; interpolated to `count` times."""
    rng, features = np.random.default_rng(0), cases.feature_space("wake")[0]
    times = np.linspace(0, SNAPSHOTS - 1, count)
    features = np.array([np.interp(times, np.arange(SNAPSHOTS), row) for row in features], "f4")
    out = np.lib.format.open_memmap(path, "w+", np.float32, (rows, count))
    for start in range(0, rows, SLAB):
        slab = out[start : start + SLAB]
        slab[:] = 10 + rng.standard_normal((len(slab), len(features)), np.float32) @ features
    out.flush()


def on_a_device(rows: int, runs: int) -> dict[str, float]:
    """`fit` on a JAX array, and how far the peak rises above what the process held before."""
    import jax
    import jax.numpy as jnp

    import grassgeo

    def waves(size: int) -> jax.Array:
        x, t = jnp.linspace(0, 12, size)[:, None], jnp.linspace(0, 20, 400 // runs)
        speeds = jnp.linspace(1, 1.2, runs)[:, None, None]
        return jnp.squeeze(jnp.cos(x - speeds * t) + jnp.sin(3 * x * (1 + t / 5)))

    options = {"rank": 4, "run_axis": 0 if runs > 1 else None}
    grassgeo.fit(jax.jit(waves, static_argnums=0)(2000), **options)  # compiles the search
    data = jax.jit(waves, static_argnums=0)(rows).block_until_ready()
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = high_water_mark()
    seconds, model = common.timed(grassgeo.fit, data, **options)
    rise = (high_water_mark() - before) * 2**30 / data.nbytes
    return {"s": seconds, "peak over the data's size": rise, "error": model.report.error}


def high_water_mark() -> float:
    """Of this process's resident memory, in GiB."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20


def measure(task: str, path: str, *options: str) -> dict[str, float]:
    """One contender, in this fresh process."""
    row: dict[str, float] = {}
    if task == "grassgeo":
        import contextlib
        import io

        from grassgeo.__main__ import main as command_line

        sys.argv = ["grassgeo", "fit", path, "--json", "--force", "-o", path + ".npz", *options]
        with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
            command_line()
        row["error"] = json.loads(output.getvalue())["error"]
    elif task == "jax":
        return on_a_device(*map(int, options))
    elif task == "svd":
        data = np.load(path)
        data -= data.mean(axis=1, keepdims=True)
        started = time.perf_counter()
        np.linalg.svd(data, full_matrices=False)
        row["s"] = time.perf_counter() - started
    elif task == "pca":
        from sklearn.decomposition import PCA

        # With time as the features, covariance_eigh is the Gram method; it centres the other axis.
        data, solver = np.load(path), options[0]
        started = time.perf_counter()
        if solver == "covariance_eigh":
            data -= data.mean(axis=1, keepdims=True)
            PCA(40, svd_solver=solver).fit_transform(data)
        else:
            PCA(40, svd_solver=solver, random_state=0).fit(data.T)
        row["s"] = time.perf_counter() - started
    else:
        data, row["s"] = np.load(path, mmap_mode="r"), 0.0
        for start in range(0, len(data), SLAB):
            slab = data[start : start + SLAB].astype(np.float64)
            started = time.perf_counter()
            slab.T @ slab
            row["s"] += time.perf_counter() - started
    return row | {"peak GiB": high_water_mark()}


def add(results: common.Results, table: str, what: str, *task: object) -> None:
    """The rivals time their own step; grassgeo's time is the whole process, from cold."""
    seconds, row = common.child("-m", "bench.large", "--measure", *task)
    shown = {"s": row.get("s", seconds), "peak GiB": row["peak GiB"], "error": row.get("error", "")}
    results.add(table, {"what": what} | shown)


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument("--only", choices=["grassgeo"], help="leave out the rivals and other sizes")
    options = parser.parse_args()
    results, rows = common.Results(), ROWS // 10 if options.quick else ROWS
    for runs in 1, 4:
        row = common.child("-m", "bench.large", "--measure", "jax", "", 400_000, runs)[1]
        results.add("a JAX array of 400,000 x 400", {"runs": runs} | row)
    with tempfile.TemporaryDirectory() as folder:
        generate(path := Path(folder) / "snapshots.npy", rows)
        run = functools.partial(add, results, f"{rows:,} x {SNAPSHOTS}")
        if options.only:
            run("grassgeo fit --rank 20", "grassgeo", path, "--rank=20")
            return results.finish(options.json)
        for _ in range(1 if options.quick else 2):
            run("the float64 Gram product alone", "gram", path)
            run("grassgeo fit --rank 20", "grassgeo", path, "--rank=20")
        run("scikit-learn PCA(40), randomized", "pca", path, "randomized")
        run("scikit-learn PCA(40), covariance_eigh in float32", "pca", path, "covariance_eigh")
        run("NumPy's thin SVD alone", "svd", path)
        if not options.quick:
            high = "grassgeo", path, "--rank=200", "--n-features=600"
            run("grassgeo fit --rank 200 --n-features 600", *high)
            for size, count in (50_000, 20_000), (80, 1_000_000):
                generate(path, size, count)
                add(results, "other shapes", f"{size:,} x {count:,}", "grassgeo", path, "--rank=20")
    results.finish(options.json)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main()
