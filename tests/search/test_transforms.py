"""`solve` under grad, jit, vmap, sharding and export."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from grassgeo import Status, fit, solve
from grassgeo._basis.fitting.search import programs
from tests.helpers import features, long_cases

KEY = jax.random.key(0)
Y, TAU = features()
PROBE = np.random.default_rng(1).normal(size=Y.shape)


def probed(Y, tau, key=KEY):
    """A scalar that depends on the whole fitted projection."""
    solution = solve(key, Y, tau, 2, grad_tol=1e-10, stall_tol=0)
    return jnp.sum(PROBE.astype(Y.dtype) * solution.geodesic.project(Y, tau)), solution


gradient = jax.jit(jax.grad(probed, (0, 1), has_aux=True))


@pytest.mark.figures
def test_gradients_match_refits_behind_a_network(x64):
    rng = np.random.default_rng(2)
    weights, direction = np.eye(8) + 0.2 * rng.normal(size=(8, 8)), rng.normal(size=(8, 8))
    shift = 0.1 * rng.normal(size=TAU.shape)

    def inputs(step):
        return jnp.tanh((weights + step * direction) @ Y / 3), TAU + step * shift

    expected = (probed(*inputs(1e-5))[0] - probed(*inputs(-1e-5))[0]) / 2e-5
    point, velocity = jax.jvp(inputs, (0.0,), (1.0,))
    backward, solution = gradient(*point)
    assert solution.status == Status.CONVERGED
    assert_allclose(sum(map(jnp.vdot, backward, velocity)), expected, rtol=1e-6)

    _, (forward, moving) = jax.jit(lambda: jax.jvp(probed, point, velocity))()
    assert_allclose(forward, expected, rtol=1e-6)
    slopes = (
        probed(*inputs(1e-5))[1].restarts.error - probed(*inputs(-1e-5))[1].restarts.error
    ) / 2e-5
    assert_allclose(moving.restarts.error, slopes, rtol=1e-4)


@pytest.mark.figures
@pytest.mark.parametrize(
    "data",
    [
        np.cos(2 * np.pi * np.arange(8)[:, None] / 8 - 4 * np.pi * TAU),
        np.outer(Y[:, 0], Y[0]) + np.outer(Y[:, 9], Y[1]),
        np.outer(Y[:, 0], Y[0]),
        0 * Y,
    ],
    ids=["tied", "zero angles", "rank deficient", "zero"],
)
def test_gradients_stay_finite(x64, data):
    slopes, _ = gradient(jnp.asarray(data), jnp.asarray(TAU))
    assert all(np.abs(slope).max() < 1e4 for slope in slopes)


@pytest.mark.figures
def test_vmap_of_grad_over_keys_and_data_matches_a_loop_and_compiles_once(x64):
    keys, batch = jax.random.split(KEY, 2), np.stack([features(seed)[0] for seed in range(2)])

    @jax.jit
    @chex.assert_max_traces(n=1)
    def every(keys, batch):
        one = jax.grad(lambda Y, key: probed(Y, TAU, key), has_aux=True)
        return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(batch, keys)

    every(keys, 2 * batch)
    slopes, solutions = every(keys, batch)
    for i, j in np.ndindex(2, 2):
        (slope, _), solution = gradient(jnp.asarray(batch[i]), jnp.asarray(TAU), keys[j])
        assert_allclose(solutions.error[i, j], solution.error)
        assert_allclose(solutions.geodesic.frame[i, j], solution.geodesic.frame, atol=1e-7)
        assert_allclose(slopes[i, j], slope, atol=1e-6)
    assert solutions.restarts.steps[0, 0].tolist() != solutions.restarts.steps[0, 1].tolist()


def test_new_data_or_tolerances_compile_nothing(x64, caplog):
    solve(KEY, Y, TAU, 2)
    solve(KEY, Y, TAU, 2, stall_tol=0)
    with jax.log_compiles():
        solve(jax.random.key(5), 2 * Y, TAU**2, 2, grad_tol=1e-3, stall_tol=0, max_steps=77)
    assert not [line for line in caplog.messages if "solve" in line]


@pytest.mark.figures
@pytest.mark.parametrize(("wide", "solver"), [(True, "cg"), (False, "cg"), (True, "adam")])
def test_float32_stays_float32_under_strict_promotion(wide, solver):
    def error(Y, tau):
        solution = solve(KEY, Y, tau, 2, solver=solver)
        return solution.error, solution

    with (
        jax.enable_x64(wide),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        slope, solution = jax.jit(jax.grad(error, has_aux=True))(Y.astype("f4"), TAU.astype("f4"))
    assert {leaf.dtype.name for leaf in jax.tree.leaves((slope, solution))} == {"float32", "int32"}
    assert np.isfinite(slope).all()
    with jax.enable_x64(True):
        assert_allclose(solution.error, solve(KEY, Y, TAU, 2).error, rtol=0.01)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators_at_full_precision(platform):
    shapes = jax.ShapeDtypeStruct(Y.shape, "f4"), jax.ShapeDtypeStruct(TAU.shape, "f4")
    text = jax.export.export(gradient, platforms=[platform])(*shapes).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) > 30 and "callback" not in text
    assert not [line for line in products if "HIGHEST, HIGHEST" not in line]


@pytest.mark.slow
@pytest.mark.parametrize("segments", [1, 3])
def test_the_programs_of_fit_lower_for_accelerators(monkeypatch, segments):
    texts = []

    def lower_too(function, options, devices, *arguments):
        traced = jax.jit(programs.over_batch(function, devices)).trace(*arguments)
        texts.extend(traced.lower(lowering_platforms=(p,)).as_text() for p in ("cuda", "tpu"))
        return prepare(function, options, devices, *arguments)

    prepare = programs._prepare
    monkeypatch.setattr(programs, "_prepare", lower_too)
    fit(Y, TAU, rank=2, segments=segments)
    assert len(texts) >= 2
    assert not [text for text in texts if "complex<f64>" in text or "callback" in text]


@pytest.mark.figures
def test_sequences_of_unequal_length_padded_with_zeros():
    """Two turning lines in noise. The padding repeats the last time, and must change nothing."""
    lengths = 30, 21
    sequences = [features(seed, count=count) for seed, count in enumerate(lengths)]
    Y = np.stack([np.pad(Y, ((0, 0), (0, 30 - Y.shape[1]))) for Y, _ in sequences]).astype("f4")
    tau = np.stack([np.pad(tau, (0, 30 - len(tau)), "edge") for _, tau in sequences]).astype("f4")

    def first_row_energy(Y, tau):
        solution = solve(jax.random.key(0), Y, tau, 2, stall_tol=0)
        return jnp.sum(solution.geodesic.project(Y, tau)[0] ** 2), solution.error

    slope_and_error = jax.grad(first_row_energy, has_aux=True)
    slopes, errors = jax.jit(jax.vmap(slope_and_error))(Y, tau)
    slope, error = jax.jit(slope_and_error)(Y[1, :, :21], tau[1, :21])
    assert_allclose(errors[1], error, rtol=1e-3)
    assert_allclose(slopes[1, :, :21], slope, atol=0.02 * abs(slope).max())
    assert_allclose(slopes[1, :, 21:], 0, atol=1e-6)


def wandering_waves():
    """Eleven waves whose phases walk at random, so that the error has a very flat minimum."""
    rng, x = np.random.default_rng(3), 2 * np.pi * np.arange(24)[:, None] / 24
    walks = 0.15 * np.cumsum(rng.normal(size=(11, 120)), axis=1)
    return sum(np.cos(k * x + walk) / k for k, walk in enumerate(walks, 1)), np.linspace(0, 1, 120)


@pytest.mark.parametrize(("rank", "segments"), long_cases((6, 1), (3, 3), (2, 12)))
def test_the_gradient_under_the_defaults_matches_finite_differences(x64, rank, segments):
    Y, tau = wandering_waves()

    def misfit(weights, **options):
        found = solve(KEY, weights * Y, tau, rank, **options)
        return jnp.sum(found.geodesic.project(Y, tau)[5] ** 2), found

    ones = np.ones((24, 1))
    slope, found = jax.grad(misfit, has_aux=True)(ones, segments=segments, restarts=1)
    assert found.status == Status.CONVERGED
    # From the optimum, since a new search may end in another minimum.
    tight = {"init": found.geodesic, "restarts": 1, "grad_tol": 1e-11, "stall_tol": 0}
    for direction in slope, np.random.default_rng(0).normal(size=(24, 1)):
        step = 1e-4 * np.asarray(direction) / np.linalg.norm(direction)
        ahead, behind = (misfit(ones + h, **tight, max_steps=10**5)[0] for h in (step, -step))
        assert abs((ahead - behind) / 2 - np.vdot(slope, step)) < 2e-7 * np.linalg.norm(slope)
