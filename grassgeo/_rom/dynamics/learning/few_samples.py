"""Fit a polynomial to a sample or two from each run, and choose its terms by leaving runs out.

Each candidate is a ridge regression, min ||Phi W - targets||^2 + sum_i penalty_i ||W_i||^2, on some
of the inputs and on products of those that matter most. Its residuals on a left-out run are
(I - H)^-1 times its ordinary ones, where H is that run's block of its hat matrix. So no run is
refitted. For one sample from each run these are the PRESS residuals (Allen, 1974).
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from grassgeo._rom.dynamics.learning.monomials import clip_bounds, monomial_factors
from grassgeo._rom.dynamics.parts.polynomial import Polynomial, polynomial_terms

# The penalties that are tried, for inputs of about unit size.
_LINEAR_PENALTIES = 1e-8, 1e-4, 1e-2, 1.0
_PRODUCT_PENALTIES = 1e-6, 1e-3, 1e-1
_EXCLUDED = 1e12  # the penalty of a term that takes no part
# The sets of products that are tried: how many variables enter those of degree 2, and of degree 3.
_OF_ONE_COMBINATION = (1, 0), (1, 1)
_OF_LEADING_INPUTS = (1, 1), (2, 0), (3, 0), (2, 2), (3, 2)
_PRODUCTS = 10  # the most that a candidate has: 6 of two factors and 4 of three
# Candidates are tried from simple to complex, and a later one must bring the error below this
# share, so that none of the many wins by chance.
_MARKED_FALL = 0.9


def best_polynomial(
    inputs: np.ndarray, targets: np.ndarray, subsets: Sequence[np.ndarray]
) -> tuple[Polynomial, np.ndarray]:
    """The candidate that best predicts `targets` (R, S, D) from `inputs` (R, S, F).

    Each of R runs gives S samples. `subsets` are masks (F,) of the inputs that a candidate may use,
    simplest first. Returns the polynomial, and the norm (R,) of each run's error when left out.
    """
    runs, samples, _ = targets.shape
    inputs = inputs.reshape(runs * samples, -1)
    targets = targets.reshape(runs * samples, -1)
    linear = np.c_[np.ones(len(inputs)), inputs]
    # All C candidates at once, along a first axis.
    factors, penalties = map(np.array, zip(*_candidates(linear, targets, subsets)))
    bounds = clip_bounds(linear, factors)
    count = len(factors)
    terms = polynomial_terms(np.tile(inputs, (count, 1, 1)), factors, bounds[:, None])
    grams = terms.mT @ terms + penalties[:, None] * np.eye(terms.shape[2])
    solvers = np.linalg.solve(grams, terms.mT)
    weights = solvers @ targets
    by_run = count, runs, samples, -1
    hats = terms.reshape(by_run) @ solvers.mT.reshape(by_run).mT
    residuals = (targets - terms @ weights).reshape(by_run)
    left_out = np.linalg.inv((1 + 1e-12) * np.eye(samples) - hats) @ residuals
    errors = np.linalg.norm(left_out, axis=(2, 3))
    best = 0
    for index, mean in enumerate(means := errors.mean(axis=1)):
        best = index if mean < _MARKED_FALL * means[best] else best
    return Polynomial(factors[best], bounds[best], weights[best]), errors[best]


def _candidates(
    linear: np.ndarray, targets: np.ndarray, subsets: Sequence[np.ndarray]
) -> Iterator[tuple[np.ndarray, list[float]]]:
    """The `factors` of each candidate, and the penalties on its terms. The first is constant."""
    width = linear.shape[1]
    no_products = np.zeros((width, 3 * _PRODUCTS))

    def penalties(subset: np.ndarray, of_linear: float, of_products: float) -> list[float]:
        return [0, *np.where(subset, of_linear, _EXCLUDED).tolist(), *[of_products] * _PRODUCTS]

    yield no_products, penalties(np.zeros(width - 1, bool), _EXCLUDED, _EXCLUDED)
    for subset in filter(np.any, subsets):
        for penalty in reversed(_LINEAR_PENALTIES):
            yield no_products, penalties(subset, penalty, 1)
        pairs = itertools.product(_PRODUCT_PENALTIES[::-1], _LINEAR_PENALTIES[1::-1])
        choices = [penalties(subset, of_linear, of_products) for of_products, of_linear in pairs]
        yield from itertools.product(_products(linear, targets, subset), choices)


def _products(linear: np.ndarray, targets: np.ndarray, subset: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of products, as `Polynomial.factors`, of the inputs that a linear fit leans on most."""
    penalties = np.r_[0, np.where(subset, _LINEAR_PENALTIES[2], _EXCLUDED)]
    slopes = np.linalg.solve(linear.T @ linear + np.diag(penalties), linear.T @ targets)[1:]
    # Often the targets are a curved function of one combination of the inputs.
    combination = np.linalg.eigh(slopes @ slopes.T)[1][:, -1:]
    order = np.argsort(-np.linalg.norm(slopes, axis=1))
    leading = np.eye(len(subset))[:, order[subset[order]]]
    for variables, choices in (combination, _OF_ONE_COMBINATION), (leading, _OF_LEADING_INPUTS):
        for counts in choices:
            factors = monomial_factors(variables, counts).reshape(linear.shape[1], 3, -1)
            # Zero products give every candidate one shape.
            padded = np.pad(factors, ((0, 0), (0, 0), (0, _PRODUCTS - factors.shape[2])))
            yield padded.reshape(linear.shape[1], -1)
