"""`model.layer` and `model.with_layer`, for every kind of model."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from numpy.testing import assert_allclose, assert_array_equal

import grassgeo
from grassgeo import fit, load, plot
from tests.helpers import (
    ROOT,
    T,
    command,
    drift,
    family,
    moving_bump,
    nnx_or_skip,
    slow,
    unlike_speeds,
    waves,
)

Q = waves()
WEIGHTS = np.linspace(1, 3, 30)
# Complex, masked, weighted and scaled, with time first.
MIXED = (Q + 1j * waves(t=T + 1, seed=1)).T.reshape(40, 2, 30) * [[1], [50]]
MIXED[:, 1, 7] = np.nan
NEW = moving_bump(1.05, 1.37)


@functools.cache
def case(kind):
    """A model, and fields (K, *field) with the times or phases at which its layer takes them."""
    if kind == "plain":
        return fit(Q, T, rank=2), Q.T, T
    if kind == "mixed":
        return (
            fit(MIXED, T, rank=2, segments=3, time_axis=0, weights=WEIGHTS, scale_axis=1),
            MIXED,
            T,
        )
    model = fit(unlike_speeds()[0], T, run_axis=0, rank=3, segments=12, align=True)
    return model, NEW.T, model.compress(NEW, T)[-1]


def time_first(model, fields):
    return np.asarray(fields) if np.ndim(fields) == 3 else np.asarray(fields).T


def as_fitted(fields):
    return fields if np.ndim(fields) == 3 else fields.T


def loss(layer, q, t):
    missed = layer.project(q, t) - q
    missed = jnp.where(jnp.isnan(missed), 0, missed)
    return jnp.mean(missed.real**2 + missed.imag**2)


@functools.partial(jax.jit, static_argnums=0)
def trained(optimiser, layer, q, t):
    def step(carry, _):
        layer, state = carry
        updates, state = optimiser.update(jax.grad(loss)(layer, q, t), state, layer)
        return (optax.apply_updates(layer, updates), state), None

    return jax.lax.scan(step, (layer, optimiser.init(layer)), length=30)[0][0]


every_kind = pytest.mark.parametrize("kind", ["plain", "mixed", "aligned"])
# A gradient through segments takes long to compile.
every_kind_with_gradients = pytest.mark.parametrize("kind", ["plain", *slow("mixed", "aligned")])
DECAYING = grassgeo.riemannian(optax.adamw(optax.linear_schedule(2e-3, 0, 30), weight_decay=0.01))


@every_kind
def test_it_agrees_with_the_model(kind, x64):
    model, q, t = case(kind)
    Z = model.compress(as_fitted(q), T)
    projected = time_first(model, model.project(as_fitted(q), T))

    @jax.jit
    def methods(layer, q, z, t):
        in_pairs = layer.project(q.reshape(2, 20, *q.shape[1:]), t.reshape(2, 20))
        return layer.compress(q, t), layer.decompress(z, t), in_pairs, layer.compress(q[:2], t[0])

    z, fields, in_pairs, at_one_time = methods(model.layer, q, Z[: model.rank].T, t)
    assert_allclose(z, Z[: model.rank].T, atol=1e-11)
    assert_allclose(fields, projected, atol=1e-10)
    assert_allclose(in_pairs.reshape(q.shape), projected, atol=1e-10)
    assert_allclose(at_one_time[0], z[0], atol=1e-11)


@pytest.mark.parametrize("name", ["v1-single", "v1-chain", "v2-chain", "v3-chain"])
def test_files_of_older_formats_give_layers(name):
    """The chains have dates, which the layer takes as they are or as seconds since the first."""
    model = load(ROOT / f"tests/stored/{name}.npz")
    then = np.load(ROOT / f"tests/stored/{name}-results.npz")
    q, t = time_first(model, then["snapshots"]), then["times"]
    assert_allclose(model.layer.compress(q, t), then["Z"].T, atol=1e-4)
    if t.dtype.kind == "M":
        assert_allclose(model.layer.compress(q, 86400.0 * jnp.arange(40)), then["Z"].T, atol=1e-4)


@every_kind_with_gradients
def test_nothing_is_a_constant_or_a_callback_and_no_gradient_is_nan(kind):
    model, q, t = case(kind)

    def cost(layer, q, t):
        return loss(layer, q, layer.phase(q, t) if kind == "aligned" else t)

    traced = jax.jit(jax.grad(cost, (0, 1, 2))).trace(model.layer, q, t)
    assert not [x for x in traced.jaxpr.consts if np.size(x) > 4]
    assert "callback" not in str(traced.jaxpr)
    slopes = traced.lower().compile()(model.layer, q, t)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert not any(leaf.any() for leaf in jax.tree.leaves(slopes[0]._constants))


@pytest.mark.slow
def test_derivatives_in_the_time_and_the_data(x64):
    model, q, t = case("aligned")
    layer, direction = model.layer, np.sin(np.arange(64.0))

    @jax.jit
    def f(x):
        field = q[9] + x[0] * direction
        return jnp.append(layer.compress(field, t[9] + x[1]), layer.phase(field))

    differences = [(f(h) - f(-h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(jax.jacfwd(f)(np.zeros(2)).T, differences, atol=1e-6)


@pytest.mark.slow
def test_other_models_share_a_compilation_and_stack():
    options = {"rank": 2, "segments": 3}
    models = [fit(Q, T, **options), fit(2 * Q, T, seed=1, **options | {"segments": [2.7, 4.2]})]
    project = jax.jit(lambda layer: layer.project(Q.T, T))
    each = [project(model.layer) for model in models]
    assert project._cache_size() == 1
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(model.layer for model in models))
    for model, alone, stacked in zip(models, each, jax.vmap(project)(stack)):
        assert_allclose([alone, stacked], [model.project(Q, T).T] * 2, atol=1e-4)
    with pytest.raises(ValueError, match=r"stack of .*vmap"):
        stack.project(Q.T, T)
    with pytest.raises(ValueError, match=r"\(2, 3, 2\).*\(3, 2\).*stack"):
        models[0].with_layer(stack)


def test_the_phase_of_single_fields():
    model, q, t = case("aligned")
    phase = jax.jit(grassgeo.Layer.phase)
    assert_allclose(phase(model.layer, q), t, atol=5e-3)
    assert_allclose(phase(model.layer, q)[17], model.compress(q[17], T[17])[-1], atol=1e-5)
    assert_allclose(phase(model.layer, q, 5.0), phase(model.layer, q), atol=1e-5)  # no other match


@pytest.mark.figures
def test_near_picks_the_period():
    x, t = 2 * np.pi * np.arange(64)[:, None] / 64, T

    def laps(speed):
        return np.exp(2 * np.cos(x - 2 * np.pi * speed * (t - 2)))

    runs = [laps(speed) for speed in np.linspace(0.8, 1.2, 8)]
    layer = fit(runs, t, run_axis=0, rank=3, segments=12, align=True).layer
    field = laps(1.0)[:, 4]
    found = layer.phase(np.stack([field] * 4), near=np.array([2.0, 2.7, 3.0, 4.4]))
    assert_allclose(found, t[4] + np.array([0, 0, 1, 2]), atol=0.02)


@every_kind_with_gradients
def test_training_moves_only_the_basis_and_gives_a_model(kind, tmp_path):
    model, q, t = case(kind)
    other = q * (1 + 0.05 * np.cos(np.arange(q.shape[-1]) ** 2))  # not in the fitted span
    other = np.where(np.isnan(q), np.nan, other - (other - q).mean(axis=0))
    layer = trained(DECAYING, model.layer, other, t)
    jax.tree.map(assert_array_equal, layer._constants, model.layer._constants)

    model.with_layer(layer).save(tmp_path / "trained.npz")
    again = pickle.loads(pickle.dumps(load(tmp_path / "trained.npz")))
    Z = again.compress(as_fitted(other), T)
    phases = Z[-1] if kind == "aligned" else T
    assert_allclose(Z[: model.rank].T, layer.compress(other, phases), atol=2e-4)
    assert_allclose(again.layer.compress(other, phases), Z[: model.rank].T, atol=2e-4)
    missed = [each.project(as_fitted(other), T) - as_fitted(other) for each in (model, again)]
    before, after = np.sqrt([np.nansum(np.abs(each) ** 2) for each in missed])
    assert after < 0.97 * before
    assert_array_equal(again.reference, model.reference)
    assert_allclose(again.with_layer(layer).angles, again.angles)
    assert layer.project(other[:0], t[:0]).shape == other[:0].shape
    if kind == "aligned":
        assert_allclose(phases, model.compress(other.T, T)[-1], atol=1e-9)
        assert_allclose(again.layer.phase(q), model.layer.phase(q), atol=1e-5)
    if kind == "plain":
        assert drift(again.basis(3.3)) < 1e-12
    assert not [x for name, x in vars(again.report).items() if "error" in name and x is not None]
    assert "projection_error" in repr(again) and "%" not in repr(again)


@pytest.mark.slow
def test_riemannian_adam_spares_the_constants():
    model, q, t = case("mixed")
    layer = trained(grassgeo.riemannian_adam(1e-3, weight_decay=0.5), model.layer, 1.5 * q, t)
    jax.tree.map(assert_array_equal, layer._constants, model.layer._constants)
    assert loss(layer, 1.5 * q, t) < loss(model.layer, 1.5 * q, t)
    assert model.with_layer(layer).angles.shape == (3, 2)


@pytest.mark.slow
def test_a_trained_model_serves_like_any_other(tmp_path, capsys):
    runs, _ = family()
    model = fit(runs, T, run_axis=0, rank=2)
    model = model.with_layer(trained(DECAYING, model.layer, runs[0].T, T))
    rom = grassgeo.fit_dynamics(model, runs, T)
    assert rom.report.basis_saw_runs and rom.report.error < rom.report.mean_run_error
    assert len(plot.summary(model, runs[0], T).axes) > 4
    assert fit(runs, T, run_axis=0, rank=2, init=model).report.error < 0.3
    model.save(path := tmp_path / "model.npz")
    np.savez(data := tmp_path / "run.npz", u=runs[0], t=T)
    assert command(["info", str(path), "--json"]) == 0
    assert '"error"' not in capsys.readouterr().out
    assert command(["compress", str(path), str(data), "-o", str(tmp_path / "z.npz")]) == 0
    assert f"{model.projection_error(runs[0], T):.4g}" in capsys.readouterr().out


@pytest.mark.slow
def test_inside_flax_nnx():
    nnx = nnx_or_skip()
    model, q, t = case("mixed")

    class Network(nnx.Module):
        def __init__(self):
            self.basis = nnx.Param(model.layer)
            self.scale = nnx.Param(jnp.float32(1.5))

    @nnx.jit
    def step(network, trainer):
        def cost(network):
            return loss(network.basis.get_value(), network.scale[...] * np.nan_to_num(q), t)

        value, slope = nnx.value_and_grad(cost)(network)
        trainer.update(network, slope)
        return value

    network = Network()
    trainer = nnx.Optimizer(network, DECAYING, wrt=nnx.Param)
    losses = [step(network, trainer) for _ in range(4)]
    layer = network.basis.get_value()
    assert losses[-1] < losses[0] and step.jitted_fn._cache_size() == 1
    restored = serialization.from_bytes(model.layer, serialization.to_bytes(layer))
    assert_array_equal(model.with_layer(restored).angles, model.with_layer(layer).angles)


def test_inside_equinox():
    model, q, t = case("plain")

    class Network(eqx.Module):
        basis: grassgeo.Layer
        scale: jax.Array

    @eqx.filter_jit
    def step(network, state):
        slope = eqx.filter_grad(lambda net: loss(net.basis, net.scale * q, t))(network)
        updates, state = DECAYING.update(slope, state, network)
        return eqx.apply_updates(network, updates), state

    network = Network(model.layer, jnp.array(1.5))
    moved, _ = step(network, DECAYING.init(eqx.filter(network, eqx.is_array)))
    assert not np.allclose(model.with_layer(moved.basis).basis(3.0), model.basis(3.0), atol=1e-4)


def test_what_is_refused():
    model, q, t = case("plain")
    layer = model.layer
    for call, message in [
        (lambda: layer.compress(Q, T), r"\(60, 40\).*\(60,\)"),
        (lambda: layer.project(q, T[1:]), r"\(39,\).*\(40,\)"),
        (lambda: layer.decompress(np.zeros((2, 40)), T), r"\(2, 40\).*\(\*batch, 2\)"),
        (lambda: layer.compress(1j * q, T), "complex"),
        (lambda: layer.phase(q), "align=True"),
        (lambda: model.with_layer(model.geodesic), "takes a Layer"),
        (lambda: model.with_layer(case("aligned")[0].layer), r"\(64,\).*\(60,\)"),
        (lambda: model.with_layer(fit(Q + 1, T, rank=2).layer), "differs in its reference"),
        (lambda: model.with_layer(fit(Q, 2 * T, rank=2).layer), "differs in its times"),
        (lambda: model.with_layer(trained(optax.adam(1e-3), layer, 2 * q, t)), "riemannian"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_a_donated_layer_leaves_the_model_whole(as_array):
    model = fit(as_array(Q.astype("f4")), T, rank=2)
    before = model.projection_error(Q, T)
    for own in model.layer, model.geodesic:
        for leaf in jax.tree.leaves(own):
            jnp.asarray(leaf).delete()  # as donation does
    assert model.with_layer(model.layer).projection_error(Q, T) == pytest.approx(before, 1e-4)


def test_a_small_signal_on_a_large_reference_is_refused_in_float32():
    fields = 1e5 + 0.01 * Q
    model = fit(fields, T, rank=2)
    for call in lambda: model.layer, lambda: jax.jit(model.compress)(fields, T):
        with pytest.raises(ValueError, match=r"float32.*jax_enable_x64"):
            call()
    assert model.basis(jnp.float32(3)).dtype == np.float32  # which holds no reference
    with jax.enable_x64(True):
        assert_allclose(model.layer.compress(fields.T, T).T, model.compress(fields, T), atol=1e-9)
    warm = fit(300 + Q, T, rank=2)  # as a temperature in kelvin is
    assert_allclose(warm.layer.compress(300 + Q.T, T).T, warm.compress(300 + Q, T), atol=1e-3)


@pytest.mark.parametrize("kind", ["plain", "aligned"])
def test_it_warns_outside_its_window(kind):
    model, q, t = case(kind)
    for late in t + 50, jnp.asarray(t - 50):
        with pytest.warns(grassgeo.GrassgeoWarning, match="outside the fitted window"):
            model.layer.project(q, late)
