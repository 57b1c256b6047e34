"""`sweep`: from snapshots to a table of ranks, segments and seeds, and to any of its models."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._basis.fitting.align import aligned
from grassgeo._basis.fitting.assemble import assemble
from grassgeo._basis.fitting.checks import checked_knots, knots_over_phase, segments_at_most
from grassgeo._basis.fitting.knots import Knots
from grassgeo._basis.fitting.one_rank import (
    FeatureModel,
    fit_seeds,
    warn_if_doubtful,
    with_withheld_errors,
)
from grassgeo._basis.fitting.options import FitOptions, checked_search, checked_seed
from grassgeo._basis.fitting.search.padding import shared_padded_ranks
from grassgeo._basis.fitting.selection.segments import segments_by_validation
from grassgeo._basis.fitting.training import TrainingSet, training_set
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.report import Sweep
from grassgeo._data.snapshots.holdout import Holdout
from grassgeo._geodesics.piecewise import check_segments, in_own_modes
from grassgeo._geodesics.single import check_rank
from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._host.devices import library_settings, to_host
from grassgeo._host.progress import stage
from grassgeo._limits import MOST_ITEMS, check_limit

_CHANGED = 1e-3  # of the largest snapshot. Rounding moves none as far


@stage("sweeping")
def sweep(
    snapshots: SnapshotsLike,
    times: TimesLike | None = None,
    *,
    ranks: Iterable[int],
    holdout: Holdout = False,
    segments: int | str | TimesLike = 1,
    n_features: int | None = None,
    reference: str | ArrayLike = "mean",
    time_axis: int | str | None = None,
    weights: ArrayLike | None = None,
    scale_axis: int | str | None = None,
    noise_guard: bool = True,
    seed: int = 0,
    run_axis: int | str | None = None,
    gaps: str = "error",
    pieces: Iterable[int] | None = None,
    align: bool = False,
    seeds: Iterable[int] | None = None,
    **solve_options: Any,
) -> Sweep:
    """A `Report` for each of `ranks`, from one extraction of the features and with no modes formed.

    `pieces` lists numbers of segments to compare, and `seeds` lists seeds in place of `seed`. There
    is a row for each number, rank and seed, nested in that order. The seeds run as one batch,
    on all local devices. The other arguments are those of `fit`.

    `result.model(row)` gives the model of a row. `fit` with the same seed may find another, since
    ranks share compilations here by padding, which changes their random starts.
    """
    ranks = _listed("ranks", ranks)
    if not ranks:
        raise ValueError("ranks must list at least one rank, such as range(2, 21, 2).")
    for rank in ranks:
        check_rank(rank, 2**63)
    ranks = [int(rank) for rank in ranks]
    choices = _choices(segments, pieces)
    listed = [checked_seed(x) for x in ([seed] if seeds is None else _listed("seeds", seeds))]
    if not listed or (seeds is not None and seed != 0):
        raise ValueError("seeds must list the seeds, such as range(8), in place of seed.")
    check_limit("The number of rows", len(choices) * len(ranks) * len(listed), MOST_ITEMS)
    options = FitOptions(
        n_features=n_features,
        reference=reference,
        time_axis=time_axis,
        weights=weights,
        scale_axis=scale_axis,
        holdout=holdout,
        noise_guard=noise_guard,
        seed=seed,
        run_axis=run_axis,
        gaps=gaps,
        align=align,
        search=checked_search(solve_options),
    )
    sizes = {"ranks": ranks, "segments": segments, "pieces": None if pieces is None else choices}
    made_with = options.record("sweep", **sizes, seeds=listed, **solve_options)
    with library_settings():
        checked, options = options.with_seed(listed[0]).checked_with(snapshots, times)
        knot_choices = [checked_knots(checked, max(ranks), each, options) for each in choices]
        most = max(segments_at_most(checked, min(ranks), knots) for knots in knot_choices)
        training = training_set(checked, options, rank=max(ranks), segments=most, forms_modes=False)
        if align:
            training = aligned(training)
            knot_choices = [
                knots_over_phase(training.snapshots, max(ranks), each, options) for each in choices
            ]
        fits = [
            fitted
            for knots in knot_choices
            for of_rank in _at_ranks(training, ranks, knots, options, listed)
            for fitted in with_withheld_errors(training, of_rank, options)
        ]
    alike = {(x.report.rank, x.report.segments, x.ran_out_of_steps): x for x in fits}
    for fitted in alike.values():  # once for all seeds
        warn_if_doubtful(training, fitted)
    result = Sweep(fitted.report for fitted in fits)
    training = dataclasses.replace(training, trial=None)  # a second filled copy of the data
    result._model_at = functools.partial(_model_at, training, fits, options, made_with)
    return result


@stage("forming the model")
def _model_at(
    training: TrainingSet,
    fits: list[FeatureModel],
    options: FitOptions,
    made_with: dict[str, Any],
    index: int,
) -> DynamicBasis:
    """The model of one of the `fits`. Raises if the snapshots no longer have their features."""
    fitted = fits[index]
    made_with = made_with | {"options": made_with["options"] | {"seed": fitted.report.seed}}
    features = training.without_repeats().features
    with library_settings():
        model = assemble(training, fitted, options, made_with)
        if features.is_wide:  # then the modes do not come from the snapshots
            return model
        now = to_host(features.matrix.overlap(model._modes))
    frame, _ = in_own_modes(fitted.path)
    then = frame.T @ features.leading(len(frame))
    if not np.abs(now - then).max() <= _CHANGED * np.linalg.norm(then, axis=0).max():
        raise ValueError(
            "The snapshots have changed since the sweep, and the modes are formed from them. "
            "Restore them, or sweep again."
        )
    return model


def _at_ranks(
    training: TrainingSet,
    ranks: list[int],
    knots: Knots | None,
    options: FitOptions,
    seeds: list[int],
) -> list[list[FeatureModel]]:
    """A fit for each of `ranks` and `seeds`. Without `knots`, each chooses its own segments."""
    if knots is None:
        return [segments_by_validation(training, rank, options, seeds) for rank in ranks]
    padded = shared_padded_ranks(training, ranks, len(knots) - 1, options)
    return [
        fit_seeds(training, rank, knots, options, seeds, padded_rank=padded[rank]) for rank in ranks
    ]


def _choices(segments: int | TimesLike, pieces: Iterable[int] | None) -> Sequence[int | TimesLike]:
    """The values of `segments` that a sweep compares."""
    if pieces is None:
        return [segments]
    counts = _listed("pieces", pieces)
    if not counts or np.ndim(segments) or segments != 1:
        raise ValueError(
            "pieces must list numbers of segments, such as [1, 2, 4], in place of segments."
        )
    for count in counts:
        check_segments(count)
    return counts


def _listed(name: str, values: Iterable[int]) -> list[int]:
    """The `values` of the argument `name`, or none if it is no collection."""
    listed = list(itertools.islice(values, MOST_ITEMS + 1)) if isinstance(values, Iterable) else []
    check_limit(f"The number of {name}", len(listed), MOST_ITEMS)
    return listed
