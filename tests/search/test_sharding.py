"""What needs a process of its own: several devices, or a thread pool that could deadlock."""

import pytest

from tests.helpers import python

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "part", [pytest.param("explicit", marks=pytest.mark.figures), "not explicit"]
)
def test_on_a_mesh(part):
    """Layouts do not depend on how well the code is optimised, which is most of the time."""
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    python("-m", "pytest", "-q", "tests/search/on_a_mesh.py", "-k", part, **settings)


WATCHED = """
import concurrent.futures, os, threading, time
import jax, jax.numpy as jnp, numpy as np, optax, grassgeo
from jax.sharding import Mesh, NamedSharding, PartitionSpec

key, tau = jax.random.key(0), np.linspace(0, 1, 250, dtype="f4")
noise = np.random.default_rng(0).normal(size=(2000, 250)).astype("f4")
Y = jnp.asarray(noise[:200])

def error(key, Y):
    return grassgeo.solve(key, Y, tau, 26, max_steps=10).error

def watch():
    while True:
        used = time.process_time()
        time.sleep(10)
        if time.process_time() - used < 0.01:
            os._exit(3)

threading.Thread(target=watch, daemon=True).start()
"""

TRAINING = """
optimiser = grassgeo.riemannian_adam(0.01)

def start(key):
    first, second = jax.random.split(key)
    chain = grassgeo.PiecewiseGeodesic.random(second, 2000, 16, 2)
    return [grassgeo.Geodesic.random(first, 2000, 16), chain]

def step(params, state, Y):
    loss = lambda params: sum(grassgeo.loss.relative_error(path, Y, tau) for path in params)
    updates, state = optimiser.update(jax.grad(loss)(params), state, params)
    return optax.apply_updates(params, updates), state

params = jax.vmap(start)(jax.random.split(key, 4))
state, steps = jax.vmap(optimiser.init)(params), jax.jit(jax.vmap(step, (0, 0, None)))
for _ in range(40):
    params, state = jax.block_until_ready(steps(params, state, noise))
"""

SHARDED_KEYS = """
seeds = NamedSharding(Mesh(jax.devices(), "s"), PartitionSpec("s"))
keys, sweep = jax.device_put(jax.random.split(key), seeds), jax.jit(jax.vmap(error, (0, None)))
for _ in range(10):
    assert sweep(keys, Y).max() < 1
"""

THREADS = """
jitted = jax.jit(error)
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    found = list(pool.map(lambda seed: float(jitted(jax.random.key(seed), Y)), [0, 1] * 10))
assert found == found[:2] * 10
"""


@pytest.mark.parametrize(
    "script", [TRAINING, SHARDED_KEYS, THREADS], ids=["step", "keys", "threads"]
)
def test_no_deadlock(script):
    """With XLA's pool at two threads. A process that stops using the CPU exits with 3."""
    python("-c", WATCHED + script, JAX_NUM_CPU_DEVICES="2", PJRT_NPROC="2")
