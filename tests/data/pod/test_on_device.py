"""JAX arrays are fitted where they lie, a few snapshots at a time."""

import functools
import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import grassgeo
from grassgeo._data.snapshots import lazy, on_device, tiles
from grassgeo._host import devices
from tests.helpers import T, family, long_cases, waves

Q = waves().astype("f4")
RUNS = family(4)[0].astype("f4")
MASKED = np.where(np.arange(60)[:, None] % 7, Q, np.nan).reshape(2, 30, 40)


@pytest.fixture
def in_blocks(monkeypatch):
    """Even small data is cut into blocks, and no JAX array may be read as the host reads."""
    monkeypatch.setattr(on_device, "_SMALL_BYTES", 0)
    monkeypatch.setattr(tiles, "_SMALLEST_TILE", 600)

    def only_on_the_host(read, array, *rest):
        assert not on_device.is_on_device(array)
        return read(array, *rest)

    monkeypatch.setattr(tiles, "read_box", functools.partial(only_on_the_host, tiles.read_box))
    monkeypatch.setattr(lazy, "fetch", functools.partial(only_on_the_host, lazy.fetch))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (MASKED, {"scale_axis": 0, "weights": np.linspace(1, 2, 30), "holdout": True}),
        (RUNS.transpose(2, 0, 1), {"run_axis": 1, "time_axis": 0}),
        *long_cases(
            (list(RUNS), {"run_axis": 0, "reference": "first"}),
            (Q + 1j * Q[::-1], {"reference": "zero"}),
            slow=2,
        ),
    ],
)
def test_blocks_on_a_device_give_the_model_of_numpy(in_blocks, data, options):
    ours = grassgeo.fit(jax.tree.map(jnp.asarray, data), T, rank=2, **options)
    theirs = grassgeo.fit(data, T, rank=2, **options)
    assert isinstance(ours.reference, jax.Array) and isinstance(ours.geodesic.frame, jax.Array)
    assert_allclose(ours.reference, theirs.reference, atol=1e-6)
    for name in "error", "pod_error", "pod_2r_error":
        assert_allclose(getattr(ours.report, name), getattr(theirs.report, name), 1e-3)
    assert (ours.report.variable_errors or {}) == pytest.approx(
        theirs.report.variable_errors or {}, 1e-2
    )


def test_the_first_bad_value_is_found_in_a_later_block(in_blocks):
    with pytest.raises(ValueError, match=r"2 non-finite values.* snapshot 21 at cell \(5,\)"):
        grassgeo.fit(jnp.asarray(Q).at[(5, 2), (21, 38)].set(jnp.inf), T, rank=2)


@pytest.mark.slow
def test_dynamics_are_learned_from_runs_on_a_device(in_blocks):
    runs, parameters = family()
    basis = grassgeo.fit(runs.astype("f4"), T, rank=2, run_axis=0)
    ours, theirs = (
        grassgeo.fit_dynamics(basis, x, T, parameters=parameters)
        for x in (jnp.asarray(runs), runs.astype("f4"))
    )
    assert_allclose(ours.report.error, theirs.report.error, 1e-4)
    with pytest.raises(ValueError, match="non-finite"):
        grassgeo.fit_dynamics(basis, jnp.asarray(runs).at[3, 4, 5].set(jnp.nan), T)


def test_a_sweep_keeps_no_copy():
    data = jnp.asarray(waves(700), "f4")
    before = {id(array) for array in jax.live_arrays()}
    result = grassgeo.sweep(data, T, ranks=[2])
    gc.collect()
    assert sum(x.nbytes for x in jax.live_arrays() if id(x) not in before) < data.nbytes / 10
    assert_allclose(result.model(0).projection_error(data, T), result[0].error, 1e-3)


def test_a_device_with_its_own_memory_is_asked(monkeypatch):
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 2**30, "bytes_in_use": 2**30 - 2**28}

    monkeypatch.setattr("grassgeo._basis.fitting.sizes.devices_for_work", lambda: [Card()])
    with pytest.raises(MemoryError, match=r"on .*Card.*, but 0.2 GiB is available there"):
        grassgeo.fit(Q, T, rank=2, restarts=10_000, segments=4)
    monkeypatch.setattr("grassgeo._host.memory.available", lambda: 0)
    devices.check_fits_on({Card(): 2**28}, "This", "")


def test_a_model_sends_its_modes_once(tmp_path):
    grassgeo.fit(Q, T, rank=2).save(tmp_path / "model.npz")
    model, data = grassgeo.load(tmp_path / "model.npz"), jnp.asarray(Q)

    def sent():
        return {id(x): x for x in jax.live_arrays() if x.shape == (60, 4)}

    gc.collect()
    others = sent()
    first = model.project(data, T)
    (own,) = (weakref.ref(x) for key, x in sent().items() if key not in others)
    assert_allclose(pickle.loads(pickle.dumps(model)).project(data, T), first)
    model.project(data, T)
    assert own() is not None
    del model
    gc.collect()
    assert own() is None
