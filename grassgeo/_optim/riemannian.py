"""Keep frames orthonormal around any Optax optimiser.

A frame T (n, p) has orthonormal columns. With its gradient G, one update is

    step = optimiser(project(T, G)),    T' = retract(T, project(T, step)),

where `project` keeps the part that is tangent at T, and `retract` is the Q factor of T + step.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from grassgeo import manifold
from grassgeo._linalg.arithmetic import epsilon
from grassgeo._linalg.lapack import cholesky_orthonormalize
from grassgeo._linalg.trees import PyTree
from grassgeo._optim.space import Mask, Role, Space, roles_of
from grassgeo._optim.standardised import standardised_update

# A frame's step is shortened to a norm of this over sqrt(epsilon), about 290 in float32, lest the
# Cholesky factor fail. A norm of 1 can already turn a column by 45 degrees.
_LONGEST_STEP = 0.1


def riemannian(
    optimiser: optax.GradientTransformation, *, stiefel: Mask = None
) -> optax.GradientTransformationExtraArgs:
    """Any Optax optimiser, with the frames of geodesics kept orthonormal.

    For a frame, `optimiser` gets the gradient projected on the tangent space, and its step is
    projected again and retracted. The update is the difference to that new frame, so that
    `optax.apply_updates` lands on the manifold. The result therefore comes last in an
    `optax.chain`, and its `update` needs the parameters. Of a `Layer` only the basis changes. Every
    other leaf gets `optimiser` as it is.

    One learning rate serves frames of any size, and weight decay spares the angles of a geodesic,
    which are frequencies. For that, `optimiser` sees a frame (n, p) and its gradient times
    sqrt(n) / 2, and the angles as zeros. One that evaluates the cost or its curvature, such as
    `optax.lbfgs`, sees them as they are.

    The state is that of `optimiser`, and is not transported: momentum stays as it was gathered at
    earlier frames. That matters only when single steps are long; `riemannian_adam` does transport
    it. Only the parameters stay orthonormal, and not a copy or an average of them in the state, as
    in `optax.contrib.schedule_free`. To use such an average, apply to the parameters the update of
    `riemannian(optax.identity()).update(optax.tree.sub(average, params), (), params)`.

    Args:
        optimiser: such as `optax.sgd(0.1, momentum=0.9)` or `optax.lion(1e-3)`.
        stiefel: marks orthonormal leaves besides those of geodesics: a tree of booleans shaped like
            the parameters (or a prefix of them), or a function from the parameters to such a tree.
    """
    if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise TypeError(
            f"riemannian takes an Optax optimiser, such as optax.sgd(0.1), not {optimiser!r}."
        )
    inner = optax.with_extra_args_support(optimiser)

    def init(params: PyTree) -> optax.OptState:
        if jax.tree.leaves(params):  # `optax.tree_map_params` probes with an empty tree
            Space.of(params, stiefel)
        return inner.init(params)

    def update(
        gradient: PyTree, state: optax.OptState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, optax.OptState]:
        params = trained_parameters(gradient, params, "riemannian")
        space = Space.of(params, stiefel)
        # A line search, as in `optax.lbfgs`, must see the points that the update will lead to.
        if "grad" in extra:
            extra["grad"] = space.project(params, extra["grad"])
        if "value_fn" in extra:
            cost = extra["value_fn"]
            extra["value_fn"] = functools.wraps(cost)(
                lambda trial, **rest: cost(_retracted(space, params, trial), **rest)
            )
        gradient = space.project(params, gradient)
        step, state = standardised_update(inner, space, gradient, state, params, extra)
        return onto_manifold(space, roles_of(params), params, step), state

    return optax.GradientTransformationExtraArgs(init, update)


def trained_parameters(gradient: PyTree, params: PyTree, caller: str) -> PyTree:
    """`params` without the leaves that have no `gradient`. Equinox passes whole models."""
    if params is None:
        raise ValueError(f"{caller} needs the parameters: update(grads, state, params).")
    return jax.tree.map(
        lambda grad, leaf: None if grad is None else leaf,
        gradient,
        params,
        is_leaf=lambda node: node is None,
    )


def onto_manifold(space: Space, roles: list[Role], params: PyTree, step: PyTree) -> PyTree:
    """`step`, changed so that `params + step` has orthonormal frames and the same constants."""
    is_constant = (role == "constant" for role in roles)
    step = jax.tree.map(lambda own: jnp.zeros_like(own) if next(is_constant) else own, step)
    return space.map(
        lambda frame, own: _retract(frame, own) - frame, lambda _, own: own, params, step
    )


def _retracted(space: Space, params: PyTree, trial: PyTree) -> PyTree:
    """The point on the manifold to which the step from `params` to `trial` leads."""
    return space.map(
        lambda frame, own: _retract(frame, own - frame), lambda _, own: own, params, trial
    )


def _retract(frame: Array, step: Array) -> Array:
    """The Q factor of `frame` plus the tangent part of `step`, which may have any length.

    Two Cholesky passes give the same factor as Householder's QR, to round-off. They need no LAPACK
    call on the tall matrix, whose threads stall when another process uses the cores.
    """
    tangent = manifold.project(frame, jnp.asarray(step, frame.dtype))
    longest_squared = _LONGEST_STEP**2 / epsilon(frame)
    squared = jnp.sum(tangent**2, axis=(-2, -1), keepdims=True)
    tangent *= jnp.sqrt(longest_squared / jnp.maximum(squared, longest_squared))
    return cholesky_orthonormalize(manifold.retract(frame, tangent, short=True))
