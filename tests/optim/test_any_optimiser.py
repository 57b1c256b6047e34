"""`riemannian` around Optax's optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from grassgeo import Geodesic, PiecewiseGeodesic, loss, riemannian, riemannian_adam
from tests.helpers import drift, features, q_factor

KEY = jax.random.key(0)
Y, TAU = (array.astype("f4") for array in features())


def cost(geodesic):
    return loss.relative_error(geodesic, Y, TAU) ** 2


def trained(optimiser, geodesic, steps):
    def step(carry, _):
        point, state = carry
        value, gradient = jax.value_and_grad(cost)(point)
        extra = {"value": value, "grad": gradient, "value_fn": cost}
        update, state = optimiser.update(gradient, state, point, **extra)
        return (optax.apply_updates(point, update), state), value

    (point, _), values = jax.lax.scan(step, (geodesic, optimiser.init(geodesic)), length=steps)
    return point, values


@pytest.mark.slow
@pytest.mark.parametrize(
    "inner",
    [optax.sgd(0.3, momentum=0.9), optax.lion(0.01), optax.contrib.muon(0.05), optax.lbfgs()],
    ids=["sgd", "lion", "muon", "lbfgs"],
)
def test_frames_stay_orthonormal_while_the_cost_falls(inner):
    point, values = trained(riemannian(inner), Geodesic.random(KEY, 8, 2), 100)
    assert drift(point.frame) < 2e-6 and values[-1] < 0.8 * values[0]


@pytest.mark.parametrize("rate", [0.1, 30.0])
def test_a_step_of_sgd_is_the_q_factor_of_the_projected_step(rate):
    rng = np.random.default_rng(0)
    frame = np.linalg.qr(rng.normal(size=(8, 3)))[0]
    slope = np.outer(rng.normal(size=8), rng.normal(size=3))  # of rank one, the worst for Cholesky
    tangent = slope - frame @ (frame.T @ slope + slope.T @ frame) / 2
    q, r = np.linalg.qr(frame - rate * tangent)
    params = {"frame": jnp.float32(frame), "bias": jnp.ones(2)}
    gradient = {"frame": jnp.float32(slope), "bias": jnp.ones(2)}
    optimiser = riemannian(optax.sgd(rate), stiefel={"frame": True, "bias": False})
    update, _ = optimiser.update(gradient, optimiser.init(params), params)
    moved = optax.apply_updates(params, update)
    assert_allclose(moved["frame"], q * np.sign(np.diag(r)), atol=2e-5)
    assert_allclose(moved["bias"], 1 - rate)


@pytest.mark.slow
def test_an_enormous_step_still_lands_on_the_manifold():
    start = PiecewiseGeodesic.random(KEY, 8, 2, 3)
    optimiser = riemannian(optax.sgd(1e9))
    slope = jax.tree.map(jnp.ones_like, start)
    moved = optax.apply_updates(start, optimiser.update(slope, optimiser.init(start), start)[0])
    assert max(map(drift, [moved.start, *moved.directions, *moved.rotations])) < 1e-5


def test_misuse_is_named():
    with pytest.raises(TypeError, match=r"optax\.sgd\(0\.1\)"):
        riemannian(optax.sgd)
    with pytest.raises(ValueError, match="no Stiefel leaf"):
        riemannian(optax.sgd(0.1)).init({"weights": jnp.ones(3)})
    with pytest.raises(ValueError, match="needs the parameters"):
        riemannian(optax.sgd(0.1)).update({}, ())


def test_adam_takes_extra_arguments_and_a_schedule_of_decay_like_adamw():
    params = {"basis": Geodesic.random(KEY, 8, 2), "gain": jnp.arange(3.0)}
    decay, results = optax.linear_schedule(0.5, 0.0, 3), []
    for optimiser in riemannian_adam(0.1, weight_decay=decay), optax.adamw(0.1, weight_decay=decay):
        point, state = params, optimiser.init(params)
        for _ in range(3):
            updates, state = optimiser.update(params, state, point, value=1.0)
            point = optax.apply_updates(point, updates)
        results.append(point["gain"])
    assert_allclose(*results, atol=1e-5)


def test_the_average_of_a_schedule_free_optimiser_is_made_orthonormal():
    """The remedy in docs/jax.md."""
    optimiser = riemannian(optax.contrib.schedule_free_adamw(0.08))
    point = start = Geodesic.random(KEY, 8, 2)
    state, update = optimiser.init(point), jax.jit(optimiser.update)
    slope = jax.jit(jax.grad(cost))
    for _ in range(30):
        updates, state = update(slope(point), state, point)
        point = optax.apply_updates(point, updates)
    average = optax.contrib.schedule_free_eval_params(state, point)
    step, _ = riemannian(optax.identity()).update(optax.tree.sub(average, point), (), point)
    mended = optax.apply_updates(point, step)
    assert drift(mended.frame) < 1e-5 < 1e-3 < drift(average.frame)
    assert cost(mended) < cost(start) / 4


def first_steps(optimiser, params, gradient, steps=1):
    def step(_, carry):
        updates, state = optimiser.update(gradient, carry[1], carry[0], value=1.0)
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, (params, optimiser.init(params)))


@pytest.mark.parametrize(
    "optimiser",
    [
        riemannian_adam(1e-3),
        riemannian(optax.adam(1e-3)),
        riemannian(optax.lion(1e-3)),
        riemannian(optax.contrib.schedule_free_adamw(1e-3)),
    ],
    ids=["riemannian_adam", "adam", "lion", "schedule-free"],
)
def test_a_step_turns_a_column_by_the_same_angle_whatever_its_length(optimiser):
    for n in 100, 40_000:
        rng = np.random.default_rng(0)
        start = Geodesic(np.float32(q_factor(rng.normal(size=(n, 2)))), np.ones(1, "f4"))
        gradient = Geodesic(rng.normal(size=(n, 2)).astype("f4") / n**0.5, np.ones(1, "f4"))
        moved = first_steps(optimiser, start, gradient)[0]
        assert_allclose(np.linalg.norm(moved.frame - start.frame, axis=0), 2e-3, rtol=0.05)
        assert_allclose(moved.angles, 1 - 1e-3, rtol=1e-6)


@pytest.mark.parametrize(
    "inner",
    [
        optax.adamw(0.1, weight_decay=0.5),
        optax.chain(optax.add_decayed_weights(0.5), optax.sgd(0.1, momentum=0.9)),
        optax.contrib.schedule_free_adamw(0.1, weight_decay=0.5),
    ],
    ids=["adamw", "coupled", "schedule-free"],
)
def test_decay_spares_the_angles_and_nothing_else(inner):
    params = {"basis": Geodesic.random(KEY, 8, 2), "gain": jnp.arange(3.0)}
    still = jax.tree.map(jnp.zeros_like, params)
    moved = first_steps(riemannian(inner), params, still, 5)[0]
    assert_allclose(moved["basis"].angles, params["basis"].angles, rtol=1e-6)
    assert_allclose(moved["gain"], first_steps(inner, params["gain"], still["gain"], 5)[0], 1e-5)
    assert moved["gain"][2] < 1.8


def test_a_schedule_free_optimiser_moves_the_angles_as_it_does_alone():
    inner, start = optax.contrib.schedule_free_adamw(0.01), Geodesic.random(KEY, 8, 2)
    gradient = jax.tree.map(jnp.cos, start)
    moved, state = first_steps(riemannian(inner), start, gradient, 5)
    alone, own_state = first_steps(inner, start.angles, gradient.angles, 5)
    assert_allclose([moved.angles, state.z.angles], [alone, own_state.z], atol=1e-5)
