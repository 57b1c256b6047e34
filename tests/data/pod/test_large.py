"""Streaming, both shapes, precision, and sharded arrays."""

import socket
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask.array
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

from grassgeo import fit, load, sweep
from grassgeo._data.pod import features, single_precision, spectrum
from tests.helpers import T, centred, drift, pod_error, python, waves

Q = waves(20_000)


class Spy:
    """An array that can only be sliced, and counts what is read of it."""

    def __init__(self, array, chunks=None):
        self.array, self.shape, self.dtype, self.chunks = array, array.shape, array.dtype, chunks
        self.reads = []

    def __getitem__(self, index):
        self.reads.append(self.array[index].size / self.array.size)
        return self.array[index]


@pytest.fixture(scope="module")
def model():
    return fit(Q, T, rank=2)


@pytest.mark.parametrize("noise", [0.01, 0])
def test_two_passes_in_small_blocks(noise):
    fit(spy := Spy(waves(20_000, noise=noise)), T, rank=2)
    assert sum(spy.reads) == pytest.approx(2) and max(spy.reads) <= 1 / 8


def test_a_chunk_for_each_snapshot_is_read_once(model):
    streamed = fit(spy := Spy(Q.T, chunks=(1, len(Q))), T, rank=2, time_axis=0)
    assert sum(spy.reads) == pytest.approx(1) and max(spy.reads) <= 1 / 8
    assert_allclose(streamed.report.error, model.report.error)


@pytest.mark.parametrize("kind", ["memmap", "h5py", "zarr", "dask", "xarray"])
def test_streamed_and_in_memory_fits_agree(model, tmp_path, kind):
    data, path = Q.T.reshape(40, 100, 200), tmp_path / "data"
    if kind == "memmap":
        np.save(path, data)
        lazy = np.load(f"{path}.npy", mmap_mode="r")
    elif kind == "h5py":
        lazy = h5py.File(path, "w").create_dataset("u", data=data, chunks=(7, 30, 64))
    elif kind == "zarr":
        lazy = zarr.create_array(path, shape=data.shape, dtype="f8", chunks=(1, 100, 200))
        lazy[:] = data
    elif kind == "dask":
        lazy = dask.array.from_array(data, chunks=(16, 25, 200))
    else:
        xr.DataArray(data, dims=("time", "y", "x")).to_netcdf(path)
        lazy = xr.open_dataarray(path, engine="netcdf4")
    streamed = fit(lazy, T, rank=2, time_axis=0)
    assert_allclose(streamed.compress(lazy, T), model.compress(Q, T), atol=1e-5)
    assert_allclose(streamed.projection_error(lazy, T), model.report.error)
    assert_allclose(sweep(lazy, T, ranks=[2], time_axis=0)[0].error, model.report.error)
    assert kind != "xarray" or not lazy.variable._in_memory


def test_no_whole_copy_is_held(model):
    tracemalloc.start()
    model.projection_error(Spy(Q), T)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * Q.nbytes


def test_a_copy_on_write_map_keeps_its_changes(tmp_path):
    np.save(tmp_path / "zeros.npy", 0 * Q)
    edited = np.load(tmp_path / "zeros.npy", mmap_mode="c")
    edited[:] = Q
    fit(edited, T, rank=2)
    assert np.array_equal(edited, Q)


def test_decompress_to_disk_and_at_probes(model, tmp_path):
    Z, expected = model.compress(Q, T), model.project(Q, T)
    with h5py.File(tmp_path / "out.h5", "w") as file:
        model.decompress(Z, T, out=file.create_dataset("u", Q.shape, "f8", chunks=(3000, 7)))
        assert_allclose(file["u"][:], expected)
    assert_allclose(model.decompress(Z, T, points=[9, 2, -1]), expected[[9, 2, -1]])
    with pytest.raises(ValueError, match="out has the shape"):
        model.decompress(Z, T, out=np.zeros(Q.shape, int))
    with pytest.raises(ValueError, match="points must be"):
        model.decompress(Z, T, points=[20_000])


@pytest.mark.slow
def test_many_more_snapshots_than_sensors():
    t = np.linspace(2, 5, 100_000)  # a K x K matrix would take 80 GB
    data = waves(8, t)
    model = fit(data, t, rank=2, holdout=True, restarts=2)
    assert_allclose(model.report.pod_error, pod_error(centred(data[:, ::2]), 2))
    assert_allclose(model.report.holdout_error, model.projection_error(data[:, 1::2], t[1::2]))
    assert_allclose(model.angles, [12, 21], rtol=0.01)


@pytest.mark.parametrize("shape", [(300, 200), (120, 200)])
def test_subspace_iteration_agrees_with_the_svd(monkeypatch, shape):
    monkeypatch.setattr(spectrum, "GRAM_LIMIT", 50)
    data = waves(shape[0], t := np.linspace(2, 5, shape[1]))
    model = fit(data, t, rank=2, n_features=12)
    assert_allclose(model.report.pod_2r_error, pod_error(centred(data), 4))
    assert_allclose(model.report.error, model.projection_error(data, t))
    assert drift(model.geodesic.frame) < 1e-13


def test_a_request_that_cannot_fit_is_refused_before_any_reading():
    spy = Spy(np.broadcast_to(np.float32(0), (10**11, 400)))
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GiB"):
        fit(spy, rank=100, reference="zero")
    assert not spy.reads


def test_float32_pressure_fits_as_well_as_its_fluctuation():
    pressure = (101325 + 12 * centred(waves())).astype(np.float32)
    errors = [fit(p, T, rank=2).projection_error(p, T) for p in (pressure, pressure - 101325)]
    assert_allclose(*errors, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [200, 30])
def test_singular_values_down_to_1e_minus_12(size):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 13)))[0] for n in (size, 40))
    data = left * np.logspace(0, -12, 13) @ right.T
    model = fit(data, T, rank=10, reference="zero")
    assert model.report.n_features == 13 and drift(model.geodesic.frame) < 1e-13
    assert_allclose(model.report.pod_error, pod_error(data, 10), rtol=1e-3)
    assert model.projection_error(data, T) <= 1.01 * model.report.pod_error


SHARDED = """
import sys, jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
path, *cluster = sys.argv[1:]
if cluster:
    jax.distributed.initialize(
        cluster[0], 2, int(cluster[1]),
        coordinator_bind_address=cluster[0], cluster_detection_method="deactivate",
    )
import grassgeo
from tests.helpers import T, waves
from grassgeo._data.snapshots import on_device
on_device._SMALL_BYTES = 0  # in several blocks
Q = waves(400).astype("f4")
sharding = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
array = jax.make_array_from_callback(Q.shape, sharding, lambda index: Q[index])
model = grassgeo.fit(array, T, rank=2)
assert {shard.data.shape for shard in model.geodesic.frame.addressable_shards} == {(100, 4)}
assert model.project(array, T).addressable_shards[0].data.shape == (100, 40)
np.testing.assert_allclose(model.projection_error(array, T), model.report.error, rtol=1e-4)
model.save(path)
assert grassgeo.load(path).rank == 2
"""


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_sharded_rows_match_one_process(tmp_path, processes):
    path, clusters = tmp_path / "model.npz", [[]]
    if processes == 2:
        with socket.create_server(("127.0.0.1", 0)) as server:
            clusters = [[f"127.0.0.1:{server.getsockname()[1]}", index] for index in range(2)]
    devices = {"JAX_NUM_CPU_DEVICES": str(4 // processes)}
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda cluster: python("-c", SHARDED, path, *cluster, **devices), clusters))
    data = waves(400).astype("f4")
    assert_allclose(load(path).project(data, T), fit(data, T, rank=2).project(data, T), atol=1e-4)


@pytest.mark.parametrize(
    ("noise", "unit", "is_single"), [(0.1, 1, True), (0.1, 1e25, False), (0, 1, False)]
)
def test_float32_products_only_where_they_resolve_the_error(monkeypatch, noise, unit, is_single):
    x = np.linspace(0, 6, 600)[:, None]
    field = np.cos(x - 4 * T) + 0.5 * np.cos(2 * x + 7 * T) + 1e-3 * np.cos(3 * x - 2 * T)
    field = (
        unit * (100 + field + noise * np.random.default_rng(0).normal(size=field.shape))
    ).astype("f4")
    field[5], passes, spectrum = np.nan, [], features.single_precision_spectrum
    options = {"rank": 2, "holdout": True, "weights": np.linspace(1, 2, 600)}
    exact = fit(field.astype(float), T, **options).report
    monkeypatch.setattr(single_precision, "_MIN_VALUES", 0)
    monkeypatch.setattr(
        features, "single_precision_spectrum", lambda *x: passes.append(spectrum(*x)) or passes[0]
    )
    model = fit(field, T, **options)
    assert (passes[0] is not None) == is_single and drift(model.geodesic.frame) < 1e-6
    for name in "error", "pod_2r_error", "holdout_error":
        assert_allclose(getattr(model.report, name), getattr(exact, name), 2e-3)
    assert_allclose(model.projection_error(field[:, ::2], T[::2]), model.report.error, 1e-3)
