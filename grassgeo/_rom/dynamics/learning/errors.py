"""The errors of predicting left-out runs, over the whole state, and the report that holds them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grassgeo._basis.alignment.runs import find_clocks
from grassgeo._basis.alignment.template import Run
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.signatures import may_be_among, run_signature
from grassgeo._host.progress import progress
from grassgeo._rom.dynamics.learning.clocks import learn_clock
from grassgeo._rom.dynamics.learning.trajectories import Trajectories
from grassgeo._rom.dynamics.learning.validation import Validation
from grassgeo._rom.dynamics.parts.clock_model import roll_out_run
from grassgeo._rom.dynamics.parts.step_model import median_roll_out
from grassgeo._rom.dynamics.report import DynamicsReport
from grassgeo._rom.runs import ProjectedRun

# Only above this error is it checked whether clocks would help, which takes time.
_POOR_PREDICTION = 0.02


class SquaredErrors(NamedTuple):
    """For each of R runs when it is left out, the squared norm of what a prediction misses."""

    of_dynamics: np.ndarray  # (R,)
    of_mean_run: np.ndarray  # (R,)


def errors_over_time(
    runs: Sequence[ProjectedRun], on_grid: Trajectories, validation: Validation
) -> SquaredErrors:
    """For runs without clocks: the errors of the coordinates add to those of the basis."""
    missed = np.array([run.missed().sum() for run in runs])
    # The grid may hold more times than a run has snapshots.
    share = np.array([len(run.tau) for run in runs]) / on_grid.covered.sum(axis=1)
    return SquaredErrors(
        missed + share * validation.nested_cv_error, missed + share * validation.mean_run_error
    )


def errors_with_clocks(
    basis: DynamicBasis,
    runs: Sequence[ProjectedRun],
    snapshots: Sequence[list[ProjectedRun]],
    over_phase: Trajectories,
    validation: Validation,
    times: np.ndarray,
) -> SquaredErrors:
    """For runs with clocks: each is predicted from its first snapshot, with a predicted clock.

    A run is judged within the phases that the other runs reach, where a prediction does not warn.
    """
    errors = SquaredErrors(np.empty(len(runs)), np.empty(len(runs)))
    for left_out, models in progress(validation.folds, "validating clocks"):
        others = list(itertools.compress(runs, ~left_out))
        of_others = list(itertools.compress(snapshots, ~left_out))
        ends = over_phase.grid[over_phase.known[~left_out].any(axis=0)][[0, -1]]
        judged = {index: runs[index].between(*ends) for index in np.flatnonzero(left_out).tolist()}
        first_times = np.array([run.times[0] for run in judged.values()])
        clock = learn_clock(others, of_others, over_phase.only(~left_out), times, first_times)
        mean_run = (models[0]._replace(shrinkage=np.array(0.0)),)
        for index, run in judged.items():
            to_whole_run = runs[index].energies.sum() / (run.energies.sum() or 1)
            first = run.snapshot(basis, 0)
            z = first.Z[:, 0]
            parameters = over_phase.parameters[index]
            Z, tau = roll_out_run(clock, models, z, first.tau[0], run.times, parameters)
            missed = run.squared_errors(basis, Z, np.clip(tau, *ends))
            errors.of_dynamics[index] = to_whole_run * missed.sum()
            tau = np.clip(clock.phases_at(clock.at(clock.mean, run.times)), *ends)
            Z = median_roll_out(mean_run, z, tau, parameters)
            errors.of_mean_run[index] = to_whole_run * run.squared_errors(basis, Z, tau).sum()
    return errors


def dynamics_report(
    basis: DynamicBasis, runs: Sequence[ProjectedRun], validation: Validation, errors: SquaredErrors
) -> DynamicsReport:
    """The report, with each error relative to the norm of the runs that it is measured on."""
    total = np.array([run.energies.sum() for run in runs])
    missed = np.array([run.missed().sum() for run in runs])
    # An aligned model knows its runs by their norms alone.
    signatures = [
        run_signature(run.Z * (basis._timing.alignment is None), run.energies) for run in runs
    ]
    unseen = np.array([not may_be_among(each, basis._fitted_runs) for each in signatures])

    def relative(squares: np.ndarray, which: np.ndarray | slice = slice(None)) -> float:
        return float(np.sqrt(squares[which].sum() / (total[which].sum() or 1)))

    error = relative(errors.of_dynamics)
    winner = validation.winners[0]
    return DynamicsReport(
        runs=len(runs),
        error=error,
        projection_error=relative(missed),
        mean_run_error=relative(errors.of_mean_run),
        basis_saw_runs=not unseen.all(),
        unseen_runs=int(unseen.sum()),
        unseen_error=relative(errors.of_dynamics, unseen) if unseen.any() else None,
        degree=winner.form.degree,
        ridge=winner.ridge,
        time_nodes=winner.form.nodes,
        run_errors=np.sqrt(errors.of_dynamics / np.where(total > 0, total, total.mean() or 1)),
        out_of_step=basis._timing.alignment is None
        and error > _POOR_PREDICTION
        and _clocks_would_help(runs),
    )


def _clocks_would_help(runs: Sequence[ProjectedRun]) -> bool:
    """Whether `align=True` would give these runs clocks, judged in the stored modes."""
    return find_clocks([Run(run.times, run.weights.T) for run in runs]).degree > 0
