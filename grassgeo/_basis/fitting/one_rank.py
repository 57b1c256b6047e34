"""Fit a geodesic of one given rank, with given knots, to a training set, and measure its errors."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from grassgeo._basis.fitting.knots import ONE_SEGMENT, Knots
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.search.long_series import Series, find_in_long_series
from grassgeo._basis.fitting.search.padding import padded_problem
from grassgeo._basis.fitting.search.piecewise import find_piecewise
from grassgeo._basis.fitting.search.single import find_geodesics, from_zero
from grassgeo._basis.fitting.sizes import searched_count, warn_if_few_snapshots
from grassgeo._basis.fitting.training import TrainingSet
from grassgeo._basis.gaps.errors import measure_with_gaps
from grassgeo._basis.model.report import Report
from grassgeo._geodesics.piecewise import AnyGeodesic, PiecewiseGeodesic, in_numpy
from grassgeo._geodesics.single import Geodesic, shift
from grassgeo._host.notices import warn
from grassgeo._optim.results import Restarts, Status
from grassgeo._search.restarts import Solution


class FeatureModel(NamedTuple):
    """A model in the leading features, before its state-sized modes are formed."""

    path: AnyGeodesic
    report: Report
    ran_out_of_steps: bool
    padded_rank: int  # the shapes for which its search was compiled
    padded_segments: int

    @property
    def error(self) -> float:
        """The relative error on the training snapshots."""
        assert self.report.error is not None
        return self.report.error


def fit_rank(
    training: TrainingSet, rank: int, knots: Knots, options: FitOptions, **sizes_or_start: Any
) -> FeatureModel:
    """`fit_seeds` for the one seed in `options`."""
    return fit_seeds(training, rank, knots, options, [options.seed], **sizes_or_start)[0]


def fit_seeds(
    training: TrainingSet,
    rank: int,
    knots: Knots,
    options: FitOptions,
    seeds: Sequence[int],
    *,
    padded_rank: int | None = None,
    padded_segments: int = 0,
    start: AnyGeodesic | None = None,
) -> list[FeatureModel]:
    """For each seed the best geodesic of this rank between `knots`, going on from any `start`.

    With `padded_rank` or `padded_segments`, the search is compiled for those larger sizes, so that
    several fits share one compilation.
    """
    columns = training.snapshots.train_order
    padded_rank = padded_rank or rank
    count = training.search_size(padded_rank, padded_segments or len(knots) - 1, options)
    Y = training.features.leading(count)
    timeline = training.snapshots.timeline(columns)
    options = options.with_search(padded_rank=padded_rank)
    if isinstance(start, Geodesic):
        start = shift(start, 0.5)  # to the search's time
    is_long = False
    if len(knots) > 2 or isinstance(start, PiecewiseGeodesic):
        problem = padded_problem(Y[:, columns], timeline, rank)
        found = find_piecewise(problem, knots, start, padded_segments, options, seeds)
    elif is_long := searched_count(len(columns), padded_rank) < len(columns):
        series = Series(Y, columns, timeline, np.einsum("ij,ij->j", Y, Y)[columns])
        found = list(map(from_zero, find_in_long_series(series, rank, start, options, seeds)))
    else:
        problem = padded_problem(Y[:, columns], timeline, rank)
        found = list(map(from_zero, find_geodesics([problem], rank, start, options, seeds)))
    return [
        FeatureModel(
            solution.geodesic,
            _report(training, solution, count, options.with_seed(seed), is_long),
            _ran_out_of_steps(solution, options),
            padded_rank,
            padded_segments,
        )
        for seed, solution in zip(seeds, found)
    ]


def _report(
    training: TrainingSet, solution: Solution, count: int, options: FitOptions, is_long: bool
) -> Report:
    """Of a search in the first `count` features, and on a subset if the series `is_long`."""
    if solution.status == Status.NON_FINITE:
        raise FloatingPointError("Every restart ended in NaN. Try another seed or solver.")
    features, columns = training.features, training.snapshots.train_order
    segments, rank = np.atleast_2d(solution.geodesic.angles).shape
    errors = _errors(training.without_repeats(), solution.geodesic, count)
    # The search's errors are over its features alone.
    rest = features.past(count)[columns].sum() / features.past(0)[columns].sum()
    restarts = _mapped(solution.restarts, lambda error: ((1 - rest) * error**2 + rest) ** 0.5)
    if options.fills_gaps:
        errors["gap_share"] = training.completed.gap_share() if training.completed else 0.0
    saw_other_data = training.completed or is_long or training.has_phases
    if saw_other_data and (searched := restarts.error[solution.best]):
        # Filled values, a subset or repeats. The winner must have the error that is reported.
        restarts = _mapped(restarts, lambda error: errors["error"] / searched * error)
    return Report(
        seed=options.seed,
        rank=rank,
        segments=segments,
        n_features=min(count, len(features.Y)),
        is_pod=bool(solution.status == Status.POD_FALLBACK),
        restarts=restarts,
        clock_degree=None if training.clocks is None else training.clocks.found.degree,
        **errors,
    )


def with_withheld_errors(
    training: TrainingSet, fits: list[FeatureModel], options: FitOptions
) -> list[FeatureModel]:
    """If there are gaps, add the errors of the same `fits` on values that were withheld from them.

    They differ in their seeds, and perhaps in their knots.
    """
    if training.trial is None:
        return fits
    own_knots = [getattr(each.path, "knots", ONE_SEGMENT) for each in fits]
    fits = list(fits)
    for knots, members in members_by_knots(own_knots).items():
        first, seeds = fits[members[0]], [fits[index].report.seed or 0 for index in members]
        sizes: Any = {"padded_rank": first.padded_rank, "padded_segments": first.padded_segments}
        trials = fit_seeds(training.trial, first.report.rank, knots, options, seeds, **sizes)
        for index, trial in zip(members, trials):
            errors = {x: value for x, value in vars(trial.report).items() if "withheld_" in x}
            report = dataclasses.replace(fits[index].report, **errors)
            fits[index] = fits[index]._replace(report=report)
    return fits


def members_by_knots(own_knots: Sequence[Knots]) -> dict[Knots, list[int]]:
    """For each distinct one among `own_knots`, the indices at which it stands."""
    return {x: [i for i, own in enumerate(own_knots) if own == x] for x in dict.fromkeys(own_knots)}


def warn_if_doubtful(training: TrainingSet, fitted: FeatureModel) -> None:
    """Warn if there were too few snapshots for this fit, or too few steps."""
    warn_if_few_snapshots(training.snapshots, fitted.report.rank, fitted.report.segments)
    if fitted.ran_out_of_steps:
        warn(
            f"The search for rank {fitted.report.rank} ran out of steps before it converged. "
            "Raise max_steps, or go on from this model with init=model."
        )


def _errors(training: TrainingSet, path: AnyGeodesic, count: int) -> dict[str, Any]:
    """The error fields of a `Report`, for a geodesic in the first `count` features."""
    if training.completed is None:
        return _measure(training, path, count)
    is_trial = training.completed.withheld is not None  # of which only the withheld errors are kept
    segments, rank = np.atleast_2d(path.angles).shape
    windows = training.windowed_pod(rank, segments + 1)
    errors = measure_with_gaps(training.completed, training.features, in_numpy(path), windows)
    return (_measure(training, path, count) if is_trial else {}) | errors


def _measure(training: TrainingSet, path: AnyGeodesic, count: int) -> dict[str, float]:
    """The errors of `path` and of POD, on the training snapshots and on any that were held out."""
    features = training.features
    past = features.past
    train = training.snapshots.train
    segments, rank = np.atleast_2d(path.angles).shape
    missed = in_numpy(path).missed(features.leading(count), training.snapshots.tau)
    energies = {
        "error": missed + past(count),
        "pod_error": past(rank + (training.clocks is not None)),  # a phase is a coordinate too
        "pod_2r_error": past(2 * rank),
        "pod_bound_error": past((segments + 1) * rank),
        "windowed_pod_error": training.windowed_residuals(rank, segments + 1) + features.outside,
    }
    total = past(0)
    return {
        prefix + name: float(np.sqrt(energy[subset].sum() / (total[subset].sum() or 1)))
        for prefix, subset in (("", train), ("holdout_", ~train))
        for name, energy in energies.items()
        if subset.any()
    }


def _mapped(restarts: Restarts, function: Callable[[Any], Any]) -> Restarts:
    """`restarts`, with `function` applied to their errors and to any history of those."""
    history = None if restarts.history is None else function(restarts.history)
    return restarts._replace(error=function(restarts.error), history=history)


def _ran_out_of_steps(solution: Solution, options: FitOptions) -> bool:
    restarts, best = solution.restarts, solution.best
    if restarts.status[best] == Status.POD_FALLBACK:  # which hides why that restart stopped
        return bool(restarts.steps[best] >= options.search.max_steps)
    return bool(restarts.status[best] == Status.MAX_STEPS)
