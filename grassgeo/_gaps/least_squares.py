"""The coordinates of snapshots with gaps, by regularised least squares on the cells that are there.

With V_s the rows of the basis that are seen, b = V_s^T q = G z + noise for G = V_s^T V_s. What the
basis misses is orthogonal to all of V, so that noise has a covariance of s G (I - G): it vanishes
for a whole snapshot, whose coordinates are the plain projection. The prior on each coordinate is a
first-order autoregression in time, with the size and roughness that it had in the fit.
"""

from collections.abc import Iterable

import numpy as np
import scipy  # which loads its parts when they are used

from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._host.notices import counted, warn
from grassgeo._host.numpy_geodesic import LocalBases

# Neighbouring cells err together, so s may be many times one cell's variance. The likelihood picks.
_INFLATIONS = 1, 3, 10, 30, 100, 300, 1000
_SLAB = 2**21  # values that are worked on at once
_UNSEEN = 1e-10  # a share of a direction's energy that is round-off
_FAINT = 1e-3  # times the share of the cells that are seen: less of a direction tells too little
SPARE_VALUES = 4  # so many more than there are coordinates show how large the noise is


class NormalEquations:
    """Sums over the cells that K snapshots have."""

    def __init__(self, count: int, rank: int, size: int) -> None:
        self.grams, self.overlaps = np.zeros((count, rank, rank)), np.zeros((count, rank))
        self.energies, self.cells, self.size = np.zeros(count), np.zeros(count, int), size

    def add(
        self, modes: np.ndarray, bases: Iterable[LocalBases], states: np.ndarray, first: int = 0
    ) -> None:
        """Take in `states` (c, k), with NaN, from snapshot `first` on, and their `modes` (c, p)."""
        for columns, frame, mixing in bases:
            step = max(_SLAB // max(frame.shape[1] ** 2, len(columns)), 1)
            gram, overlap = (
                np.zeros((len(columns), frame.shape[1] ** 2)),
                np.zeros(mixing.shape[:2]),
            )
            for start in range(0, len(modes), step):
                rows, part = (
                    modes[start : start + step] @ frame,
                    states[start : start + step, columns],
                )
                seen, part = ~np.isnan(part), np.nan_to_num(part)
                gram += seen.T @ (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
                overlap += part.T @ rows
                self.energies[first + columns] += np.sum(part**2, axis=0)
                self.cells[first + columns] += seen.sum(axis=0)
            gram = gram.reshape(len(columns), frame.shape[1], -1)
            self.grams[first + columns] += mixing.swapaxes(1, 2) @ gram @ mixing
            self.overlaps[first + columns] += np.einsum("kw,kwr->kr", overlap, mixing)

    def coordinates(
        self, tau: np.ndarray, order: np.ndarray, prior: CoordinateStatistics | None
    ) -> np.ndarray:
        """(r, K), at the times `tau`, which `order` sorts run by run."""
        shares, axes = np.linalg.eigh(self.grams[order])
        is_seen = shares > _UNSEEN
        along = np.einsum("kab,ka->kb", axes, self.overlaps[order])
        plain = np.divide(along, shares, np.zeros_like(along), where=is_seen)
        prior = prior or guessed_prior(
            self.energies.sum() / max(self.cells.sum(), 1) * self.size, shares.shape[1]
        )
        spare = self.cells.sum() - is_seen.sum()
        variance = prior.residual**2 / self.size
        if spare >= SPARE_VALUES:
            variance = (self.energies.sum() - np.sum(plain * along)) / spare
        # In units of the prior's sizes.
        sizes = prior.prior_sizes()
        variance = max(variance, _UNSEEN * sizes.max() ** 2 / self.size)
        weights = is_seen * shares / (np.maximum(1 - shares, 0) + _FAINT**2) / variance
        axes, chain = axes * sizes[:, None], _autoregression(tau[order], prior.roughness / sizes)
        precision, pull = (
            (axes * weights[:, None]) @ axes.swapaxes(1, 2),
            np.einsum("kab,kb->ka", axes, weights * plain),
        )

        def solved(inflation: int) -> tuple[float, np.ndarray]:
            factor = scipy.linalg.cholesky_banded(
                _banded(precision / inflation, *chain), lower=True
            )
            z = scipy.linalg.cho_solve_banded((factor, True), pull.ravel() / inflation).reshape(
                pull.shape
            )
            misfit = np.sum(weights * (np.einsum("kab,ka->kb", axes, z) - plain) ** 2) / inflation
            surprise = np.sum(chain[0] * z**2) + 2 * np.sum(chain[1] * z[1:] * z[:-1])
            return misfit + surprise + 2 * np.log(factor[0]).sum() + is_seen.sum() * np.log(
                inflation
            ), z

        Z = np.zeros(self.overlaps.shape)
        Z[order] = sizes * min(map(solved, _INFLATIONS), key=lambda pair: pair[0])[1]
        return np.where((self.cells == self.size)[:, None], self.overlaps, Z).T


def warn_if_undetermined(grams: np.ndarray, seen: np.ndarray) -> None:
    """For `grams` (K, r, r) of snapshots that have the shares `seen` (K,) of their cells."""
    if count := int(np.sum(np.linalg.eigvalsh(grams)[:, 0] <= _FAINT * seen)):
        warn(
            f"In {counted(count, 'snapshot')} of {len(grams)}, the cells that are seen cannot "
            f"determine all {grams.shape[1]} coordinates. The open ones are drawn towards zero or "
            f"their neighbours in time; measure more cells, or others."
        )


def guessed_prior(energy: float, rank: int) -> CoordinateStatistics:
    """For a model that kept none: like coordinates, unrelated in time, with `energy` in all."""
    size = np.full(rank, np.sqrt(energy / rank) or 1.0)
    return CoordinateStatistics(size, size, np.full(rank, np.inf), size[0] / 10)


def _autoregression(tau: np.ndarray, roughness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal (K, r) and the off-diagonal (K - 1, r) of its precision, for unit variance."""
    steps = np.diff(tau)[:, None]
    decay = np.maximum(np.where(steps > 0, steps, np.inf) * (roughness**2 / 2 + _UNSEEN), _UNSEEN)
    coupling = np.exp(-decay) / -np.expm1(-2 * decay)
    extra = coupling * np.exp(-decay)
    return 1 + np.pad(extra, ((1, 0), (0, 0))) + np.pad(extra, ((0, 1), (0, 0))), -coupling


def _banded(blocks: np.ndarray, diagonal: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """The lower band of `blocks` (K, r, r) on the diagonal, plus an autoregression."""
    count, rank, _ = blocks.shape
    band = np.zeros((rank + 1, count, rank))
    for offset in range(rank):
        band[offset, :, : rank - offset] = np.diagonal(blocks, -offset, 1, 2)
    # Round-off in the best known direction must not outweigh the prior in the least known.
    band[0] += diagonal + 1e-14 * rank * band[0]
    band[rank, :-1] = beside
    return band.reshape(rank + 1, -1)[: count * rank]
