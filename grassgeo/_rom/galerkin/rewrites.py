"""Branches, short loops and operations along a short axis, written in simpler primitives.

They lie behind `jnp.select`, `piecewise`, `polyval` and `interp`, none of which couples the field.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from grassgeo._rom.galerkin.program import Step

_LONGEST = 32  # loop or axis


def rewritten(step: Step) -> Callable[..., list[Any]] | None:
    """A function that equals the `step`, or None."""
    params = step.equation.params
    if step.name == "call_hi_primitive":  # newer JAX keeps some functions whole until it compiles
        return lambda *x: jaxpr_as_fun(jax.jit(lambda *x: step(*x)).trace(*x).lojax.jaxpr)(*x)
    # Every branch is then taken, so none may call the host, as a check that raises does.
    if step.name == "cond" and "callback" not in str(step.equation):
        return functools.partial(_all_branches, params["branches"])
    if step.name == "scan" and 0 < params["length"] <= _LONGEST:
        return functools.partial(_unrolled, step)
    if step.name in ("cumsum", "argmax", "argmin"):
        axis = params["axis"] if step.name == "cumsum" else params["axes"][0]
        if step.equation.invars[0].aval.shape[axis] <= _LONGEST:
            return functools.partial(_along_axis, step, axis)
    return None


def _all_branches(branches: Any, index: Any, *operands: Any) -> list[Any]:
    results = [jaxpr_as_fun(branch)(*operands) for branch in branches]
    return [lax.select_n(index, *cases) for cases in zip(*results)]


def _unrolled(step: Step, *operands: Any) -> list[Any]:
    """A scan takes constants, a carry and sequences. The latter have one more axis than within."""
    body, length = step.equation.params["jaxpr"], step.equation.params["length"]
    order = range(length)[:: -1 if step.equation.params["reverse"] else 1]
    others = sum(x.ndim == own.ndim for x, own in zip(operands, body.in_avals))
    carried = sum(x.aval.ndim == own.ndim for x, own in zip(step.equation.outvars, body.out_avals))
    constants, carry = operands[: others - carried], list(operands[others - carried : others])
    outputs = {}
    for index in order:
        results = jaxpr_as_fun(body)(*constants, *carry, *(x[index] for x in operands[others:]))
        carry, outputs[index] = results[:carried], results[carried:]
    return [*carry, *map(jnp.stack, zip(*map(outputs.__getitem__, range(length))))]


def _along_axis(step: Step, axis: int, x: Any) -> list[Any]:
    if step.name == "cumsum":
        order = -1 if step.equation.params["reverse"] else 1
        return [
            jnp.stack(list(itertools.accumulate(jnp.unstack(x, axis=axis)[::order]))[::order], axis)
        ]
    best = (jnp.max if step.name == "argmax" else jnp.min)(x, axis, keepdims=True)
    places = lax.broadcasted_iota(step.equation.outvars[0].aval.dtype, x.shape, axis)
    return [jnp.where((x == best) | (x != x), places, x.shape[axis]).min(axis)]
