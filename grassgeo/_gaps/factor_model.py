"""Fill gaps with a dynamic factor model: low rank across the cells, and a linear law in time.

    x[t] = W (a[t], 1) + e[t],    a[t + 1] = F a[t] + noise

Variational EM carries the uncertainty of W and of a, which takes the place of a tuned ridge. What
the factors leave, e, is then interpolated in time, cell by cell.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grassgeo._gaps.timeline import Timeline
from grassgeo._host.notices import progress

_MOST_ROUNDS, _PATIENCE = 30, 3  # the rounds end when so many in turn gain too little
_GAIN = 0.99  # of the least error so far on the withheld values
_FIRST_NOISE = 0.01  # of the data's variance, added to what the first modes leave
_PRIOR_STEPS = 1e-3  # for each factor: steps of white noise, which keep the law regular
_LEAST_NOISE = 1e-8  # of the data's variance
_SLAB = 2**21  # values in the (cells, q, q) arrays that are worked on at once


class _Factors(NamedTuple):
    """The posterior of a."""

    means: np.ndarray  # (K, q)
    covariances: np.ndarray  # (K, q, q)
    lagged: np.ndarray  # (q, q), the sum of E[a[t + 1] a[t]^T] within runs

    def moments(self) -> np.ndarray:
        return self.covariances + self.means[:, :, None] * self.means[:, None]

    def turned(self, matrix: np.ndarray) -> "_Factors":
        return _Factors(
            self.means @ matrix.T,
            matrix @ self.covariances @ matrix.T,
            matrix @ self.lagged @ matrix.T,
        )


def filled(
    states: np.ndarray, withheld: np.ndarray, timeline: Timeline, factors: int
) -> Iterator[np.ndarray]:
    """`states` with each NaN replaced: first without a look at the `withheld` values, then with.

    Args:
        states: (n, K), of about zero mean.
        withheld: (n, K) of bool: values that say when to stop, and how far to trust the factors.
        timeline: of the columns.
        factors: how many at most.
    """
    present = ~np.isnan(states)
    unit = float(np.sqrt(np.nanmean(states**2))) or 1.0
    X = np.where(present, states / unit, 0)
    seen, count = present & ~withheld, max(min(factors, len(X) // 2, X.shape[1] // 3), 1)
    least, idle, best = np.inf, 0, X
    for fit in _factor_fits(X * seen, seen, timeline, count):
        error = float(np.linalg.norm((fit - X)[withheld]))
        idle = 0 if error < _GAIN * least else idle + 1
        if error <= least:
            least, best = error, fit
        if idle == _PATIENCE:
            break

    share = None
    for known in seen, present:
        plain = interpolated(X, known, timeline)
        gain = best + interpolated(X - best, known, timeline) - plain
        if share is None:
            along = gain[withheld]
            share = np.clip(along @ (X - plain)[withheld] / (along @ along or 1), 0, 1)
        yield np.where(known, states, unit * (plain + share * gain))


def interpolated(X: np.ndarray, seen: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Each row from the values seen before and after, fading to zero as its correlation does."""
    tau, links = timeline
    pairs = seen[:, 1:] & seen[:, :-1] & links
    later, earlier = X[:, 1:][pairs], X[:, :-1][pairs]
    correlation = 2 * (later @ earlier) / (later @ later + earlier @ earlier or 1)
    step = np.median(np.diff(tau)[links]) if links.any() else 1.0
    rate = -np.log(np.clip(correlation, 1e-6, 1 - 1e-6)) / step
    run, index = np.cumsum(np.r_[0, ~links]), np.arange(len(tau), dtype=np.int32)
    result = np.empty_like(X)
    for rows in _slabs(len(X), len(tau)):
        before = np.maximum.accumulate(np.where(seen[rows], index, 0), axis=1)
        after = np.minimum.accumulate(np.where(seen[rows], index, index[-1])[:, ::-1], axis=1)[
            :, ::-1
        ]
        (left, p), (right, q) = (
            (
                np.take_along_axis(X[rows], near, 1),
                np.exp(-rate * np.abs(tau[near] - tau))
                * (np.take_along_axis(seen[rows], near, 1) & (run[near] == run)),
            )
            for near in (before, after)
        )
        # The best linear estimate for a first-order autoregression.
        both = (left * p * (1 - q**2) + right * q * (1 - p**2)) / np.maximum(
            1 - (p * q) ** 2, 1e-300
        )
        result[rows] = np.where(seen[rows], X[rows], both)
    return result


def _factor_fits(
    X: np.ndarray, seen: np.ndarray, timeline: Timeline, count: int
) -> Iterator[np.ndarray]:
    """W (a, 1) after each round, from a start in the leading modes of the interpolated data."""
    fit, links = interpolated(X, seen, timeline), timeline.links
    means = _leading_series(fit, count)
    a = _Factors(
        means, np.zeros((len(means), count, count)), means[1:][links].T @ means[:-1][links]
    )
    sizes = np.append(np.mean((fit @ means / len(means)) ** 2, axis=0), 1.0)
    noise = np.mean((fit - fit @ means @ means.T / len(means))[seen] ** 2) + _FIRST_NOISE
    for _ in progress(range(_MOST_ROUNDS), "filling gaps"):
        W, precision, pull, sizes_of = _loadings(X, seen, a, sizes + _LEAST_NOISE, noise)
        a = _smoothed(
            precision[:, :-1, :-1] / noise, (pull[:, :-1] - precision[:, :-1, -1]) / noise, a, links
        )
        whole = _with_constant(a)
        missed = np.sum(X**2) - 2 * np.sum(pull * whole.means) + np.sum(precision * whole.moments())
        noise = max(missed / seen.sum(), _LEAST_NOISE)
        yield W @ whole.means.T
        # White factors with orthogonal loadings give the same fit, and save most of the rounds.
        root = np.linalg.cholesky(a.moments().mean(axis=0))
        values, axes = np.linalg.eigh(root.T @ sizes_of[:-1, :-1] @ root)
        a, sizes = a.turned(axes.T @ np.linalg.inv(root)), np.append(values, sizes_of[-1, -1])


def _leading_series(X: np.ndarray, count: int) -> np.ndarray:
    """The leading right singular vectors (K, count) with unit variance, by subspace iteration."""
    series = np.random.default_rng(0).normal(size=(X.shape[1], count))
    for _ in range(4):
        series = np.linalg.qr(X.T @ np.linalg.qr(X @ series)[0])[0]
    return series @ np.linalg.svd(X @ series, full_matrices=False)[2].T * len(series) ** 0.5


def _with_constant(a: _Factors) -> _Factors:
    return _Factors(
        np.pad(a.means, ((0, 0), (0, 1)), constant_values=1),
        np.pad(a.covariances, ((0, 0), (0, 1), (0, 1))),
        a.lagged,
    )


class _Loadings(NamedTuple):
    """The posterior of W, as far as the factors need it. Its last column is the mean."""

    means: np.ndarray  # (n, q + 1)
    precision: np.ndarray  # (K, q + 1, q + 1), the sum of E[w w^T] over the cells seen
    pull: np.ndarray  # (K, q + 1), the sum of x w over them
    moments: np.ndarray  # (q + 1, q + 1), the mean of E[w w^T] over all cells


def _loadings(
    X: np.ndarray, seen: np.ndarray, a: _Factors, sizes: np.ndarray, noise: float
) -> _Loadings:
    """For a prior with the variances `sizes` (q + 1,)."""
    whole, width = _with_constant(a), len(sizes)
    moments = whole.moments().reshape(-1, width**2)
    W, precision, total = (
        np.empty((len(X), width)),
        np.zeros(moments.shape),
        np.zeros((width, width)),
    )
    for rows in _slabs(len(X), width**2):
        mask = seen[rows].astype(float)
        inverse = np.linalg.inv((mask @ moments).reshape(-1, width, width) + np.diag(noise / sizes))
        W[rows] = np.einsum("iab,ib->ia", inverse, X[rows] @ whole.means)
        second = noise * inverse + W[rows, :, None] * W[rows, None]
        precision += mask.T @ second.reshape(-1, width**2)
        total += second.sum(axis=0)
    return _Loadings(W, precision.reshape(-1, width, width), X.T @ W, total / len(X))


def _smoothed(precision: np.ndarray, pull: np.ndarray, a: _Factors, links: np.ndarray) -> _Factors:
    """The posterior from each snapshot's evidence (K, q, q) and (K, q), under the law of `a`."""
    moments, identity = a.moments(), np.eye(pull.shape[1])
    extra = _PRIOR_STEPS * len(identity)
    before, after = (
        part[links].sum(axis=0) + extra * identity for part in (moments[:-1], moments[1:])
    )
    law = np.linalg.solve(before, a.lagged.T).T
    stiffness = np.linalg.inv((after - law @ a.lagged.T) / (links.sum() + extra))
    coupling = stiffness @ law

    inverses, means = np.empty_like(precision), pull.copy()
    for time, (follows, leads) in enumerate(zip([False, *links], [*links, False])):
        own = precision[time] + (stiffness if follows else identity) + leads * (law.T @ coupling)
        if follows:
            gain = coupling @ inverses[time - 1]
            own, means[time] = own - gain @ coupling.T, means[time] + gain @ means[time - 1]
        inverses[time] = np.linalg.inv((own + own.T) / 2)
    lagged = np.zeros_like(identity)
    for time, leads in reversed(list(enumerate([*links, False]))):
        means[time] = inverses[time] @ means[time]
        if leads:
            gain = inverses[time] @ coupling.T
            means[time] += gain @ means[time + 1]
            shared = inverses[time + 1] @ gain.T
            lagged += shared + np.outer(means[time + 1], means[time])
            inverses[time] += gain @ shared
    return _Factors(means, inverses, lagged)


def _slabs(rows: int, width: int) -> list[slice]:
    step = max(_SLAB // width, 1)
    return [slice(start, start + step) for start in range(0, rows, step)]
