"""Timing, child processes and output, for all the benchmarks."""

import argparse
import contextlib
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bench import cases

ROOT = Path(__file__).resolve().parents[1]


def arguments(description: str | None) -> argparse.ArgumentParser:
    """The options that every benchmark has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a subset, in a few minutes")
    parser.add_argument("--json", type=Path, help="write the results here instead of printing them")
    return parser


@contextlib.contextmanager
def if_present(name: str) -> Iterator[None]:
    """Skip the rest of the block if a public file is absent."""
    try:
        yield
    except FileNotFoundError:
        print(f"skipped {name}: its data is absent")


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[float, Any]:
    """Seconds, including whatever JAX has queued, and the result."""
    import jax

    started = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return time.perf_counter() - started, result


def compile_seconds(solve: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    """The first call less the second, both stopped at once: the same program, without its noise."""
    first, second = (timed(solve, *args, max_steps=0, **kwargs)[0] for _ in range(2))
    return first - second


def child(*command: Any, cache: str | None = None, root: Path = ROOT) -> tuple[float, Any]:
    """Run Python in the checkout `root`: the seconds of that process, and any JSON it prints.

    It starts from cold, unless it is given a folder for the command line's `cache`.
    """
    environment = os.environ | {"PYTHONPATH": str(root), "GRASSGEO_SHARED": str(cases.SHARED)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    if cache is None:
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    else:
        environment |= {"XDG_CACHE_HOME": cache, "HOME": cache}
    started = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, *map(str, command)], cwd=root, env=environment
    )
    seconds = time.perf_counter() - started
    return seconds, json.loads(output) if output.startswith((b"[", b"{")) else None


def run_peer(
    Y: np.ndarray, tau: np.ndarray, ranks: Iterable[int], limit: float = np.inf
) -> tuple[float, list[dict]]:
    """The published method at each rank, in a process of its own, with `limit` seconds a start."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(problem := Path(folder) / "problem.npz", Y=Y, tau=tau, limit=limit)
        return child("-m", "bench.peer", problem, *ranks)


def machine() -> dict[str, Any]:
    """The hardware, the device and the versions."""
    import jax

    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists() and "model name" in (
        text := cpuinfo.read_text()
    ):
        processor = text.split("model name")[1].splitlines()[0].strip(" \t:")
    packages = "grassgeo", "jax", "jaxlib", "numpy", "pymanopt"
    installed = {
        package.name.lower(): package.version for package in importlib.metadata.distributions()
    }
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "device": f"{jax.default_backend()} ({jax.devices()[0].device_kind})",
        "python": platform.python_version(),
        **{name: installed.get(name) for name in packages},
    }


class Results:
    """Prints Markdown tables row by row, and all of them as JSON at the end."""

    def __init__(self) -> None:
        self.data: dict[str, Any] = {"machine": machine()}
        print(", ".join(f"{name}: {value}" for name, value in self.data["machine"].items()))

    def add(self, table: str, row: dict[str, Any]) -> None:
        """One more row."""
        if table not in self.data:
            print(f"\n{table}\n\n| {' | '.join(row)} |\n{'|---' * len(row)}|")
        self.data.setdefault(table, []).append(row)
        cells = (f"{x:.4g}" if isinstance(x, float) else str(x) for x in row.values())
        print(f"| {' | '.join(cells)} |", flush=True)

    def finish(self, path: Path | None) -> None:
        """Write the JSON."""
        if path:
            path.write_text(json.dumps(self.data, indent=1))
        else:
            print(f"\n{json.dumps(self.data)}")
