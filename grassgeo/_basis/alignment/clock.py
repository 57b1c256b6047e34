"""Fit the clock of one run to a template, in NumPy or in JAX.

A clock is a polynomial in time, phase(t) = sum_i c_i P_i(t). Its coefficients minimise

    sum_k w_k ||shape_k - T(phase(t_k))||^2,

for the shapes of the run's snapshots and the template T. The weights w_k discount snapshots that
match far worse than the rest. Dynamic time warping gives a first guess, and Gauss-Newton steps
refine it. A few coefficients for a whole run make its clock accurate, and smooth enough to predict.
"""

import numpy as np
from jax import lax

from grassgeo._basis.alignment.matching import NEWTON_STEPS, newton_steps
from grassgeo._basis.alignment.template import RunShapes, Template
from grassgeo._basis.alignment.warping import match_in_order
from grassgeo._linalg.lapack import inverse_cholesky
from grassgeo._linalg.numpy_or_jax import Values, library, product, pseudo_inverse, scan

_OUTLIER_MISMATCH = 3  # a snapshot with this many times the median mismatch has half the weight
# A clock runs at no less than this share of its mean rate, so that the snapshots of a run at rest
# do not crowd into one phase.
_SLOWEST_RATE = 0.03
# How strongly a clock keeps its guess where the template says nothing, against the mean weight of a
# snapshot.
_DAMPING = 1e-4
_ROBUST_ROUNDS = 8  # of reweighting, in the fit to the first matches


def polynomials(times: Values, degree: int) -> Values:
    """Legendre's polynomials (k, terms) over the range of `times`: at most one for each time."""
    xp = library(times)
    span = xp.ptp(times)
    x = 2 * (times - times.min()) / xp.where(span > 0, span, 1) - 1
    terms = [xp.ones_like(x), x]
    for i in range(2, degree + 1):
        terms.append(((2 * i - 1) * x * terms[-1] - (i - 1) * terms[-2]) / i)
    return xp.stack(terms[: min(degree + 1, len(times))], axis=1)


def matched_nodes(run: RunShapes, template: Template, start: Values, spread: Values) -> Values:
    """The node (k,) of `template` that dynamic time warping matches to each snapshot.

    Of equally good matches, such as those a period apart, the run begins near the phase `start`,
    give or take `spread`.
    """
    distances = abs(template.phases.astype(run.times.dtype) - start) / (spread + template.step)
    return match_in_order(run, template, first_costs=0.1 * distances / (1 + distances))


def clock_through(
    nodes: Values, run: RunShapes, template: Template, degree: int, expected: Values
) -> Values:
    """The phases (k,) of a polynomial through the matched `nodes` (k,), by robust regression.

    Where nothing matches, it keeps the rate of the `expected` phases (k,).
    """
    xp = library(run)
    matched = xp.asarray(template.phases, expected.dtype)[nodes]
    is_inside = (nodes > 0) & (nodes < len(template.phases) - 1)
    mismatch = template.mismatch(run.shapes, matched)
    # A match tells more where the template changes fast, and where it is close.
    speeds = xp.sum(template.spline.at(matched, slope=True) ** 2, axis=1)
    information = xp.where(is_inside, speeds, 1e-6 * speeds) * xp.exp(-2 * mismatch)
    information += np.finfo(expected.dtype).tiny
    terms = polynomials(run.times, degree)

    def reweigh(weights: Values, _: Values) -> tuple[Values, Values]:
        phases = expected + _weighted_fit(terms, matched - expected, weights)
        misses = abs(phases - matched)
        scale = xp.sum(weights * misses) / xp.sum(weights) + template.step
        return information / (1 + (misses / scale) ** 2), phases

    return scan(reweigh, information, np.arange(_ROBUST_ROUNDS))[1][-1]


def refined_clock(
    run: RunShapes, template: Template, degree: int, phases: Values, steps: int
) -> Values:
    """The `phases` (k,) of `run` after so many Gauss-Newton `steps`."""
    terms = polynomials(run.times, degree)
    inverse = pseudo_inverse(terms)

    def step(phases: Values, _: Values) -> tuple[Values, None]:
        own_steps, weights = clock_steps(run, template, phases)
        smooth = product(terms, product(inverse, phases))
        return smooth + _weighted_fit(terms, phases + own_steps - smooth, weights), None

    return scan(step, phases, np.arange(steps))[0]


def clock_of(
    run: RunShapes, template: Template, degree: int, expected: Values, spread: Values
) -> Values:
    """The rising phases (k,) of a new `run`, which starts within about `spread` of `expected`."""
    nodes = matched_nodes(run, template, expected[0], spread)
    phases = clock_through(nodes, run, template, degree, expected)
    return rising(refined_clock(run, template, degree, phases, NEWTON_STEPS), run.times)


def clock_steps(run: RunShapes, template: Template, phases: Values) -> tuple[Values, Values]:
    """Each snapshot's own Gauss-Newton step (k,) from its phase, and its weight (k,) in the clock.

    The weight is Cauchy's w_k times the curvature of the mismatch, and next to zero beyond the
    template.
    """
    xp = library(run, phases)
    steps, curvatures = newton_steps(template.spline, run.shapes, phases)
    mismatch = template.mismatch(run.shapes, phases)
    if run.is_counted is None:
        typical = xp.median(mismatch)
    else:
        typical = xp.nanmedian(xp.where(run.is_counted, mismatch, np.nan))
        curvatures = xp.where(run.is_counted, curvatures, 0)
    outlier = _OUTLIER_MISMATCH * (typical + float(np.finfo(float).eps))
    is_covered = template.covers(phases).astype(phases.dtype)
    return steps, curvatures * (is_covered + 1e-9) / (1 + mismatch / outlier)


def rising(phases: Values, times: Values) -> Values:
    """`phases` (k,), with any part that falls or nearly stalls replaced by a slow rise."""
    if len(times) < 2:
        return phases
    xp = library(phases)
    mean_rate = xp.maximum(xp.ptp(phases) / xp.ptp(times), _SLOWEST_RATE)
    least = _SLOWEST_RATE * mean_rate * (times - times[0])
    # The mean of the closest rising curves from above and from below.
    largest_so_far = np.maximum.accumulate if xp is np else lax.cummax
    excess = phases - least
    return least + (largest_so_far(excess) - largest_so_far(-excess[::-1])[::-1]) / 2


def _weighted_fit(terms: Values, values: Values, weights: Values) -> Values:
    """The combination (k,) of the columns of `terms` nearest to `values`, slightly damped."""
    xp = library(terms, weights)
    weighted = terms.T * (weights / xp.where(weights.any(), weights.sum(), 1))[None]
    damping = _DAMPING * np.diag(np.arange(terms.shape[1]) ** 2 + 1e-6).astype(terms.dtype)
    normal, right = product(weighted, terms) + damping, product(weighted, values)
    if xp is np:
        return terms @ np.linalg.solve(normal, right)
    inverse = inverse_cholesky(normal)
    return product(terms, product(inverse.T, product(inverse, right)))
