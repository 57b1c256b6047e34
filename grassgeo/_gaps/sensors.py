"""The coordinates z of snapshots from their values y at a few sensors, in NumPy or in JAX.

Each snapshot is solved by itself. With V_s the P rows of the basis at the sensors, of n in all,

    z = (V_s^T V_s + (1 - P / n) noise diag(sizes)^-2)^-1 V_s^T y.

This is gappy POD (Everson and Sirovich, 1995) with a ridge, which weighs the variance `noise` of a
value against `sizes`, each coordinate's root mean square in the fit. The noise is estimated from
the residual of plain least squares, so values that the basis holds come back exactly. With too few
sensors for that, it is what the basis missed in the fit.
"""

import numpy as np

from grassgeo._gaps.least_squares import MIN_SPARE_VALUES, warn_if_undetermined
from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_jax, is_traced
from grassgeo._host.numpy_or_jax import Values, library, product
from grassgeo._linalg import lapack
from grassgeo._pod.encoding import Encoding


def from_sensors(
    bases: Values, states: Values, state_size: int, prior: CoordinateStatistics | None
) -> Values:
    """The coordinates (r, K) of K snapshots, from their values at P sensors.

    Args:
        bases: (r, P, K), the rows of the basis at the sensors, at each time.
        states: (P, K), the encoded values. NaN is a sensor that dropped out.
        state_size: n, the size of the whole state.
        prior: the statistics of the fit, or None for a model saved in format 1, which has none.
    """
    xp = library(states)
    dtype = states.dtype
    rank = len(bases)
    seen = ~xp.isnan(states)
    states = xp.where(seen, states, 0)
    bases = xp.where(seen[None], bases, 0)
    counts = xp.sum(seen, axis=0).astype(dtype)  # (K,), of the sensors that work
    if not is_traced(bases):
        on_host = np.asarray(bases, float)
        host_grams = np.einsum("apk,bpk->kab", on_host, on_host)
        warn_if_undetermined(host_grams, np.asarray(counts) / state_size)

    # Everything is divided by `unit`, the size of the largest coordinate, to stay within float32.
    if prior is None:  # guess coordinates of one size, and a residual of a tenth of it
        unit = xp.sqrt(state_size * xp.mean(states**2) / rank + float(np.finfo(dtype).tiny))
        sizes = xp.ones(rank, dtype)
        fitted_noise = 0.1**2 / state_size
    else:
        unit = float(prior.size.max())
        sizes = xp.asarray(prior.prior_sizes() / unit, dtype)
        fitted_noise = float(prior.residual / unit) ** 2 / state_size
    V = xp.transpose(bases, (2, 1, 0))  # (K, P, r)
    y = states.T[:, :, None] / unit  # (K, P, 1)
    grams = product(V.mT, V)
    # A ridge at the level of round-off keeps a singular Gram matrix positive definite.
    eps = float(np.finfo(dtype).eps)
    min_ridge = 8 * eps * (xp.trace(grams, axis1=1, axis2=2) + (counts + 1) / state_size)

    def solve(noise: Values) -> Values:
        """z (K, r, 1), for the variances `noise` (K,)."""
        ridge = min_ridge[:, None] + noise[:, None] / sizes[None] ** 2
        matrices = grams + ridge[:, None] * xp.eye(rank, dtype=dtype)[None]
        if xp is np:
            return np.linalg.solve(matrices, V.mT @ y)
        inverse_root = lapack.inverse_cholesky(matrices)
        return product(inverse_root.mT, product(inverse_root, product(V.mT, y)))

    residual = y - product(V, solve(0 * counts))
    is_overdetermined = (counts > rank).astype(dtype)[:, None, None]
    spare_values = xp.sum(xp.maximum(counts - rank, 0))
    measured_noise = xp.sum(residual**2 * is_overdetermined) / xp.maximum(spare_values, 1)
    noise = xp.where(spare_values >= MIN_SPARE_VALUES, measured_noise, fitted_noise)
    unseen_share = xp.maximum(1 - counts / state_size, 0)
    return unit * solve(noise * unseen_share)[:, :, 0].T


def as_series(values: SnapshotsLike, t: TimesLike, count: int, time_first: bool) -> Values:
    """The `values` of `count` sensors as a matrix (count, K), with NaN where they are masked.

    They must be (K, count) if `time_first` and else (count, K), or (count,) for a scalar `t`.
    """
    values = values if is_jax(values) else np.ma.filled(np.asanyarray(values) * 1.0, np.nan)
    needed = (*np.shape(t), count) if time_first else (count, *np.shape(t))
    if t is None or np.ndim(t) > 1 or values.shape != needed:
        layout = f"(K, {count})" if time_first else f"({count}, K)"
        times = "no t" if t is None else f"t of shape {np.shape(t)}"
        raise ValueError(
            f"Got values of shape {values.shape} and {times}. These points take {layout} with K "
            f"times, or ({count},) with a scalar time."
        )
    return (values.T if time_first else values).reshape(count, -1)


def check_values(values: Values, cells: np.ndarray, encoding: Encoding, has_gaps: bool) -> None:
    """Raise if `values` (P, K) at the flat `cells` (P,) are wrongly complex, or not finite.

    NaN is allowed at masked cells, and anywhere with `has_gaps`.
    """
    if values.dtype.kind == "c" and not encoding.is_complex:
        raise ValueError("These values are complex, but the model is real. Pass their real part.")
    if not is_traced(values):
        used = np.asarray(values)[encoding.rows[cells] >= 0]
        if np.isinf(used).any() or (np.isnan(used).any() and not has_gaps):
            raise ValueError(
                'Some values are not finite. Where a sensor dropped out, give NaN and gaps="fill".'
            )
