"""Which snapshots are neighbours in time."""

from typing import NamedTuple

import numpy as np


class Timeline(NamedTuple):
    """Columns that are run after run, each in order of time."""

    tau: np.ndarray  # (K,)
    links: np.ndarray  # (K - 1,) of bool: whether a column and the next are of one run

    @classmethod
    def of(cls, tau: np.ndarray) -> "Timeline":
        """For times that fall, or stay level, where a run begins."""
        return cls(tau, np.diff(tau) > 0)
