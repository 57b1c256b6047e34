"""`fit` and `sweep` on a plain matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from grassgeo import GrassgeoWarning, fit, sweep
from tests.helpers import T, centred, drift, pod_error, waves

Q = waves()


def test_a_travelling_cosine_on_uneven_times_is_exact():
    t = np.sort(np.random.default_rng(0).uniform(2, 5, 40))
    model = fit(
        np.cos(2 * np.pi * np.arange(60)[:, None] / 60 - 4 * t), t, rank=1, reference="zero"
    )
    assert model.report.error < 1e-12
    assert_allclose(model.angles, [4 * (t[-1] - t[0])])


@pytest.mark.parametrize("true_rank", [1, 2, 3])
def test_data_of_lower_rank_than_2r(true_rank):
    low = Q[:, :true_rank] @ Q[:true_rank]
    model = fit(low, T, rank=2)
    assert model.report.n_features == true_rank and drift(model.geodesic.frame) < 1e-13
    assert model.projection_error(low, T) <= pod_error(centred(low), 2) + 1e-12


@pytest.mark.parametrize(
    ("reference", "expected"), [("first", Q[:, 0]), ("zero", 0), (Q[:, 3], Q[:, 3])]
)
def test_references(reference, expected):
    model = fit(Q[:, ::-1], T[::-1], rank=2, reference=reference, n_features=39)
    assert_allclose(model.reference, expected)
    assert_allclose(model.report.pod_error, pod_error(Q - model.reference[:, None], 2))
    assert_allclose(model.report.error, model.projection_error(Q, T))


def test_a_jax_array_stays_one():
    model = fit(array := jnp.asarray(Q), T, rank=2)
    results = model.basis(3.0), model.project(array, T), model.geodesic.frame, model.reference
    assert all(isinstance(result, jax.Array) and result.dtype == np.float32 for result in results)
    assert_allclose(results[1], fit(Q, T, rank=2).project(Q, T), atol=1e-3)
    assert_allclose(model.projection_error(array, T), model.report.error, rtol=1e-4)
    assert type(model.compress(Q, T)) is np.ndarray
    probes = model.decompress(model.compress(array, T), T, points=[5, 2])
    assert_allclose(probes, results[1][np.array([5, 2])], atol=1e-5)


def spoiled(*places):
    data = Q.copy()
    for place, value in places:
        data[place] = value
    return data


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"snapshots": spoiled(((4, 9), np.nan), ((7, 2), np.inf))},
            r"2 non-finite.*snapshot 2 at cell \(7,\)",
        ),
        ({"snapshots": spoiled(((4, 0), np.nan))}, r"1 non-finite.*snapshot 0 at cell \(4,\)"),
        ({"snapshots": jnp.asarray(spoiled(((4, 3), np.nan)))}, "1 non-finite.*snapshot 3"),
        ({"snapshots": Q * np.nan}, "Every value"),
        ({"snapshots": Q * 1e200}, "units"),
        ({"snapshots": Q.T}, "time_axis=0"),
        ({"snapshots": Q[:3]}, "state size is 3"),
        ({"snapshots": Q[:, :2], "times": T[:2]}, "Too few snapshots"),
        ({"snapshots": 0.1 + 0 * Q}, "do not vary"),
        ({"snapshots": Q[0]}, "needs a time axis"),
        ({"snapshots": "run.npy"}, "grassgeo.read"),
        ({"times": np.minimum(T, 4.9)}, "repeat"),
        ({"times": np.where(T > 4.99, np.nan, T)}, "not finite"),
        ({"rank": None}, "either rank or target_error"),
        ({"rank": 0}, "positive integer"),
        ({"rank": None, "target_error": 5}, "between 0 and 1"),
        ({"n_features": 3}, "at least 2r = 4"),
        ({"reference": "median"}, "reference must be"),
        ({"reference": T}, "does not broadcast"),
        ({"weights": -np.ones(60)}, "not negative"),
        ({"weights": np.r_[np.nan, 1:60]}, r"NaN at \(0,\)"),
        ({"scale_axis": 1}, "is the time axis"),
        ({"time_axis": 2}, "time_axis must be"),
        ({"restart": 3}, "Unknown option restart"),
        ({"solver": "newton"}, "solver must be"),
        ({"segments": 20, "rank": 3}, "at most segments=10"),
        ({"segments": [4.0, 3.0]}, "must ascend"),
        ({"segments": 0}, "positive integer"),
    ],
)
def test_bad_input_to_fit(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"snapshots": Q, "times": T, "rank": 2} | arguments)


def test_warnings():
    with pytest.warns(GrassgeoWarning, match="ran out of steps"):
        fit(Q, T, rank=2, max_steps=1)
    with pytest.warns(GrassgeoWarning, match="rank 2 is high for 5 snapshots"):
        fit(Q[:, :5], T[:5], rank=2)


def test_a_sweep_agrees_with_fit():
    (row,) = sweep(Q, T, ranks=[2])
    assert_allclose(row.error, fit(Q, T, rank=2).report.error, rtol=1e-6)
    assert_allclose(row.restarts.error.min(), row.error, rtol=1e-6)


def test_sweep_with_holdout():
    t = np.linspace(2, 5, 80)
    data = waves(t=t)
    rows = sweep(data, t, ranks=[3, 1, 2], holdout=True)
    train, test = centred(data[:, ::2]), data[:, 1::2] - data[:, ::2].mean(axis=1, keepdims=True)
    modes = np.linalg.svd(train)[0]
    assert [row.rank for row in rows] == [3, 1, 2] and len(repr(rows).splitlines()) == 7
    for row in rows:
        assert_allclose(row.pod_error, pod_error(train, row.rank))
        assert_allclose(
            row.holdout_pod_error,
            np.linalg.norm(modes[:, row.rank :].T @ test) / np.linalg.norm(test),
        )
    model = fit(data[:, ::2], t[::2], rank=2)
    expected = model.report.error, model.projection_error(data[:, 1::2], t[1::2])
    assert_allclose([rows[2].error, rows[2].holdout_error], expected, rtol=1e-3)


@pytest.mark.slow
def test_target_error_gives_the_smallest_rank():
    model = fit(Q, T, target_error=0.2)
    assert model.rank == 2 and model.projection_error(Q, T) <= 0.2 < model.report.pod_2r_error * 3
    assert pod_error(centred(Q), 2) > 0.2  # so rank 1 cannot do
    with pytest.raises(ValueError, match=r"cannot be met. The best is 0\.\d+, at rank 2"):
        fit(Q, T, target_error=0.001, n_features=5)


def test_segments():
    one, chain = fit(Q, T, rank=2), fit(Q, T, rank=2, segments=3)
    assert_array_equal(fit(Q, T, rank=2, segments=[]).geodesic.frame, one.geodesic.frame)
    assert chain.report.error <= one.report.error
    assert chain.angles.shape == (3, 2) and chain._modes.shape == (60, 8)
    assert_allclose(chain.basis(3 - 1e-10), chain.basis(3 + 1e-10), atol=1e-8)
    left = [pod_error(w, 2) * np.linalg.norm(w) for w in np.split(centred(Q), 4, axis=1)]
    assert_allclose(
        chain.report.windowed_pod_error, np.linalg.norm(left) / np.linalg.norm(centred(Q))
    )
    assert_allclose(
        fit(Q, T, rank=2, segments=[2, 3.03, 3.9]).geodesic.knots, [0, 1.03 / 3, 1.9 / 3, 1]
    )


@pytest.mark.parametrize(
    "options",
    [
        {"restarts": 10**6},
        {"max_steps": 2**31},
        {"effort": 1e30},
        {"history": True, "max_steps": 10**9},
        {"segments": 10**12},
    ],
    ids=str,
)
def test_a_count_that_cannot_be_served_is_refused_with_its_limit(options):
    with pytest.raises(ValueError, match=r"at most \d"):
        fit(waves(), T, rank=2, **options)
