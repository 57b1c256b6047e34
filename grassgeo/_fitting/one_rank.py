"""Fit one rank to a training set."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from grassgeo._fitting.errors import measure
from grassgeo._fitting.knots import ONE_SEGMENT, Knots
from grassgeo._fitting.options import MOST_FEATURES, FitOptions
from grassgeo._fitting.search.padding import choose_padded_rank
from grassgeo._fitting.search.piecewise import find_piecewise
from grassgeo._fitting.search.single import Sample, find_geodesic, prepare_search
from grassgeo._fitting.sizes import warn_if_few_snapshots
from grassgeo._fitting.training import TrainingSet
from grassgeo._gaps.errors import measure_with_gaps
from grassgeo._host.notices import warn
from grassgeo._model.report import Report
from grassgeo._optim.results import Restarts, Status
from grassgeo._piecewise import AnyGeodesic, PiecewiseGeodesic
from grassgeo._search.solution import Solution
from grassgeo._snapshots.checked import CheckedSnapshots

_SLOW_TO_READ = 2**25  # values


class FeatureModel(NamedTuple):
    """A model in the leading features, before its state-sized modes are formed."""

    path: AnyGeodesic
    report: Report
    ran_out: bool  # of steps
    padding: dict[str, Any]  # the width and the room of its search


def fit_rank(
    training: TrainingSet,
    rank: int,
    knots: Knots,
    options: FitOptions,
    *,
    width: int | None = None,
    room: int = 0,
    start: AnyGeodesic | None = None,
) -> FeatureModel:
    """The best path of this rank, going on from `start`.

    To share a compilation, the search may be padded to the rank `width`, or to `room` pieces.
    """
    features, columns = training.features, training.snapshots.train_order
    width, segments = width or rank, len(knots) - 1
    count = training.search_size(width, room or segments, options)
    Y, tau = features.leading(count)[:, columns], training.snapshots.tau[columns]
    inside = float(np.linalg.norm(Y))
    sample = Sample.of(Y, tau, len(tau))
    options = options.with_search(padded_rank=width)
    if segments == 1 and not isinstance(start, PiecewiseGeodesic):
        solution = find_geodesic(sample, rank, start, options)
    else:
        solution = find_piecewise(sample, knots, start, room, options)
    if solution.status == Status.NON_FINITE:
        raise FloatingPointError("Every restart ended in NaN. Try another seed or solver.")

    outside = np.sum(features.Y[count:, columns] ** 2) + features.outside[columns].sum()
    errors, restarts = (
        _errors(training, solution.geodesic, count),
        _over_whole_state(solution.restarts, inside**2, outside),
    )
    if options.fills_gaps:
        errors["gap_share"] = training.completed.share() if training.completed else 0.0
    if training.completed and (searched := restarts.error[solution.best]):
        # The search saw filled values too. The winner's error must be the one that is reported.
        restarts = _scaled(restarts, errors["error"] / searched)
    report = Report(
        rank=rank,
        segments=segments,
        n_features=min(count, len(features.Y)),
        is_pod=bool(solution.status == Status.POD_FALLBACK),
        restarts=restarts,
        **errors,
    )
    return FeatureModel(
        solution.geodesic, report, _ran_out(solution, options), {"width": width, "room": room}
    )


def compile_ahead(snapshots: CheckedSnapshots, rank: int, options: FitOptions) -> None:
    """Compile one geodesic's search while a large source is read, for data of full rank."""
    source, count = snapshots.source, len(snapshots.train_order)
    if source.entry_count * source.count < _SLOW_TO_READ or not options.search.guided:
        return
    available = min(source.entry_count, count - 1)
    width = choose_padded_rank(rank, available, options)
    rows = max(min(options.wanted_features(width, 1), available), 2 * width)
    blank = Sample.of(np.zeros((rows, 1)), np.zeros(1), count)
    prepare_search(blank, options.with_search(padded_rank=width))


def with_trial(training: TrainingSet, fitted: FeatureModel, options: FitOptions) -> FeatureModel:
    """If there are gaps, add the errors of the same fit on values that were withheld from it."""
    if training.trial is None:
        return fitted
    knots = getattr(fitted.path, "knots", ONE_SEGMENT)
    trial = fit_rank(training.trial, fitted.report.rank, knots, options, **fitted.padding).report
    errors = {name: value for name, value in vars(trial).items() if name.startswith("withheld_")}
    return fitted._replace(report=dataclasses.replace(fitted.report, **errors))


def warn_of_doubts(training: TrainingSet, fitted: FeatureModel) -> None:
    """Tell the user of what makes this result doubtful."""
    warn_if_few_snapshots(training.snapshots, fitted.report.rank, fitted.report.segments)
    if fitted.ran_out:
        warn(
            f"The search for rank {fitted.report.rank} ran out of steps before it converged. "
            "Raise max_steps, or go on from this model with init=model."
        )


def _errors(training: TrainingSet, path: AnyGeodesic, count: int) -> dict[str, Any]:
    if training.completed is None:
        return measure(training, path, count)
    is_trial = training.completed.withheld is not None  # of which only the withheld errors are kept
    segments, rank = np.atleast_2d(path.angles).shape
    windows = training.windowed_modes(rank, segments + 1)
    errors = measure_with_gaps(
        training.completed, training.features, path, windows, max(MOST_FEATURES, 6 * rank)
    )
    return (measure(training, path, count) if is_trial else {}) | errors


def _scaled(restarts: Restarts, factor: float) -> Restarts:
    history = None if restarts.history is None else factor * restarts.history
    return restarts._replace(error=factor * restarts.error, history=history)


def _ran_out(solution: Solution, options: FitOptions) -> bool:
    restarts, best = solution.restarts, solution.best
    if restarts.status[best] == Status.POD_FALLBACK:  # which hides why that restart stopped
        return bool(restarts.steps[best] >= options.search.max_steps)
    return bool(restarts.status[best] == Status.MAX_STEPS)


def _over_whole_state(restarts: Restarts, inside: float, outside: float) -> Restarts:
    """From errors in features with the energy `inside`, beside which lies that `outside`."""
    share = inside / (inside + outside)
    rest = outside / (inside + outside)
    error = (share * restarts.error**2 + rest) ** 0.5
    history = None if restarts.history is None else (share * restarts.history**2 + rest) ** 0.5
    return restarts._replace(error=error, history=history)
