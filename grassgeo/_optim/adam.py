"""Adam over a pytree with Stiefel leaves, as an Optax transformation."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from grassgeo import manifold
from grassgeo._linalg.trees import PyTree
from grassgeo._optim.space import Mask, Space


def riemannian_adam(
    learning_rate: optax.ScalarOrSchedule,
    *,
    stiefel: Mask = None,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
) -> optax.GradientTransformation:
    """Adam that keeps frames orthonormal; every other leaf gets ordinary Adam.

    For a frame, the gradient and the step are projected on the tangent space, and the momentum is
    transported to each new point. The update is `retract(frame, step) - frame`, so that
    `optax.apply_updates` lands on the manifold. It therefore comes last in an `optax.chain`, and
    `update` needs the parameters.

    Args:
        learning_rate: a number or an Optax schedule.
        stiefel: marks Stiefel leaves besides those of geodesics: a tree of booleans shaped like
            the parameters (or a prefix of them), or a function from the parameters to such a tree.
        b1, b2, eps: as in `optax.adam`.
    """
    flat_adam = optax.adam(learning_rate, b1=b1, b2=b2, eps=eps)

    def init(params: PyTree) -> optax.OptState:
        Space.of(params, stiefel)
        # A flat list, because Flax NNX would turn a geodesic in the state into a dictionary.
        return flat_adam.init(jax.tree.leaves(params))

    def update(
        gradient: PyTree, state: PyTree, params: PyTree = None
    ) -> tuple[PyTree, optax.OptState]:
        if params is None:
            raise ValueError("riemannian_adam needs the parameters: update(grads, state, params).")
        # Equinox passes whole models, with leaves that have no gradient.
        params = jax.tree.map(
            lambda grad, leaf: None if grad is None else leaf,
            gradient,
            params,
            is_leaf=lambda node: node is None,
        )
        space = Space.of(params, stiefel)
        points, slopes = jax.tree.leaves(params), jax.tree.leaves(gradient)
        slopes = space.project(points, slopes)
        with jax.numpy_dtype_promotion("standard"):  # Optax raises floats to its integer count
            step, (moments, *rest) = flat_adam.update(slopes, state)
        step = space.map(_move, lambda _, flat: flat, points, step)
        momentum = space.transport(points, optax.apply_updates(points, step), moments.mu)
        moments = moments._replace(mu=momentum)
        return jax.tree.unflatten(jax.tree.structure(gradient), step), (moments, *rest)

    return optax.GradientTransformation(init, update)


def _move(frame: Array, step: Array) -> Array:
    return manifold.retract(frame, manifold.project(frame, jnp.asarray(step, frame.dtype))) - frame
