"""`fit` and `fit_runs`: from snapshots to a model."""

import numbers
from typing import Any

from numpy.typing import ArrayLike

from grassgeo._basis.fitting.align import aligned
from grassgeo._basis.fitting.assemble import assemble
from grassgeo._basis.fitting.checks import checked_knots, knots_over_phase, segments_at_most
from grassgeo._basis.fitting.knots import ONE_SEGMENT, Knots, is_auto
from grassgeo._basis.fitting.one_rank import (
    FeatureModel,
    fit_rank,
    warn_if_doubtful,
    with_withheld_errors,
)
from grassgeo._basis.fitting.options import FitOptions, checked_search
from grassgeo._basis.fitting.search.padding import choose_padded_rank
from grassgeo._basis.fitting.selection.rank import smallest_rank
from grassgeo._basis.fitting.selection.segments import fewest_segments, segments_by_validation
from grassgeo._basis.fitting.training import TrainingSet, training_set
from grassgeo._basis.fitting.warm_start import check_earlier, start_from
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._data.snapshots.holdout import Holdout
from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._host.devices import library_settings
from grassgeo._host.progress import stage

# For a `target_error` below this, all singular values are resolved to round-off. That takes more
# passes over the data.
_PRECISE_TARGET = 1e-4


@stage("fitting")
def fit(
    snapshots: SnapshotsLike,
    times: TimesLike | None = None,
    *,
    rank: int | None = None,
    target_error: float | None = None,
    segments: int | str | TimesLike = 1,
    n_features: int | None = None,
    reference: str | ArrayLike = "mean",
    time_axis: int | str | None = None,
    weights: ArrayLike | None = None,
    scale_axis: int | str | None = None,
    holdout: Holdout = False,
    noise_guard: bool = True,
    seed: int = 0,
    run_axis: int | str | None = None,
    gaps: str = "error",
    align: bool = False,
    **solve_options: Any,
) -> DynamicBasis:
    """Fit a basis that turns with time, so that `snapshot(t) ~ reference + basis(t) @ z(t)`.

    Args:
        snapshots: K fields of any shape, real or complex, stacked along `time_axis`: a NumPy, JAX
            or xarray array, what `read` returns, or anything with a shape, a dtype and slices,
            which is read in blocks. Cells that are NaN or masked throughout are left out.
        times: (K,) numbers, datetimes or time spans, in any order. By default those that the
            snapshots carry, or else 0, 1, 2, ...
        rank: r, the number of coordinates.
        target_error: in place of `rank`, find the smallest one with at most this training error.
        segments: the number of geodesic segments of equal duration, or the times between them.
            "auto" takes as many as markedly lower the error on left-out snapshots or runs; with
            both `rank` and `target_error`, it finds the fewest that meet the target.
        n_features: how many POD modes to search in. By default max(64, 6r), and with segments
            as many more as the data needs.
        reference: "mean", "first", "zero" or a field.
        time_axis: by default the last; for xarray, the time dimension.
        weights: the cells' sizes, broadcast over the field, for a weighted norm.
        scale_axis: an axis of `snapshots` that lists physical variables. Each is scaled to a unit
            root mean square about the reference.
        holdout: which snapshots to keep back, and report the errors on too. True means every
            other one. A share such as 0.2 means four blocks of consecutive ones inside the window,
            in each run. A boolean mask means those where it is true: (K,), or one for each run. A
            DataArray goes by its labels. "runs" means every fourth run.
        noise_guard: return POD(r) when a turning basis gains no more than chance would, and the
            data is too rough in time for that gain to hold between the snapshots.
        seed: for the starts.
        run_axis: the axis that lists several runs, or 0 for a list of runs, which may differ in
            their times. `times` is then one vector, or one for each run. With a list, `time_axis`
            and `scale_axis` count the axes of one run. The model's methods take one run. See
            also `fit_runs`.
        gaps: "fill" fits the values that are there, where NaN or masked cells differ between the
            snapshots. It holds the data in memory.
        align: for runs that differ in pace or in where they start. Each run gets its own clock, a
            rising map from its time to a shared phase, and the basis is fitted over that phase.
            The phase is then one more coordinate, and breakpoints in `segments` are phases.
        **solve_options: those of `solve`. `init` may be an earlier model to go on from, and
            `effort` is 1 unless given.
    """
    _check_goal(rank, target_error, segments)
    init = solve_options.get("init")
    earlier = init if isinstance(init, DynamicBasis) else None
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
        search=checked_search(solve_options | {"init": "auto"} if earlier else solve_options),
    )
    goal = {"rank": rank, "target_error": target_error, "segments": segments}
    made_with = options.record("fit", **goal, **solve_options)
    with library_settings():
        # 1. Check all that can be checked without reading a value.
        checked, options = options.checked_with(snapshots, times)
        knots = checked_knots(checked, 1 if rank is None else rank, segments, options)
        if earlier is not None:
            check_earlier(earlier, checked, rank, knots, align)

        # 2. Read the snapshots, subtract the reference, and reduce them to their POD features.
        precise = target_error is not None and target_error < _PRECISE_TARGET
        most = segments_at_most(checked, rank or 1, knots)
        training = training_set(checked, options, rank=rank, segments=most, precise=precise)

        # 3. Give each run its clock, and put phases in place of the times.
        if align:
            training = aligned(training)
            knots = knots_over_phase(training.snapshots, int(rank or 1), segments, options)

        # 4. Search for the geodesic in the features.
        fitted = _search(training, rank, target_error, knots, earlier, options)
        warn_if_doubtful(training, fitted)
        (fitted,) = with_withheld_errors(training, [fitted], options)

        # 5. Read the snapshots again, to form the modes.
        return assemble(training, fitted, options, made_with)


def fit_runs(runs: SnapshotsLike, times: TimesLike | None = None, **options: Any) -> DynamicBasis:
    """Fit one basis to several runs, as in `fit_runs(runs, t, rank=6)`, to predict others with.

    This is `fit` with `run_axis=0`, `segments="auto"` and `align=True`. Runs that differ in pace or
    in where they start need both of the last two. Runs that are in step keep their time as their
    phase, and are fitted as without `align`.

    Args:
        runs: two or more, in a list or along the first axis. Each is laid out as for `fit`.
        times: one vector for all runs, or one for each.
        **options: any of `fit`, also those three. With a `target_error` and no `rank` there is one
            segment by default. With an earlier model as `init`, only `run_axis` is implied.
    """
    implied: dict[str, Any] = {"run_axis": 0}
    if not isinstance(options.get("init"), DynamicBasis):
        implied |= {"align": True, "segments": 1 if options.get("rank") is None else "auto"}
    return fit(runs, times, **implied | options)


def _check_goal(rank: int | None, target_error: float | None, segments: int | TimesLike) -> None:
    """Raise unless these leave at most one of the rank and the segments to be found."""
    if rank is None and target_error is None:
        raise ValueError(
            "rank is missing: the number of coordinates, such as rank=6. Give either rank or "
            "target_error, which finds it. sweep compares several ranks."
        )
    if is_auto(segments) and rank is None:
        raise ValueError('segments="auto" finds the segments for a given rank. Give rank too.')
    if (rank is None) == (target_error is None) and not is_auto(segments):
        raise ValueError('Give either rank or target_error, and both only with segments="auto".')
    if target_error is not None and not (
        isinstance(target_error, numbers.Real) and 0 < target_error < 1
    ):
        raise ValueError(
            f"target_error must lie between 0 and 1, such as 0.05 for 5 %, not {target_error!r}."
        )


def _search(
    training: TrainingSet,
    rank: int | None,
    target_error: float | None,
    knots: Knots | None,
    earlier: DynamicBasis | None,
    options: FitOptions,
) -> FeatureModel:
    """The best geodesic. A `rank` or `knots` of None is chosen, by several searches."""
    if rank is None:
        assert knots is not None and target_error is not None
        return smallest_rank(training, float(target_error), knots, options)
    rank = int(rank)
    if knots is None and target_error is not None:
        return fewest_segments(training, rank, float(target_error), options)
    if knots is None:
        return segments_by_validation(training, rank, options, [options.seed])[0]
    if earlier is not None:
        count = training.search_size(rank, len(knots) - 1, options)
        return fit_rank(
            training, rank, knots, options, start=start_from(earlier, training, knots, count)
        )
    if knots == ONE_SEGMENT:
        padded_rank = choose_padded_rank(rank, len(training.features.Y), options)
        return fit_rank(training, rank, knots, options, padded_rank=padded_rank)
    return fit_rank(training, rank, knots, options)
