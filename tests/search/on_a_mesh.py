"""Run by `test_sharding.py` in a process with two devices. Each case is held to one device's."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

from grassgeo import Geodesic, PiecewiseGeodesic, fit, riemannian_adam, solve
from tests.helpers import features

KEY = jax.random.key(0)
Y, TAU = (array.astype("f4") for array in features())
BATCH = np.stack([features(seed)[0].T for seed in range(4)]).astype("f4")
PATHS = {"one": Geodesic.random(KEY, 8, 2), "chain": PiecewiseGeodesic.random(KEY, 8, 2, 3)}


@pytest.fixture(params=["explicit", "explicit and set", "auto"])
def mesh(request):
    kind = AxisType.Auto if request.param == "auto" else AxisType.Explicit
    mesh = jax.make_mesh((2,), ("s",), (kind,))
    with jax.set_mesh(mesh) if request.param.endswith("set") else contextlib.nullcontext():
        yield mesh


def shard(array, mesh, *spec):
    return jax.device_put(array, NamedSharding(mesh, P(*spec)))


def fitted(key, Y):
    solution = solve(key, Y, TAU, 2)
    return jnp.sum(solution.geodesic.project(Y, TAU)[0] ** 2), solution.error


slope_and_error = jax.grad(fitted, 1, has_aux=True)


@pytest.fixture(scope="module")
def alone():
    return jax.device_get(jax.jit(slope_and_error)(KEY, Y))


def test_a_sweep_over_sharded_keys(alone, mesh):
    keys = shard(jax.random.split(KEY, 2), mesh, "s")
    values, errors = jax.jit(jax.vmap(fitted, (0, None)))(keys, Y)
    assert [part.data.shape for part in errors.addressable_shards] == [(1,), (1,)]
    assert_allclose(errors, alone[1], rtol=1e-3)
    assert np.ptp(np.asarray(values)) < 0.01 * np.asarray(values)[0]


def test_a_differentiated_sweep_under_shard_map(alone):
    mesh = jax.make_mesh((2,), ("s",))

    @jax.shard_map(mesh=mesh, in_specs=P("s"), out_specs=P("s"))
    def sweep(keys, batch):
        return jax.vmap(slope_and_error)(keys, batch)

    keys, batch = jax.random.split(KEY, 2), np.stack([Y, Y])
    slopes, errors = jax.jit(sweep)(shard(keys, mesh, "s"), shard(batch, mesh, "s"))
    assert_allclose(errors, alone[1], rtol=1e-3)
    assert_allclose(slopes, np.stack([alone[0]] * 2), atol=0.02 * abs(alone[0]).max())


def loss(path, batch, tau):
    return jnp.mean((path.project(batch, tau, time_axis=-2) - batch) ** 2)


def step(path, *data, loss=loss):
    optimiser, gradient = riemannian_adam(0.1, eps=1e-2), jax.grad(loss)(path, *data)
    return optax.apply_updates(path, optimiser.update(gradient, optimiser.init(path), path)[0])


@pytest.mark.parametrize("kind", PATHS)
@pytest.mark.parametrize("split", ["batch", "batch and tau", "time", "all placed"])
def test_data_parallel_training(mesh, kind, split):
    path, tau = jax.device_get(PATHS[kind]), TAU
    expected = jax.device_get(jax.jit(step)(path, BATCH, TAU))
    batch = shard(BATCH, mesh, None, "s") if split == "time" else shard(BATCH, mesh, "s")
    if split == "time":
        tau = shard(TAU, mesh, "s")
    if split == "batch and tau":
        tau = shard(np.tile(TAU, (4, 1)), mesh, "s")
    if split == "all placed":
        path, tau = shard((path, tau), mesh)
    found = jax.device_get(jax.jit(step)(path, batch, tau))
    chex.assert_trees_all_close(found, expected, atol=1e-5)


@pytest.mark.parametrize("kind", PATHS)
def test_data_parallel_training_under_shard_map(kind):
    mesh = jax.make_mesh((2,), ("s",))

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("s")), out_specs=P())
    def parallel(path, batch):
        return step(path, batch, TAU, loss=lambda *given: jax.lax.pmean(loss(*given), "s"))

    found = jax.device_get(jax.jit(parallel)(PATHS[kind], shard(BATCH, mesh, "s")))
    chex.assert_trees_all_close(found, jax.device_get(step(PATHS[kind], BATCH, TAU)), atol=1e-5)


def test_a_training_step_for_sharded_seeds(mesh):
    def trained(key):
        return step(PiecewiseGeodesic.random(key, 8, 2, 3), BATCH, TAU)

    keys, every = jax.random.split(KEY, 2), jax.jit(jax.vmap(trained))
    found, expected = jax.device_get((every(shard(keys, mesh, "s")), every(keys)))
    chex.assert_trees_all_close(found, expected, atol=1e-4)


@pytest.mark.parametrize("segments", [1, 2])
def test_a_model_traces_on_the_sharded_array_of_its_fit(mesh, segments):
    field = Y.reshape(4, 2, -1).copy()
    field[1, 1] = np.nan
    snapshots = shard(field, mesh, "s")
    model = fit(snapshots, TAU, rank=2, segments=segments)
    for method in model.compress, model.project, model.projection_error:
        assert_allclose(jax.jit(method)(snapshots, TAU), method(field, TAU), atol=1e-4)


def test_a_model_takes_its_share_of_the_times_under_shard_map():
    mesh = jax.make_mesh((2,), ("s",))
    model = fit(shard(Y, mesh, "s"), TAU, rank=2)
    specs = {"in_specs": (P(None, "s"), P("s")), "out_specs": P(None, "s")}
    compress = jax.jit(jax.shard_map(model.compress, mesh=mesh, **specs))
    found = compress(shard(Y, mesh, None, "s"), shard(TAU, mesh, "s"))
    assert_allclose(found, model.compress(Y, TAU), atol=1e-4)
