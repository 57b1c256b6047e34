"""Step a first state through the learned maps, in NumPy or in JAX."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._rom.dynamics.parts.clock_model import roll_out_run

if TYPE_CHECKING:
    from grassgeo._rom.dynamics.model import ReducedModel

_compiled_roll_out = jax.jit(roll_out_run)


def roll_out(
    rom: "ReducedModel",
    z: Values,
    first_tau: Values,
    times: Values,
    parameters: Values,
    dtype: np.dtype | None = None,
) -> tuple[Values, Values]:
    """The coordinates (r, K) and the basis's tau (K,) at `times`, from `z` (r,) at the first.

    `first_tau` is the tau of `z`, and the `parameters` (P,) are standardised. With a `dtype` it
    runs in JAX, and any argument may be traced; without one, in NumPy.
    """
    if dtype is None:
        return roll_out_run(
            rom._clock, rom._step_models, z, np.asarray(first_tau), times, parameters
        )
    # In units of a typical state, so that squares stay within float32's range.
    unit = float(rom._step_models[0].radius)
    models = tuple(model.in_units(unit) for model in rom._step_models)
    clock = rom._clock and rom._clock.in_units(unit)
    arguments = clock, models, z / unit, first_tau, times, parameters
    Z, tau = _compiled_roll_out(*jax.tree.map(lambda x: jnp.asarray(x, dtype), arguments))
    return unit * Z, times if clock is None else tau
