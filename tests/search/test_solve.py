"""`solve` on its own."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from grassgeo import Geodesic, Status, loss, manifold, solve
from tests.helpers import basis_by_hand, drift, error_by_hand, features, pod_error

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)
Y, TAU = features()


def test_solution_is_what_it_says():
    solution = solve(KEY, Y, TAU, 2, stall_tol=0)
    frame, angles = solution.geodesic.frame, solution.geodesic.angles
    assert_allclose(
        solution.error, error_by_hand(lambda t: basis_by_hand(frame, angles, t), Y, TAU)
    )
    assert pod_error(Y, 4) <= solution.error < pod_error(Y, 2) / 3
    assert solution.error == solution.restarts.error[solution.best] and drift(frame) < 1e-13
    assert_allclose(angles, [3, 9], atol=0.1)
    gradient = jax.grad(loss.relative_error)(solution.geodesic, Y, TAU)
    norm = np.hypot(
        np.linalg.norm(manifold.project(frame, gradient.frame)), np.linalg.norm(gradient.angles)
    )
    assert solution.status == Status.CONVERGED and norm <= 1e-4


def test_keys_repeat_and_differ_but_the_coordinates_do_not_jump():
    first, again, other = (
        solve(jax.random.key(k), Y, TAU, 2, stall_tol=0, grad_tol=1e-9) for k in (0, 0, 1)
    )
    assert_array_equal(first.geodesic.frame, again.geodesic.frame)
    assert first.restarts.steps.tolist() != other.restarts.steps.tolist()
    assert_allclose(first.geodesic.compress(Y, TAU), other.geodesic.compress(Y, TAU), atol=1e-6)


def test_order_offset_and_scale_do_not_matter():
    order = np.random.default_rng(0).permutation(len(TAU))
    moved = solve(KEY, 1e-200 * Y[:, order], 5 + 2 * TAU[order], 2)
    assert_allclose(moved.error, solve(KEY, Y, TAU, 2).error, rtol=1e-4)
    assert_allclose(loss.relative_error(moved.geodesic, Y, 5 + 2 * TAU), moved.error)


@pytest.mark.parametrize("speed", [0.4, 35.0, 70.0])  # up to 2.4 rad a step
def test_a_rotation_is_exactly_rank_one_also_between_the_snapshots(speed):
    wave = np.cos(2 * np.pi * np.arange(8)[:, None] / 8 - speed * TAU)
    solution = solve(KEY, wave, TAU, 1)
    assert solution.error < 1e-12
    assert_allclose(solution.geodesic.angles, [speed])


def test_low_rank_and_zero_data_fall_back_on_pod():
    for data in np.outer(Y[:, 0], Y[0]), 0 * Y:
        solution = solve(KEY, data, TAU, 2)
        assert solution.error < 1e-14 and solution.status == Status.POD_FALLBACK
        assert drift(solution.geodesic.frame) < 1e-13 and not solution.geodesic.angles.any()


def test_never_behind_pod_even_without_a_step():
    noise = np.random.default_rng(0).normal(size=Y.shape) * 0.3 ** np.arange(8)[:, None]
    assert solve(KEY, noise, TAU, 2, max_steps=0).error <= pod_error(noise, 2) + 1e-14


def test_non_finite_input_has_its_own_status():
    solution = solve(KEY, np.where(Y > 1, np.nan, Y), TAU, 2)
    assert solution.status == Status.BAD_INPUT and np.isnan(solution.error)
    assert np.isnan(solution.geodesic.frame).all()


def test_going_on_from_the_optimum():
    first = solve(KEY, Y, TAU, 2, stall_tol=0, grad_tol=1e-10)
    second = solve(KEY, Y, TAU, 2, init=first.geodesic)
    assert second.restarts.steps[0] == 0
    assert_allclose(second.error, first.error)


@pytest.mark.slow
def test_race_and_history_with_more_rows_than_snapshots():
    tall, tau = features(n=50)
    solution = solve(KEY, tall, tau, 2, race=True, history=True, max_steps=200)
    error, steps, status, history = map(np.asarray, solution.restarts)
    assert (status == Status.DROPPED).sum() == 4 and solution.status != Status.DROPPED
    assert history.shape == (5, 201)
    assert_array_equal(np.isfinite(history).sum(axis=1), steps + 1)
    assert_allclose(history[np.arange(5), steps], error)
    assert np.nanmax(np.diff(history)) < 3e-6  # the first steps are in float32
    assert_allclose(solution.error, loss.relative_error(solution.geodesic, tall, tau))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rank": 5}, "at most 4"),
        ({"rank": 1.5}, "positive integer"),
        ({"tau": TAU[1:]}, "Time is the last axis"),
        ({"Y": 1j * Y}, "real"),
        ({"solver": "lbfgs"}, '"cg" or "adam"'),
        ({"init": "best"}, "init must be"),
        ({"init": Geodesic(np.eye(8, 2), np.zeros(1))}, "init has"),
        ({"restarts": 0}, "restarts"),
        ({"grad_tol": -1}, "grad_tol"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(KEY, **{"Y": Y, "tau": TAU, "rank": 2} | arguments)


def test_mistakes_with_jax_name_their_remedy():
    with pytest.raises(ValueError, match="static_argnames"):
        jax.jit(solve)(KEY, Y, TAU, 2)
    with pytest.raises(ValueError, match="static_argnames"):
        jax.jit(solve, static_argnums=3)(KEY, Y, TAU, 2, race=True)
    with pytest.raises(ValueError, match=r"jax.random.key\(0\)"):
        solve(0, Y, TAU, 2)
    with pytest.raises(ValueError, match="in the coordinates of Y"):
        solve(KEY, Y, TAU, 2, init=Y)


@pytest.mark.slow
def test_a_weak_rotation_beside_a_strong_one_is_found_from_every_key():
    errors = [float(solve(jax.random.key(seed), Y, TAU, 2).error) for seed in range(16)]
    assert max(errors) < 1.02 * min(errors)
