"""Compile for an A100 without one, under XLA's default flags, and count the kernel launches.

This needs `pip install "jax[cuda12]"` (6 GB), and runs nothing. `--grid` compiles further sizes.
"""

import itertools
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

# Before JAX is imported, so that it seeks no device.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import grassgeo
from bench import common, layer, scaling

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 cuda_compute_capability { major: 8 }
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 device_memory_size: 85000000000
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "A100"
"""
Program = tuple[str, Callable[..., Any], tuple[Any, ...]]  # a name, a function and its arguments


def solves(n_f: int, K: int, r: int, segments: int = 1) -> Iterator[Program]:
    """`solve`, a batch of seeds, and its gradient."""
    Y, tau = scaling.problem(n_f, K, r)
    key = jax.random.key(0)

    def solve(key: jax.Array, Y: jax.Array, tau: jax.Array) -> grassgeo.Solution:
        return grassgeo.solve(key, Y, tau, r, segments=segments)

    def first_row_energy(key: jax.Array, Y: jax.Array, tau: jax.Array) -> jax.Array:
        return jnp.sum(solve(key, Y, tau).geodesic.project(Y, tau)[0] ** 2)

    name = f"solve, {n_f} x {K}, r = {r}, m = {segments}"
    yield name, solve, (key, Y, tau)
    yield f"{name}, 64 seeds", jax.vmap(solve, (0, None, None)), (jax.random.split(key, 64), Y, tau)
    yield f"{name}, gradient", jax.grad(first_row_energy, 1), (key, Y, tau)


def programs() -> Iterator[Program]:
    """The uses whose launches the manual gives, in float32."""
    yield "dense layer, a step", *layer.training_step(1024, None)
    yield "one geodesic, a step", *layer.training_step(1024, 1)
    yield "16 segments, a step", *layer.training_step(1024, 16)
    x, t = np.linspace(0, 1, 256)[:, None], np.linspace(0, 0.5, 101)
    speeds = np.linspace(0.7, 1.3, 7)
    runs = [np.exp(-(((x - 0.15 - speed * t) / 0.03) ** 2)).astype("f4") for speed in speeds]
    basis = grassgeo.fit_runs(runs, t, rank=4, segments=16)
    yield "the phases of a batch", grassgeo.Layer.phase, (basis.layer, runs[0].T)
    yield "compress of an aligned run", lambda run: basis.compress(run, t), (runs[0],)
    yield from solves(**scaling.USUAL)


def grid() -> Iterator[Program]:
    """Sizes that are no multiples of Triton's tiles, for the search and for the layers."""
    for sizes in (37, 101, 3), (200, 500, 12), (60, 130, 5, 7):
        yield from solves(*sizes)
    for size, rank, segments in (300, 3, 1), (300, 10, 5), (1000, 12, 24):
        step, (*trained, X, tau) = layer.training_step(size, segments, rank=rank)
        stacked = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), trained)
        name = f"a step, n = {size}, r = {rank}, m = {segments}"
        yield name, step, (*trained, X, tau)
        yield f"{name}, three layers", jax.vmap(step, (0, 0, None, None)), (*stacked, X, tau)


def compile_for_a100(function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    """`function`, compiled for a GPU that this machine does not have."""
    try:
        topology = topologies.get_topology_desc(
            "a100", "cuda", target_config=A100, topology="1x1x1"
        )
    except (NotImplementedError, RuntimeError) as error:
        raise SystemExit(
            f'This needs JAX\'s CUDA build: pip install "jax[cuda12]". ({error})'
        ) from None
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh(topology.devices[:1], "x"), jax.P())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
    )
    return jax.jit(function).lower(*shapes).compile()


class Counts:
    """Counts in the optimised HLO text of a program."""

    def __init__(self, text: str) -> None:
        found = re.finditer(r"^(ENTRY )?%([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.S | re.M)
        self.bodies = {"ENTRY" if match[1] else match[2]: match[3] for match in found}

    def loops(self, name: str) -> Iterator[tuple[str, int | None]]:
        """The body of each loop in the computation `name`, and its length if that is known."""
        for loop in re.findall(r" while\(.*", self.bodies[name]):
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', loop)
            yield re.findall(r"body=%([\w.\-]+)", loop)[0], int(trips[1]) if trips else None

    def launches(self, name: str = "ENTRY") -> int:
        """Kernels and library calls. A loop of unknown length counts once, a branch as one."""
        own = re.findall(r" (?:fusion|custom-call|copy|sort|conditional)\(", self.bodies[name])
        return len(own) + sum(
            (trips or 1) * self.launches(body) for body, trips in self.loops(name)
        )

    def waits(self, name: str = "ENTRY") -> int:
        """How often the host must read a flag: for each branch, and each loop of unknown length."""
        in_loops = (self.waits(body) * trips if trips else 1 for body, trips in self.loops(name))
        return self.bodies[name].count(" conditional(") + sum(in_loops)

    def solver_steps(self) -> list[str]:
        """The bodies of the solvers' loops: of unknown length, with a Cholesky retraction."""
        unknown = [body for name in self.bodies for body, trips in self.loops(name) if not trips]
        return [body for body in unknown if re.search("potrf|holesky", self.bodies[body])]


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument("--grid", action="store_true", help="other sizes, in about ten minutes")
    options, results = parser.parse_args(), common.Results()
    chosen = grid() if options.grid else programs()
    for name, function, arguments in itertools.islice(chosen, 6 if options.quick else None):
        compiling, program = common.timed(compile_for_a100, function, *arguments)
        counts = Counts(program.as_text())
        steps = counts.solver_steps()
        memory = program.memory_analysis()
        size = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        row = {
            "program": name,
            "launches": counts.launches(),
            "host waits": counts.waits(),
            "launches in a solver step": max(map(counts.launches, steps), default=""),
            # One more for the loop's own condition.
            "host waits in a solver step": max(
                (1 + counts.waits(body) for body in steps), default=""
            ),
            "device MiB": size / 2**20,
            "compile s": compiling,
        }
        results.add("compiled for an A100", row)
    results.finish(options.json)


if __name__ == "__main__":
    main()
