"""Riemannian Adam over a pytree with Stiefel leaves, as an Optax transformation.

A Stiefel leaf, or frame, is a matrix whose columns must stay orthonormal. `project` keeps the part
of a matrix that is tangent at the frame, `retract` takes a step and makes the columns orthonormal
again, and `transport` carries a tangent to the new frame.

For a frame T (n, p) with the gradient G, the momentum m and the second moment v, one update is

    g = project(T, G),    m = b1 m + (1 - b1) g,    v = b2 v + (1 - b2) g^2,
    T' = retract(T, project(T, -2 rate m / sqrt(n v))),    m = transport(T, T', m),

with Adam's usual bias corrections. See Becigneul and Ganea, "Riemannian adaptive optimization
methods" (2019); here v is kept for each entry, as in ordinary Adam. That moves every entry by about
the rate, so the division by sqrt(n) makes the turn of a column independent of its length.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from grassgeo._linalg.trees import PyTree
from grassgeo._optim.riemannian import onto_manifold, trained_parameters
from grassgeo._optim.space import Mask, Space, roles_of, step_divisor


def riemannian_adam(
    learning_rate: optax.ScalarOrSchedule,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    stiefel: Mask = None,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    """Adam that keeps frames orthonormal; every other leaf gets ordinary Adam.

    For a frame, the gradient and the step are projected on the tangent space, and the momentum is
    transported to each new point. The update is `retract(frame, step) - frame`, so that
    `optax.apply_updates` lands on the manifold. It therefore comes last in an `optax.chain`, and
    `update` needs the parameters. Like `optax.adamw`, it ignores any further arguments.

    Args:
        learning_rate: a number or an Optax schedule. One step turns a column of a frame of any
            size by up to about twice this, in radians.
        weight_decay: a number or a schedule; decoupled, as in `optax.adamw`. It never touches a
            Stiefel leaf or any part of a `Layer` or a geodesic, whose angles are frequencies.
        stiefel: marks Stiefel leaves besides those of geodesics: a tree of booleans shaped like
            the parameters (or a prefix of them), or a function from the parameters to such a tree.
        b1, b2, eps: as in `optax.adam`.
    """
    is_known = not (callable(weight_decay) or isinstance(weight_decay, jax.core.Tracer))
    if is_known and not np.all(np.asarray(weight_decay) >= 0):
        raise ValueError(f"weight_decay must not be negative, but it is {weight_decay!r}.")
    adam = optax.scale_by_adam(b1=b1, b2=b2, eps=eps)
    descend = optax.scale_by_learning_rate(learning_rate)

    def init(params: PyTree) -> optax.OptState:
        if jax.tree.leaves(params):  # `optax.tree_map_params` probes with an empty tree
            Space.of(params, stiefel)
        # Under Flax NNX the moments are a flat list, which is how users' checkpoints hold them.
        if type(params).__module__.startswith("flax.nnx"):
            params = jax.tree.leaves(params)
        return adam.init(params), descend.init(params)

    def update(
        gradient: PyTree, state: PyTree, params: PyTree = None, **_extra: object
    ) -> tuple[PyTree, optax.OptState]:
        params = trained_parameters(gradient, params, "riemannian_adam")
        space = Space.of(params, stiefel)
        points, roles = jax.tree.leaves(params), roles_of(params)
        moments, schedule = state
        slopes = space.project(points, jax.tree.leaves(gradient))
        flat = moments._replace(mu=jax.tree.leaves(moments.mu), nu=jax.tree.leaves(moments.nu))
        with jax.numpy_dtype_promotion("standard"):  # Optax raises floats to its integer count
            decay = weight_decay(flat.count) if callable(weight_decay) else weight_decay
            step, flat = adam.update(slopes, flat)
            for index, role in enumerate(roles):
                if role == "other" and not space.is_frame[index]:
                    step[index] += jnp.asarray(decay, step[index].dtype) * points[index]
            step, schedule = descend.update(step, schedule)
        step = space.map(lambda own: own / step_divisor(own), lambda own: own, step)
        step = onto_manifold(space, roles, points, step)
        momentum = space.transport(points, optax.apply_updates(points, step), flat.mu)
        moments = flat._replace(mu=_like(moments.mu, momentum), nu=_like(moments.nu, flat.nu))
        return _like(gradient, step), (moments, schedule)

    return optax.GradientTransformationExtraArgs(init, update)


def _like(tree: PyTree, leaves: list[Array]) -> PyTree:
    """`leaves`, in the structure of `tree`."""
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)
