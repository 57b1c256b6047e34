"""What a model has seen: to warn of a prediction beyond it, and to know its own runs again."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._host.notices import warn

_STATE_MARGIN = 0.25  # of the runs' half range: a few runs never show all of it
_PARAMETER_MARGIN = 0.01
_RESIDUAL_MARGIN = 3  # times the most that the basis missed of any snapshot
_NEGLIGIBLE = 0.01  # of a typical state
_SAME_RUN = 1e-4  # how closely a run's signature is reproduced, also from float32


class Seen(NamedTuple):
    """The range of the runs that dynamics were learned from."""

    states: np.ndarray  # (2, K, r): the least and the largest coordinates at each time of the grid
    parameters: np.ndarray  # (2, P), likewise
    residual: np.ndarray  # the largest norm that the basis missed of a snapshot
    typical: np.ndarray  # the root mean square norm of a snapshot, about the reference

    @staticmethod
    def standard(parameters: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """`parameters` (..., P) in units in which their range is -1 to 1. A constant becomes 0."""
        gain = np.divide(2, high - low, np.zeros(len(low)), where=high > low)
        return (parameters - ((low + high) / 2).astype(parameters.dtype)) * gain.astype(
            parameters.dtype
        )

    def warn_of_state(self, z: np.ndarray, node: int) -> None:
        """If `z` (r,) lies outside the runs at that time of the grid."""
        low, high = self.states[:, node]
        excess, spread = np.linalg.norm(z - np.clip(z, low, high)), np.linalg.norm(high - low) / 2
        if excess > _STATE_MARGIN * spread + _NEGLIGIBLE * self.typical:
            warn(
                "The first state lies outside the range of the runs that were seen at that time. "
                "The prediction stays bounded but may be far off; add runs like it."
            )

    def warn_of_parameters(self, parameters: np.ndarray) -> None:
        """If one of them (P,) lies outside its range."""
        low, high = self.parameters
        slack = _PARAMETER_MARGIN * (high - low) + 1e-6 * np.abs(high)
        for index in np.flatnonzero(np.abs(parameters - np.clip(parameters, low, high)) > slack)[
            :1
        ]:
            warn(
                f"Parameter {index} is {parameters[index]:g}, outside the range that was seen, "
                f"{low[index]:g} to {high[index]:g}. The prediction stays bounded but may be far "
                "off; add runs like it."
            )

    def warn_of_residual(self, residual: float, norm: float) -> None:
        """If the basis misses a norm of `residual` of a first state that has this `norm`."""
        if (
            residual
            > min(_RESIDUAL_MARGIN * self.residual, max(self.residual, norm / 2))
            + _NEGLIGIBLE * self.typical
        ):
            warn(
                f"The basis does not hold the first state: it misses {residual / norm:.0%} of it, "
                "far more than of any run that it saw. The prediction leaves that part out. Check "
                "the first time, or fit runs like this one."
            )


def real_numbers(given: ArrayLike, name: str) -> np.ndarray:
    """`given` in float64, unless it is not all finite and real."""
    try:
        if np.iscomplexobj(given) or not np.isfinite(values := np.asarray(given, float)).all():
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of finite real numbers.") from None
    return values


def signature(Z: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """(1 + r,): a run's typical norm and its mean coordinates, from (r, k) and (k,)."""
    return np.r_[np.sqrt(energies.mean()), Z.mean(axis=1)]


def is_among(run: np.ndarray, fitted: np.ndarray | None) -> bool:
    """Whether a signature is among those `fitted` (runs, 1 + r). If they are unknown, it may be."""
    return fitted is None or bool(np.any(np.abs(fitted - run).max(axis=1) <= _SAME_RUN * run[0]))
