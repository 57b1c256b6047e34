"""Fits to data with gaps."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bench import cases, gaps
from grassgeo import GrassgeoWarning, fit, load, read, sweep
from grassgeo._host import memory
from tests.helpers import T, family, long_cases, waves

Q = waves()
HOLES = np.random.default_rng(0).random(Q.shape) < 0.3
GAPPY = np.where(HOLES, np.nan, Q)


@pytest.fixture(scope="module")
def model():
    return fit(GAPPY, T, rank=2, gaps="fill")


def test_the_basis_is_as_good_as_one_from_whole_data(model):
    assert model.projection_error(Q, T) < 1.05 * fit(Q, T, rank=2).report.error


def test_the_report_counts_only_what_was_measured(model, tmp_path):
    missed = GAPPY - model.project(GAPPY, T, gaps="fill")
    by_hand = np.sqrt(np.nansum(missed**2) / np.nansum((GAPPY - model.reference[:, None]) ** 2))
    report = model.report
    assert_allclose([report.error, model.projection_error(GAPPY, T, gaps="fill")], by_hand, 1e-3)
    assert np.isclose(report.restarts.error, report.error, 1e-12).any()
    assert_allclose(report.gap_share, HOLES.mean())
    assert 0.8 * by_hand < report.withheld_error < 1.5 * by_hand < report.withheld_pod_error
    model.save(tmp_path / "model.npz")
    assert repr(load(tmp_path / "model.npz")) == repr(model) and "withheld" in repr(model)


def test_withheld_values_expose_noise():
    noise = np.where(HOLES, np.nan, np.random.default_rng(1).normal(size=Q.shape))
    report = fit(noise, T, rank=2, gaps="fill").report
    assert report.error < 0.97 < report.withheld_error


def test_the_default_and_infinite_values_are_errors():
    with pytest.raises(ValueError, match='gaps="fill"'):
        fit(GAPPY, T, rank=2)
    with pytest.raises(ValueError, match="Infinite values are never gaps"):
        fit(np.where(HOLES, np.inf, Q), T, rank=2, gaps="fill")
    with pytest.raises(ValueError, match='"error" or "fill"'):
        fit(GAPPY, T, rank=2, gaps=True)


def test_whole_data_is_fitted_as_ever():
    with_option, plain = fit(Q, T, rank=2, gaps="fill").report, fit(Q, T, rank=2).report
    assert with_option.error == plain.error and with_option.gap_share == 0


def test_unseen_cells_stay_masked_and_empty_snapshots_go():
    data = GAPPY.copy()
    data[7], data[:, 5] = np.nan, np.nan
    with pytest.warns(GrassgeoWarning, match="1 empty snapshot"):
        model = fit(np.ma.masked_invalid(data), T, rank=2, gaps="fill")
    with pytest.warns(GrassgeoWarning, match="In 1 snapshot of 40"):
        filled = model.project(data, T, gaps="fill")
    assert np.array_equal(np.flatnonzero(filled.mask.any(axis=1)), [7])
    assert np.abs(filled - Q)[:, 5].max() < 0.3  # from its neighbours in time


def test_weights_scales_complex_values_and_labels():
    sizes = np.array([1, 1e6])[:, None, None]
    whole = (Q + 1j * waves(t=T + 0.3, seed=1)).reshape(2, 30, 40) * sizes
    array = xr.DataArray(whole, {"time": T}, ("variable", "x", "time"))
    options = {"rank": 2, "weights": np.linspace(1, 3, 30), "scale_axis": "variable"}
    model = fit(array.where(~HOLES.reshape(2, 30, 40)), gaps="fill", **options)
    assert model.projection_error(array) < 1.1 * fit(array, **options).report.error
    assert max(model.report.variable_errors.values()) < 2 * model.report.error


@pytest.mark.slow
def test_runs_segments_and_sweeps():
    runs = family()[0]
    gappy = np.where(np.random.default_rng(0).random(runs.shape) < 0.3, np.nan, runs)
    options = {"run_axis": 0, "segments": 3, "holdout": "runs"}
    whole = fit(runs, T, rank=2, **options).report
    (row,) = sweep(gappy, T, ranks=[2], gaps="fill", **options)
    assert_allclose([row.error, row.holdout_error], [whole.error, whole.holdout_error], 0.15)


def test_too_large_is_refused_with_the_size(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2**30)
    with pytest.raises(MemoryError, match=r"Filling the gaps of 400 snapshots .* GiB"):
        fit(np.broadcast_to(np.nan, (10**5, 400)), rank=2, gaps="fill")


@pytest.mark.parametrize(("name", "rank"), long_cases(*gaps.HIDDEN))
def test_thirty_percent_of_the_reference_cases(data, name, rank):
    snapshots, times = cases.CASES[name]()[:2]
    whole = fit(snapshots, times, rank=rank).report.error
    for holes in gaps.holes_in(snapshots.shape).values():
        model = fit(np.where(holes, np.nan, snapshots), times, rank=rank, gaps="fill")
        assert model.projection_error(snapshots, times) < 1.1 * whole


@pytest.mark.slow
def test_measured_traffic(data):
    thinned, full = gaps.traffic()
    assert gaps.error_where_hidden(gaps.by_grassgeo(thinned, 10), thinned, full) < 0.37


@pytest.mark.slow
def test_a_measured_river(data):
    (path,) = (data / "river-piv").glob("*.nc")
    with pytest.warns(GrassgeoWarning, match="empty snapshots"):
        assert fit(read(path, ["v_x", "v_y"]), rank=5, gaps="fill").report.withheld_error < 0.9
