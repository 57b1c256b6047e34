"""What the numbers mean: each variable's error, and each column's frequency and energy."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bench import cases
from grassgeo import GrassgeoWarning, fit, load
from tests.helpers import T, centred, waves

STACK = np.stack([1e5 * waves(30), waves(30, 1.7 * T)])


def test_a_drowned_variable_is_reported(tmp_path):
    array = xr.DataArray(STACK, {"variable": ["p", "T"], "time": T}, ("variable", "x", "time"))
    with pytest.warns(GrassgeoWarning, match="p drowns variable T.*scale_axis"):
        model = fit(array, rank=2)
    missed = np.linalg.norm(STACK - model.project(array).values, axis=(1, 2))
    by_hand = missed / np.linalg.norm(centred(STACK), axis=(1, 2))
    assert model.report.variable_errors == pytest.approx(dict(zip("pT", by_hand)))
    scaled = fit(STACK, T, rank=2, scale_axis=0)
    scaled.save(tmp_path / "model.npz")
    errors = load(tmp_path / "model.npz").report.variable_errors
    assert list(errors) == [0, 1] and errors[1] < by_hand[1]


def test_frequencies_and_energies_of_steady_waves():
    model = fit(waves() - 3, T, rank=2, reference="zero")
    frequencies, energies, steady = zip(*model._mode_summaries())
    assert_allclose(frequencies, np.array([4, 7]) / (2 * np.pi), 0.01)
    assert_allclose(energies, np.array([1, 0.25]) / 1.26, 0.01)
    assert all(steady) and repr(model).count("%  steady") == 2


def test_a_column_whose_coordinate_swings_is_not_steady():
    x = 2 * np.pi * np.arange(60)[:, None] / 60
    beating = np.cos(x - 4 * T) * np.cos(5 * T) + 0.3 * np.cos(2 * x + 7 * T)
    assert not fit(beating, T, rank=2, reference="zero")._mode_summaries()[0].steady


@pytest.mark.slow
def test_the_wake_sheds_at_its_frequency(data):
    (column,) = fit(*cases.cylinder()[:2], rank=1)._mode_summaries()
    assert column.steady and column.frequency == pytest.approx(0.164, abs=0.001)


@pytest.mark.parametrize(("dtype", "size"), [("f8", 1e-22), ("f8", 1e-14), ("f4", 1e-7)])
def test_a_variable_of_round_off_is_neither_warned_of_nor_scaled(dtype, size):
    plane = np.stack([waves(30), 0.5 * waves(30, 1.7 * T)])
    noise = size * np.random.default_rng(0).normal(size=(1, 30, 40))
    with_third = np.concatenate([plane, noise]).astype(dtype)
    for scale_axis in None, 0:
        alone, error = (
            fit(x, T, rank=2, scale_axis=scale_axis).report.error for x in (plane, with_third)
        )
        assert error == pytest.approx(alone, rel=1e-3)


def test_a_smooth_variable_is_scaled_however_small():
    errors = [fit(STACK * [[[x]], [[1]]], T, rank=2, scale_axis=0).report.error for x in (1, 1e20)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)
