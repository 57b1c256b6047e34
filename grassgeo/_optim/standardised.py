"""Show an Optax optimiser frames and angles as the kind of weights that it was made for.

Optimisers such as Adam move every entry by about the learning rate, but the entries of a frame
T (n, p) are only about 1 / sqrt(n). And weight decay pulls towards zero, which for an angle is no
simpler model but a wrong frequency. So the optimiser works on

    frame:  T and its gradient, both times sqrt(n) / 2;    angles:  their change in this step.

A step that is linear in the gradient, like SGD's, comes out as it would without this.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from grassgeo._linalg.trees import PyTree
from grassgeo._optim.space import Space, roles_of, step_divisor

# The states of optimisers that find the length of a step from the cost or from its curvature.
_SELF_SCALING = (
    optax.ScaleByLBFGSState,
    optax.ScaleByZoomLinesearchState,
    optax.ScaleByBacktrackingLinesearchState,
)


def standardised_update(
    optimiser: optax.GradientTransformationExtraArgs,
    space: Space,
    gradient: PyTree,
    state: optax.OptState,
    params: PyTree,
    extra: dict[str, Any],
) -> tuple[PyTree, optax.OptState]:
    """`optimiser.update(gradient, state, params, **extra)`, on the weights described above."""
    if _needs_true_parameters(state, extra):
        return optimiser.update(gradient, state, params, **extra)

    # A leaf x is shown as (1 + growth) x - centre.
    roles = iter(roles_of(params))
    centre = jax.tree.map(lambda x: x if next(roles) == "angles" else jnp.zeros_like(x), params)
    growth = space.map(lambda x: jnp.full_like(x, step_divisor(x) - 1), jnp.zeros_like, params)
    # The state may hold copies of the parameters, as a schedule-free one does, which must be shown
    # in the same way. The derivative of `init` puts each leaf's numbers at its copies.
    of_state = [jax.jvp(optimiser.init, (params,), (x,))[1] for x in (growth, centre)]
    no_centre = jax.tree.map(jnp.zeros_like, params)

    step, state = optimiser.update(
        _leafwise(_shown, gradient, growth, no_centre),
        _leafwise(_shown, state, *of_state),
        _leafwise(_shown, params, growth, centre),
        **extra,
    )
    return _leafwise(_true, step, growth, no_centre), _leafwise(_true, state, *of_state)


def _needs_true_parameters(state: optax.OptState, extra: dict[str, Any]) -> bool:
    """Whether the optimiser scales its own steps, or calls a function of the parameters."""
    nodes = jax.tree.leaves(state, lambda node: isinstance(node, _SELF_SCALING))
    # A training loop may pass `value_fn` to any optimiser, but only a line search calls it.
    functions = [name for name, value in extra.items() if callable(value) and name != "value_fn"]
    return bool(functions) or any(isinstance(node, _SELF_SCALING) for node in nodes)


def _shown(value: Array, growth: Array, centre: Array) -> Array:
    return (1 + growth) * value - centre


def _true(shown: Array, growth: Array, centre: Array) -> Array:
    return (shown + centre) / (1 + growth)


def _leafwise(function: Callable[..., Array], tree: PyTree, *others: PyTree) -> PyTree:
    """`jax.tree.map` over the floats alone, by position, as Flax NNX wraps some leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure,
        (
            function(leaf, *rest).astype(jnp.result_type(leaf))
            if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            else leaf
            for leaf, *rest in zip(leaves, *map(jax.tree.leaves, others), strict=True)
        ),
    )
