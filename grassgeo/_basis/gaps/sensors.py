"""The coordinates z of snapshots from their values y at a few sensors, in NumPy or in JAX.

Each snapshot is solved by itself. With V_s the P rows of the basis at the sensors, of n in all,

    z = (V_s^T V_s + (1 - P / n) noise diag(sizes)^-2)^-1 V_s^T y.

This is gappy POD (Everson and Sirovich, 1995) with a ridge, which weighs the variance `noise` of a
value against `sizes`, each coordinate's root mean square in the fit. The noise is estimated from
the residual of plain least squares, so values that the basis holds come back exactly. With too few
sensors for that, it is what the basis missed in the fit.
"""

import numpy as np

from grassgeo._basis.gaps.least_squares import MIN_SPARE_VALUES, NormalEquations
from grassgeo._basis.gaps.prior import CoordinateStatistics
from grassgeo._data.pod.encoding import Encoding
from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_jax
from grassgeo._linalg import lapack
from grassgeo._linalg.numpy_or_jax import Values, library, product


def from_sensors(equations: NormalEquations, prior: CoordinateStatistics | None) -> Values:
    """The coordinates (r, K), from the `equations` of the sensors and the statistics of the fit."""
    grams, overlaps, counts = equations.grams, equations.overlaps[:, :, None], equations.cells
    xp = library(grams)
    rank = grams.shape[1]
    prior = equations.scaled_prior(prior)
    # A ridge at the level of round-off keeps a singular Gram matrix positive definite.
    eps = float(np.finfo(grams.dtype).eps)
    min_ridge = 8 * eps * (xp.trace(grams, axis1=1, axis2=2) + (counts + 1) / equations.size)

    def solve(noise: Values) -> Values:
        """z (K, r, 1), for the variances `noise` (K,)."""
        ridge = min_ridge[:, None] + noise[:, None] / prior.prior_sizes()[None] ** 2
        matrices = grams + ridge[:, None] * xp.eye(rank, dtype=grams.dtype)[None]
        if xp is np:
            return np.linalg.solve(matrices, overlaps)
        inverse_root = lapack.inverse_cholesky(matrices)
        return product(inverse_root.mT, product(inverse_root, overlaps))

    missed = equations.missed(solve(0 * counts)[:, :, 0])
    spare_values = xp.sum(xp.maximum(counts - rank, 0))
    measured = xp.maximum(xp.where(counts > rank, missed, 0).sum(), 0) / xp.maximum(spare_values, 1)
    noise = xp.where(spare_values >= MIN_SPARE_VALUES, measured, prior.residual**2 / equations.size)
    unseen_share = xp.maximum(1 - counts / equations.size, 0)
    return equations.unit * solve(noise * unseen_share)[:, :, 0].T


def as_series(values: SnapshotsLike, t: TimesLike | None, count: int, time_first: bool) -> Values:
    """The `values` of `count` sensors as a matrix (count, K), with NaN where they are masked.

    They must be (K, count) if `time_first` and else (count, K), or (count,) for a scalar `t`.
    """
    values = values if is_jax(values) else np.ma.filled(np.asanyarray(values) * 1.0, np.nan)
    of_times = () if t is None else np.shape(t)
    needed = (*of_times, count) if time_first else (count, *of_times)
    if t is None or np.ndim(t) > 1 or values.shape != needed:
        layout = f"(K, {count})" if time_first else f"({count}, K)"
        times = "no t" if t is None else f"t of shape {np.shape(t)}"
        raise ValueError(
            f"Got values of shape {values.shape} and {times}. These points take {layout} with K "
            f"times, or ({count},) with a scalar time."
        )
    return (values.T if time_first else values).reshape(count, -1)


def check_values(values: np.ndarray, cells: np.ndarray, encoding: Encoding, has_gaps: bool) -> None:
    """Raise if `values` (P, K) at the flat `cells` (P,) are not finite.

    NaN is allowed at masked cells, and anywhere with `has_gaps`.
    """
    used = values[encoding.rows[cells] >= 0]
    if np.isinf(used).any() or (np.isnan(used).any() and not has_gaps):
        raise ValueError(
            'Some values are not finite. Where a sensor dropped out, give NaN and gaps="fill".'
        )
