"""The range of the training runs, to warn of a prediction that starts outside it."""

import math
from typing import NamedTuple

import numpy as np

from grassgeo._host.notices import warn

_STATE_MARGIN = 0.25  # of the runs' half range: a few runs never show all of it
PARAMETER_MARGIN = 0.01  # of a parameter's range
_RESIDUAL_MARGIN = 3  # times the most that the basis missed of any training snapshot
_NEGLIGIBLE = 0.01  # of the norm of a typical state: a smaller excess never warns
_ON_GRID = 1e-3  # of a step: a time this near to one of the grid is that time


class TrainingRange(NamedTuple):
    """What the runs covered from which dynamics were learned."""

    states: np.ndarray  # (2, K, r): the least and the largest coordinates at each time of the grid
    parameters: np.ndarray  # (2, P): the least and the largest of each parameter
    residual: np.ndarray  # the largest norm that the basis missed of a snapshot
    typical: np.ndarray  # the root mean square norm of a snapshot, about the reference

    def lacks_state(self, z: np.ndarray, position: float) -> bool:
        """Whether `z` (r,) lies outside the training runs at this fractional index of the grid."""
        around = self.states[
            :, math.floor(position + _ON_GRID) : math.ceil(position - _ON_GRID) + 1
        ]
        low = around[0].min(axis=0)
        high = around[1].max(axis=0)
        excess = np.linalg.norm(z - np.clip(z, low, high))
        half_range = np.linalg.norm(high - low) / 2
        return bool(excess > _STATE_MARGIN * half_range + _NEGLIGIBLE * self.typical)

    def warn_of_parameters(self, parameters: np.ndarray, names: tuple[str, ...] | None) -> None:
        """Warn of the first of the `parameters` (P,) that lies outside its range."""
        low, high = self.parameters
        margin = PARAMETER_MARGIN * (high - low) + 1e-6 * np.abs(high)
        is_outside = np.abs(parameters - np.clip(parameters, low, high)) > margin
        if is_outside.any():
            index = int(np.argmax(is_outside))
            warn(
                f"Parameter {names[index] if names else index} is {parameters[index]:g}, outside "
                f"the range that was seen, {low[index]:g} to {high[index]:g}. The prediction stays "
                "bounded but may be far off; add runs like it."
            )

    def misses_too_much(self, residual: float, norm: float) -> bool:
        """Whether the basis misses too large a `residual` of a first state with this `norm`."""
        # Where the basis is poor throughout, three times its worst would excuse everything.
        allowed = min(_RESIDUAL_MARGIN * self.residual, max(self.residual, norm / 2))
        return bool(residual > allowed + _NEGLIGIBLE * self.typical)


def standardized(parameters: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """`parameters` (..., P), scaled so that `low` is -1 and `high` is 1.

    One that was constant gets no weight in any model. Its scale is a tenth of its size, so that
    another value counts as far from the runs.
    """
    middle = (low + high) / 2
    gain = 2 / np.where(high > low, high - low, np.where(middle == 0, 1, np.abs(middle) / 10))
    return (parameters - middle.astype(parameters.dtype)) * gain.astype(parameters.dtype)


def without_rounding(parameters: np.ndarray) -> np.ndarray:
    """`parameters` (R, P), with one value for each that is constant but for rounding.

    That is to a few units of float64, or of float32 if some of the values have passed through it.
    """
    sizes = np.abs(parameters).max(axis=0)
    is_single = parameters == parameters.clip(-3e38, 3e38).astype(np.float32)
    of_the_rest = np.ma.array(parameters, mask=is_single).ptp(axis=0).filled(0)
    is_constant = (np.ptp(parameters, axis=0) <= 4 * np.finfo(np.float32).eps * sizes) & (
        of_the_rest <= 64 * np.finfo(float).eps * sizes
    )
    return np.where(is_constant, np.median(parameters, axis=0), parameters)
