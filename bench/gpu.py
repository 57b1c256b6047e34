"""Check grassgeo on a GPU against the CPU, and give the time and the peak memory of both.

Five uses run on generated data, in float32 and float64, each in a process of its own. Without a GPU
they run on two CPU devices instead. The exit status is 1 if a result differs from the CPU's.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import grassgeo
from bench import common, layer

Call = Callable[[], Any]  # gives the numbers to compare
ON_ONE_CPU = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
ON_TWO_CPUS = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}


def placed(tree: Any) -> Any:
    """On the last device, where code that assumed the first would fail, in JAX's precision."""
    return jax.device_put(tree, jax.local_devices()[-1])


def waves(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Four travelling waves of falling height, with noise: (size, count), and their times."""
    x, t = np.linspace(0, 2 * np.pi, size, endpoint=False)[:, None], np.linspace(0, 1, count)
    field = sum(np.cos(k * x - 5 * k * t - 2 * t**2) / k**2 for k in range(1, 5))
    return field + 0.02 * np.random.default_rng(0).normal(size=field.shape), t


def fit() -> Call:
    """Rank 3, on 40,000 x 400 snapshots that lie on the device."""
    Q, t = waves(40_000, 400)
    Q = placed(Q)

    def call() -> Any:
        model = grassgeo.fit(Q, t, rank=3)
        return [model.report.error, model.projection_error(Q, t)]

    return call


def sweep() -> Call:
    """Eight seeds at rank 2 with 16 segments, on 256 x 250."""
    Q, t = waves(256, 250)
    Q = placed(Q)
    return lambda: [x.error for x in grassgeo.sweep(Q, t, ranks=[2], segments=16, seeds=range(8))]


def training_step() -> Call:
    """That of `bench.layer` with 16 segments. Its first moments hold the gradient."""
    step, arguments = layer.training_step(1024, 16)
    step, arguments = jax.jit(step), placed(arguments)

    def call() -> Any:
        path, state = step(*arguments)
        return [jnp.linalg.norm(leaf) for leaf in jax.tree.leaves((path.angles, state[0].mu))]

    return call


def gradient() -> Call:
    """Of a projected row, through `solve` at rank 2 on 32 x 100."""
    Y, tau = placed(waves(32, 100))

    @jax.jit
    @jax.grad
    def slope(Y: jax.Array, tau: jax.Array) -> jax.Array:
        geodesic = grassgeo.solve(jax.random.key(0), Y, tau, 2).geodesic
        return jnp.sum(geodesic.project(Y, tau)[0] ** 2)

    return lambda: slope(Y, tau)


def galerkin() -> Call:
    """Burgers' equation at 64 viscosities under `vmap`, from reduced operators of rank 3."""
    Q, t = waves(128, 60)
    basis = grassgeo.fit(Q.astype(jnp.zeros(()).dtype), t, rank=3)

    def rhs(_: Any, q: jax.Array, viscosity: jax.Array) -> jax.Array:
        left, right = jnp.roll(q, 1), jnp.roll(q, -1)
        return -(5 + 0.2 * q) * (right - left) * 10 + viscosity * (left - 2 * q + right) * 400

    rom = grassgeo.galerkin(basis, rhs, degree=2, args=0.1)
    z, viscosities = placed((basis.compress(Q[:, 0], t[0]), np.linspace(0.01, 0.2, 64)))
    advance = jax.jit(jax.vmap(lambda z, nu: rom.advance(z, t, nu), (None, 0)))
    return lambda: jnp.linalg.norm(advance(z, viscosities), axis=1)


# Each use, and how far it may be from the CPU in float32 and in float64. A search stops by a rule
# on its last steps, which rounding can move.
USES = {
    fit: (1e-2, 1e-2),
    sweep: (2e-2, 2e-2),
    training_step: (1e-3, 1e-9),
    gradient: (2e-2, 5e-3),
    galerkin: (5e-3, 5e-3),
}


def measure(name: str) -> dict[str, Any]:
    """Run one use in this process."""
    call = {use.__name__: use for use in USES}[name]()
    first, result = common.timed(call)
    warm = min(common.timed(call)[0] for _ in range(2))
    on_devices = [(x.memory_stats() or {}).get("peak_bytes_in_use", 0) for x in jax.local_devices()]
    of_process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    peak = (max(on_devices) or of_process) / 2**20
    return {"result": np.ravel(result).tolist(), "first": first, "warm": warm, "peak": peak}


def in_a_process(arguments: list[str], settings: dict[str, str]) -> Any:
    """The JSON that this module prints with these `arguments` and environment variables."""
    command = sys.executable, "-m", "bench.gpu", *arguments
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | settings
    output = subprocess.check_output(command, cwd=common.ROOT, env=environment)
    return json.loads(output.splitlines()[-1])


def main() -> int:
    parser = common.arguments(__doc__)
    parser.add_argument("--use", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.use:
        print(json.dumps(measure(options.use)))
        return 0

    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the children need the card
    results = common.Results()
    has_gpu = jax.default_backend() == "gpu"
    name = f"{jax.local_device_count()} x {jax.devices()[0].device_kind}"
    if not has_gpu:
        name = "two CPU devices"
        print(f"No GPU was found, so no GPU is measured: {name} stand in for it.")
    print("Peak memory is that of the fullest GPU, and on a CPU that of the whole process.")
    agrees = True
    for use, tolerances in USES.items():
        for bits, tolerance in list(zip((32, 64), tolerances))[: 1 if options.quick else 2]:
            x64 = {"JAX_ENABLE_X64": str(int(bits == 64))}
            sides = [({} if has_gpu else ON_TWO_CPUS) | x64, ON_ONE_CPU | x64]
            with ThreadPoolExecutor(2 if has_gpu else 1) as pool:  # a GPU leaves the cores free
                ours, cpu = pool.map(in_a_process, [["--use", use.__name__]] * 2, sides)
            missed = np.subtract(ours["result"], cpu["result"])
            difference = float(np.linalg.norm(missed) / np.linalg.norm(cpu["result"]))
            agrees &= difference <= tolerance
            row = {"use": use.__name__, "bits": bits, "difference": difference}
            row["agrees"] = "yes" if difference <= tolerance else "NO"
            for key, title in ("first", "first s"), ("warm", "warm s"), ("peak", "peak MiB"):
                row |= {title: ours[key], f"CPU {title}": cpu[key]}
            results.add(f"{name}, beside one CPU device", row)
    results.finish(options.json)
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(main())
