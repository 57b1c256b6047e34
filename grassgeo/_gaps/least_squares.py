"""The coordinates z of snapshots q with gaps, by regularised least squares on the cells seen.

With V_s the rows of the basis at those cells, the normal equations are

    b = G z + noise,    b = V_s^T q,    G = V_s^T V_s.

Without a prior, this is the gappy POD of Everson and Sirovich (1995). What the basis misses is
orthogonal to all of V, so the noise has the covariance s G (I - G): it vanishes for a whole
snapshot, whose coordinates are the plain projection. The prior on each coordinate is a first-order
autoregression in time, with the size and roughness that it had in the fit. The posterior mean of
all snapshots together solves one banded system, and s is chosen by the marginal likelihood.
"""

from collections.abc import Iterable

import numpy as np
import scipy  # which loads its parts when they are used

from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._host.notices import counted, warn
from grassgeo._host.numpy_geodesic import LocalBases

# The candidates for s, as multiples of one cell's variance: neighbouring cells err together, so s
# may be far larger. Each candidate costs one banded factorisation; fewer would fit s more coarsely.
_INFLATIONS = 1, 3, 10, 30, 100, 300, 1000
# Values in the temporary arrays for one block of cells. More take more memory, and fewer more
# calls.
_BLOCK_VALUES = 2**21
# An eigenvalue of G, or a relative variance, below this counts as round-off. More would discard
# weakly seen directions, and less would magnify noise.
_NEGLIGIBLE = 1e-10
# A direction counts as undetermined if the cells seen hold less than this share of what they hold
# of an evenly spread one. More warns of usable data, and less stays silent on poor data.
_UNDETERMINED = 1e-3
# Added to the eigenvalues of I - G. More lets the prior pull on directions that are fully seen, and
# less worsens the condition of the banded system.
_MIN_UNSEEN = 1e-6
# The noise is estimated from the residual once there are this many more values than coordinates.
# Fewer give an erratic estimate, and more rely longer on the residual of the fit.
MIN_SPARE_VALUES = 4


class NormalEquations:
    """G and b for `count` snapshots of `size` cells and a basis of `rank`, summed block by block.

    Attributes:
        grams: (K, r, r), G for each snapshot.
        overlaps: (K, r), b for each snapshot.
        energies: (K,), the sum of squares of the values seen.
        cells: (K,), how many cells were seen.
        size: n, the number of cells in a whole snapshot.
    """

    def __init__(self, count: int, rank: int, size: int) -> None:
        self.grams = np.zeros((count, rank, rank))
        self.overlaps = np.zeros((count, rank))
        self.energies = np.zeros(count)
        self.cells = np.zeros(count, int)
        self.size = size

    def add(
        self, modes: np.ndarray, bases: Iterable[LocalBases], states: np.ndarray, first: int = 0
    ) -> None:
        """Add c cells of k consecutive snapshots to the sums.

        Args:
            modes: (c, p), the rows of the modes at these cells.
            bases: the basis at the k times, in the coordinates of the p modes.
            states: (c, k), with NaN in the gaps.
            first: the index of the first of the k snapshots among all K.
        """
        for columns, frame, mixing in bases:
            # Sum in the frame, which all these times share, and mix only the sums.
            width = frame.shape[1]
            snapshots = first + columns
            frame_grams = np.zeros((len(columns), width**2))
            frame_overlaps = np.zeros((len(columns), width))
            step = max(_BLOCK_VALUES // max(width**2, len(columns)), 1)
            for start in range(0, len(modes), step):
                rows = modes[start : start + step] @ frame
                values = states[start : start + step, columns]
                seen = ~np.isnan(values)
                values = np.nan_to_num(values)
                outer_products = rows[:, :, None] * rows[:, None]
                frame_grams += seen.T @ outer_products.reshape(len(rows), -1)
                frame_overlaps += values.T @ rows
                self.energies[snapshots] += np.sum(values**2, axis=0)
                self.cells[snapshots] += seen.sum(axis=0)
            frame_grams = frame_grams.reshape(len(columns), width, -1)
            self.grams[snapshots] += mixing.swapaxes(1, 2) @ frame_grams @ mixing
            self.overlaps[snapshots] += np.einsum("kw,kwr->kr", frame_overlaps, mixing)

    def coordinates(
        self, tau: np.ndarray, order: np.ndarray, prior: CoordinateStatistics | None
    ) -> np.ndarray:
        """The posterior mean (r, K) of the coordinates.

        Args:
            tau: (K,), the times of the snapshots.
            order: (K,), their indices run by run, and in order of time within a run.
            prior: the statistics of the fit. None guesses them from the values seen.
        """
        # Along the eigenvectors of G, the equations decouple. An eigenvalue is the share of its
        # direction's energy that lies in the cells seen.
        shares, axes = np.linalg.eigh(self.grams[order])
        is_seen = shares > _NEGLIGIBLE
        overlaps = np.einsum("kab,ka->kb", axes, self.overlaps[order])
        unregularised = np.divide(overlaps, shares, np.zeros_like(overlaps), where=is_seen)

        if prior is None:
            snapshot_energy = self.energies.sum() / max(self.cells.sum(), 1) * self.size
            prior = _guessed_prior(snapshot_energy, rank=shares.shape[1])
        sizes = prior.prior_sizes()
        spare_values = self.cells.sum() - is_seen.sum()
        if spare_values >= MIN_SPARE_VALUES:
            cell_variance = (self.energies.sum() - np.sum(unregularised * overlaps)) / spare_values
        else:
            cell_variance = prior.residual**2 / self.size
        cell_variance = max(cell_variance, _NEGLIGIBLE * sizes.max() ** 2 / self.size)
        # The inverse variances of `unregularised`, if s is one cell's variance.
        weights = is_seen * shares / (np.maximum(1 - shares, 0) + _MIN_UNSEEN) / cell_variance

        # From here on, z is in units of `sizes`, so that its prior has unit variance.
        axes = axes * sizes[:, None]
        precision = (axes * weights[:, None]) @ axes.swapaxes(1, 2)
        information = np.einsum("kab,kb->ka", axes, weights * unregularised)
        diagonal, off_diagonal = _prior_precision(tau[order], prior.roughness / sizes)

        def solve(inflation: int) -> tuple[float, np.ndarray]:
            """-2 log(marginal likelihood) up to a constant, and the posterior mean z (K, r)."""
            band = _lower_band(precision / inflation, diagonal, off_diagonal)
            factor = scipy.linalg.cholesky_banded(band, lower=True)
            z = scipy.linalg.cho_solve_banded((factor, True), information.ravel() / inflation)
            z = z.reshape(information.shape)
            residual = np.einsum("kab,ka->kb", axes, z) - unregularised
            misfit = np.sum(weights * residual**2) / inflation
            penalty = np.sum(diagonal * z**2) + 2 * np.sum(off_diagonal * z[1:] * z[:-1])
            log_determinant = 2 * np.log(factor[0]).sum()
            return misfit + penalty + log_determinant + is_seen.sum() * np.log(inflation), z

        _, likeliest = min(map(solve, _INFLATIONS), key=lambda solution: solution[0])
        Z = np.zeros(self.overlaps.shape)
        Z[order] = sizes * likeliest
        is_whole = self.cells == self.size
        return np.where(is_whole[:, None], self.overlaps, Z).T


def warn_if_undetermined(grams: np.ndarray, seen: np.ndarray) -> None:
    """Warn if the cells seen leave a direction of z open in any snapshot.

    `grams` (K, r, r) holds G for each snapshot, and `seen` (K,) the share of its cells seen.
    """
    smallest_eigenvalues = np.linalg.eigvalsh(grams)[:, 0]
    if count := int(np.sum(smallest_eigenvalues <= _UNDETERMINED * seen)):
        warn(
            f"In {counted(count, 'snapshot')} of {len(grams)}, the cells that are seen cannot "
            f"determine all {grams.shape[1]} coordinates. The open ones are drawn towards zero or "
            f"their neighbours in time; measure more cells, or others."
        )


def _guessed_prior(energy: float, rank: int) -> CoordinateStatistics:
    """A prior whose coordinates share a snapshot's `energy` equally, and are unrelated in time."""
    size = np.full(rank, np.sqrt(energy / rank) or 1.0)
    return CoordinateStatistics(
        size=size, variation=size, roughness=np.full(rank, np.inf), residual=size[0] / 10
    )


def _prior_precision(tau: np.ndarray, roughness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal (K, r) and off-diagonal (K - 1, r) of each coordinate's precision over time.

    A coordinate has unit variance, and the correlation exp(-roughness^2 step / 2) over a step in
    `tau`. Where tau does not rise, a new run begins, and the correlation is zero.
    """
    steps = np.diff(tau)[:, None]
    steps = np.where(steps > 0, steps, np.inf)
    decay = np.maximum(steps * (roughness**2 / 2 + _NEGLIGIBLE), _NEGLIGIBLE)
    correlation = np.exp(-decay)
    coupling = correlation / -np.expm1(-2 * decay)  # correlation / (1 - correlation^2)
    from_step = coupling * correlation  # what a step adds to the diagonal at both of its ends
    diagonal = 1 + np.pad(from_step, ((1, 0), (0, 0))) + np.pad(from_step, ((0, 1), (0, 0)))
    return diagonal, -coupling


def _lower_band(blocks: np.ndarray, diagonal: np.ndarray, off_diagonal: np.ndarray) -> np.ndarray:
    """The precision (K r, K r) of all coordinates, time by time, in LAPACK's lower band storage.

    It has `blocks` (K, r, r) plus `diagonal` (K, r) on its diagonal, and `off_diagonal` (K - 1, r)
    between each coordinate and itself at the next time.
    """
    count, rank, _ = blocks.shape
    band = np.zeros((rank + 1, count, rank))
    for offset in range(rank):
        band[offset, :, : rank - offset] = np.diagonal(blocks, -offset, 1, 2)
    # Round-off in the best known direction must not outweigh the prior in the least known.
    band[0] += diagonal + 1e-14 * rank * band[0]
    band[rank, :-1] = off_diagonal
    return band.reshape(rank + 1, -1)[: count * rank]
