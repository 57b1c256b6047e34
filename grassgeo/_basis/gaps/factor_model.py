"""Fill gaps with a dynamic factor model: of low rank across the cells, and linear in time.

    x[t] = W (a[t], 1) + e[t],    a[t + 1] = F a[t] + noise

x[t] is a snapshot of size n, a[t] holds q factors, and the last column of the loadings W is the
mean. Variational EM alternates between the posteriors of W and of a. It carries the uncertainty of
both, which takes the place of a tuned ridge, as in Ilin and Raiko (2010), "Practical approaches to
principal component analysis in the presence of missing values". The residual e is then
interpolated in time, cell by cell.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grassgeo._data.snapshots.checked import RunTimes
from grassgeo._host.progress import progress

# EM stops after `_MAX_ROUNDS`, or after `_PATIENCE` rounds in a row that do not bring the error on
# the withheld values below `_IMPROVEMENT` times its least so far.
_MAX_ROUNDS = 30
_PATIENCE = 3
_IMPROVEMENT = 0.99
# Added to the variance of e in the first round, relative to the variance of the data, since the
# start is only interpolated.
_EXTRA_FIRST_NOISE = 0.01
# F is fitted as if each factor added this many steps of white noise, so its equations are regular.
_PRIOR_STEPS = 1e-3
_MIN_VARIANCE = 1e-8  # of e and of a loading, relative to the variance of the data
_BLOCK_VALUES = 2**21  # in the temporary arrays for one block of cells


class _Factors(NamedTuple):
    """The posterior of the factors a."""

    means: np.ndarray  # (K, q)
    covariances: np.ndarray  # (K, q, q)
    lagged: np.ndarray  # (q, q), the sum of E[a[t + 1] a[t]^T] within runs

    def second_moments(self) -> np.ndarray:
        """E[a[t] a[t]^T], (K, q, q)."""
        return self.covariances + self.means[:, :, None] * self.means[:, None]

    def transformed(self, matrix: np.ndarray) -> "_Factors":
        """The posterior of matrix @ a."""
        return _Factors(
            self.means @ matrix.T,
            matrix @ self.covariances @ matrix.T,
            matrix @ self.lagged @ matrix.T,
        )

    def with_constant(self) -> "_Factors":
        """The means and covariances of (a, 1). `lagged` stays that of a."""
        return _Factors(
            np.pad(self.means, ((0, 0), (0, 1)), constant_values=1),
            np.pad(self.covariances, ((0, 0), (0, 1), (0, 1))),
            self.lagged,
        )


class _Loadings(NamedTuple):
    """The posterior of W, with the sums over its rows w that the factors need."""

    means: np.ndarray  # (n, q + 1)
    grams: np.ndarray  # (K, q + 1, q + 1), the sum of E[w w^T] over the cells seen at each time
    overlaps: np.ndarray  # (K, q + 1), the sum of x E[w] over those cells
    second_moment: np.ndarray  # (q + 1, q + 1), the mean of E[w w^T] over all cells


def filled(
    states: np.ndarray, withheld: np.ndarray, timeline: RunTimes, max_factors: int
) -> Iterator[np.ndarray]:
    """Yield two filled copies of `states`: one that fills the withheld values too, then one not.

    The fill is a blend of plain interpolation in time and the factor model.

    Args:
        states: (n, K), of about zero mean, with NaN in the gaps.
        withheld: (n, K) of bool: measured values that the factor model is not fitted to. They
            decide when EM stops, and the weight of the blend.
        timeline: the times of the columns.
        max_factors: the largest q. Small data gets fewer factors.
    """
    present = ~np.isnan(states)
    seen = present & ~withheld
    scale = float(np.sqrt(np.nanmean(states**2))) or 1.0
    X = np.where(present, states / scale, 0)
    factor_count = max(min(max_factors, len(X) // 2, X.shape[1] // 3), 1)

    best_fit = X
    least_error = np.inf
    idle_rounds = 0
    for fit in _em_rounds(X * seen, seen, timeline, factor_count):
        error = float(np.linalg.norm((fit - X)[withheld]))
        idle_rounds = 0 if error < _IMPROVEMENT * least_error else idle_rounds + 1
        if error <= least_error:
            least_error = error
            best_fit = fit
        if idle_rounds == _PATIENCE:
            break

    weight = None
    for known in seen, present:
        plain = _interpolated(X, known, timeline)
        correction = best_fit + _interpolated(X - best_fit, known, timeline) - plain
        if weight is None:  # by least squares on the withheld values, in the first copy
            proposed = correction[withheld]
            weight = np.clip(proposed @ (X - plain)[withheld] / (proposed @ proposed or 1), 0, 1)
        yield np.where(known, states, scale * (plain + weight * correction))


def _interpolated(X: np.ndarray, seen: np.ndarray, timeline: RunTimes) -> np.ndarray:
    """`X` (n, K), with each value that is not `seen` estimated from its own row and run.

    The estimate is the conditional mean of a first-order autoregression, given the nearest seen
    values before and after, whose correlations with the missing one are b and a:

        (before b (1 - a^2) + after a (1 - b^2)) / (1 - a^2 b^2).

    Correlations decay as exp(-rate |difference in tau|), with one rate for all rows.
    """
    tau, links = timeline
    pairs = seen[:, 1:] & seen[:, :-1] & links
    later = X[:, 1:][pairs]
    earlier = X[:, :-1][pairs]
    step_correlation = 2 * (later @ earlier) / (later @ later + earlier @ earlier or 1)
    step = np.median(np.diff(tau)[links]) if links.any() else 1.0
    rate = -np.log(np.clip(step_correlation, 1e-6, 1 - 1e-6)) / step
    run = np.cumsum(np.r_[0, ~links])
    index = np.arange(len(tau), dtype=np.int32)

    def neighbours(rows: slice, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at `columns` (c, K), and their correlations; 0 if unseen or of another run."""
        is_usable = np.take_along_axis(seen[rows], columns, 1) & (run[columns] == run)
        correlations = np.exp(-rate * np.abs(tau[columns] - tau)) * is_usable
        return np.take_along_axis(X[rows], columns, 1), correlations

    result = np.empty_like(X)
    for rows in _row_blocks(len(X), len(tau)):
        last_seen = np.maximum.accumulate(np.where(seen[rows], index, 0), axis=1)
        backwards = np.where(seen[rows], index, index[-1])[:, ::-1]
        next_seen = np.minimum.accumulate(backwards, axis=1)[:, ::-1]
        before, b = neighbours(rows, last_seen)
        after, a = neighbours(rows, next_seen)
        numerator = before * b * (1 - a**2) + after * a * (1 - b**2)
        denominator = np.maximum(1 - (b * a) ** 2, 1e-300)  # a seen value has a = b = 1
        result[rows] = np.where(seen[rows], X[rows], numerator / denominator)
    return result


def _em_rounds(
    X: np.ndarray, seen: np.ndarray, timeline: RunTimes, factor_count: int
) -> Iterator[np.ndarray]:
    """Yield the fit W (a, 1), (n, K), after each round of EM. `X` is zero where it is not `seen`.

    The factors start as the leading right singular vectors of the interpolated data.
    """
    links = timeline.links
    count = X.shape[1]
    start = _interpolated(X, seen, timeline)
    means = _leading_right_vectors(start, factor_count)
    factors = _Factors(
        means,
        covariances=np.zeros((count, factor_count, factor_count)),
        lagged=means[1:][links].T @ means[:-1][links],
    )
    # The prior variance of each column of W, and the variance of e.
    prior_variances = np.append(np.mean((start @ means / count) ** 2, axis=0), 1.0)
    noise = np.mean((start - start @ means @ means.T / count)[seen] ** 2) + _EXTRA_FIRST_NOISE

    for _ in progress(range(_MAX_ROUNDS), "filling gaps"):
        W, grams, overlaps, second_moment = _posterior_loadings(
            X, seen, factors, prior_variances + _MIN_VARIANCE, noise
        )
        centred_overlaps = overlaps[:, :-1] - grams[:, :-1, -1]  # without the mean column of W
        factors = _posterior_factors(
            grams[:, :-1, :-1] / noise, centred_overlaps / noise, factors, links
        )
        extended = factors.with_constant()
        expected_residual = (
            np.sum(X**2)
            - 2 * np.sum(overlaps * extended.means)
            + np.sum(grams * extended.second_moments())
        )
        noise = max(expected_residual / seen.sum(), _MIN_VARIANCE)
        yield W @ extended.means.T

        # White factors with orthogonal loadings give the same fit, and save most of the rounds.
        root = np.linalg.cholesky(factors.second_moments().mean(axis=0))
        variances, axes = np.linalg.eigh(root.T @ second_moment[:-1, :-1] @ root)
        factors = factors.transformed(axes.T @ np.linalg.inv(root))
        prior_variances = np.append(variances, second_moment[-1, -1])


def _leading_right_vectors(X: np.ndarray, count: int) -> np.ndarray:
    """Roughly the leading right singular vectors (K, count) of `X`, with unit mean square."""
    right = np.random.default_rng(0).normal(size=(X.shape[1], count))
    for _ in range(4):  # subspace iteration; EM corrects what it leaves
        left = np.linalg.qr(X @ right).Q
        right = np.linalg.qr(X.T @ left).Q
    rotation = np.linalg.svd(X @ right, full_matrices=False).Vh
    return right @ rotation.T * len(right) ** 0.5


def _posterior_loadings(
    X: np.ndarray, seen: np.ndarray, factors: _Factors, prior_variances: np.ndarray, noise: float
) -> _Loadings:
    """The posterior of W: a Bayesian regression of each row of `X` on (a, 1) where it is `seen`.

    The columns of W have the `prior_variances` (q + 1,), and e has the variance `noise`.
    """
    extended = factors.with_constant()
    width = len(prior_variances)
    factor_moments = extended.second_moments().reshape(-1, width**2)
    ridge = np.diag(noise / prior_variances)
    W = np.empty((len(X), width))
    grams = np.zeros(factor_moments.shape)
    moment_sum = np.zeros((width, width))
    for rows in _row_blocks(len(X), width**2):
        mask = seen[rows].astype(float)
        inverse = np.linalg.inv((mask @ factor_moments).reshape(-1, width, width) + ridge)
        W[rows] = np.einsum("iab,ib->ia", inverse, X[rows] @ extended.means)
        row_moments = noise * inverse + W[rows, :, None] * W[rows, None]  # E[w w^T]
        grams += mask.T @ row_moments.reshape(-1, width**2)
        moment_sum += row_moments.sum(axis=0)
    return _Loadings(W, grams.reshape(-1, width, width), X.T @ W, moment_sum / len(X))


def _posterior_factors(
    precision: np.ndarray, information: np.ndarray, previous: _Factors, links: np.ndarray
) -> _Factors:
    """The posterior of a, by a Kalman smoother in information form.

    The joint precision of all a[t] is block tridiagonal, so one sweep forwards eliminates and one
    backwards substitutes. The first a of each run has a standard normal prior.

    Args:
        precision: (K, q, q), what each snapshot alone says about its factors.
        information: (K, q), that precision times the factors which the snapshot suggests.
        previous: the last posterior, to which F and the covariance of its noise are fitted.
        links: (K - 1,) of bool, whether t and t + 1 belong to the same run.
    """
    identity = np.eye(information.shape[1])
    moments = previous.second_moments()
    prior_steps = _PRIOR_STEPS * len(identity)
    before_step = moments[:-1][links].sum(axis=0) + prior_steps * identity
    after_step = moments[1:][links].sum(axis=0) + prior_steps * identity
    F = np.linalg.solve(before_step, previous.lagged.T).T
    step_covariance = (after_step - F @ previous.lagged.T) / (links.sum() + prior_steps)
    step_precision = np.linalg.inv(step_covariance)
    coupling = step_precision @ F  # minus the block of the joint precision at (t + 1, t)
    has_previous = [False, *links]
    has_next = [*links, False]

    # After this sweep, `covariances` holds the inverse pivots and `means` the eliminated right
    # side.
    covariances = np.empty_like(precision)
    means = information.copy()
    for t in range(len(means)):
        prior_precision = step_precision if has_previous[t] else identity
        pivot = precision[t] + prior_precision + has_next[t] * (F.T @ coupling)
        if has_previous[t]:
            gain = coupling @ covariances[t - 1]
            pivot = pivot - gain @ coupling.T
            means[t] += gain @ means[t - 1]
        covariances[t] = np.linalg.inv((pivot + pivot.T) / 2)

    lagged = np.zeros_like(identity)
    for t in reversed(range(len(means))):
        means[t] = covariances[t] @ means[t]
        if has_next[t]:
            gain = covariances[t] @ coupling.T
            means[t] += gain @ means[t + 1]
            cross_covariance = covariances[t + 1] @ gain.T
            lagged += cross_covariance + np.outer(means[t + 1], means[t])
            covariances[t] += gain @ cross_covariance
    return _Factors(means, covariances, lagged)


def _row_blocks(row_count: int, values_per_row: int) -> list[slice]:
    """Slices that cover `row_count` rows, with about `_BLOCK_VALUES` values in each."""
    step = max(_BLOCK_VALUES // values_per_row, 1)
    return [slice(start, start + step) for start in range(0, row_count, step)]
