"""Fit a geodesic of one given rank, with given knots, to a training set, and measure its errors."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from grassgeo._basis.fitting.knots import ONE_SEGMENT, Knots
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.search.long_series import Series, find_in_long_series
from grassgeo._basis.fitting.search.piecewise import find_piecewise
from grassgeo._basis.fitting.search.single import SearchData, find_geodesics
from grassgeo._basis.fitting.sizes import searched_count, warn_if_few_snapshots
from grassgeo._basis.fitting.training import TrainingSet
from grassgeo._basis.gaps.errors import measure_with_gaps
from grassgeo._basis.model.report import Report
from grassgeo._geodesics.piecewise import AnyGeodesic, PiecewiseGeodesic, in_numpy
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
    energies = np.einsum("ij,ij->j", Y, Y)[columns]
    options = options.with_search(padded_rank=padded_rank)
    is_long = False
    if len(knots) > 2 or isinstance(start, PiecewiseGeodesic):
        data = SearchData.of(Y[:, columns], timeline)
        found = [
            find_piecewise(data, knots, start, padded_segments, options.with_seed(x)) for x in seeds
        ]
    elif is_long := searched_count(len(columns), padded_rank) < len(columns):
        series = Series(Y, columns, timeline, energies)
        found = [find_in_long_series(series, rank, start, options.with_seed(x)) for x in seeds]
    else:
        found = find_geodesics(SearchData.of(Y[:, columns], timeline), rank, start, options, seeds)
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
    training: TrainingSet, fitted: FeatureModel, options: FitOptions
) -> FeatureModel:
    """If there are gaps, add the errors of the same fit on values that were withheld from it."""
    if training.trial is None:
        return fitted
    knots = getattr(fitted.path, "knots", ONE_SEGMENT)
    trial = fit_rank(
        training.trial,
        fitted.report.rank,
        knots,
        options,
        padded_rank=fitted.padded_rank,
        padded_segments=fitted.padded_segments,
    ).report
    errors = {name: value for name, value in vars(trial).items() if name.startswith("withheld_")}
    return fitted._replace(report=dataclasses.replace(fitted.report, **errors))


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
