"""What a `ReducedModel` adds to its basis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._host.notices import warn
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._model.prediction.clock_model import ClockModel, roll_out_run
from grassgeo._model.prediction.known_runs import KnownRuns
from grassgeo._model.prediction.step_model import StepModel
from grassgeo._model.prediction.training_range import TrainingRange
from grassgeo._model.report import DynamicsReport

# How many steps a prediction may pass the fitted phases without a warning, as the fastest
# training run itself may.
_PHASE_SLACK = 1

_compiled_roll_out = jax.jit(roll_out_run)


class Dynamics(NamedTuple):
    """The internal interface of a `ReducedModel`; `dynamics_of(rom)` gives it."""

    step_models: tuple[StepModel, ...]  # one, or three whose median predicts
    training_range: TrainingRange
    report: DynamicsReport
    clock: ClockModel | None = None  # if the runs have their own clocks
    known_runs: KnownRuns | None = None  # None in files of format 2
    parameter_names: tuple[str, ...] | None = None

    @property
    def grid(self) -> np.ndarray:
        """(K,): the values of the basis's tau at which the dynamics were learned."""
        return self.step_models[0].grid

    @property
    def times(self) -> np.ndarray:
        """(K,): the normalised times of the training runs. Without clocks, they are `grid`."""
        return self.grid if self.clock is None else self.clock.times

    def roll_out(
        self,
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
                self.clock, self.step_models, z, np.asarray(first_tau), times, parameters
            )
        # In units of a typical state, so that squares stay within float32's range.
        unit = float(self.step_models[0].radius)
        models = tuple(model.in_units(unit) for model in self.step_models)
        clock = self.clock and self.clock.in_units(unit)
        arguments = clock, models, z / unit, first_tau, times, parameters
        Z, tau = _compiled_roll_out(*jax.tree.map(lambda x: jnp.asarray(x, dtype), arguments))
        return unit * Z, times if clock is None else tau

    def warn_of_phases(self, tau: np.ndarray) -> None:
        """Warn if the `tau` (K,) of a roll-out with clocks visibly leave `grid`."""
        beyond = np.abs(tau - np.clip(tau, self.grid[0], self.grid[-1]))
        is_outside = beyond > _PHASE_SLACK * np.median(np.diff(self.grid))
        if is_outside.any():
            warn(
                f"This run leaves the phases that were fitted, at {is_outside.sum()} of its "
                f"{len(tau)} times and by up to {beyond.max() / np.ptp(self.grid):.1%} of their "
                "range. The prediction stays at the nearest fitted phase there. Predict a "
                "shorter time, or fit runs that go as far."
            )
