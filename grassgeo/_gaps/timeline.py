"""Which snapshots are neighbours in time, when several runs share one matrix."""

from typing import NamedTuple

import numpy as np


class RunTimes(NamedTuple):
    """The times of K columns that list one run after another, each in order of time."""

    tau: np.ndarray  # (K,)
    links: np.ndarray  # (K - 1,) of bool: whether columns k and k + 1 belong to the same run

    @classmethod
    def of(cls, tau: np.ndarray) -> "RunTimes":
        """The timeline of `tau` (K,), in which a new run begins wherever tau does not rise."""
        return cls(tau, np.diff(tau) > 0)
