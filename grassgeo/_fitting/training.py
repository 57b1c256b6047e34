"""What every rank of a fit is trained on: the snapshots' POD features."""

import dataclasses

import numpy as np

from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.sizes import check_memory
from grassgeo._geodesic import check_rank
from grassgeo._pod.features import Features, pod_features
from grassgeo._pod.norm import norm_of
from grassgeo._snapshots.checked import CheckedSnapshots

_OPEN_ENDED_FEATURES = 384  # how many to extract when the rank is still to be found


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingSet:
    """Snapshots with their features. Held-out ones have features too, but define no mode."""

    snapshots: CheckedSnapshots
    features: Features

    def search_size(self, rank: int, segments: int, options: FitOptions) -> int:
        """How many features to search in: at least 2r, even if the data has fewer."""
        return max(min(options.wanted_features(rank, segments), len(self.features.Y)), 2 * rank)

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
    """Read the snapshots. This is the long work.

    Args:
        snapshots, options: of the fit.
        rank: the largest that will be fitted, or None if it is still to be found.
        segments: the most pieces that will be fitted.
        precise: resolve the whole spectrum, not only what the stored modes leave.
        forms_modes: whether a model will follow, which needs memory too.
    """
    known_rank = rank or 1
    stored = (segments + 1) * known_rank
    wanted = max(options.wanted_features(known_rank, segments), stored)
    if rank is None:
        wanted = max(wanted, _OPEN_ENDED_FEATURES)
    check_memory(
        snapshots,
        rank=known_rank,
        features=wanted,
        restarts=options.search.restarts,
        modes=stored if forms_modes else 0,
    )
    norm = norm_of(snapshots, options.reference, options.weights, options.scale_axis)
    depth = snapshots.source.count if precise else stored
    features = pod_features(snapshots.source, norm, wanted, depth)
    check_rank(known_rank, features.matrix.encoding.size)  # a mask may have shrunk the state
    return TrainingSet(snapshots, features)
