"""The mass matrix M of M dq/dt = g, and what it becomes within the frame of each segment.

With the modes Phi of a frame in physical units, the equations are tested with S Phi:

    B dy/dt = Phi^T S g,    B = Phi^T S M Phi,

where S is constant within each variable, and gives it the weight that it had in the fit.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._rom.galerkin.sampling import AllModes

_ASYMMETRY = 1e-5  # that rounding may leave, relative to the largest entry
_MODES_AT_ONCE = 16


class Mass(NamedTuple):
    """A mass matrix, for states in the units of `Equations`, and scaled so that B is near 1."""

    weight: np.ndarray  # (n,), by which g becomes F
    matrix: Any  # (n, n), sparse: from the rate of the state to F
    inverse_of_lumped: np.ndarray  # (n,), of the sums of its rows; zero at masks and walls
    metrics: np.ndarray  # (m, 2r, 2r), the B of each segment

    @classmethod
    def of(cls, given: Any, basis: DynamicBasis, size: np.ndarray) -> "Mass":
        """For the user's matrix, where a field is its reference plus `size` (n,) * the state."""
        encoding = basis._encoding
        matrix = _checked(given, encoding.field_shape)
        matrix = scipy.sparse.block_diag([matrix] * (1 + encoding.is_complex), "csr")
        size_of_cells = size[: math.prod(encoding.field_shape)]
        of_variables = np.ones(len(size_of_cells))
        for cells in basis._placement().cells:
            own = size_of_cells[cells][size_of_cells[cells] > 0]
            of_variables[cells] = np.mean((size.max() / own) ** 2) if len(own) else 0
        test = np.tile(of_variables, 1 + encoding.is_complex) * size / size.max()
        matrix = scipy.sparse.diags_array(test) @ matrix @ scipy.sparse.diags_array(size)

        modes, frames = AllModes.of(basis), basis._segments.frames
        groups = np.array_split(np.eye(frames.shape[1]), 1 + frames.shape[1] // _MODES_AT_ONCE)
        largest = abs(matrix).max()
        in_modes = np.vstack([modes.overlaps(modes.states(x) @ matrix / largest) for x in groups])
        metrics = frames.mT @ in_modes @ frames
        if not np.linalg.eigvalsh(metrics + metrics.mT).min() > 0:
            raise ValueError("mass is not positive definite on the basis. Check its signs.")
        typical = np.trace(metrics, axis1=1, axis2=2).mean() / frames.shape[2]
        scale = largest * typical
        sums = abs(matrix).sum(axis=1) / scale
        inverse = np.divide(1, sums, np.zeros(len(sums)), where=sums > 0)
        # A wall's row holds the force that keeps it in place, which is no residual.
        entries = np.arange(len(size)) if modes.kept is None else np.flatnonzero(modes.kept)
        inverse[entries[modes.are_fixed()]] = 0
        weight = test * basis._timing.window.span / scale
        return cls(weight, matrix / scale, inverse, metrics / typical)


def _checked(given: Any, field_shape: tuple[int, ...]) -> Any:
    """`given` as a sparse matrix, if it can be a mass matrix for this field."""
    cells = math.prod(field_shape)
    given = given if scipy.sparse.issparse(given) else np.asarray(given)
    if given.shape != (cells, cells) or given.dtype.kind not in "biuf":
        raise ValueError(
            f"mass is {given.dtype} of shape {given.shape}, but must be a real matrix ({cells}, "
            f"{cells}) over the flattened field, dense or SciPy's sparse. For a diagonal one, use "
            "scipy.sparse.diags_array."
        )
    matrix = scipy.sparse.csr_array(given, dtype=float)
    is_symmetric = abs(matrix - matrix.T).max() <= _ASYMMETRY * abs(matrix).max()
    if not (np.isfinite(matrix.data).all() and is_symmetric and matrix.diagonal().min() > 0):
        raise ValueError(
            "mass must be finite, symmetric and positive definite. Give it as it was assembled: "
            "walls that never moved in the fit need no rows of their own."
        )
    return matrix
