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

# Clocks are smooth, so few times do. More of either would follow them more closely, in proportion
# to the time of the fit and the size of the model.
_CLOCK_NODES = 33
_STARTING_TIMES = 9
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
    nodes = np.linspace(times[0], times[-1], _CLOCK_NODES)
    starts = np.linspace(times[0], times[-1], _STARTING_TIMES)
    clocks = np.array([at_all_times(run.tau, run.times, nodes) for run in runs])
    at_starts = np.array([at_all_times(run.tau, run.times, starts) for run in runs])
    centre = _smooth_centre(over_phase)
    squares = np.sum((over_phase.Z - centre) ** 2, axis=2)[over_phase.covered]
    model = ClockModel(
        times=times,
        mean=clocks.mean(axis=0),
        grid=over_phase.grid,
        centre=centre,
        size=np.array(np.sqrt(squares.mean()) + 1e-3 * np.abs(centre).max() or 1.0),
        spread=np.maximum(at_starts.std(axis=0), _LEAST_SPREAD),
        factors=None,
        bounds=None,
        weights=None,
    )
    # The inputs are the parameters, then the lead in phase, then the coordinates.
    place = np.arange(-over_phase.parameters.shape[1], 1 + centre.shape[1])
    subsets = [place < 0, place <= 0, place >= 0] + [np.isfinite(place)] * bool(place[0])

    typical_norm = np.sqrt(np.mean([run.energies.mean() for run in runs]))
    largest_correction = _LARGEST_CORRECTION * typical_norm / speed_of(runs)
    polynomials = []
    for index, phases in enumerate(at_starts.T):
        inputs = []
        offsets = np.zeros((len(runs), 2, 1))
        for run, own, parameters, offset in zip(runs, snapshots, over_phase.parameters, offsets):
            alone = own[index]
            nearest = np.searchsorted(run.times, alone.times[0])
            states = [(run.Z[:, nearest], run.tau[nearest]), (alone.Z[:, 0], alone.tau[0])]
            if abs(run.tau[nearest] - alone.tau[0]) > largest_correction:
                states[1] = states[0]
            inputs.append([model.inputs(*state, alone.times[0], parameters) for state in states])
            offset[1] = states[0][1] - states[1][1]
        advances = (clocks - phases[:, None])[:, None]
        targets = np.concatenate([offsets, offsets + advances], axis=2)
        polynomials.append(best_polynomial(np.array(inputs), targets, subsets)[0])
    return model._replace(
        **dict(zip(("factors", "bounds", "weights"), map(np.stack, zip(*polynomials))))
    )


def _smooth_centre(runs: Trajectories) -> np.ndarray:
    """The coordinates (G, r) of a typical run, as the sum of the runs' mean steps.

    Their plain mean would jump wherever a run begins or ends.
    """
    steps = runs.average(np.diff(runs.Z, axis=1), runs.steps())
    path = np.cumsum(np.pad(steps, ((1, 0), (0, 0))), axis=0)
    return path + (runs.Z - path)[runs.covered].mean(axis=0)
