"""`segments="auto"`: choose the segments by left-out snapshots, or for a target error."""

import bisect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from grassgeo._basis.fitting.knots import ONE_SEGMENT, Knots, even_knots, has_enough_snapshots
from grassgeo._basis.fitting.one_rank import FeatureModel, fit_rank, fit_seeds, members_by_knots
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.search.padding import padded_problem
from grassgeo._basis.fitting.search.piecewise import rough_piecewise
from grassgeo._basis.fitting.search.single import (
    find_geodesics,
    from_zero,
)
from grassgeo._basis.fitting.training import TrainingSet
from grassgeo._data.snapshots.checked import CheckedSnapshots
from grassgeo._geodesics.piecewise import AnyGeodesic, in_numpy
from grassgeo._geodesics.segments import segment_of
from grassgeo._host.progress import stage
from grassgeo._search.piecewise.search import FEW_SEGMENTS

_MOST_SEGMENTS = 512
# More segments are taken if they bring the error on left-out snapshots below this share.
_MARKED_FALL = 0.9
# Or if a doubling brings that on the fitted runs below this share, and that on left-out runs stays
# below the second.
_CONVERGING_FALL = 0.6
_HIDDEN_RISE = 1.5
_PILOT_SEGMENTS = 64  # at most, in the rough fit that measures where the subspace turns
# The share of the knots that are spread evenly, whatever the turning. The next larger one is tried
# if a segment would hold too few snapshots.
_EVEN_SHARES = 0.15, 0.4, 0.7


def most_segments(snapshots: CheckedSnapshots, fitted: np.ndarray, rank: int) -> int:
    """The largest number of segments that the snapshots with the indices `fitted` allow."""
    longest_run = int(np.bincount(snapshots.run[fitted]).max())
    count = min(len(fitted) // (rank + 1), (longest_run - 1) // 2, _MOST_SEGMENTS)
    while count > 1 and even_knots(count, snapshots.tau[fitted], rank) is None:
        count -= 1
    return max(count, 1)


@stage("choosing segments")
def segments_by_validation(
    training: TrainingSet, rank: int, options: FitOptions, seeds: Sequence[int]
) -> list[FeatureModel]:
    """For each seed, compare rough fits of doubling counts on what they leave out, and fit one."""
    snapshots = training.snapshots
    options = options.with_search(padded_rank=rank)
    fitted, left_out = snapshots.validation_split()
    has_runs = snapshots.run[left_out[0]] not in snapshots.run[fitted] if len(left_out) else False
    most = most_segments(snapshots, fitted, rank)
    if most == 1:
        return fit_seeds(training, rank, ONE_SEGMENT, options, seeds)
    count = training.search_size(rank, most, options)
    tau = snapshots.tau
    Y = training.features.leading(count)
    # The search needs POD coordinates of the snapshots that it is given.
    Y = np.linalg.eigh(Y[:, fitted] @ Y[:, fitted].T)[1][:, ::-1].T @ Y
    outside = training.features.past(count)[left_out].sum()
    problem = padded_problem(
        Y[:, fitted], snapshots.timeline(fitted), rank, len(snapshots.train_order)
    )

    def error(path: AnyGeodesic) -> float:
        return float(np.sqrt(in_numpy(path).missed(Y[:, left_out], tau[left_out]).sum() + outside))

    def pod_error(modes: int) -> float:
        return float(np.sqrt(np.sum(Y[modes:, left_out] ** 2) + outside))

    counts = [most >> halvings for halvings in range(most.bit_length() - 1)]
    candidates = [
        even_knots(segments, tau[fitted], rank, are_phases=training.has_phases)
        for segments in reversed(counts)
    ]
    errors: list[dict[Knots, _Errors]] = [{} for _ in seeds]
    for knots in filter(None, candidates):
        # Divided by the share of the snapshots that the new modes leave free, as for a variance.
        free = 1 - (len(knots) - 1) * rank / len(fitted)
        for own, path in zip(errors, rough_piecewise(problem, knots, most, options, seeds)):
            missed = in_numpy(path).missed(Y[:, fitted], tau[fitted]).sum()
            own[knots] = _Errors(error(path), (missed / free) ** 0.5 if has_runs else np.inf)
    # The error of one geodesic lies between those of POD(r) and POD(2r). It is fitted only if the
    # two bounds lead to different choices.
    chosen = [_last_marked_fall(own, pod_error(rank)) for own in errors]
    unsure = [
        i for i, x in enumerate(errors) if chosen[i] != _last_marked_fall(x, pod_error(2 * rank))
    ]
    singles = find_geodesics([problem], rank, None, options, [seeds[index] for index in unsure])
    for index, single in zip(unsure, map(from_zero, singles)):
        chosen[index] = _last_marked_fall(
            errors[index], min(error(single.geodesic), pod_error(rank))
        )

    fits: dict[int, FeatureModel] = {}
    for knots, members in members_by_knots(chosen).items():
        if training.has_phases:  # the left-out runs may reach phases that the others do not
            knots = even_knots(len(knots) - 1, tau[snapshots.train], rank, are_phases=True) or knots
        # Reuse the candidates' program, unless its padding would cost more than a new one.
        padded = (
            most if knots != ONE_SEGMENT and most <= max(4 * len(knots), _PILOT_SEGMENTS) else 0
        )
        own_seeds = [seeds[index] for index in members]
        found = fit_seeds(training, rank, knots, options, own_seeds, padded_segments=padded)
        fits.update(zip(members, found))
    return [fits[index] for index in range(len(seeds))]


class _Errors(NamedTuple):
    """Of one rough fit."""

    left_out: float
    fitted: float  # infinite unless whole runs are left out


def _last_marked_fall(errors: dict[Knots, _Errors], single: float) -> Knots:
    """The last knots in `errors` that gain markedly on the best before, starting from `single`.

    A left-out run differs from the others in ways that no segment mends, and that can hide what
    finer segments gain. Galerkin projection needs that gain, so the fitted runs may show it too.
    """
    best = ONE_SEGMENT
    least, before = single, 0.0
    for knots, (left_out, fitted) in errors.items():
        still_converges = fitted < _CONVERGING_FALL * before and left_out < _HIDDEN_RISE * least
        if left_out < _MARKED_FALL * least or still_converges:
            best, least = knots, min(left_out, least)
        before = 0.0 if best == ONE_SEGMENT else fitted
    return best


@stage("choosing segments")
def fewest_segments(
    training: TrainingSet, rank: int, target: float, options: FitOptions
) -> FeatureModel:
    """The fit with the fewest segments whose training error meets `target`."""
    snapshots = training.snapshots
    options = options.with_search(padded_rank=rank)
    columns = snapshots.train_order
    pod_errors = training.pod_errors()
    tau = snapshots.tau[columns]
    most = most_segments(snapshots, columns, rank)
    round_off = 10 * float(np.finfo(snapshots.dtype).eps)  # no model does better than its dtype
    # m segments stay within (m + 1) r modes.
    fewest = min(max(-(-int(np.sum(pod_errors > target)) // rank) - 1, 1), most)
    fits: dict[int, FeatureModel] = {}
    if fewest == 1:
        fits[1] = fit_rank(training, rank, ONE_SEGMENT, options)
        if round_off <= target >= fits[1].error:
            return fits[1]
    if most > 1:
        knots_for = _knot_placement(training, rank, min(most, _PILOT_SEGMENTS), options)

        def meets(count: int) -> bool:
            padded_segments = min(
                most, _PILOT_SEGMENTS if count <= _PILOT_SEGMENTS else _MOST_SEGMENTS
            )
            even = even_knots(count, tau, rank, are_phases=training.has_phases)
            for knots in filter(None, [knots_for(count), even]):
                found = fit_rank(training, rank, knots, options, padded_segments=padded_segments)
                if count not in fits or found.error < fits[count].error:
                    fits[count] = found
                if found.error <= target:
                    return True
            return False

        if round_off <= target and (count := _least_count(meets, max(fewest, 2), most)):
            return fits[count]
    best = min(fits.values(), key=lambda fit: fit.error, default=None)
    reached = (
        f"The best is {max(best.error, round_off):.3g}, with segments={best.report.segments}; the"
        if best
        else "The"
    )
    raise ValueError(
        f"target_error={target:g} cannot be met at rank {rank}. {reached} snapshots and their "
        "precision allow no better. Raise the rank or the target."
    )


def _least_count(meets: Callable[[int], bool], low: int, most: int) -> int | None:
    """The least number of segments from `low` to `most` that `meets` the target, or None.

    The error falls as segments are added, except just past `FEW_SEGMENTS`, where they can no longer
    turn past pi / 2. So that number is tried first, and the bisection stays on one side of it.
    """
    high = min(max(low, FEW_SEGMENTS), most)
    while not meets(high):
        if high == most:
            return None
        low = high + 1
        high = min(2 * high, most)
    return bisect.bisect_left(range(high), True, low, key=meets)


def _knot_placement(
    training: TrainingSet, rank: int, segments: int, options: FitOptions
) -> Callable[[int], Knots | None]:
    """A function from a number of segments to knots that are dense where the subspace turns.

    A segment of length h on which the basis turns at the rate w misses about (w h)^2 of the state.
    The squares of that are least in all if knots have the density (energy w^4)^(1/5).
    """
    columns = training.snapshots.train_order
    Y = training.features.leading(training.search_size(rank, segments, options))[:, columns]
    timeline = training.snapshots.timeline(columns)
    tau = timeline.tau
    grid = even_knots(segments, tau, rank) or ONE_SEGMENT
    problem = padded_problem(Y, timeline, rank)
    pilot = in_numpy(rough_piecewise(problem, grid, segments, options, [options.seed])[0])
    Z = pilot.compress(Y, tau)
    segment = segment_of(grid, tau)
    # Columns count by their energy, since the faint ones turn at random.
    turned = np.einsum("kab,ak->kb", pilot.rotations[segment], Z) * pilot.angles[segment]
    energy, motion = (np.bincount(segment, np.sum(x**2, axis=1)) for x in (Z.T, turned))
    shares = (motion**2 / np.maximum(energy, np.finfo(float).tiny)) ** 0.2
    shares /= shares.sum() or 1

    def knots_for(count: int) -> Knots | None:
        for even in _EVEN_SHARES:
            so_far = np.r_[0, np.cumsum((1 - even) * shares + even / len(shares))]
            knots = np.interp(np.linspace(0, so_far[-1], count + 1), so_far, grid)
            if has_enough_snapshots(knots, tau, rank):
                return tuple(knots.tolist())
        return None

    return knots_for
