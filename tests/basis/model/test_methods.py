"""The model's methods on a plain matrix."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from grassgeo import GrassgeoWarning, fit
from tests.helpers import T, centred, drift, error_by_hand, pod_error, waves

Q = waves()


@pytest.fixture(scope="module", params=[1, 3], ids=["one geodesic", "three segments"])
def model(request):
    return fit(Q, T, rank=2, segments=request.param)


def test_methods_agree_with_the_basis(model):
    Z = model.compress(Q, T)
    assert_allclose(model.reference, Q.mean(axis=1))
    assert_allclose(Z.T, [model.basis(t).T @ q for t, q in zip(T, centred(Q).T)], atol=1e-12)
    rebuilt = np.transpose([model.reference + model.basis(t) @ z for t, z in zip(T, Z.T)])
    assert_allclose(model.decompress(Z, T), rebuilt)
    assert_allclose(model.project(Q, T), rebuilt)
    assert_allclose(model.compress(Q[:, 7], T[7]), Z[:, 7])
    assert_allclose(model.decompress(Z[:, 7], T[7]), rebuilt[:, 7])
    assert type(Z) is np.ndarray and Z.dtype == np.float64 and not jax.config.jax_enable_x64
    assert max(drift(model.basis(t)) for t in np.linspace(2, 5, 7)) < 1e-12


def test_report_is_over_the_whole_state(model):
    report, stored = model.report, 2 * (model.report.segments + 1)
    expected = error_by_hand(model.basis, centred(Q), T)
    assert_allclose([report.error, model.projection_error(Q, T)], expected)
    rivals = report.pod_error, report.pod_2r_error, report.pod_bound_error
    assert_allclose(rivals, [pod_error(centred(Q), count) for count in (2, 4, stored)])
    assert report.pod_bound_error <= report.error < report.pod_error / 3
    assert np.isclose(report.restarts.error, report.error).any() and report.n_features == 39
    assert "rank=2" in repr(model) and f"{report.pod_error:.4g}" in repr(model)


def test_derivative_is_in_physical_time(model):
    expected = (model.basis(3.3 + 1e-6) - model.basis(3.3 - 1e-6)) / 2e-6
    assert_allclose(model.basis_derivative(3.3), expected, atol=1e-8)


@pytest.mark.slow
def test_embedding_as_a_layer(model, x64):
    Z = model.geodesic.compress(Q - model.reference[:, None], model.normalize_time(T))
    assert_allclose(Z, model.compress(Q, T), atol=1e-12)
    assert_allclose(jax.jit(model.compress)(Q, T), Z, atol=1e-12)
    assert_allclose(jax.jit(lambda z: model.basis(3.0) @ z)(Z[:, 0]), model.basis(3.0) @ Z[:, 0])
    assert_allclose(jax.jacfwd(model.basis)(3.3), model.basis_derivative(3.3), atol=1e-12)


def test_a_time_well_outside_works_and_warns(model):
    with pytest.warns(GrassgeoWarning, match="outside the fitted window") as caught:
        assert drift(model.basis(9.0)) < 1e-12
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_going_on_from_a_model(model):
    again = fit(Q, T, rank=2, segments=model.report.segments, init=model)
    assert again.report.error <= model.report.error * (1 + 1e-9)
    with pytest.raises(ValueError, match="init has"):
        fit(Q, T, rank=3, init=model)


def test_bad_input_to_methods(model):
    for call, message in [
        (lambda: model.compress(Q.T, T), r"takes \(60, K\)"),
        (lambda: model.compress(Q, T[1:]), "39 times"),
        (lambda: model.compress(Q), "Pass t"),
        (lambda: model.compress(1j * Q, T), "complex"),
        (lambda: model.compress(np.where(Q.max() == Q, np.nan, Q), T), "1 non-finite"),
        (lambda: model.decompress(np.zeros((3, 40)), T), r"\(2, K\)"),
        (lambda: model.basis(T), "one time"),
        (lambda: model.basis(np.datetime64("2024-01-01")), "numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
