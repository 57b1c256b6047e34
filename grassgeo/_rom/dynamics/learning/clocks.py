"""Learn a `ClockModel`, which predicts the phase of a run from its parameters and one state.

In an aligned basis V(phase), each run has a clock: a rising map from its time to the phase. Clocks
are regressed in terms of the progress g, a rising function of the phase. A prediction may start at
any time, so there are S starting times s. For each, a polynomial in

    u = (parameters, g(phase) - its mean over the runs at s, z - its mean at that phase)

maps a state (z, phase) at s to the progress at T even times t, counted from that of the state:

    polynomial_s(u) ~ g(clock(t)) - g(phase).

The state's phase is only an estimate, from a single snapshot. So that difference is not zero even
at t = s. There it is the polynomial's first output, and corrects the estimate.

Shapes: R runs, P parameters, r coordinates, and G phases in the grid that the runs share.
"""

from collections.abc import Sequence

import numpy as np

from grassgeo._basis.alignment.runs import at_all_times
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._rom.dynamics.learning.few_samples import best_polynomial
from grassgeo._rom.dynamics.learning.trajectories import Trajectories
from grassgeo._rom.dynamics.parts.clock_model import ClockModel
from grassgeo._rom.dynamics.parts.polynomial import Polynomial
from grassgeo._rom.runs import ProjectedRun, speed_of

_STARTING_TIMES = 9  # S. Clocks are smooth, so few do
_NODES_PER_START = 4  # how many of the T times lie from one starting time up to the next
_MARKED_FALL = 0.7  # g is the distance moved if that brings the left-out error below this share
_SPEED_DEGREE = 4  # of the polynomial for the logarithm of the speed
_SLOWEST = 1e-3  # of the largest speed. It keeps the progress of a run at rest invertible
# The least scale of the progress in u, as a share of the fitted phases. It keeps a time at which
# all runs are at one phase from magnifying noise.
_LEAST_SPREAD = 0.02
# The largest error of a phase that is learned, as the distance that it moves a snapshot over the
# snapshot's norm. A phase that is further off is another match, such as one period later.
_LARGEST_CORRECTION = 1.0


def first_snapshots(
    basis: DynamicBasis, run: ProjectedRun, times: np.ndarray
) -> list[ProjectedRun]:
    """The S snapshots of `run` nearest to the starting times, which span `times` (K,) evenly.

    The phase of each is estimated from that snapshot alone, as at the start of a prediction.
    """
    starts = np.linspace(times[0], times[-1], _STARTING_TIMES)
    return [run.snapshot(basis, int(np.argmin(np.abs(run.times - start)))) for start in starts]


def learn_clock(
    runs: Sequence[ProjectedRun],
    snapshots: Sequence[list[ProjectedRun]],
    over_phase: Trajectories,
    times: np.ndarray,
    used_from: np.ndarray | None = None,
) -> ClockModel:
    """Choose the progress g, and fit the polynomial of each starting time.

    Args:
        runs: the R training runs. The `tau` of each is its clock at its `times`.
        snapshots: the `first_snapshots` of each run.
        over_phase: the runs' coordinates (R, G, r) on the grid of phases, and their parameters.
        times: (K,), ascending times that span all runs.
        used_from: the only times at which predictions will start. By default they may at any.
    """
    parameters = over_phase.parameters
    subsets = _input_subsets(parameters.shape[1], rank=over_phase.Z.shape[2])
    typical_norm = np.sqrt(np.mean([run.energies.mean() for run in runs]))

    def regress(model: ClockModel, clocks: np.ndarray, start: int) -> tuple[Polynomial, np.ndarray]:
        """The polynomial for starting time number `start`, and its left-out errors (R,)."""
        advances = clocks - clocks[:, [start * _NODES_PER_START]]
        inputs, targets = [], []
        for run, own_snapshots, p, advance in zip(runs, snapshots, parameters, advances):
            snapshot = own_snapshots[start]
            Z, phases = _true_and_estimated_state(run, snapshot, typical_norm)
            inputs.append([model.inputs(*state, snapshot.times[0], p) for state in zip(Z, phases)])
            # Two samples: from the true state, and from the estimated one with its error.
            true, estimated = model.progress_at(phases)
            targets.append([np.r_[error, error + advance] for error in (0, true - estimated)])
        return best_polynomial(np.array(inputs), np.array(targets), subsets)

    # The progress is the phase itself, unless the distance moved is clearly easier to predict from
    # the first starting time. It is if the runs slow down.
    by_phase = _input_scaling(runs, over_phase, times, over_phase.grid)
    by_distance = _input_scaling(runs, over_phase, times, _distance_moved(runs, over_phase.grid))
    (of_phase, phase_errors), (of_distance, errors) = (
        regress(*by_phase, 0),
        regress(*by_distance, 0),
    )
    is_easier = errors.mean() < _MARKED_FALL * phase_errors.mean()
    (model, clocks), first = (by_distance, of_distance) if is_easier else (by_phase, of_phase)

    # A prediction interpolates between the polynomials of the two starting times around its own.
    polynomials = [first] * _STARTING_TIMES
    starts = np.linspace(times[0], times[-1], _STARTING_TIMES)
    for start in range(1, _STARTING_TIMES):
        if used_from is None or np.abs(used_from - starts[start]).min() < starts[1] - starts[0]:
            polynomials[start] = regress(model, clocks, start)[0]
    factors, bounds, weights = map(np.stack, zip(*polynomials))
    return model._replace(factors=factors, bounds=bounds, weights=weights)


def _input_subsets(parameter_count: int, rank: int) -> list[np.ndarray]:
    """Masks (P + 1 + r,) of the parts of u that a polynomial may use, simplest first."""
    sizes = parameter_count, 1, rank
    is_parameter, is_progress, is_z = np.repeat(np.eye(3, dtype=bool), sizes, axis=1)
    subsets = [is_parameter, is_parameter | is_progress, is_progress | is_z]
    if parameter_count:
        subsets.append(is_parameter | is_progress | is_z)
    return subsets


def _true_and_estimated_state(
    run: ProjectedRun, snapshot: ProjectedRun, typical_norm: float
) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates (2, r) and phases (2,) of one `snapshot` of `run`: two training samples.

    The first has the phase of the run's clock, and the second that estimated from the snapshot
    alone. If that is too far off for snapshots of this `typical_norm`, the first is repeated.
    """
    index = np.searchsorted(run.times, snapshot.times[0])
    distance = abs(run.tau[index] - snapshot.tau[0]) * speed_of([run])
    if distance > _LARGEST_CORRECTION * typical_norm:
        return run.Z.T[[index, index]], run.tau[[index, index]]
    return np.stack([run.Z[:, index], snapshot.Z[:, 0]]), np.r_[run.tau[index], snapshot.tau]


def _input_scaling(
    runs: Sequence[ProjectedRun], over_phase: Trajectories, times: np.ndarray, progress: np.ndarray
) -> tuple[ClockModel, np.ndarray]:
    """For g = `progress` (G,): a model with the means and scales of u, but without polynomials.

    With it comes g(clock(t)), (R, T), at even times t. A clock is extended linearly beyond its run.
    """
    # The plain mean of z would jump wherever a run begins or ends, so the mean steps are summed.
    Z, covered = over_phase.Z, over_phase.known
    path = np.cumsum(np.pad(over_phase.mean_steps(), ((1, 0), (0, 0))), axis=0)
    centre = path + (Z - path)[covered].mean(axis=0)
    squares = np.sum((Z - centre) ** 2, axis=2)[covered]
    model = ClockModel(
        times=times,
        mean=None,
        grid=over_phase.grid,
        progress=progress,
        centre=centre,
        size=np.array(np.sqrt(squares.mean()) + 1e-3 * np.abs(centre).max() or 1.0),
        spread=None,
        factors=None,
        bounds=None,
        weights=None,
    )
    nodes = np.linspace(times[0], times[-1], (_STARTING_TIMES - 1) * _NODES_PER_START + 1)
    clocks = np.array([at_all_times(model.progress_at(run.tau), run.times, nodes) for run in runs])
    spread = np.maximum(clocks[:, ::_NODES_PER_START].std(axis=0), _LEAST_SPREAD)
    return model._replace(mean=clocks.mean(axis=0), spread=spread), clocks


def _distance_moved(runs: Sequence[ProjectedRun], grid: np.ndarray) -> np.ndarray:
    """The arc length (G,) of a typical run up to the phases `grid` (G,), scaled to their range.

    It is the integral of exp(f), where the polynomial f is fitted to the snapshots q of all runs:

        log ||dq / dphase|| ~ f(phase) + a constant for each run.
    """
    rows = []
    for run in runs:
        speeds = np.linalg.norm(np.diff(run.weights), axis=0) / np.diff(run.tau)
        logarithms = np.log(speeds + _SLOWEST * speeds.max() + np.finfo(float).tiny)
        middles = (run.tau[1:] + run.tau[:-1]) / 2
        table = np.c_[np.vander(middles, _SPEED_DEGREE + 1), logarithms]
        rows.append(table - table.mean(axis=0))  # eliminates the run's constant
    table = np.concatenate(rows)
    coefficients = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    logarithms = np.polyval(coefficients, (grid[1:] + grid[:-1]) / 2)
    speeds = np.exp(logarithms - logarithms.max()) + _SLOWEST
    distance = np.r_[0, np.cumsum(speeds * np.diff(grid))]
    return grid[0] + np.ptp(grid) * distance / distance[-1]
