"""A few sums of each fitted run, by which a model tells whether it has seen a run."""

import numpy as np

_SAME_RUN = 1e-4  # how closely a run's signature is reproduced, also from float32


def run_signature(Z: np.ndarray, energies: np.ndarray, own: np.ndarray | bool = True) -> np.ndarray:
    """(1 + r,) numbers by which a model recognises a run that it was fitted to.

    They are the root mean square norm and the mean coordinates, from the coordinates `Z` (r, k)
    and the squared norms `energies` (k,) of snapshots, of which the run's `own` (k,) count.
    """
    return np.r_[np.sqrt(energies.mean(where=own)), Z.mean(axis=1, where=own)]


def may_be_among(signature: np.ndarray, fitted: np.ndarray | None) -> bool:
    """Whether `signature` is one of those `fitted` (runs, 1 + r), or those are unknown."""
    if fitted is None:
        return True
    return bool(np.any(np.abs(fitted - signature).max(axis=1) <= _SAME_RUN * signature[0]))
