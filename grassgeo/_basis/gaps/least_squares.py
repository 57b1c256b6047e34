"""The coordinates z of snapshots q with gaps, by regularised least squares on the cells seen.

With V_s the rows of the basis at those cells, the normal equations are

    b = G z + noise,    b = V_s^T q,    G = V_s^T V_s.

Without a prior, this is the gappy POD of Everson and Sirovich (1995). What the basis misses is
orthogonal to all of V, so the noise has the covariance s G (I - G): it vanishes for a whole
snapshot, whose coordinates are the plain projection. The prior on each coordinate is a first-order
autoregression in time, with the size and roughness that it had in the fit. The posterior mean of
all snapshots together solves one banded system, and s is chosen by the marginal likelihood.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads its parts when they are used

from grassgeo._basis.gaps.prior import CoordinateStatistics
from grassgeo._data.snapshots.checked import RunTimes
from grassgeo._geodesics.segments import Segments
from grassgeo._host.notices import counted, warn
from grassgeo._linalg.arithmetic import magnitude
from grassgeo._linalg.numpy_or_jax import Values, eigh, library, orthonormal, product, scan
from grassgeo._linalg.tridiagonal import BlockCholesky

# The candidates for s, as multiples of one cell's variance: neighbouring cells err together, so s
# may be far larger.
_INFLATIONS = 1, 3, 10, 30, 100, 300, 1000
_BLOCK_VALUES = 2**21  # in the temporary arrays for one block of cells
_NEGLIGIBLE = 1e-10  # an eigenvalue of G, or a relative variance, below this is round-off
_ROUND_OFF = 8  # and so is one below this many machine epsilons of the largest
# A direction counts as undetermined if the cells seen hold less than this share of what they hold
# of an evenly spread one.
_UNDETERMINED = 1e-3
_MIN_UNSEEN = 1e-6  # added to the eigenvalues of I - G, to bound the condition of the system
# The noise is estimated from the residual once there are this many more values than coordinates.
# With fewer, it is what the basis missed in the fit.
MIN_SPARE_VALUES = 4


class NormalEquations:
    """G and b for K snapshots, in NumPy or in JAX. They start at zero, and `add` sums them.

    Attributes:
        grams: (K, r, r), G for each snapshot.
        overlaps: (K, r), b for each snapshot.
        energies: (K,), the sum of squares of the values seen.
        cells: (K,), how many cells were seen.
        size: n, the number of cells in a whole snapshot.
        unit: what the values were divided by.
    """

    def __init__(self, count: int, rank: int, size: int) -> None:
        self.grams: Values = np.zeros((count, rank, rank))
        self.overlaps: Values = np.zeros((count, rank))
        self.energies: Values = np.zeros(count)
        self.cells: Values = np.zeros(count)
        self.size = size
        self.unit: Values = 1.0
        self._samples: tuple[Values, Values] | None = None  # V_s and q, if they are at hand

    @classmethod
    def in_jax(cls, bases: jax.Array, states: jax.Array, size: int) -> "NormalEquations":
        """From the rows (K, c, r) of the basis at c cells, and `states` (c, K) with NaN in gaps."""
        equations = cls(0, 0, size)
        seen = ~jnp.isnan(states.T)
        values = jnp.where(seen, states.T, 0)
        equations.unit = magnitude(values)  # keeps squares within float32's range
        values /= equations.unit
        bases = jnp.where(seen[:, :, None], bases, 0)
        equations._samples = bases, values
        equations.grams = product(bases.mT, bases)
        equations.overlaps = _applied(bases.mT, values)
        equations.energies = jnp.sum(values**2, axis=1)
        equations.cells = jnp.sum(seen, axis=1).astype(values.dtype)
        return equations

    def add(
        self, modes: Values, basis: Segments, tau: Values, states: Values, first: int = 0
    ) -> None:
        """Add c cells of k consecutive snapshots to the sums, in NumPy.

        Args:
            modes: (c, p), the rows of the modes at these cells.
            basis: in the coordinates of the p modes.
            tau: (k,), the times of the snapshots.
            states: (c, k), with NaN in the gaps.
            first: the index of the first of the k snapshots among all K.
        """
        for columns, (frame, rotation, cos, sin) in basis.by_segment(tau):
            # V = frame @ mixing. Sum in the frame, which these times share, and mix only the sums.
            width = frame.shape[1] if sin.any() else len(rotation)
            mixing = (np.vstack([cos, sin]).T[:, :, None] * np.tile(rotation.T, (2, 1)))[:, :width]
            snapshots = first + columns
            frame_grams = np.zeros((len(columns), width**2))
            frame_overlaps = np.zeros((len(columns), width))
            step = max(_BLOCK_VALUES // max(width**2, len(columns)), 1)
            for start in range(0, len(modes), step):
                rows = modes[start : start + step] @ frame[:, :width]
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

    def missed(self, Z: Values) -> Values:
        """(K,): ||q - V_s z||^2 for the coordinates `Z` (K, r). Sums lose it in float32."""
        if self._samples is not None:
            return ((self._samples[1] - _applied(self._samples[0], Z)) ** 2).sum(axis=1)
        return self.energies - np.sum(Z * (2 * self.overlaps - _applied(self.grams, Z)), axis=1)

    def scaled_prior(self, prior: CoordinateStatistics | None) -> CoordinateStatistics:
        """`prior` in the unit of the sums. None gives a guess from the values seen.

        The guess has coordinates of one size that are unrelated in time, and a residual of a tenth
        of that size.
        """
        xp = library(self.grams)
        dtype = self.grams.dtype
        if prior is not None:
            return CoordinateStatistics(*(xp.asarray(x, dtype) / self.unit for x in prior))
        rank = self.grams.shape[1]
        energy = self.energies.sum() / xp.maximum(self.cells.sum(), 1) * self.size
        size = xp.full(rank, xp.sqrt(xp.where(energy > 0, energy / rank, 1)))
        return CoordinateStatistics(size, size, xp.full_like(size, np.inf), size[0] / 10)

    def coordinates(
        self, timeline: RunTimes, order: Values, prior: CoordinateStatistics | None
    ) -> Values:
        """The posterior mean (r, K) of the coordinates.

        Args:
            timeline: the times of the snapshots in this `order`. They may be JAX arrays.
            order: (K,), the snapshots' indices run by run, and in order of time within a run.
            prior: the statistics of the fit. None guesses them from the values seen.
        """
        xp = library(self.grams)
        dtype = self.grams.dtype
        # Along the eigenvectors of G, the equations decouple. An eigenvalue is the share of its
        # direction's energy that lies in the cells seen.
        shares, axes = eigh(self.grams[order])
        round_off = _ROUND_OFF * float(np.finfo(dtype).eps) * shares[:, :1]
        is_seen = shares > xp.maximum(_NEGLIGIBLE, round_off)
        seen_count = is_seen.sum().astype(dtype)
        overlaps = _applied(axes.mT, self.overlaps[order])
        unregularised = xp.where(is_seen, overlaps / xp.where(is_seen, shares, 1), 0)

        prior = self.scaled_prior(prior)
        sizes = prior.prior_sizes()[None]
        spare_values = self.cells.sum() - seen_count
        missed = self.missed(_applied(axes, unregularised)[xp.argsort(order)]).sum()
        measured, fitted = missed / xp.maximum(spare_values, 1), prior.residual**2 / self.size
        cell_variance = xp.where(spare_values >= MIN_SPARE_VALUES, measured, fitted)
        cell_variance = xp.maximum(cell_variance, _NEGLIGIBLE * sizes.max() ** 2 / self.size)
        # The inverse variances of `unregularised`, if s is one cell's variance.
        unseen = xp.maximum(1 - shares, 0) + _MIN_UNSEEN
        weights = xp.where(is_seen, shares, 0) / unseen / cell_variance

        # The unknown is y, with z = sizes * (Q y) for the QR factors of sizes * axes. Its prior has
        # unit variance, and no round-off passes from a direction that is well known to one that is
        # not. Along the axes, z is R^T y.
        Q = orthonormal(axes * sizes[:, :, None])
        R = xp.triu(product(Q.mT, axes * sizes[:, :, None]))
        precision = product(R * weights[:, None], R.mT)
        steps = xp.asarray(xp.diff(timeline.tau), dtype)
        diagonal, off_diagonal = _prior_precision(
            steps, timeline.links, prior.roughness[None] / sizes
        )
        within = product(Q.mT * diagonal[:, None], Q)
        between = product(Q[1:].mT * off_diagonal[:, None], Q[:-1])

        def solve(_: None, inflation: Values) -> tuple[None, tuple[Values, Values]]:
            """-2 log(marginal likelihood) up to a constant, and the posterior mean z / sizes."""
            information = _applied(R, weights * unregularised) / inflation
            y, log_determinant = _solve(within + precision / inflation, between, information)
            z = _applied(Q, y)
            misfit = xp.sum(weights * (_applied(R.mT, y) - unregularised) ** 2) / inflation
            penalty = xp.sum(diagonal * z**2) + 2 * xp.sum(off_diagonal * z[1:] * z[:-1])
            return None, (misfit + penalty + log_determinant + seen_count * xp.log(inflation), z)

        scores, means = scan(solve, None, xp.asarray(_INFLATIONS, dtype))[1]
        Z = (sizes * means[xp.argmin(scores)])[xp.argsort(order)]
        is_whole = self.cells == self.size
        return self.unit * xp.where(is_whole[:, None], self.overlaps, Z).T

    def warn_if_undetermined(self) -> None:
        """Warn if the cells seen leave a direction of z open in any snapshot."""
        smallest_eigenvalues = np.linalg.eigvalsh(self.grams)[:, 0]
        if count := int(np.sum(smallest_eigenvalues <= _UNDETERMINED * self.cells / self.size)):
            snapshots, rank = self.overlaps.shape
            warn(
                f"In {counted(count, 'snapshot')} of {snapshots}, the cells that are seen cannot "
                f"determine all {rank} coordinates. The open ones are drawn towards zero or "
                f"their neighbours in time; measure more cells, or others."
            )


def _applied(matrices: Values, vectors: Values) -> Values:
    """Each of the `matrices` (K, a, b) times its own of the `vectors` (K, b)."""
    return product(matrices, vectors[:, :, None])[:, :, 0]


def _prior_precision(steps: Values, links: Values, roughness: Values) -> tuple[Values, Values]:
    """The diagonal (K, r) and off-diagonal (K - 1, r) of each coordinate's precision over time.

    A coordinate has unit variance, and the correlation exp(-roughness^2 step / 2) over each of the
    `steps` (K - 1,) in tau that `links` marks, and none from run to run. `roughness` is (1, r).
    """
    xp = library(steps)
    steps = steps[:, None]
    is_linked = links[:, None] & xp.isfinite(roughness)
    rates = xp.where(is_linked, roughness, 0) ** 2 / 2 + _NEGLIGIBLE
    decay = xp.maximum(
        steps * rates, max(_NEGLIGIBLE, _ROUND_OFF * float(np.finfo(steps.dtype).eps))
    )
    correlation = xp.where(is_linked, xp.exp(-decay), 0)
    coupling = correlation / -xp.expm1(-2 * decay)  # correlation / (1 - correlation^2)
    from_step = coupling * correlation  # what a step adds to the diagonal at both of its ends
    diagonal = 1 + xp.pad(from_step, ((1, 0), (0, 0))) + xp.pad(from_step, ((0, 1), (0, 0)))
    return diagonal, -coupling


def _solve(diagonal: Values, below: Values, target: Values) -> tuple[Values, Values]:
    """H^-1 `target` (K, r) and log det H, for a positive definite H that is block tridiagonal.

    It has the blocks `diagonal` (K, r, r), and `below` (K - 1, r, r) under them.
    """
    count, rank = target.shape
    if library(diagonal) is jnp:
        factor = BlockCholesky.of(diagonal, jnp.pad(below, ((1, 0), (0, 0), (0, 0))))
        log_determinant = -2 * jnp.log(jnp.diagonal(factor.inverses, 0, 1, 2)).sum()
        return factor.backward(factor.forward(target[:, None]))[:, 0], log_determinant
    # LAPACK's band storage: row d holds the d-th diagonal below the main one.
    columns = np.hstack([diagonal, np.pad(below, ((0, 1), (0, rank), (0, 0)))])
    band = columns[:, np.arange(2 * rank)[:, None] + np.arange(rank), np.arange(rank)]
    band = band.swapaxes(0, 1).reshape(2 * rank, -1)
    lower = scipy.linalg.cholesky_banded(band[: count * rank], lower=True)
    solution = scipy.linalg.cho_solve_banded((lower, True), target.ravel())
    return solution.reshape(count, rank), 2 * np.log(lower[0]).sum()
