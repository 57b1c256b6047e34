"""Splits that the user chooses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from grassgeo import fit
from grassgeo._data.snapshots.checked import check_snapshots
from grassgeo._data.snapshots.holdout import kept_back
from tests.helpers import T, family, unlike_speeds, waves

MASK = np.arange(40) // 5 % 4 == 2


@pytest.mark.parametrize("count", [5, 12, 40, 251])
@pytest.mark.parametrize("share", [0.15, 0.2, 0.5])
def test_a_share_is_kept_back_in_a_few_blocks_inside_the_window(count, share):
    order = np.random.default_rng(0).permutation(count)
    in_time = kept_back(share, [order])[order]
    assert in_time.sum() == round(share * count) and not in_time[[0, -1]].any()
    starts, ends = np.flatnonzero(np.diff(in_time)).reshape(-1, 2).T
    assert 1 <= len(starts) <= 4 and np.ptp(ends - starts) <= 1


def test_masks_for_several_runs():
    orders = [np.arange(40)] * 2
    for given in MASK, [MASK, MASK], np.stack([MASK, MASK]), np.r_[MASK, MASK], MASK.tolist():
        assert_array_equal(kept_back(given, orders), np.r_[MASK, MASK])
    assert kept_back([MASK, MASK[:12]], [np.arange(40), np.arange(12)]).sum() == 12


@pytest.mark.parametrize(
    "bad", [0.0, 1.0, 2, -0.2, np.nan, 0.001, "blocks", [3, 4], MASK[1:], MASK | True, MASK * 1]
)
def test_anything_else_is_refused(bad):
    with pytest.raises(ValueError, match="holdout"):
        fit(waves(), T, rank=2, holdout=bad)


def test_a_mask_gives_the_errors_of_a_fit_without_those_snapshots():
    Q = waves()
    report = fit(Q, T, rank=2, holdout=MASK).report
    alone = fit(Q[:, ~MASK], T[~MASK], rank=2)
    assert_allclose(report.error, alone.report.error, 1e-3)
    assert_allclose(report.holdout_error, alone.projection_error(Q[:, MASK], T[MASK]), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (waves().reshape(2, 30, 40), {"scale_axis": 0}),
        (waves(), {"reference": "first", "segments": "auto"}),
        (np.where(np.eye(60, 40), np.nan, waves()), {"gaps": "fill"}),
        (family()[0], {"run_axis": 0}),
        (unlike_speeds()[0], {"run_axis": 0, "align": True, "segments": 4}),
    ],
    ids=["scales", "segments", "gaps", "runs", "aligned"],
)
def test_nothing_that_is_kept_back_reaches_the_model(data, options):
    mask = MASK | (T[0] == T)
    spoiled = np.where(mask, 30 * np.random.default_rng(0).normal(size=data.shape), data)
    ours, theirs = (fit(x, T, rank=2, holdout=mask, **options) for x in (data, spoiled))
    assert_allclose(ours.reference, theirs.reference, atol=1e-12)
    assert_allclose(ours.basis(3.3), theirs.basis(3.3), atol=2e-3)  # the search spreads rounding
    assert theirs.report.holdout_error > 0.9


@pytest.mark.parametrize(
    "times", [T, np.datetime64("2024-01-01", "ns") + np.arange(40) * np.timedelta64(1, "D")]
)
def test_a_labelled_mask_goes_by_its_times(times):
    order = np.random.default_rng(0).permutation(40)[:35]
    data = xr.DataArray(waves(), {"time": times}, ("x", "time"))[:, order]
    mask = xr.DataArray(MASK, {"time": times}, "time")
    for holdout in mask, mask[::-1], pd.Series(MASK, times):
        for given in (data, None), (data, np.arange(35)), (data.values, times[order]):
            assert_array_equal(check_snapshots(*given, None, holdout).train, ~MASK[order])
    with pytest.raises(ValueError, match="no entry for the time"):
        fit(data, rank=2, holdout=mask[10:])


def test_a_labelled_mask_goes_by_its_runs():
    data = xr.DataArray(family(3)[0], {"case": list("abc"), "time": T}, ("case", "x", "time"))
    of_runs = data.case == "a"
    for mask in of_runs, of_runs & xr.DataArray(MASK, {"time": T}, "time"):
        expected = mask.broadcast_like(data[:, 0]).transpose("case", "time").values.ravel()
        train = check_snapshots(data, None, None, mask[::-1].T, "case").train
        assert_array_equal(train, ~expected)
