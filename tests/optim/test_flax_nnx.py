"""Both optimisers under Flax NNX."""

import chex
import jax
import jax.numpy as jnp
import optax
import pytest

from grassgeo import Geodesic, PiecewiseGeodesic, riemannian, riemannian_adam
from tests.helpers import drift, features, nnx_or_skip
from tests.optim.test_solvers import reconstruction_loss

nnx = nnx_or_skip()
KEY = jax.random.key(0)
Y, TAU = (array.astype("f4") for array in features())


class Layer(nnx.Module):
    def __init__(self):
        self.linear = nnx.Linear(8, 8, rngs=nnx.Rngs(0))
        self.one = nnx.Param(Geodesic.random(KEY, 8, 2))
        self.several = nnx.Param(PiecewiseGeodesic.random(KEY, 8, 2, 3))


def layer_cost(kernel, bias, one, several):
    X = Y.T @ kernel + bias
    return sum(jnp.mean((g.project(X, TAU, time_axis=-2) - Y.T) ** 2) for g in (one, several))


def values_of(model):
    variables = model.linear.kernel, model.linear.bias, model.one, model.several
    return tuple(variable.get_value() for variable in variables)


layer_gradient = jax.jit(jax.grad(lambda values: layer_cost(*values)))


def labels(params):
    def is_geodesic(node):
        return isinstance(node, Geodesic | PiecewiseGeodesic)

    return jax.tree.map(
        lambda x: "basis" if is_geodesic(x) else "rest", params, is_leaf=is_geodesic
    )


WRAPPERS = {
    "MultiSteps": lambda inner: optax.MultiSteps(inner, 2),
    "chain": lambda inner: optax.chain(optax.clip_by_global_norm(0.1), optax.ema(0.5), inner),
    "multi_transform": lambda inner: optax.multi_transform(
        {"basis": inner, "rest": optax.adam(0.01)}, labels
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(
    "inner",
    [riemannian_adam(0.02, eps=1e-3), riemannian(optax.sgd(0.1, momentum=0.9))],
    ids=["adam", "sgd"],
)
def test_nnx_takes_the_same_steps_as_plain_optax(wrapper, inner):
    transformation = WRAPPERS[wrapper](inner)
    model = Layer()
    optimiser = nnx.Optimizer(model, transformation, wrt=nnx.Param)
    start = expected = values_of(model)
    state = transformation.init(expected)

    @nnx.jit
    def step(model, optimiser):
        optimiser.update(model, nnx.grad(lambda model: layer_cost(*values_of(model)))(model))

    plain_update = jax.jit(transformation.update)
    for _ in range(4):
        step(model, optimiser)
        update, state = plain_update(layer_gradient(expected), state, expected)
        expected = optax.apply_updates(expected, update)
    chex.assert_trees_all_close(values_of(model), expected, atol=1e-4)
    assert abs(expected[2].frame - start[2].frame).max() > 1e-3
    assert drift(expected[2].frame) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("as_plain", [lambda state: state, nnx.to_pure_dict], ids=["state", "pure"])
def test_nnx_resumes_from_orbax_with_a_target(tmp_path, as_plain):
    from orbax.checkpoint import StandardCheckpointer

    def begin():
        return (model := Layer()), nnx.Optimizer(model, transformation, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimiser):
        optimiser.update(model, nnx.grad(lambda model: layer_cost(*values_of(model)))(model))

    transformation = riemannian_adam(0.02)
    first, resumed = begin(), begin()
    step(*first), step(*first)
    with StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "a", as_plain(nnx.state(first)))
        checkpointer.wait_until_finished()
        nnx.update(resumed, checkpointer.restore(tmp_path / "a", as_plain(nnx.state(resumed))))
    step(*first), step(*resumed)
    chex.assert_trees_all_equal(values_of(resumed[0]), values_of(first[0]))


class FlaxModel(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.encoder, self.decoder = nnx.Linear(8, 6, rngs=rngs), nnx.Linear(6, 8, rngs=rngs)
        self.geodesic = nnx.Param(Geodesic.random(rngs(), 6, 2))


@pytest.mark.slow
def test_training_in_flax():
    model = FlaxModel()
    optimiser = nnx.Optimizer(model, riemannian_adam(0.02), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimiser):
        value, gradient = nnx.value_and_grad(
            lambda m: reconstruction_loss(m.encoder, m.geodesic.get_value(), m.decoder)
        )(model)
        optimiser.update(model, gradient)
        return value

    losses = [step(model, optimiser) for _ in range(200)]
    assert losses[-1] < losses[0] / 10 and drift(model.geodesic.get_value().frame) < 1e-5


def test_a_geodesic_that_flax_hides_is_refused_even_beside_a_visible_one():
    model, inner = FlaxModel(), Geodesic.random(jax.random.key(1), 6, 2)
    model.hidden = nnx.data(Geodesic(nnx.Param(inner.frame), nnx.Param(inner.angles)))
    with pytest.raises(ValueError, match=r"nnx.Param\(Geodesic"):
        nnx.Optimizer(model, riemannian_adam(0.02), wrt=nnx.Param)
