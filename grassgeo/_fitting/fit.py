"""`fit` and `sweep`: from snapshots to a model, or to a table of ranks."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from grassgeo._fitting.one_rank import assemble, fit_rank, warn_of_doubts
from grassgeo._fitting.options import FitOptions, search_options
from grassgeo._fitting.padding import shared_widths
from grassgeo._fitting.segments import Knots, knots_of
from grassgeo._fitting.sizes import check_sizes
from grassgeo._fitting.target import smallest_rank
from grassgeo._fitting.training import TrainingSet, training_set
from grassgeo._fitting.warm_start import carry_over, check_earlier
from grassgeo._geodesic import check_rank
from grassgeo._host.arrays import FieldLike, SnapshotsLike, TimesLike
from grassgeo._host.devices import own_settings
from grassgeo._model.basis import DynamicBasis
from grassgeo._model.report import Sweep
from grassgeo._snapshots.checked import CheckedSnapshots, check_snapshots

_PRECISE_TARGET = 1e-4  # below it, a target needs the whole spectrum to round-off
_COARSE_ERROR = 0.03  # above it, an error is far from the rounding of float32


def fit(
    snapshots: SnapshotsLike,
    times: TimesLike = None,
    *,
    rank: int | None = None,
    target_error: float | None = None,
    segments: int | TimesLike = 1,
    n_features: int | None = None,
    reference: str | FieldLike = "mean",
    time_axis: int | str | None = None,
    weights: FieldLike | None = None,
    scale_axis: int | str | None = None,
    holdout: bool = False,
    noise_guard: bool = True,
    seed: int = 0,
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
        segments: the number of geodesic pieces over equal stretches, or the times between them.
        n_features: how many POD modes to search in. By default max(64, 6r, (segments + 3) r).
        reference: "mean", "first", "zero" or a field.
        time_axis: by default the last; for xarray, the time dimension.
        weights: the cells' sizes, broadcast over the field, for a weighted norm.
        scale_axis: an axis of `snapshots` that lists physical variables. Each is scaled to a unit
            root mean square about the reference.
        holdout: fit every other snapshot, and report the errors on the rest too.
        noise_guard: return POD(r) when a turning basis gains no more than chance would, and the
            data is too rough in time for that gain to hold between the snapshots.
        seed: for the starts.
        **solve_options: those of `solve`. `init` may be an earlier model to go on from.
    """
    if (rank is None) == (target_error is None):
        raise ValueError("Give either rank or target_error, and not both.")
    if target_error is not None and not (
        isinstance(target_error, numbers.Real) and 0 < target_error < 1
    ):
        raise ValueError(
            f"target_error must lie between 0 and 1, such as 0.05 for 5 %, not {target_error!r}."
        )
    earlier = None
    if isinstance(solve_options.get("init"), DynamicBasis):
        earlier = solve_options.pop("init")
    options = FitOptions(
        segments=segments,
        n_features=n_features,
        reference=reference,
        weights=weights,
        scale_axis=scale_axis,
        noise_guard=noise_guard,
        seed=seed,
        search=search_options(solve_options),
    )
    with own_settings():
        checked = check_snapshots(snapshots, times, time_axis, holdout)
        knots = _checked_knots(checked, 1 if rank is None else rank, options)
        if earlier is not None:
            check_earlier(earlier, checked, rank, knots)
        precise = target_error is not None and target_error < _PRECISE_TARGET
        pieces = len(knots) - 1
        training = training_set(checked, options, rank=rank, segments=pieces, precise=precise)
        if rank is None:
            fitted = smallest_rank(training, float(target_error or 0), knots, options)
        else:
            count = training.search_size(rank, pieces, options)
            start = None if earlier is None else carry_over(earlier, training, knots, count)
            fitted = fit_rank(training, int(rank), knots, options, start=start)
        warn_of_doubts(training, fitted)
        return assemble(training, fitted)


def sweep(
    snapshots: SnapshotsLike,
    times: TimesLike = None,
    *,
    ranks: Iterable[int],
    holdout: bool = False,
    segments: int | TimesLike = 1,
    n_features: int | None = None,
    reference: str | FieldLike = "mean",
    time_axis: int | str | None = None,
    weights: FieldLike | None = None,
    scale_axis: int | str | None = None,
    noise_guard: bool = True,
    seed: int = 0,
    **solve_options: Any,
) -> Sweep:
    """A `Report` for each of `ranks`, from one extraction of the features and with no modes formed.

    The other arguments are those of `fit`. Ranks share compilations by padding, so a row comes
    from other random starts than `fit` with the same seed.
    """
    ranks = list(ranks) if isinstance(ranks, Iterable) else []
    if not ranks:
        raise ValueError("ranks must list at least one rank, such as range(2, 21, 2).")
    for rank in ranks:
        check_rank(rank, 2**63)
    ranks = [int(rank) for rank in ranks]
    options = FitOptions(
        segments=segments,
        n_features=n_features,
        reference=reference,
        weights=weights,
        scale_axis=scale_axis,
        noise_guard=noise_guard,
        seed=seed,
        search=search_options(solve_options),
    )
    with own_settings():
        checked = check_snapshots(snapshots, times, time_axis, holdout)
        knots = _checked_knots(checked, max(ranks), options)
        pieces = len(knots) - 1
        training = training_set(
            checked, options, rank=max(ranks), segments=pieces, forms_modes=False
        )
        fits = {
            rank: fit_rank(training, rank, knots, _quickened(training, width, options), width=width)
            for rank, width in shared_widths(training, ranks, pieces, options).items()
        }
    for fitted in fits.values():
        warn_of_doubts(training, fitted)
    return Sweep(fits[rank].report for rank in ranks)


def _checked_knots(snapshots: CheckedSnapshots, rank: int, options: FitOptions) -> Knots:
    check_sizes(snapshots, rank, options.n_features)
    return knots_of(options.segments, snapshots.window, snapshots.tau[snapshots.train], rank)


def _quickened(training: TrainingSet, width: int, options: FitOptions) -> FitOptions:
    """With the rough stage in float32, if the error at this width is far above its rounding."""
    energies = np.sum(training.features.Y[:, training.snapshots.train] ** 2, axis=1)
    coarse = energies[2 * width :].sum() > _COARSE_ERROR**2 * energies.sum()
    return options.with_search(rough_in_float32=bool(coarse))
