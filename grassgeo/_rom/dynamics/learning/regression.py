"""Learn the operators W(k) of a `StepModel` from the coordinates of several runs.

They minimise, over all runs and steps k,

    sum || (z[k+1] - z[k] - drift[k]) / size[k] - stride[k] phi(x[k], p) W(k) ||^2
        + ridge sum_j n_j ||W_j||^2,

where W(k) interpolates linearly between its nodes W_j, and n_j is about the number of samples at
node j. `parts.step_model` defines x, phi and the rest. This is ridge regression.
"""

from typing import NamedTuple

import numpy as np
import scipy

from grassgeo._rom.dynamics.learning.monomials import clip_bounds, monomial_factors
from grassgeo._rom.dynamics.learning.trajectories import Trajectories
from grassgeo._rom.dynamics.parts.step_model import StepModel, spline_weights

# How many principal components enter the products of two and of three factors. The number of terms
# grows with their square and cube, and with it the time and the data that a regression needs.
_MAX_FACTORS = 8, 3
# The least scale of the deviations at one time, over their scale at all times. It keeps a time at
# which all runs agree, such as a common start, from magnifying noise.
_MIN_SIZE = 0.1


class Form(NamedTuple):
    """The structure of a regression: everything but its ridge penalty."""

    is_timed: bool  # whether deviations count from the mean run, or else from a constant
    degree: int  # of the polynomial terms
    nodes: int  # of the operators' spline in time; 1 for constant operators
    uses_state: bool = True  # or else the parameters alone drive the steps, and no error can grow
    uses_parameters: bool = True  # without them, fewer runs determine an operator


def regress(runs: Trajectories, form: Form, ridges: tuple[float, ...]) -> StepModel:
    """A model with operators (nodes, len(ridges), terms, r): one solution for each penalty."""
    model = _without_operators(runs, form)
    x = (runs.Z - model.centre) / model.size[:, None]
    parameters = np.broadcast_to(runs.parameters[:, None], (*x.shape[:2], runs.parameters.shape[1]))
    linear = model.terms(x, parameters)[runs.known]
    counts = 1, x.shape[2], parameters.shape[2]
    is_input = np.repeat([False, form.uses_state, form.uses_parameters], counts)
    factors = monomial_factors(_principal_axes(linear, is_input), _MAX_FACTORS[: form.degree - 1])
    model = model._replace(factors=factors, bounds=clip_bounds(linear, factors))
    terms = model.terms(x[:, :-1], parameters[:, :-1]) * (runs.steps * model.stride)[..., None]
    terms[..., np.flatnonzero(~is_input)[1:]] = 0
    changes = (np.diff(runs.Z, axis=1) - model.drift) / model.size[:-1, None]
    return model._replace(operators=_spline_regression(terms, changes, form.nodes, ridges))


def _without_operators(runs: Trajectories, form: Form) -> StepModel:
    """The parts of a model that are plain statistics of the runs."""
    Z, covered = runs.Z, runs.known
    mean = runs.average(Z, covered)
    centre = mean if form.is_timed else np.broadcast_to(Z[covered].mean(axis=0), mean.shape)
    squares = np.sum((Z - centre) ** 2, axis=2)
    # Runs that are all alike still need a scale.
    overall_size = np.sqrt(squares[covered].mean()) + 1e-9 * np.abs(Z).max() or 1.0
    if form.is_timed:
        size = np.sqrt(runs.average(squares[..., None], covered)[:, 0])
        size = np.maximum(size, _MIN_SIZE * overall_size)
        drift = runs.mean_steps()
    else:
        size = np.full(len(mean), overall_size)
        drift = np.zeros_like(mean[1:])
    lengths = np.diff(runs.grid)
    return StepModel(
        grid=runs.grid,
        mean=mean,
        centre=centre,
        size=size,
        drift=drift,
        stride=lengths / lengths.mean(),
        factors=np.zeros((1 + Z.shape[2] + runs.parameters.shape[1], 0)),
        bounds=np.zeros(0),
        operators=None,
        radius=np.array(max(np.sqrt(squares[covered].max()), overall_size)),
        shrinkage=np.array(1.0),
    )


def _principal_axes(linear: np.ndarray, is_input: np.ndarray) -> np.ndarray:
    """The principal axes (r + P, V) in (x, p) of the V entries that `is_input` marks, by energy.

    `linear` (samples, 1 + r + P) holds the samples of (1, x, p), and `is_input` masks its columns.
    """
    varying = linear[:, is_input]
    axes = np.zeros((len(is_input), varying.shape[1]))
    axes[is_input] = np.linalg.eigh(varying.T @ varying)[1][:, ::-1]
    return axes[1:]


def _spline_regression(
    terms: np.ndarray, targets: np.ndarray, nodes: int, ridges: tuple[float, ...]
) -> np.ndarray:
    """W (nodes, len(ridges), F, r), so that `terms` (R, steps, F) times W(k) fits `targets`.

    `targets` is (R, steps, r). A step touches two nodes, so the normal equations are block
    tridiagonal, and are solved by a banded Cholesky factorisation.
    """
    _, steps, width = terms.shape
    rank = targets.shape[2]
    earlier, share = spline_weights(np.arange(steps), steps, nodes, np.dtype(float))
    on_two_nodes = np.concatenate([terms * (1 - share)[:, None], terms * share[:, None]], axis=2)
    # Each node's columns of the normal matrix, from its diagonal block down.
    columns = np.zeros((nodes + 1, 3 * width, width))
    right_side = np.zeros((nodes + 1, width, rank))
    first_steps = np.searchsorted(earlier, np.arange(nodes + 1))
    for node, own_steps in enumerate(map(slice, first_steps, first_steps[1:])):
        rows = on_two_nodes[:, own_steps].reshape(-1, 2 * width)
        gram = rows.T @ rows
        columns[node, : 2 * width] += gram[:, :width]
        columns[node + 1, :width] += gram[width:, width:]
        overlap = rows.T @ targets[:, own_steps].reshape(-1, rank)
        right_side[node : node + 2] += overlap.reshape(2, width, rank)
    samples = np.maximum(columns[:nodes, 0, 0], 1)  # about so many lie at each node
    # LAPACK's band storage: row d holds the d-th diagonal below the main one.
    column = np.arange(width)[None]
    diagonal = np.arange(min(nodes, 2) * width)[:, None]
    band = columns[:nodes, column + diagonal, column].swapaxes(0, 1).reshape(len(diagonal), -1)
    stacked = right_side[:nodes].reshape(-1, rank)

    def solve(ridge: float) -> np.ndarray:
        damped = np.array(band, order="F")
        damped[0] += ridge * np.repeat(samples, width)
        return scipy.linalg.solveh_banded(
            damped, stacked, overwrite_ab=True, lower=True, check_finite=False
        )

    solutions = np.stack([solve(ridge) for ridge in ridges])
    return solutions.reshape(len(ridges), nodes, width, rank).swapaxes(0, 1)
