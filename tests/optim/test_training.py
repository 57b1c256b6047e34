"""`riemannian_adam` in a training run: decay, Optax's tools and checkpoints."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from numpy.testing import assert_allclose

from grassgeo import Geodesic, PiecewiseGeodesic, loss, riemannian_adam
from tests.helpers import drift, python

KEY = jax.random.key(0)


def parameters(key=KEY):
    paths = {"one": Geodesic.random(key, 8, 2), "chain": PiecewiseGeodesic.random(key, 8, 2, 3)}
    return paths | {"weights": jax.random.normal(key, (3,))}


def first_update(optimiser, params):
    return jax.jit(optimiser.update)(jax.tree.map(jnp.cos, params), optimiser.init(params), params)[
        0
    ]


@pytest.mark.slow
def test_decay_is_adamw_on_weights_and_spares_geodesics():
    params = parameters()
    decayed = first_update(riemannian_adam(0.1, weight_decay=0.5), params)
    expected = first_update(optax.adamw(0.1, weight_decay=0.5), params["weights"])
    plain = first_update(riemannian_adam(0.1), params)
    chex.assert_trees_all_close(decayed, plain | {"weights": expected}, atol=1e-6)


@pytest.mark.slow
def test_multi_transform():
    params, labels = parameters(), {"one": "paths", "chain": "paths", "weights": "rest"}
    both = optax.multi_transform({"paths": riemannian_adam(0.1), "rest": optax.sgd(1.0)}, labels)
    moved = optax.apply_updates(params, first_update(both, params))
    assert drift(moved["one"].frame) < 1e-5 and drift(moved["chain"].start) < 1e-5
    assert_allclose(moved["weights"], params["weights"] - np.cos(params["weights"]), atol=1e-6)


def test_tree_map_params_pairs_moments_with_parameters():
    params, optimiser = parameters(), riemannian_adam(0.1)
    state = optax.tree_map_params(optimiser, jnp.add, optimiser.init(params), params)
    chex.assert_trees_all_equal(state[0].mu, params)


@pytest.mark.slow
def test_a_random_piecewise_geodesic_learns_a_turn_that_no_geodesic_follows():
    tau, optimiser = jnp.linspace(0, 1, 30), riemannian_adam(0.03)
    Y = jnp.cos(2 * np.pi * np.arange(8)[:, None] / 8 - 4 * jnp.abs(tau - 0.5))

    def step(carry, _):
        error, gradient = jax.value_and_grad(loss.relative_error)(carry[0], Y, tau)
        update, state = optimiser.update(gradient, carry[1], carry[0])
        return (optax.apply_updates(carry[0], update), state), error

    def trained(key):
        chain = PiecewiseGeodesic.random(key, 8, 1, 2)
        return jax.lax.scan(step, (chain, optimiser.init(chain)), length=600)[1].min()

    # Some seeds settle on a basis that hardly turns, a local minimum at 0.46.
    assert np.sum(jax.jit(jax.vmap(trained))(jax.random.split(KEY, 6)) < 0.01) >= 2


def with_flax(folder, saved, template):
    return serialization.from_bytes(template, serialization.to_bytes(saved))


def with_equinox(folder, saved, template):
    eqx.tree_serialise_leaves(folder / "a.eqx", saved)
    return eqx.tree_deserialise_leaves(folder / "a.eqx", template)


def with_orbax(folder, saved, template):
    from orbax.checkpoint import StandardCheckpointer

    with StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "a", saved)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "a", template)


@pytest.mark.parametrize("round_trip", [with_flax, with_equinox, with_orbax])
def test_checkpoints(tmp_path, round_trip):
    saved, template = (
        {"params": params, "state": riemannian_adam(0.1).init(params)}
        for params in (parameters(), parameters(jax.random.key(1)))
    )
    chex.assert_trees_all_equal(round_trip(tmp_path, saved, template), saved)


def test_flax_refuses_a_piecewise_geodesic_with_other_knots():
    chain = PiecewiseGeodesic.random(KEY, 8, 2, 3)
    other = PiecewiseGeodesic(*jax.tree.leaves(chain), (0, 0.1, 0.2, 1))
    with pytest.raises(ValueError, match="knots"):
        with_flax(None, chain, other)


@pytest.mark.slow
@pytest.mark.parametrize("before", ["import flax", "assert 'flax' not in sys.modules"])
def test_flax_may_be_imported_first_or_last(before):
    first, last = (before, "") if before == "import flax" else ("", before)
    make = "path = grassgeo.Geodesic([1.0], [2.0])"
    save = "from flax import serialization; serialization.to_bytes(path)"
    python("-c", "\n".join(["import sys", first, "import grassgeo", make, last, save]))
