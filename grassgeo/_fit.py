"""`fit` and `sweep`: from snapshots to a model, or to a table of ranks."""

import dataclasses
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from grassgeo._devices import own_settings
from grassgeo._features import form_modes
from grassgeo._geodesic import Geodesic, check_rank
from grassgeo._model import DynamicBasis, change_coordinates
from grassgeo._optimize import Options, Outcome, optimize, shared_widths
from grassgeo._report import Sweep
from grassgeo._study import Request, Study
from grassgeo._target import smallest_rank
from grassgeo._warm_start import carry_over, check_earlier


def fit(
    snapshots: Any,
    times: Any = None,
    *,
    rank: int | None = None,
    target_error: float | None = None,
    segments: Any = 1,
    n_features: int | None = None,
    reference: Any = "mean",
    time_axis: int | str | None = None,
    weights: Any = None,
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
        raise ValueError("Give either rank or target_error" + (", not both." if rank else "."))
    if target_error is not None and not (
        isinstance(target_error, numbers.Real) and 0 < target_error < 1
    ):
        raise ValueError(
            f"target_error must lie between 0 and 1, such as 0.05 for 5 %, not {target_error!r}."
        )
    earlier = None
    if isinstance(solve_options.get("init"), DynamicBasis):
        earlier = solve_options.pop("init")
    options = Options.checked(seed, noise_guard, solve_options)
    request = Request(segments, n_features, reference, time_axis, weights, scale_axis, holdout)
    with own_settings():
        study = Study(snapshots, times, request, rank)
        if earlier is not None:
            check_earlier(earlier, study, rank)
        precise = target_error is not None and target_error < 1e-4
        study.extract(rank, options.plan.restarts, precise=precise, keep_modes=True)
        if rank is None:
            outcome = smallest_rank(study, float(target_error or 0), options)
        else:
            if earlier is not None:
                options = options._replace(start=carry_over(earlier, study))
            outcome = optimize(study, int(rank), int(rank), options)
        outcome.warn(study)
        return _assemble(study, outcome)


def sweep(
    snapshots: Any,
    times: Any = None,
    *,
    ranks: Iterable[int],
    holdout: bool = False,
    segments: Any = 1,
    n_features: int | None = None,
    reference: Any = "mean",
    time_axis: int | str | None = None,
    weights: Any = None,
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
    options = Options.checked(seed, noise_guard, solve_options)
    request = Request(segments, n_features, reference, time_axis, weights, scale_axis, holdout)
    with own_settings():
        study = Study(snapshots, times, request, max(ranks))
        study.extract(max(ranks), options.plan.restarts, precise=False, keep_modes=False)
        widths = shared_widths(study, ranks, options)
        outcomes = {
            rank: optimize(study, rank, width, options.quickened(study, width))
            for rank, width in widths.items()
        }
    for outcome in outcomes.values():
        outcome.warn(study)
    return Sweep(outcomes[rank].report for rank in ranks)


def _assemble(study: Study, outcome: Outcome) -> DynamicBasis:
    """Form the state-sized modes that the path uses, and restate the path in them."""
    path = outcome.path
    if isinstance(path, Geodesic):
        frame = np.asarray(path.frame)
        path = Geodesic(np.eye(frame.shape[1]), path.angles)  # type: ignore[arg-type]
    else:
        frame = np.linalg.qr(np.concatenate([path.start, *path.directions], axis=1))[0]
        path = change_coordinates(path, frame.T)
    modes = form_modes(study.matrix, study.features, frame, study.dtype)
    encoding = study.matrix.encoding
    encoding = dataclasses.replace(encoding, offset=encoding.offset.astype(study.dtype))
    return DynamicBasis(
        modes, study.matrix.agree(path), encoding, study.window, study.layout, outcome.report
    )
