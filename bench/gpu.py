"""What the three uses cost on a GPU: kernel launches, waits for the host, and device memory.

Without a GPU this compiles for an A100, and runs nothing. That needs `pip install "jax[cuda12]"`
(6 GB). With a GPU it compiles for that device, and also times each program.
"""

import os
import re
import shutil
import statistics
from collections.abc import Callable, Iterator
from typing import Any

if shutil.which("nvidia-smi") is None:  # before JAX is imported, so that it seeks no device
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")

import jax
import jax.numpy as jnp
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
# Autotuning needs a device, and without it Triton finds no tiling for one product in `solve`.
WITHOUT_A_DEVICE = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


def programs(quick: bool) -> Iterator[tuple[str, Callable[..., Any], tuple[Any, ...]]]:
    """Each program's name, function and arguments, in float32."""
    Y, tau = scaling.problem(**scaling.USUAL)
    key = jax.random.key(0)

    def solve(key: jax.Array, Y: jax.Array, tau: jax.Array) -> grassgeo.Solution:
        return grassgeo.solve(key, Y, tau, scaling.USUAL["r"])

    def first_row_energy(key: jax.Array, Y: jax.Array, tau: jax.Array) -> jax.Array:
        return jnp.sum(solve(key, Y, tau).geodesic.project(Y, tau)[0] ** 2)

    yield "dense layer, a step", *layer.training_step(1024, None)
    yield "one geodesic, a step", *layer.training_step(1024, 1)
    yield "16 segments, a step", *layer.training_step(1024, 16)
    yield "solve", solve, (key, Y, tau)
    if not quick:
        yield "the gradient of solve", jax.grad(first_row_energy, 1), (key, Y, tau)
        yield (
            "solve for 64 seeds",
            jax.vmap(solve, (0, None, None)),
            (jax.random.split(key, 64), Y, tau),
        )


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
    return jax.jit(function).lower(*shapes).compile(compiler_options=WITHOUT_A_DEVICE)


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
    options = common.arguments(__doc__).parse_args()
    results = common.Results()
    has_gpu = jax.default_backend() == "gpu"
    if not has_gpu:
        print("No GPU is present: the programs are compiled for an A100, and not run or timed.")
    for name, function, arguments in programs(options.quick):
        if has_gpu:
            compiling, program = common.timed(jax.jit(function).lower(*arguments).compile)
        else:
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
        if has_gpu:
            seconds = [common.timed(program, *arguments)[0] for _ in range(11)]
            row["warm ms"] = 1e3 * statistics.median(seconds[1:])
        results.add("on a GPU" if has_gpu else "compiled for an A100", row)
    results.finish(options.json)


if __name__ == "__main__":
    main()
