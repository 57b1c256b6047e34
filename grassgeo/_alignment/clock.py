"""Fit the clock of one run to a template.

A clock is a polynomial in time, phase(t) = sum_i c_i P_i(t). Its coefficients minimise

    sum_k w_k ||shape_k - T(phase(t_k))||^2,

for the shapes of the run's snapshots and the template T. The weights w_k discount snapshots that
match far worse than the rest. Dynamic time warping gives a first guess, and Gauss-Newton steps
refine it. A few coefficients for a whole run make its clock accurate, and smooth enough to predict.
"""

from typing import NamedTuple

import numpy as np

from grassgeo._alignment.template import RunShapes, Template
from grassgeo._alignment.warping import match_in_order

# A snapshot with this many times the median mismatch has half the weight. Less would ignore more of
# a run; more would let its odd parts bend the clock.
_OUTLIER_MISMATCH = 3
# A clock runs at no less than this share of its mean rate. Less follows a run that comes to rest
# more closely, but crowds its snapshots into one phase.
_SLOWEST_RATE = 0.03
# How strongly a clock keeps its guess where the template says nothing, against the mean weight of a
# snapshot. More slows the convergence; less lets such parts of a clock wander.
_DAMPING = 1e-4
NEWTON_STEPS = 12  # for a new run. They converge linearly, so fewer would cost digits of the phase
_ROBUST_ROUNDS = 8  # of reweighting, in the fit to the first matches. More rarely changes it


class Sensitivity(NamedTuple):
    """The derivative in the shapes: d phase = left @ right @ sum(slopes * d shape)."""

    left: np.ndarray  # (k, terms)
    right: np.ndarray  # (terms, k)
    slopes: np.ndarray  # (k, q)


def polynomials(times: np.ndarray, degree: int) -> np.ndarray:
    """Legendre's polynomials (k, terms) over the range of `times`: at most one for each time."""
    scaled = 2 * (times - times.min()) / (np.ptp(times) or 1) - 1
    return np.polynomial.legendre.legvander(scaled, min(degree, len(times) - 1))


def matched_nodes(run: RunShapes, template: Template, start: float, spread: float) -> np.ndarray:
    """The node (k,) of `template` that dynamic time warping matches to each snapshot.

    Of equally good matches, such as those a period apart, the run begins near the phase `start`,
    give or take `spread`.
    """
    distances = np.abs(template.phases - start) / (spread + template.step)
    return match_in_order(run, template, first_costs=0.1 * distances / (1 + distances))


def clock_through(
    nodes: np.ndarray, run: RunShapes, template: Template, degree: int, expected: np.ndarray
) -> np.ndarray:
    """The phases (k,) of a polynomial through the matched `nodes` (k,), by robust regression.

    Where nothing matches, it keeps the rate of the `expected` phases (k,).
    """
    matched = template.phases[nodes]
    is_inside = (nodes > 0) & (nodes < len(template.phases) - 1)
    mismatch = template.mismatch(run.shapes, matched)
    # A match tells more where the template changes fast, and where it is close.
    information = np.sum(template.at(matched, 1) ** 2, axis=1) * np.exp(-2 * mismatch)
    information = (is_inside + 1e-6) * information + np.finfo(float).tiny
    terms = polynomials(run.times, degree)
    weights = information
    for _ in range(_ROBUST_ROUNDS):
        phases = expected + _weighted_fit(terms, matched - expected, weights)
        misses = np.abs(phases - matched)
        scale = np.average(misses, weights=weights) + template.step
        weights = information / (1 + (misses / scale) ** 2)
    return phases


def refined_clock(
    run: RunShapes, template: Template, degree: int, phases: np.ndarray, steps: int
) -> np.ndarray:
    """The `phases` (k,) of `run` after so many Gauss-Newton `steps`."""
    terms = polynomials(run.times, degree)
    for _ in range(steps):
        slopes = template.at(phases, 1)
        residuals = run.shapes - template.at(phases)
        squared_slopes = np.sum(slopes**2, axis=1) + np.finfo(float).tiny
        # Each snapshot's own best step, at most as far as the template stays nearly straight.
        reach = np.minimum(squared_slopes**-0.5, np.ptp(template.phases) / 10)
        own_steps = np.clip(np.sum(residuals * slopes, axis=1) / squared_slopes, -reach, reach)
        weights = _weights(template, residuals, phases) * squared_slopes
        smooth = terms @ np.linalg.lstsq(terms, phases)[0]
        phases = smooth + _weighted_fit(terms, phases + own_steps - smooth, weights)
    return phases


def clock_of(
    run: RunShapes, template: Template, degree: int, expected: np.ndarray, spread: float
) -> np.ndarray:
    """The rising phases (k,) of a new `run`, which starts within about `spread` of `expected`."""
    nodes = matched_nodes(run, template, expected[0], spread)
    phases = clock_through(nodes, run, template, degree, expected)
    return rising(refined_clock(run, template, degree, phases, NEWTON_STEPS), run.times)


def sensitivity(run: RunShapes, template: Template, degree: int, phases: np.ndarray) -> Sensitivity:
    """How the converged `phases` of `run` move with its shapes, with the weights held fixed."""
    terms = polynomials(run.times, degree)
    slopes = template.at(phases, 1)
    residuals = run.shapes - template.at(phases)
    weights = _weights(template, residuals, phases)
    curvatures = np.sum(slopes**2 - residuals * template.at(phases, 2), axis=1)
    hessian = (terms.T * weights * curvatures) @ terms
    return Sensitivity(terms, np.linalg.pinv(hessian) @ (terms.T * weights), slopes)


def rising(phases: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`phases` (k,), with any part that falls or nearly stalls replaced by a slow rise."""
    if len(times) < 2:
        return phases
    mean_rate = max(np.ptp(phases) / np.ptp(times), _SLOWEST_RATE)
    least = _SLOWEST_RATE * mean_rate * (times - times[0])
    # The mean of the closest rising curves from above and from below.
    excess = phases - least
    return least + (np.maximum.accumulate(excess) + np.minimum.accumulate(excess[::-1])[::-1]) / 2


def _weights(template: Template, residuals: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """(k,): Cauchy's weights for these `residuals` (k, q), and next to none beyond the template."""
    mismatch = np.sum(residuals**2, axis=1)
    typical = np.median(mismatch) + np.finfo(float).eps
    return (template.covers(phases) + 1e-9) / (1 + mismatch / (_OUTLIER_MISMATCH * typical))


def _weighted_fit(terms: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The combination (k,) of the columns of `terms` nearest to `values`, slightly damped."""
    weights = weights / (weights.sum() or 1)
    damping = _DAMPING * np.diag(np.arange(terms.shape[1]) ** 2 + 1e-6)
    return terms @ np.linalg.solve(
        (terms.T * weights) @ terms + damping, terms.T @ (weights * values)
    )
