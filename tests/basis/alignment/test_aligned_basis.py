"""`fit(..., align=True)`, and the methods of its model."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import grassgeo
from tests.helpers import T, centred, family, moving_bump, pod_error, unlike_speeds

RUNS, PARAMETERS = unlike_speeds()
NEW = moving_bump(1.05, 1.37)
OPTIONS = {"run_axis": 0, "rank": 3, "segments": 12, "align": True}


def test_the_phase_is_one_more_coordinate(basis):
    Z = basis.compress(NEW, T)
    assert Z.shape == (4, len(T)) and basis.rank == 3
    # A typical run has the speed 1.5, and its phase is its time.
    assert_allclose(Z[-1], 2 + 1.37 / 1.5 * (T - 2), atol=2e-3)
    by_hand = [basis.reference + basis.basis(z[-1]) @ z[:-1] for z in Z.T]
    assert_allclose(basis.decompress(Z, T), np.transpose(by_hand), atol=1e-10)
    assert_allclose(basis.project(NEW, T), np.transpose(by_hand), atol=1e-10)
    error = np.linalg.norm(basis.project(NEW, T) - NEW) / np.linalg.norm(NEW.T - basis.reference)
    assert basis.projection_error(NEW, T) == pytest.approx(error) and error < 0.02


def test_the_report_counts_the_phase(basis):
    assert basis.report.pod_error == pytest.approx(pod_error(centred(np.hstack(RUNS)), 4))
    assert "POD(r+1)" in repr(basis) and "aligned" in repr(basis)
    missed = np.hstack([basis.project(run, T) - run for run in RUNS])
    error = np.linalg.norm(missed) / np.linalg.norm(centred(np.hstack(RUNS)))
    assert basis.report.error == pytest.approx(error, rel=0.02)


def test_one_snapshot_and_parts_of_a_run(basis):
    Z = basis.compress(NEW, T)
    for index in 0, 17, -1:
        z = basis.compress(NEW[:, index], T[index])
        assert_allclose(z, Z[:, index], atol=5e-3)
        assert_allclose(basis.decompress(z, T[index]), NEW[:, index], atol=0.02)
    for some in [30, 3, 11, 20], [5, 6]:
        assert_allclose(basis.compress(NEW[:, some], T[some]), Z[:, some], atol=5e-3)


@pytest.mark.slow
def test_jit_vmap_and_grad(basis):
    compress = jax.jit(jax.vmap(lambda run: basis.compress(run, T)))
    found = compress(jnp.asarray(RUNS[2:4]))
    assert_allclose(found, [basis.compress(run, T) for run in RUNS[2:4]], atol=1e-4)
    assert_allclose(jax.jit(lambda Z: basis.decompress(Z, T))(found[0]), RUNS[2], atol=0.03)

    direction = (moving_bump(1.05, 1.371) - NEW) / 0.001
    slope = jax.jit(jax.grad(lambda x: basis.compress(NEW + x * direction, T)[-1, -1]))(0.0)
    assert slope == pytest.approx((T[-1] - 2) / 1.5, rel=0.02)  # d phase / d speed


@pytest.mark.slow
def test_runs_of_unlike_lengths_and_times():
    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(2, 5 - 0.1 * run, 30 + 3 * run)) for run in range(len(RUNS))]
    runs = [moving_bump(*row, own) for row, own in zip(PARAMETERS, times)]
    model = grassgeo.fit(runs, times, **OPTIONS)
    assert model.projection_error(NEW[:, 2:30], T[2:30]) < 0.03


@pytest.mark.slow
def test_weights_masks_scales_dates_and_labels():
    days = np.datetime64("2024-01-01", "ns") + np.timedelta64(1, "D") * np.arange(len(T))

    def labelled(runs):
        both = np.stack([runs, 1e4 * runs**2], axis=1)
        both[:, :, 5] = np.nan
        return xr.DataArray(both, {"time": days, "part": ["u", "p"]}, ("run", "part", "x", "time"))

    options = OPTIONS | {"run_axis": "run", "scale_axis": "part", "weights": np.linspace(1, 2, 64)}
    model = grassgeo.fit(labelled(RUNS), **options)
    new = labelled(NEW[None])[0]
    Z = model.compress(new)
    assert Z.shape == (4, len(T))
    assert_allclose(Z[-1] / 86400, 1.37 / 1.5 * np.arange(len(T)), atol=0.05)
    fields = model.decompress(Z)
    assert fields.dims == new.dims and np.all(fields.time == days) and fields[:, 5].isnull().all()
    assert float(abs(fields - new).sel(part="p").max()) < 0.05 * 1e4
    rom = grassgeo.fit_dynamics(model, labelled(RUNS), run_axis="run", parameters=PARAMETERS)
    predicted = rom.predict(new.isel(time=0), days, parameters=[1.05, 1.37])
    assert float(abs(predicted - new).sel(part="u").max()) < 0.06


@pytest.mark.slow
def test_sweep_and_held_out_runs(basis):
    options = {"run_axis": 0, "segments": 12, "align": True, "holdout": "runs"}
    (row,) = grassgeo.sweep(RUNS[[0, 1, 2, 3, 4, 5, 7]], T, ranks=[3], **options)
    assert row.clock_degree and row.holdout_error < 0.03 < 0.1 * row.holdout_pod_error


@pytest.mark.slow
def test_runs_in_step_are_fitted_as_without_it():
    runs = family()[0]
    plain, aligned = (grassgeo.fit(runs, T, run_axis=0, rank=2, align=x) for x in (False, True))
    assert aligned.report.clock_degree == 0 and "would not help" in repr(aligned.report)
    assert_allclose(aligned.project(runs[0], T), plain.project(runs[0], T), atol=1e-6)
    assert_allclose(aligned.compress(runs[0], T)[-1], T)
    expected, found = (grassgeo.fit_dynamics(model, runs, T) for model in (plain, aligned))
    first = runs[0, :, 0]
    assert_allclose(found.predict(first, T), expected.predict(first, T), atol=1e-5)
    assert found.advance(aligned.compress(first, T[0]), T).shape == (3, len(T))


def test_files_and_pickles(basis, tmp_path):
    basis.save(tmp_path / "model.npz")
    for again in grassgeo.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(basis)):
        assert_allclose(again.compress(NEW, T), basis.compress(NEW, T), atol=1e-12)


def test_what_cannot_be_aligned_is_refused(basis):
    for message, call in [
        ("at least two runs", lambda: grassgeo.fit(NEW, T, rank=2, align=True)),
        ("at least two runs", lambda: grassgeo.sweep([NEW], T, ranks=[2], run_axis=0, align=True)),
        ("gaps=", lambda: grassgeo.fit(RUNS, T, gaps="fill", **OPTIONS)),
        ("init", lambda: grassgeo.fit(RUNS, T, init=basis, **OPTIONS)),
        ("gaps=", lambda: basis.project(NEW, T, gaps="fill")),
        ("points=", lambda: basis.compress(NEW[:9], T, points=np.arange(9))),
        ("one run at a time", lambda: basis.compress(np.hstack(RUNS[:2]), np.tile(T, 2))),
        (r"takes \(4, K\)", lambda: basis.decompress(np.zeros((3, len(T))), T)),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("count", [40, 400])
def test_traced_compress_needs_no_host_and_agrees_with_numpy(basis, x64, count):
    """Of 400 snapshots, both fit the clock to every fourth."""
    t = np.random.default_rng(0).permutation(np.linspace(2, 5, count))
    run = moving_bump(1.05, 1.37, t) + 1e-3 * np.random.default_rng(1).normal(size=(64, count))
    compress = jax.jit(basis.compress)
    assert "callback" not in str(compress.trace(run, t).jaxpr)
    assert_allclose(compress(run, t), basis.compress(run, t), atol=1e-7)
    assert np.isnan(compress(run, np.r_[t[1], t[1:]])[-1]).all()
