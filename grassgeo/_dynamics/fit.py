"""`fit_dynamics`: from a basis and several runs to a model that predicts another."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._dynamics.trajectories import Trajectories
from grassgeo._dynamics.validation import Validation, learn, validate
from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._host.devices import library_settings
from grassgeo._host.notices import counted, progress, warn
from grassgeo._model.basis import DynamicBasis, core_of
from grassgeo._model.reduced import ReducedModel
from grassgeo._model.report import DynamicsReport
from grassgeo._model.training_range import (
    TrainingRange,
    may_be_among,
    real_numbers,
    run_signature,
    standardized,
)
from grassgeo._snapshots.layout import ModelInput
from grassgeo._snapshots.runs import split_runs, times_by_run
from grassgeo._snapshots.times import checked_times, time_order, warn_if_outside

_CLEAR_WIN = 0.99  # of the mean run's error; a smaller gain may be luck
_FEWEST_RUNS = 3  # one to leave out, and two to learn from


class _Projected(NamedTuple):
    """One run in the basis, in order of time."""

    tau: np.ndarray  # (k,)
    Z: np.ndarray  # (r, k)
    energies: np.ndarray  # (k,), the squared norms of the snapshots, less the reference

    def missed(self) -> np.ndarray:
        """(k,): the squared norm of what the basis leaves out of each snapshot."""
        return np.maximum(self.energies - np.sum(self.Z**2, axis=0), 0)


def fit_dynamics(
    model: DynamicBasis,
    runs: SnapshotsLike,
    times: TimesLike = None,
    *,
    run_axis: int | str = 0,
    parameters: ArrayLike | None = None,
) -> ReducedModel:
    """Learn how the coordinates in `model` evolve, so that new runs can be predicted.

    The degree, the ridge and the smoothness in time are chosen by leaving out runs.

    Args:
        model: the basis, usually from `fit` with `run_axis` and `segments="auto"`.
        runs: three or more, in a list or along `run_axis`, each laid out as for `model.compress`.
        times: one vector for all runs, or one for each. By default those that the runs carry, or
            else 0, 1, 2, ...
        run_axis: as for `fit`.
        parameters: (runs, P), whatever tells the runs apart besides their first states.
    """
    if not isinstance(model, DynamicBasis):
        raise ValueError(
            f"model must be a basis from fit, or rom.basis, not a {type(model).__name__}."
        )
    parts = split_runs(runs, run_axis)
    check_runs(len(parts), parameters)
    values = np.zeros((len(parts), 0)) if parameters is None else _table(parameters, len(parts))
    given = [
        _accepted(model, *pair, index)
        for index, pair in enumerate(zip(parts, times_by_run(times, len(parts))))
    ]
    with library_settings():
        projected = [_projected(model, run) for run in progress(given, "runs")]

    low, high = values.min(axis=0), values.max(axis=0)
    taus, Zs, _ = zip(*projected)
    trajectories = Trajectories.of(taus, Zs, standardized(values, low, high))
    validation = validate(trajectories, np.array([run.missed().sum() for run in projected]))
    report = _report(model, projected, trajectories, validation)
    if report.error >= _CLEAR_WIN * report.mean_run_error or validation.winners[0].shrinkage == 0:
        warn(
            f"The dynamics do not beat the mean run: {report.error:.3g} against "
            f"{report.mean_run_error:.3g} on left-out runs. The first state says too little about "
            "what follows; give parameters or more runs, or raise the rank."
        )
    training_range = _training_range(
        projected, trajectories, validation.winners[0].form.is_timed, low, high
    )
    step_models = tuple(learn(trajectories, winner) for winner in validation.winners)
    return ReducedModel(model, step_models, training_range, report)


def check_runs(count: int, parameters: ArrayLike | None) -> None:
    """Raise unless dynamics can be learned from so many runs with these parameters."""
    if count < _FEWEST_RUNS:
        raise ValueError(
            f"Got {counted(count, 'run')}, but dynamics need at least {_FEWEST_RUNS}: they are "
            "tested on runs that are left out. Add runs, or check run_axis."
        )
    if parameters is not None:
        _table(parameters, count)


def _table(parameters: ArrayLike, count: int) -> np.ndarray:
    """`parameters` as a matrix with a row for each of `count` runs."""
    values = real_numbers(parameters, "parameters")
    if values.ndim not in (1, 2) or len(values) != count:
        raise ValueError(
            f"parameters has the shape {values.shape}, but needs a row for each run: ({count}, P)."
        )
    return values.reshape(count, -1)


def _accepted(model: DynamicBasis, run: SnapshotsLike, times: TimesLike, index: int) -> ModelInput:
    """The run with this `index`, checked against the model. None of its values is read."""
    try:
        given = core_of(model).accept(run, times, numbered=True)
        if np.size(given.times) < 2:
            raise ValueError("It has one snapshot, which shows no change. Leave it out.")
        times = checked_times(given.times, tuple(given.array.shape), given.time_axis, movable=False)
        time_order(times)
        warn_if_outside(core_of(model).window.normalize(times))
    except ValueError as error:
        raise ValueError(f"Run {index}: {error}") from None
    return given._replace(times=times)


def _projected(model: DynamicBasis, run: ModelInput) -> _Projected:
    """One pass over the snapshots of `run`."""
    tau = core_of(model).window.normalize(run.times)
    backend = core_of(model).on_host()
    overlap, energies = backend.overlap_and_energies(run)
    order = np.argsort(tau)
    return _Projected(
        tau[order], backend.evaluate("compress", overlap, tau)[:, order], energies[order]
    )


def _report(
    model: DynamicBasis, runs: list[_Projected], on_grid: Trajectories, validation: Validation
) -> DynamicsReport:
    """The errors of the validation, relative and over the whole state."""
    total = np.array([run.energies.sum() for run in runs])
    missed = np.array([run.missed().sum() for run in runs])
    # The grid may hold more times than a run has snapshots.
    share = np.array([len(run.tau) for run in runs]) / on_grid.covered.sum(axis=1)
    ours = missed + share * validation.nested_cv_error
    of_mean_run = missed + share * validation.mean_run_error
    unseen = np.array(
        [
            not may_be_among(run_signature(run.Z, run.energies), core_of(model).fitted_runs)
            for run in runs
        ]
    )

    def error(squares: np.ndarray, which: np.ndarray | slice = slice(None)) -> float:
        return float(np.sqrt(squares[which].sum() / (total[which].sum() or 1)))

    winner = validation.winners[0]
    return DynamicsReport(
        runs=len(runs),
        error=error(ours),
        projection_error=error(missed),
        mean_run_error=error(of_mean_run),
        basis_saw_runs=not unseen.all(),
        unseen_runs=int(unseen.sum()),
        unseen_error=error(ours, unseen) if unseen.any() else None,
        degree=winner.form.degree,
        ridge=winner.ridge,
        time_nodes=winner.form.nodes,
    )


def _training_range(
    runs: list[_Projected], on_grid: Trajectories, is_timed: bool, low: np.ndarray, high: np.ndarray
) -> TrainingRange:
    """The box around the runs: at each time if they share their timing, and else over all."""
    Z = np.ma.array(on_grid.Z, mask=np.broadcast_to(~on_grid.covered[..., None], on_grid.Z.shape))
    least, most = Z.min(axis=(0, 1)).data, Z.max(axis=(0, 1)).data
    box = np.broadcast_to(np.stack([least, most])[:, None], (2, *Z.shape[1:]))
    if is_timed:
        box = np.stack([Z.min(axis=0).filled(least), Z.max(axis=0).filled(most)])
    energies = np.concatenate([run.energies for run in runs])
    worst = max(run.missed().max() for run in runs)
    return TrainingRange(box, np.stack([low, high]), np.sqrt(worst), np.sqrt(energies.mean()))
