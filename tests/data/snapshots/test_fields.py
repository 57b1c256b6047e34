"""Physical fields: shapes, dtypes, times, masks, weights and labels, also after save and load."""

import cftime
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from grassgeo import GrassgeoWarning, fit, load
from tests.helpers import T, centred, drift, pod_error, waves

Q = waves()
FIELD = Q.reshape(3, 20, 40)


@pytest.fixture
def refit(tmp_path):
    """A fit that has been through its file."""

    def through_file(snapshots, times=None, **options):
        fit(snapshots, times, rank=2, **options).save(tmp_path / "model.npz")
        return load(tmp_path / "model.npz")

    return through_file


@pytest.fixture(scope="module")
def expected():
    return fit(Q, T, rank=2).project(Q, T)


@pytest.mark.parametrize(("axis", "order"), [(0, "C"), (1, "F"), (-1, "F")])
def test_any_time_axis_and_order(refit, expected, axis, order):
    data = np.array(np.moveaxis(FIELD, -1, axis), order=order)
    model = refit(data, T, time_axis=axis)
    rebuilt = model.decompress(model.compress(data, T), T)
    assert_allclose(np.moveaxis(rebuilt, axis, -1).reshape(Q.shape), expected, atol=1e-4)
    assert model.basis(3.0).shape == (3, 20, 2)


@pytest.mark.parametrize(
    ("dtype", "unit", "result"),
    [
        ("i4", 1e6, "f8"),
        (">f8", 1, "f8"),
        (">f4", 1, "f4"),
        ("f4", 1e-25, "f4"),
        ("f4", 1e25, "f4"),
    ],
)
def test_dtypes_and_units(refit, expected, dtype, unit, result):
    data = (unit * Q).astype(dtype)
    projected = refit(data, T).project(data, T)
    assert projected.dtype == result
    assert_allclose(projected / unit, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("times", "per_step"),
    [
        (1.7e9 + 0.125 * np.arange(40), 0.125),
        (1_700_000_000_000_000_000 + 3 * np.arange(40), 3),
        (np.datetime64("2024-01-01") + np.arange(40), 86400),
        (np.timedelta64(250, "ms") * np.arange(40), 0.25),
        (cftime.num2date(np.arange(40), "days since 0001-01-01", "360_day"), 86400),
    ],
    ids=["epoch", "integer ns", "datetime", "timedelta", "calendar"],
)
def test_kinds_of_time_in_any_order(refit, expected, times, per_step):
    order = np.random.default_rng(0).permutation(40)
    model = refit(Q[:, order], times[order])
    assert_allclose(model.project(Q, times), expected, atol=1e-4)
    speed = np.linalg.norm(model.basis_derivative(times[5]), axis=0)
    assert_allclose(speed * 39 * per_step, model.angles)
    assert "rank=2" in repr(model)


@pytest.mark.parametrize("wrap", [np.asarray, np.ma.masked_invalid, jnp.asarray])
def test_a_fixed_mask_is_left_out_and_restored(refit, expected, wrap):
    land = np.zeros(66, bool)
    land[[0, 1, 17, 30, 31, 65]] = True
    data = np.full((66, 40), np.nan)
    data[~land] = Q
    data = wrap(data.reshape(6, 11, 40))
    model = refit(data, T, weights=1.0 * ~land.reshape(6, 11))
    projected = model.project(data, T)
    assert type(projected) is type(data) and model.geodesic.frame.shape == (60, 4)
    projected = np.ma.filled(projected, np.nan).reshape(66, 40)
    assert np.isnan(projected[land]).all() and np.isnan(model.basis(3.0).reshape(66, 2)[land]).all()
    assert_allclose(projected[~land], expected, atol=1e-3)


@pytest.mark.parametrize("wrap", [np.asarray, jnp.asarray])
def test_complex_fields_are_stacked(refit, expected, wrap):
    data = wrap(Q[:30] + 1j * Q[30:])
    model = refit(data, T)
    assert model.project(data, T).dtype == data.dtype
    assert_allclose(model.project(data, T), expected[:30] + 1j * expected[30:], atol=1e-3)
    z = np.asarray(model.compress(data[:, 4], T[4]))
    assert_allclose(
        model.reference + model.basis(T[4]) @ z, model.project(data[:, 4], T[4]), atol=1e-5
    )


def test_a_cell_of_weight_two_acts_as_that_cell_twice(refit):
    weights = np.where(np.arange(60) < 25, 2.0, 1.0)
    model, doubled = refit(Q, T, weights=weights), np.vstack([Q, Q[:25]])
    twice = fit(doubled, T, rank=2)
    assert_allclose(model.project(Q, T), twice.project(doubled, T)[:60], atol=1e-4)
    assert_allclose(model.projection_error(Q, T), twice.report.error)
    assert drift(np.sqrt(weights)[:, None] * model.basis(3.0)) < 1e-12


@pytest.mark.parametrize("wrap", [np.asarray, jnp.asarray])
def test_scaling_evens_out_variables(refit, wrap):
    units = np.array([1e6, 1, 1e-4])[:, None, None]
    data = wrap(np.moveaxis(units * FIELD, -1, 0))
    model = refit(data, T, time_axis=0, scale_axis=1)
    scaled = centred(FIELD) / centred(FIELD).std(axis=(1, 2), keepdims=True)
    assert_allclose(model.report.pod_error, pod_error(scaled.reshape(Q.shape), 2), rtol=1e-5)
    left = np.moveaxis(np.asarray(data - model.project(data, T)), 0, -1) / units
    assert left.std(axis=(1, 2)).max() < 0.1


@pytest.mark.slow
def test_pressure_no_longer_drowns_the_species(data):
    fields = np.load(data / "gems-combustor/pre_example.npy").reshape(9, 535, 100)

    def worst(**options):
        left = fields - fit(fields, rank=10, **options).project(fields, np.arange(100))
        return (left.std(axis=(1, 2)) / centred(fields).std(axis=(1, 2))).max()

    with pytest.warns(GrassgeoWarning, match="drowns"):
        unscaled = worst()
    assert worst(scale_axis=0) < 0.85 * unscaled


def test_xarray_in_and_out(refit, expected):
    days = np.datetime64("2024-01-01", "ns") + np.timedelta64(1, "D") * np.arange(40)
    coords = {"day": days, "x": np.linspace(0, 1, 20), "name": ["u", "v", "w"]}
    array = xr.DataArray(FIELD, coords, ("name", "x", "day"), "speed", {"units": "m/s"})
    array = array.transpose("day", ...)
    model = refit(array)
    Z = model.compress(array)
    assert Z.dims == ("mode", "day")
    rebuilt = model.decompress(Z)
    xr.testing.assert_identical(rebuilt.copy(data=array.values), array)
    assert_allclose(rebuilt.transpose(..., "day").values.reshape(Q.shape), expected, atol=1e-4)
    xr.testing.assert_allclose(model.project(array.T), rebuilt.T)
    xr.testing.assert_allclose(model.project(array[3]), model.decompress(Z[:, 3]))
    assert_array_equal(model.compress(array.values, days), Z)
    with pytest.raises(ValueError, match="coordinate 'x' differs"):
        model.compress(array.isel(x=slice(None, None, -1)))
    with pytest.raises(ValueError, match="which of the dimensions"):
        fit(xr.DataArray(Q), rank=2)


def test_a_data_frame_brings_its_times():
    t = T**2
    expected = fit(Q, t, rank=2).report.error
    for frame in pd.DataFrame(Q, columns=t), pd.DataFrame(Q.T, pd.Index(t, name="time")):
        assert_allclose(fit(frame, rank=2).projection_error(frame), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_times_with_a_zone_are_read_in_utc_without_a_warning(unit):
    times = pd.date_range("2021-03-28", periods=40, freq="h", tz="Europe/Berlin", unit=unit)
    model = fit(xr.DataArray(waves(), {"time": times}, ("x", "time")), rank=2)
    ends = np.array(["2021-03-27T23:00", "2021-03-29T14:00"], "M8[s]")
    assert_allclose(model.normalize_time(ends), [0, 1])
