"""Learn a `ClockModel`: how the phase of a run advances, from its parameters and its state.

For each of a few starting times s, every run gives two samples. The inputs are its parameters and
its state at s: once as the run's own clock gives it, and once as that snapshot alone does. The
target is the run's clock, less the phase in the input. `few_samples` fits a polynomial to those.
"""

from collections.abc import Sequence

import numpy as np

from grassgeo._alignment.runs import at_all_times
from grassgeo._dynamics.few_samples import best_polynomial
from grassgeo._dynamics.projected import ProjectedRun, speed_of
from grassgeo._dynamics.trajectories import Trajectories
from grassgeo._model.core import BasisCore
from grassgeo._model.prediction.clock_model import ClockModel
from grassgeo._model.prediction.polynomial import Polynomial

# Clocks are smooth, so few times do. More of either would follow them more closely, in proportion
# to the time of the fit and the size of the model.
_STARTING_TIMES = 9
_NODES_PER_START = 4  # times of a clock, from one starting time to the next
# The distance moved is the progress if it brings the left-out error below this share. Nearer to 1,
# it would win by chance.
_MARKED_FALL = 0.7
_SPEED_DEGREE = 4  # of its logarithm. A higher one would follow noise where few runs are
_SLOWEST = 1e-3  # of the largest speed. It keeps the progress of a run at rest invertible
# The scale of the runs' spread in phase is at least this share of the fitted phases. Less would
# magnify noise at a time when all runs are at one phase.
_LEAST_SPREAD = 0.02
# A snapshot's phase is corrected by at most what moves a snapshot by this share of its norm. A
# phase that is further off is no error, but another match, such as one period later.
_LARGEST_CORRECTION = 1.0


def first_snapshots(core: BasisCore, run: ProjectedRun, times: np.ndarray) -> list[ProjectedRun]:
    """The snapshots of `run` nearest to the starting times within `times`, each taken alone."""
    starts = np.linspace(times[0], times[-1], _STARTING_TIMES)
    return [run.snapshot(core, int(np.argmin(np.abs(run.times - start)))) for start in starts]


def learn_clock(
    runs: Sequence[ProjectedRun],
    snapshots: Sequence[list[ProjectedRun]],
    over_phase: Trajectories,
    times: np.ndarray,
) -> ClockModel:
    """The model for `runs`, whose coordinates and parameters are `over_phase`.

    `times` (K,) span all runs, and `snapshots` are the `first_snapshots` of each.
    """
    candidates = [
        _without_polynomials(runs, over_phase, times, progress)
        for progress in (over_phase.grid, _distance_moved(runs, over_phase.grid))
    ]
    parameters = over_phase.parameters
    by_phase, by_distance = (
        _polynomial_from(0, model, runs, snapshots, parameters)[1].mean() for model in candidates
    )
    model = candidates[int(by_distance < _MARKED_FALL * by_phase)]
    polynomials = [
        _polynomial_from(start, model, runs, snapshots, parameters)[0]
        for start in range(_STARTING_TIMES)
    ]
    factors, bounds, weights = map(np.stack, zip(*polynomials))
    return model._replace(factors=factors, bounds=bounds, weights=weights)


def _without_polynomials(
    runs: Sequence[ProjectedRun], over_phase: Trajectories, times: np.ndarray, progress: np.ndarray
) -> ClockModel:
    """The parts of a model that are plain statistics of the runs, for this `progress` (G,)."""
    centre = _smooth_centre(over_phase)
    squares = np.sum((over_phase.Z - centre) ** 2, axis=2)[over_phase.covered]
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
    clocks = _clocks(model, runs)
    spread = np.maximum(clocks[:, ::_NODES_PER_START].std(axis=0), _LEAST_SPREAD)
    return model._replace(mean=clocks.mean(axis=0), spread=spread)


def _clocks(model: ClockModel, runs: Sequence[ProjectedRun]) -> np.ndarray:
    """The progress (R, T) of `runs` at even times over the window."""
    count = (_STARTING_TIMES - 1) * _NODES_PER_START + 1
    nodes = np.linspace(model.times[0], model.times[-1], count)
    return np.array([at_all_times(model.progress_at(run.tau), run.times, nodes) for run in runs])


def _polynomial_from(
    start: int,
    model: ClockModel,
    runs: Sequence[ProjectedRun],
    snapshots: Sequence[list[ProjectedRun]],
    parameters: np.ndarray,
) -> tuple[Polynomial, np.ndarray]:
    """`best_polynomial` for the clocks from the starting time with the index `start`."""
    typical_norm = np.sqrt(np.mean([run.energies.mean() for run in runs]))
    inputs = []
    corrections = np.zeros((len(runs), 2, 1))
    for index, run in enumerate(runs):
        alone = snapshots[index][start]
        nearest = np.searchsorted(run.times, alone.times[0])
        states = [(run.Z[:, nearest], run.tau[nearest]), (alone.Z[:, 0], alone.tau[0])]
        moved = abs(run.tau[nearest] - alone.tau[0]) * speed_of([run])
        if moved > _LARGEST_CORRECTION * typical_norm:
            states[1] = states[0]
        inputs.append([model.inputs(*x, alone.times[0], parameters[index]) for x in states])
        progress = model.progress_at(np.array([phase for _, phase in states]))
        corrections[index, 1] = progress[0] - progress[1]
    clocks = _clocks(model, runs)
    advances = clocks - clocks[:, [start * _NODES_PER_START]]
    targets = np.concatenate([corrections, corrections + advances[:, None]], axis=2)

    # The inputs are the parameters, then the lead in progress, then the coordinates.
    place = np.arange(-parameters.shape[1], 1 + model.centre.shape[1])
    subsets = [place < 0, place <= 0, place >= 0]
    if parameters.size:
        subsets.append(np.ones(len(place), bool))
    return best_polynomial(np.array(inputs), targets, subsets)


def _distance_moved(runs: Sequence[ProjectedRun], grid: np.ndarray) -> np.ndarray:
    """How far a typical snapshot has moved at the phases `grid` (G,), scaled to their range.

    The logarithm of its speed is fitted as a polynomial in the phase, plus a constant for each run.
    """
    rows = []
    for run in runs:
        speeds = np.linalg.norm(np.diff(run.weights), axis=0) / np.diff(run.tau)
        logarithms = np.log(speeds + _SLOWEST * speeds.max() + np.finfo(float).tiny)
        middles = (run.tau[1:] + run.tau[:-1]) / 2
        table = np.c_[np.vander(middles, _SPEED_DEGREE + 1), logarithms]
        rows.append(table - table.mean(axis=0))
    table = np.concatenate(rows)
    coefficients = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    logarithms = np.polyval(coefficients, (grid[1:] + grid[:-1]) / 2)
    speeds = np.exp(logarithms - logarithms.max()) + _SLOWEST
    distance = np.r_[0, np.cumsum(speeds * np.diff(grid))]
    return grid[0] + np.ptp(grid) * distance / distance[-1]


def _smooth_centre(runs: Trajectories) -> np.ndarray:
    """The coordinates (G, r) of a typical run, as the sum of the runs' mean steps.

    Their plain mean would jump wherever a run begins or ends.
    """
    steps = runs.average(np.diff(runs.Z, axis=1), runs.steps())
    path = np.cumsum(np.pad(steps, ((1, 0), (0, 0))), axis=0)
    return path + (runs.Z - path)[runs.covered].mean(axis=0)
