"""`fit_dynamics`: from a basis and several runs to a model that predicts another."""

from collections.abc import Sequence

import numpy as np

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._data.snapshots.runs import ONE_LONG_RUN, run_labels
from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._host.devices import library_settings
from grassgeo._host.notices import counted, warn
from grassgeo._host.progress import progress, stage
from grassgeo._rom.dynamics.learning.clocks import first_snapshots, learn_clock
from grassgeo._rom.dynamics.learning.errors import (
    dynamics_report,
    errors_over_time,
    errors_with_clocks,
)
from grassgeo._rom.dynamics.learning.few_samples import best_polynomial
from grassgeo._rom.dynamics.learning.trajectories import Trajectories, common_grid
from grassgeo._rom.dynamics.learning.validation import learn, validate
from grassgeo._rom.dynamics.model import ReducedModel
from grassgeo._rom.dynamics.parameters import ParametersLike, parameter_table
from grassgeo._rom.dynamics.parts.known_runs import KnownRuns
from grassgeo._rom.dynamics.parts.training_range import (
    TrainingRange,
    standardized,
    without_rounding,
)
from grassgeo._rom.runs import ProjectedRun, accepted_runs, runs_of, speed_of

_CLEAR_WIN = 0.9  # of the mean run's error; a smaller gain is of little use, and may be luck
_MOST_TIMES = 256  # at which the runs' states are kept
FEWEST_RUNS = 3  # one to leave out, and two to learn from


@stage("learning the dynamics")
def fit_dynamics(
    model: DynamicBasis,
    runs: SnapshotsLike,
    times: TimesLike | None = None,
    *,
    run_axis: int | str = 0,
    parameters: ParametersLike = None,
) -> ReducedModel:
    """Learn how the coordinates in `model` evolve, so that new runs can be predicted.

    The degree, the ridge and the smoothness in time are chosen by leaving out runs. With an aligned
    basis, the coordinates evolve over the phase, and the phase's own rate is learned too.

    Args:
        model: the basis, usually from `fit_runs`.
        runs: three or more, in a list or along `run_axis`, each laid out as for `model.compress`.
        times: one vector for all runs, or one for each. By default those that the runs carry, or
            else 0, 1, 2, ...
        run_axis: as for `fit`.
        parameters: whatever tells the runs apart besides their first states: an array (runs, P), a
            mapping of names to columns, or a DataFrame. Names are kept, and matched at prediction.
            A column that names or numbers the runs pairs the rows with them, and is no parameter.
    """
    if not isinstance(model, DynamicBasis):
        raise ValueError(
            f"model must be a basis from fit, or rom.basis, not a {type(model).__name__}."
        )
    parts = runs_of(model, runs, run_axis)
    check_run_count(len(parts))
    table = parameter_table(parameters, len(parts), run_labels(runs, run_axis))
    values = without_rounding(table.values)
    given = accepted_runs(model, parts, times)
    with library_settings():
        projected = [ProjectedRun.of(model, run) for run in progress(given, "runs")]

    low = values.min(axis=0)
    high = values.max(axis=0)
    trajectories = Trajectories.of(
        [run.tau for run in projected],
        [run.Z for run in projected],
        standardized(values, low, high),
        grid=common_grid([run.tau for run in projected], is_whole=bool(model._timing.period)),
        whole_steps=model._timing.has_clocks,
    )
    if model._timing.period:
        trajectories = trajectories.continued(model._timing.period, model._segments)
    validation = validate(trajectories, np.array([run.missed().sum() for run in projected]))
    clock = None
    if model._timing.has_clocks:
        grid = common_grid([run.times for run in projected])
        snapshots = [first_snapshots(model, run, grid) for run in projected]
        clock = learn_clock(projected, snapshots, trajectories, grid)
        errors = errors_with_clocks(model, projected, snapshots, trajectories, validation, grid)
    else:
        errors = errors_over_time(projected, trajectories, validation)
    report = dynamics_report(model, projected, validation, errors)
    if report.error >= _CLEAR_WIN * report.mean_run_error or (
        validation.winners[0].shrinkage == 0 and clock is None
    ):
        warn(
            f"The dynamics do not beat the mean run clearly: {report.error:.3g} against "
            f"{report.mean_run_error:.3g} on left-out runs. The first state says too little about "
            "what follows; give parameters or more runs, or raise the rank."
            + " The runs are out of step, so fit with fit_runs, or align=True (--align)."
            * report.out_of_step
        )
    training_range = _training_range(
        projected, trajectories, validation.winners[0].form.is_timed, low, high
    )
    step_models = tuple(learn(trajectories, winner) for winner in validation.winners)
    known = _known_runs(model, projected, trajectories.parameters)
    return ReducedModel(model, report, table.names, step_models, training_range, clock, known)


def check_run_count(count: int) -> None:
    """Raise unless dynamics can be learned from so many runs."""
    if count < FEWEST_RUNS:
        raise ValueError(
            f"Got {counted(count, 'run')}, but dynamics need at least {FEWEST_RUNS}: they are "
            "tested on runs that are left out. Give more, in a list or along run_axis, and fit "
            f"their basis with fit_runs. {ONE_LONG_RUN}"
        )


def _training_range(
    runs: list[ProjectedRun],
    on_grid: Trajectories,
    is_timed: bool,
    low: np.ndarray,
    high: np.ndarray,
) -> TrainingRange:
    """The box around the runs: at each time if they share their timing, and else over all."""
    Z = np.ma.array(on_grid.Z, mask=np.broadcast_to(~on_grid.known[..., None], on_grid.Z.shape))
    least, most = Z.min(axis=(0, 1)).data, Z.max(axis=(0, 1)).data
    box = np.broadcast_to(np.stack([least, most])[:, None], (2, *Z.shape[1:]))
    if is_timed:
        box = np.stack([Z.min(axis=0).filled(least), Z.max(axis=0).filled(most)])
    energies = np.concatenate([run.energies for run in runs])
    worst = max(run.missed().max() for run in runs)
    return TrainingRange(box, np.stack([low, high]), np.sqrt(worst), np.sqrt(energies.mean()))


def _known_runs(
    basis: DynamicBasis, runs: Sequence[ProjectedRun], parameters: np.ndarray
) -> KnownRuns:
    """From the training `runs` and their standardised `parameters` (R, P)."""
    grid = common_grid([run.times for run in runs])
    start = max(run.times[0] for run in runs)
    times = np.r_[start, grid[grid > start]]
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int))]
    # A change of phase moves a snapshot by about this much, which makes it comparable with z.
    phase_scale = speed_of(runs)

    def states_of(run: ProjectedRun) -> np.ndarray:
        rows = [*run.Z, phase_scale * run.tau] if basis._timing.has_clocks else run.Z
        return np.stack([np.interp(times, run.times, row) for row in rows], axis=1)

    states = np.stack([states_of(run) for run in runs], axis=1)
    polynomial, errors = best_polynomial(
        parameters[:, None], states[0][:, None], [np.ones(parameters.shape[1], bool)]
    )
    spans = np.array([run.times[[0, -1]] for run in runs])
    return KnownRuns(parameters, times, states, np.array(phase_scale), *polynomial, errors, spans)
