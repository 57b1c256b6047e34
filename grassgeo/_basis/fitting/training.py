"""The training set of a fit: the snapshots and their POD features.

The features of the snapshots Q are Y = U^T (Q - reference), for the leading POD modes U. Every
search of a fit works on Y, so its cost does not depend on the size of the state.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from grassgeo._basis.alignment.runs import Clocks
from grassgeo._basis.fitting.options import MOST_FEATURES, FitOptions
from grassgeo._basis.fitting.sizes import check_memory, check_sizes
from grassgeo._basis.fitting.variables import warn_if_rounded
from grassgeo._basis.gaps.complete import Completed, complete
from grassgeo._data.pod.features import Features, pod_features
from grassgeo._data.pod.norm import Norm, norm_of
from grassgeo._data.snapshots.checked import CheckedSnapshots
from grassgeo._data.snapshots.times import Window
from grassgeo._geodesics.segments import Segments, segment_of
from grassgeo._geodesics.single import check_rank

# The search leaves out the weakest features, up to this share of the squared error of windowed POD
# (a POD(r) for each of m + 1 equal parts of the time). The fit's is rarely below a tenth of that.
_NEGLIGIBLE = 0.003
_FEATURE_STEP = 16  # their number is rounded up to a multiple of this, to share compilations


class TrainingClocks(NamedTuple):
    """The clocks of the fitted runs of an aligned fit."""

    window: Window  # of the times. That of the snapshots is then one of phases
    members: list[np.ndarray]  # for each run, the indices of its fitted snapshots
    times: list[np.ndarray]  # theirs, in units of `window`
    found: Clocks  # their phases, in the same units
    ends: np.ndarray  # (2,), the first and the last phase of the basis


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingSet:
    """Snapshots with their features. Held-out ones have features too, but define no mode."""

    snapshots: CheckedSnapshots
    features: Features
    completed: Completed | None = None  # what was measured, if the snapshots had gaps
    trial: "TrainingSet | None" = None  # with gaps: a copy with some measured values withheld
    clocks: TrainingClocks | None = None  # if aligned, and `snapshots.tau` holds phases

    @property
    def has_phases(self) -> bool:
        """Whether the snapshots' tau comes from the runs' own clocks, and not from their times."""
        return self.clocks is not None and self.clocks.found.degree > 0

    def at(self, columns: np.ndarray, tau: np.ndarray) -> "TrainingSet":
        """The snapshots with the indices `columns`, which may repeat, at the times `tau`."""
        train, run = self.snapshots.train[columns], self.snapshots.run[columns]
        order = np.lexsort([tau, run])
        snapshots = dataclasses.replace(
            self.snapshots, tau=tau, train=train, train_order=order[train[order]], run=run
        )
        Y, outside = self.features.Y[:, columns], self.features.outside[columns]
        features = dataclasses.replace(self.features, Y=Y, outside=outside)
        return dataclasses.replace(self, snapshots=snapshots, features=features)

    def without_repeats(self) -> "TrainingSet":
        """Each snapshot once. The repeats that continue a periodic flow come after all of those."""
        count, tau = self.snapshots.source.count, self.snapshots.tau
        return self if len(tau) == count else self.at(np.arange(count), tau[:count])

    def search_size(self, rank: int, segments: int, options: FitOptions) -> int:
        """How many features to search in: at least 2r, even if the data has fewer."""
        count = options.wanted_features(rank, segments)
        if options.n_features is None and count > (least := options.wanted_features(rank, 1)):
            residuals = self.windowed_residuals(rank, segments + 1)[self.snapshots.train]
            energies = self.features.energies(self.snapshots.train)
            needed = int(np.sum(np.cumsum(energies[::-1]) > _NEGLIGIBLE * residuals.sum()))
            count = min(max(-(-needed // _FEATURE_STEP) * _FEATURE_STEP, least), count)
        return max(min(count, len(self.features.Y)), 2 * rank)

    def windowed_residuals(self, rank: int, windows: int) -> np.ndarray:
        """(K,): the energy in the features outside the POD(r) of each of so many equal windows."""
        basis = self.windowed_pod(rank, windows)
        Y, rest = np.split(self.features.Y, [basis.frames.shape[1]])
        return basis.missed(Y, self.snapshots.tau) + np.einsum("ij,ij->j", rest, rest)

    def windowed_pod(self, rank: int, windows: int) -> Segments:
        """The POD(r) of each of so many equal windows, in the leading features."""
        Y = self.features.Y[: max(MOST_FEATURES, 6 * rank)]
        window = segment_of(np.linspace(0, 1, windows + 1), self.snapshots.tau)
        bases = np.zeros((windows, len(Y), rank))
        for index, basis in enumerate(bases):
            vectors = _leading_vectors(
                Y, np.flatnonzero((window == index) & self.snapshots.train), rank
            )
            basis[:, : vectors.shape[1]] = vectors
        return Segments.constant(bases)

    def pod_errors(self) -> np.ndarray:
        """(q + 1,): the training errors of POD(0), POD(1), ..., POD(q)."""
        train = self.snapshots.train
        energies = np.append(self.features.energies(train), self.features.outside[train].sum())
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
        segments: the most segments that will be fitted.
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
        segments=segments,
        modes=stored if forms_modes else 0,
    )
    # How many singular values must be accurate. With many segments the error stays far above that
    # of POD with all stored modes, so the features of one geodesic are enough.
    depth = min(stored, options.wanted_features(known_rank, 1))
    if precise:
        depth = snapshots.source.count

    def norm_for(snapshots: CheckedSnapshots) -> Norm:
        return norm_of(snapshots, options.reference, options.weights, options.scale_axis)

    def features_of(snapshots: CheckedSnapshots) -> Features:
        norm = norm_for(snapshots)
        may_round = rank is not None and depth == stored
        features = pod_features(snapshots.source, norm, wanted, depth, may_round=may_round)
        check_rank(known_rank, features.matrix.encoding.size)  # a mask may have shrunk the state
        variance = features.past(0)[snapshots.train].mean()
        warn_if_rounded(None, variance, features.matrix.encoding, snapshots.source.array.dtype)
        return features

    both = None  # the filled snapshots, and a copy with some measured values withheld
    if options.fills_gaps:
        both = complete(snapshots, norm_for(snapshots), known_rank, options.seed)
    if not both:
        return TrainingSet(snapshots, features_of(snapshots))
    check_sizes(both[0].snapshots, known_rank, options.n_features)  # some may have been empty
    whole, trial = (TrainingSet(each.snapshots, features_of(each.snapshots), each) for each in both)
    return dataclasses.replace(whole, trial=trial)


def _leading_vectors(Y: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """Left singular vectors of `Y[:, columns]`, from the Gram matrix of the shorter side."""
    if len(Y) <= len(columns):  # in blocks, since a long series is too large to copy
        blocks = (Y[:, part] for part in np.array_split(columns, 1 + len(columns) // 2**13))
        return np.linalg.eigh(sum(block @ block.T for block in blocks))[1][:, ::-1][:, :count]
    matrix = Y[:, columns]
    return np.linalg.qr(matrix @ np.linalg.eigh(matrix.T @ matrix)[1][:, ::-1][:, :count])[0]
