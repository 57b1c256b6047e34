"""The coordinates from a few sensors, each snapshot by itself; in NumPy or in JAX."""

import numpy as np

from grassgeo._gaps.least_squares import SPARE_VALUES, warn_if_undetermined
from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_jax, is_traced
from grassgeo._host.numpy_or_jax import Values, library, product
from grassgeo._linalg import lapack
from grassgeo._pod.encoding import Encoding


def from_sensors(
    bases: Values, states: Values, size: int, prior: CoordinateStatistics | None
) -> Values:
    """The coordinates (r, K) of `states` (P, K), where NaN is a sensor that dropped out.

    `bases` (r, P, K) are the basis's rows at the sensors, of `size` rows in all. The ridge weighs
    the noise against the size that each coordinate had in the fit. The noise is what plain least
    squares leaves, so values that the basis holds come back exactly; with too few sensors to
    tell, it is what the basis missed in the fit.
    """
    xp = library(states)
    seen, rank, eps = ~xp.isnan(states), len(bases), float(np.finfo(states.dtype).eps)
    states, bases = xp.where(seen, states, 0), xp.where(seen[None], bases, 0)
    counts = xp.sum(seen, axis=0).astype(states.dtype)
    if not is_traced(bases):
        warn_if_undetermined(
            np.einsum("apk,bpk->kab", *[np.asarray(bases, float)] * 2), np.asarray(counts) / size
        )
    if prior is None:  # a file of version 1
        unit = xp.sqrt(size * xp.mean(states**2) / rank + float(np.finfo(states.dtype).tiny))
        sizes, fitted_noise = xp.ones(rank, states.dtype), 0.01 / size
    else:
        unit = float(prior.size.max())
        sizes, fitted_noise = (
            xp.asarray(prior.prior_sizes() / unit, states.dtype),
            float(prior.residual / unit) ** 2 / size,
        )
    rows, states = xp.transpose(bases, (2, 1, 0)), states.T[:, :, None] / unit
    grams = product(rows.mT, rows)
    rounding = 8 * eps * (xp.trace(grams, axis1=1, axis2=2) + (counts + 1) / size)

    def solved(noise: Values) -> Values:
        ridge = rounding[:, None] + noise[:, None] / sizes[None] ** 2
        matrices = grams + ridge[:, None] * xp.eye(rank, dtype=states.dtype)[None]
        if xp is np:
            return np.linalg.solve(matrices, rows.mT @ states)
        root = lapack.inverse_cholesky(matrices)
        return product(root.mT, product(root, product(rows.mT, states)))

    spare = xp.sum(xp.maximum(counts - rank, 0))
    left = xp.sum(
        (states - product(rows, solved(0 * counts))) ** 2
        * (counts > rank).astype(states.dtype)[:, None, None]
    )
    noise = xp.where(spare >= SPARE_VALUES, left / xp.maximum(spare, 1), fitted_noise)
    return unit * solved(noise * xp.maximum(1 - counts / size, 0))[:, :, 0].T


def as_series(values: SnapshotsLike, t: TimesLike, count: int, time_first: bool) -> Values:
    """(P, K), from the values of `count` sensors as `decompress` lays them out."""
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
    """Raise unless the model can take `values` (P, K) at these cells."""
    if values.dtype.kind == "c" and not encoding.is_complex:
        raise ValueError("These values are complex, but the model is real. Pass their real part.")
    if not is_traced(values):
        used = np.asarray(values)[encoding.rows[cells] >= 0]
        if np.isinf(used).any() or (np.isnan(used).any() and not has_gaps):
            raise ValueError(
                'Some values are not finite. Where a sensor dropped out, give NaN and gaps="fill".'
            )
