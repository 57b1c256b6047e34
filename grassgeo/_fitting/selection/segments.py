"""`segments="auto"`: choose the pieces by left-out snapshots, or for a target error."""

from collections.abc import Callable

import numpy as np

from grassgeo._fitting.knots import ONE_SEGMENT, Knots, can_hold, even_knots
from grassgeo._fitting.one_rank import FeatureModel, fit_rank
from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.search.piecewise import rough_piecewise
from grassgeo._fitting.search.single import Sample, find_geodesic
from grassgeo._fitting.training import TrainingSet
from grassgeo._host.numpy_geodesic import NumpyGeodesic, segment_of
from grassgeo._piecewise import AnyGeodesic
from grassgeo._search.piecewise.search import FEW_SEGMENTS
from grassgeo._snapshots.checked import CheckedSnapshots

_MOST_PIECES = 512
_MARKED_FALL = 0.9  # more pieces must bring the error on left-out snapshots below this share
_PILOT_PIECES = 64  # at most, in the chain that measures where the subspace turns
_EVEN_SHARES = 0.15, 0.4, 0.7  # of the knots that ignore the turning, until every piece is viable


def most_segments(snapshots: CheckedSnapshots, fitted: np.ndarray, rank: int) -> int:
    """The most that the snapshots with the indices `fitted` allow."""
    longest_run = int(np.bincount(snapshots.run[fitted]).max())
    count = min(len(fitted) // (rank + 1), (longest_run - 1) // 2, _MOST_PIECES)
    while count > 1 and even_knots(count, snapshots.tau[fitted], rank) is None:
        count -= 1
    return max(count, 1)


def segments_by_validation(training: TrainingSet, rank: int, options: FitOptions) -> FeatureModel:
    """Double the pieces while the error on left-out runs, or else snapshots, falls markedly."""
    snapshots, options = training.snapshots, options.with_search(padded_rank=rank)
    fitted, left_out = snapshots.validation_split()
    room = most_segments(snapshots, fitted, rank)
    if room == 1:
        return fit_rank(training, rank, ONE_SEGMENT, options)
    count = training.search_size(rank, room, options)
    Y, tau = training.features.leading(count), snapshots.tau
    Y = np.linalg.eigh(Y[:, fitted] @ Y[:, fitted].T)[1][:, ::-1].T @ Y
    beyond = (
        np.sum(training.features.Y[count:, left_out] ** 2)
        + training.features.outside[left_out].sum()
    )
    sample = Sample.of(Y[:, fitted], tau[fitted], len(snapshots.train_order))

    def error(path: AnyGeodesic) -> float:
        missed = Y[:, left_out] - NumpyGeodesic(path).project(Y[:, left_out], tau[left_out])
        return float(np.sqrt(np.sum(missed**2) + beyond))

    def pod_error(modes: int) -> float:
        return float(np.sqrt(np.sum(Y[modes:, left_out] ** 2) + beyond))

    ladder = [
        even_knots(room >> halvings, tau[fitted], rank) for halvings in range(room.bit_length() - 1)
    ]
    errors = {
        knots: error(rough_piecewise(sample, knots, room, options))
        for knots in ladder[::-1]
        if knots
    }
    # One geodesic lies between POD(r) and POD(2r). It is fitted only if that leaves the choice
    # open.
    knots = _last_marked_fall(errors, pod_error(rank))
    if knots != _last_marked_fall(errors, pod_error(2 * rank)):
        single = error(find_geodesic(sample, rank, None, options).geodesic)
        knots = _last_marked_fall(errors, min(single, pod_error(rank)))
    # The ladder's compilation serves again, unless its padding would cost more than a new one.
    is_shared = knots != ONE_SEGMENT and room <= max(4 * len(knots), _PILOT_PIECES)
    return fit_rank(training, rank, knots, options, room=room if is_shared else 0)


def _last_marked_fall(errors: dict[Knots, float], single: float) -> Knots:
    best, least = ONE_SEGMENT, single
    for knots, error in errors.items():
        if error < _MARKED_FALL * least:
            best, least = knots, error
    return best


def fewest_segments(
    training: TrainingSet, rank: int, target: float, options: FitOptions
) -> FeatureModel:
    """The fit with the fewest pieces whose training error meets `target`."""
    snapshots, options = training.snapshots, options.with_search(padded_rank=rank)
    columns, pod_errors = snapshots.train_order, training.pod_errors()
    tau, most = snapshots.tau[columns], most_segments(snapshots, columns, rank)
    floor = 10 * float(np.finfo(snapshots.dtype).eps)  # no model does better than its dtype
    # m pieces stay within (m + 1) r modes.
    fewest = min(max(-(-int(np.sum(pod_errors > target)) // rank) - 1, 1), most)
    fits: dict[int, FeatureModel] = {}
    if fewest == 1:
        fits[1] = fit_rank(training, rank, ONE_SEGMENT, options)
        if floor <= target >= fits[1].report.error:
            return fits[1]
    if most > 1:
        knots_for = _placing(training, rank, min(most, _PILOT_PIECES), options)

        def meets(count: int) -> bool:
            room = min(most, _PILOT_PIECES if count <= _PILOT_PIECES else _MOST_PIECES)
            for knots in filter(None, [knots_for(count), even_knots(count, tau, rank)]):
                found = fit_rank(training, rank, knots, options, room=room)
                if count not in fits or found.report.error < fits[count].report.error:
                    fits[count] = found
                if found.report.error <= target:
                    return True
            return False

        if floor <= target and (count := _first(meets, max(fewest, 2), most)):
            return fits[count]
    best = min((fit.report for fit in fits.values()), key=lambda report: report.error, default=None)
    reached = (
        f"The best is {max(best.error, floor):.3g}, with segments={best.segments}; the"
        if best
        else "The"
    )
    raise ValueError(
        f"target_error={target:g} cannot be met at rank {rank}. {reached} snapshots and their "
        "precision allow no better. Raise the rank or the target."
    )


def _first(holds: Callable[[int], bool], low: int, most: int) -> int | None:
    """The least number from `low` to `most` at which `holds`, which stays true from there on."""
    # Chains of few pieces are the slow ones to fit, so the search comes to them from above.
    high = min(max(low, FEW_SEGMENTS + 1), most)
    while not holds(high):
        if high == most:
            return None
        low, high = high + 1, min(2 * high, most)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle + 1, high)
    return high


def _placing(
    training: TrainingSet, rank: int, pieces: int, options: FitOptions
) -> Callable[[int], Knots | None]:
    """A function from a number of pieces to knots that are dense where the subspace turns.

    A piece of length h on which the basis turns at the rate w misses about (w h)^2 of the state.
    The squares of that are least in all if knots have the density (energy w^4)^(1/5).
    """
    columns = training.snapshots.train_order
    Y = training.features.leading(training.search_size(rank, pieces, options))[:, columns]
    tau = training.snapshots.tau[columns]
    grid = even_knots(pieces, tau, rank) or ONE_SEGMENT
    pilot = NumpyGeodesic(rough_piecewise(Sample.of(Y, tau, len(tau)), grid, pieces, options))
    Z, piece = pilot.compress(Y, tau), segment_of(grid, tau)
    # Columns count by their energy, since the faint ones turn at random.
    turned = np.einsum("kab,ak->kb", pilot.rotations[piece], Z) * pilot.angles[piece]
    energy, motion = (np.bincount(piece, np.sum(x**2, axis=1)) for x in (Z.T, turned))
    shares = (motion**2 / np.maximum(energy, np.finfo(float).tiny)) ** 0.2
    shares /= shares.sum() or 1

    def knots_for(count: int) -> Knots | None:
        for even in _EVEN_SHARES:
            so_far = np.r_[0, np.cumsum((1 - even) * shares + even / len(shares))]
            knots = np.interp(np.linspace(0, so_far[-1], count + 1), so_far, grid)
            if can_hold(knots, tau, rank):
                return tuple(knots.tolist())
        return None

    return knots_for
