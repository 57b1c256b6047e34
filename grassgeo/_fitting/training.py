"""What every rank of a fit is trained on: the snapshots' POD features."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from grassgeo._fitting.options import MOST_FEATURES, FitOptions
from grassgeo._fitting.sizes import check_memory, check_sizes
from grassgeo._gaps.complete import Completed, complete
from grassgeo._geodesic import check_rank
from grassgeo._host.numpy_geodesic import segment_of
from grassgeo._pod.features import Features, pod_features
from grassgeo._pod.norm import Norm, norm_of
from grassgeo._snapshots.checked import CheckedSnapshots

# Features may be left out that hold this share of windowed POD's squared error. A chain's is
# rarely below a tenth of that.
_NEGLIGIBLE = 0.003
_FEATURE_STEP = 16  # counts are rounded up to it, so that chains share compilations


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingSet:
    """Snapshots with their features. Held-out ones have features too, but define no mode."""

    snapshots: CheckedSnapshots
    features: Features
    completed: Completed | None = None  # what was measured, if the snapshots had gaps
    trial: "TrainingSet | None" = None  # the same with some of that withheld

    def search_size(self, rank: int, segments: int, options: FitOptions) -> int:
        """How many features to search in: at least 2r, even if the data has fewer."""
        count = options.wanted_features(rank, segments)
        if options.n_features is None and count > (least := options.wanted_features(rank, 1)):
            residuals = self.windowed_residuals(rank, segments + 1)[self.snapshots.train]
            energies = np.sum(self.features.Y[:, self.snapshots.train] ** 2, axis=1)
            needed = int(np.sum(np.cumsum(energies[::-1]) > _NEGLIGIBLE * residuals.sum()))
            count = min(max(-(-needed // _FEATURE_STEP) * _FEATURE_STEP, least), count)
        return max(min(count, len(self.features.Y)), 2 * rank)

    def windowed_residuals(self, rank: int, windows: int) -> np.ndarray:
        """(K,): the energy in the features outside the POD(r) of each of so many equal windows."""
        Y = self.features.Y[: max(MOST_FEATURES, 6 * rank)]
        residuals = np.sum(self.features.Y[len(Y) :] ** 2, axis=0)
        for columns, modes in self.windowed_modes(rank, windows):
            members = Y[:, columns]
            residuals[columns] += np.sum((members - modes @ (modes.T @ members)) ** 2, axis=0)
        return residuals

    def windowed_modes(self, rank: int, windows: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The indices of each window's snapshots, and its POD(r) in the leading features."""
        Y, train = self.features.Y[: max(MOST_FEATURES, 6 * rank)], self.snapshots.train
        window = segment_of(np.linspace(0, 1, windows + 1), self.snapshots.tau)
        for index in np.unique(window):
            yield (
                np.flatnonzero(window == index),
                _leading_vectors(Y[:, (window == index) & train], rank),
            )

    def pod_errors(self) -> np.ndarray:
        """(q + 1,): the training errors of POD(0), POD(1), ..., POD(q)."""
        train = self.snapshots.train
        energies = np.sum(self.features.Y[:, train] ** 2, axis=1)
        energies = np.append(energies, self.features.outside[train].sum())
        left = np.cumsum(energies[::-1])[::-1]
        return np.sqrt(left / left[0])


def training_set(
    snapshots: CheckedSnapshots,
    options: FitOptions,
    *,
    rank: int | None,
    segments: int,
    precise: bool = False,
    forms_modes: bool = True,
) -> TrainingSet:
    """Read the snapshots, and fill any gaps if that is asked for. This is the long work.

    Args:
        snapshots, options: of the fit.
        rank: the largest that will be fitted, or None if it is still to be found.
        segments: the most pieces that will be fitted.
        precise: resolve the whole spectrum, not only what the stored modes leave.
        forms_modes: whether a model will follow, which needs memory too.
    """
    known_rank = rank or 1
    wanted = options.wanted_features(known_rank, segments)
    stored = min((segments + 1) * known_rank, wanted)
    if rank is None:
        wanted = max(wanted, MOST_FEATURES)
    check_memory(
        snapshots,
        rank=known_rank,
        features=wanted,
        restarts=options.search.restarts,
        modes=stored if forms_modes else 0,
    )
    # A long chain stays far above the error of all the modes that it stores.
    depth = (
        snapshots.source.count if precise else min(stored, options.wanted_features(known_rank, 1))
    )

    def norm_for(snapshots: CheckedSnapshots) -> Norm:
        return norm_of(snapshots, options.reference, options.weights, options.scale_axis)

    def features_of(snapshots: CheckedSnapshots) -> Features:
        norm = norm_for(snapshots)
        may_round = rank is not None and depth == stored
        features = pod_features(snapshots.source, norm, wanted, depth, may_round=may_round)
        check_rank(known_rank, features.matrix.encoding.size)  # a mask may have shrunk the state
        return features

    if not (
        options.fills_gaps
        and (both := complete(snapshots, norm_for(snapshots), known_rank, options.seed))
    ):
        return TrainingSet(snapshots, features_of(snapshots))
    check_sizes(both[0].snapshots, known_rank, options.n_features)  # some may have been empty
    whole, trial = (TrainingSet(each.snapshots, features_of(each.snapshots), each) for each in both)
    return dataclasses.replace(whole, trial=trial)


def _leading_vectors(matrix: np.ndarray, count: int) -> np.ndarray:
    """Left singular vectors, from the Gram matrix of the shorter side."""
    if len(matrix) <= matrix.shape[1]:
        return np.linalg.eigh(matrix @ matrix.T)[1][:, ::-1][:, :count]
    return np.linalg.qr(matrix @ np.linalg.eigh(matrix.T @ matrix)[1][:, ::-1][:, :count])[0]
