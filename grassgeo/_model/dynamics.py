"""What a `ReducedModel` adds to its basis."""

from typing import NamedTuple

import numpy as np

from grassgeo._model.report import DynamicsReport
from grassgeo._model.step_model import StepModel
from grassgeo._model.training_range import TrainingRange


class Dynamics(NamedTuple):
    """The internal interface of a `ReducedModel`; `dynamics_of(rom)` gives it."""

    step_models: tuple[StepModel, ...]  # one, or three whose median predicts
    training_range: TrainingRange
    report: DynamicsReport

    @property
    def grid(self) -> np.ndarray:
        """(K,): the values of tau at which the dynamics were learned."""
        return self.step_models[0].grid
