"""The general solvers and the Optax transformation, on problems with known answers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from grassgeo import Geodesic, Status, cg, loss, manifold, riemannian_adam
from tests.helpers import drift, features, q_factor

RNG = np.random.default_rng(0)
TARGET, START = RNG.normal(size=(6, 3)), q_factor(RNG.normal(size=(6, 3)))


def procrustes(frame):
    return jnp.sum((frame - TARGET) ** 2)


def polar(matrix):
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


@pytest.mark.parametrize(("solver", "tolerance"), [(cg.conjugate_gradient, 1e-8), (cg.adam, 1e-4)])
def test_two_stiefel_leaves_and_a_flat_one(x64, solver, tolerance):
    def cost(p):
        brockett = jnp.sum(jnp.arange(1.0, 7)[:, None] * p["eigen"] ** 2 * jnp.array([3.0, 2, 1]))
        return procrustes(p["polar"]) + brockett + jnp.sum((p["flat"] - 0.5) ** 2)

    start = {"polar": START, "eigen": START, "flat": np.zeros(2)}
    mask = {"polar": True, "eigen": True, "flat": False}
    result = solver(cost, start, stiefel=mask, grad_tol=tolerance / 10)
    assert_allclose(result.point["polar"], polar(TARGET), atol=tolerance)
    assert_allclose(abs(result.point["eigen"]), np.eye(6, 3), atol=tolerance)
    assert_allclose(result.point["flat"], 0.5, atol=tolerance)
    assert result.status == Status.CONVERGED


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_cg_does_not_mind_the_scale_of_the_cost(x64, scale):
    result = cg.conjugate_gradient(
        lambda x: scale * procrustes(x), START, stiefel=True, grad_tol=1e-9 * scale
    )
    assert_allclose(result.point, polar(TARGET), atol=1e-8)


@pytest.mark.parametrize("solver", [cg.conjugate_gradient, cg.adam])
def test_each_restart_stops_for_its_own_reason(x64, solver):
    starts = jnp.stack([polar(TARGET), START, START * np.nan])
    runs = cg.run_restarts(solver, procrustes, starts, stiefel=True, max_steps=3)
    assert runs.status.tolist() == [Status.CONVERGED, Status.MAX_STEPS, Status.NON_FINITE]
    assert runs.steps.tolist() == [0, 3, 0]
    assert_allclose(runs.point[0], polar(TARGET), atol=1e-14)


def test_no_stiefel_leaf_is_an_error():
    for attempt in (
        lambda: cg.conjugate_gradient(procrustes, START),
        lambda: cg.adam(procrustes, START),
        lambda: riemannian_adam(0.1).init({"w": START}),
    ):
        with pytest.raises(ValueError, match="no Stiefel leaf"):
            attempt()
    with pytest.raises(ValueError, match="n >= p"):
        riemannian_adam(0.1, stiefel=True).init(START.T)


def test_adam_against_numpy(x64):
    def project(x, v):
        return v - x @ (x.T @ v + v.T @ x) / 2

    params, bias = {"x": START, "b": np.ones(2)}, np.ones(2)
    optimiser, plain = riemannian_adam(0.05, stiefel={"x": True, "b": False}), optax.adam(0.05)
    state, plain_state, x, m, v = optimiser.init(params), plain.init(bias), START, 0, 0
    for step in range(1, 5):
        gradient = jax.grad(lambda p: procrustes(p["x"]) + jnp.sum(p["b"] ** 4))(params)
        update, state = optimiser.update(gradient, state, params)
        params = optax.apply_updates(params, update)
        g = project(x, 2 * (x - TARGET))
        m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g**2
        move = -2 * 0.05 / 6**0.5 * m / (1 - 0.9**step) / (np.sqrt(v / (1 - 0.999**step)) + 1e-8)
        x = q_factor(x + project(x, move))
        m = project(x, m)
        update, plain_state = plain.update(4 * bias**3, plain_state)
        bias = bias + update
    assert_allclose(params["x"], x, atol=1e-12)
    assert_allclose(params["b"], bias, atol=1e-14)


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.chain(
            optax.clip_by_global_norm(1.0), riemannian_adam(optax.cosine_decay_schedule(0.05, 5000))
        ),
        optax.inject_hyperparams(riemannian_adam)(learning_rate=0.01),
    ],
)
def test_5000_float32_steps_stay_on_the_manifold(optimiser):
    Y, tau = features()
    params = {"layers": [Geodesic.random(jax.random.key(0), 8, 2)]}

    def step(carry, _):
        params, state = carry
        value, gradient = jax.value_and_grad(lambda p: loss.relative_error(p["layers"][0], Y, tau))(
            params
        )
        update, state = optimiser.update(gradient, state, params)
        return (optax.apply_updates(params, update), state), value

    (params, _), errors = jax.lax.scan(step, (params, optimiser.init(params)), length=5000)
    assert params["layers"][0].frame.dtype == np.float32
    assert drift(params["layers"][0].frame) < 1e-5 and errors[-1] < errors[0] / 2


def reconstruction_loss(encode, geodesic, decode):
    Y, tau = (jnp.asarray(array, jnp.float32) for array in features())
    return jnp.mean((jax.vmap(decode)(geodesic.project(jax.vmap(encode)(Y.T).T, tau).T) - Y.T) ** 2)


@pytest.mark.slow
def test_training_in_equinox():
    class Model(eqx.Module):
        encoder: eqx.nn.MLP
        geodesic: Geodesic
        decoder: eqx.nn.Linear

    keys = jax.random.split(jax.random.key(0), 3)
    model = Model(
        eqx.nn.MLP(8, 6, 16, 1, key=keys[0]),
        Geodesic.random(keys[1], 6, 2),
        eqx.nn.Linear(6, 8, key=keys[2]),
    )
    optimiser = riemannian_adam(0.02)
    state, losses = optimiser.init(eqx.filter(model, eqx.is_array)), []

    @eqx.filter_jit
    def step(model, state):
        value, gradient = eqx.filter_value_and_grad(
            lambda m: reconstruction_loss(m.encoder, m.geodesic, m.decoder)
        )(model)
        update, state = optimiser.update(gradient, state, model)
        return eqx.apply_updates(model, update), state, value

    for _ in range(200):
        model, state, value = step(model, state)
        losses.append(value)
    assert losses[-1] < losses[0] / 10 and drift(model.geodesic.frame) < 1e-5


@pytest.mark.parametrize("solver", [cg.conjugate_gradient, cg.adam])
def test_the_solvers_move_by_the_manifolds_own_operations(solver, monkeypatch):
    called = set()

    def spy(name, function):
        return lambda *args, **kwargs: called.add(name) or function(*args, **kwargs)

    for name in manifold.__all__:
        monkeypatch.setattr(manifold, name, spy(name, getattr(manifold, name)))
    jax.eval_shape(lambda start: solver(procrustes, start, stiefel=True), START)
    assert called == {"project", "retract", "transport"}
