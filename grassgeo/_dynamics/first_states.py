"""Collect the `KnownRuns` of a reduced model, and learn how parameters give a first state."""

from collections.abc import Sequence

import numpy as np

from grassgeo._dynamics.few_samples import best_polynomial
from grassgeo._dynamics.projected import ProjectedRun, speed_of
from grassgeo._dynamics.trajectories import common_grid
from grassgeo._model.core import BasisCore
from grassgeo._model.prediction.known_runs import KnownRuns

# The most times at which the runs' states are kept. More judge a prediction that starts in mid-run
# more closely, and make the model larger.
_MOST_TIMES = 256


def known_runs(core: BasisCore, runs: Sequence[ProjectedRun], parameters: np.ndarray) -> KnownRuns:
    """From the training `runs` and their standardised `parameters` (R, P)."""
    grid = common_grid([run.times for run in runs])
    start = max(run.times[0] for run in runs)
    times = np.r_[start, grid[grid > start]]
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int))]
    # A change of phase moves a snapshot by about this much, which makes it comparable with z.
    phase_scale = speed_of(runs)

    def states_of(run: ProjectedRun) -> np.ndarray:
        rows = [*run.Z, phase_scale * run.tau] if core.has_clocks else run.Z
        return np.stack([np.interp(times, run.times, row) for row in rows], axis=1)

    states = np.stack([states_of(run) for run in runs], axis=1)
    polynomial, errors = best_polynomial(
        parameters[:, None], states[0][:, None], [np.ones(parameters.shape[1], bool)]
    )
    return KnownRuns(parameters, times, states, np.array(phase_scale), *polynomial, errors)
