"""The terms of degree 2 and 3 of a `Polynomial` or a `StepModel`, as `factors` and `bounds`.

Both models store a monomial as a product a b c of three linear combinations of (1, inputs). In one
of degree 2, c is the constant 1.
"""

import itertools
from collections.abc import Sequence

import numpy as np

_CLIP_MARGIN = 1.5  # a factor is clipped at this many times its largest size in training


def monomial_factors(variables: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    """The factors (1 + F, 3 q) of q monomials: all the a, then all the b, then all the c.

    Args:
        variables: (F, V). Each column is a linear combination of the F inputs.
        counts: how many leading variables enter the monomials of degree 2, and then of degree 3.
            For the variables x and y, (2, 1) gives x^2, x y, y^2 and x^3, and () gives none.
    """
    columns = np.pad(variables, ((1, 0), (1, 0)))
    columns[0, 0] = 1  # column 0 is the constant
    indices = range(1, columns.shape[1])
    triples = [
        (*monomial, 0)[:3]
        for degree, count in enumerate(counts, start=2)
        for monomial in itertools.combinations_with_replacement(indices[:count], degree)
    ]
    return columns[:, np.array(triples, int).T.ravel()]


def clip_bounds(linear: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The bounds (..., 3 q) of `factors`, from the training samples `linear` (samples, 1 + F)."""
    return _CLIP_MARGIN * np.abs(linear @ factors).max(axis=-2)
