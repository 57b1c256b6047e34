"""A polynomial map of low degree, whose higher terms cannot grow without bound.

    f(u) = [1, u, a_1(u) b_1(u) c_1(u), ..., a_q(u) b_q(u) c_q(u)] W

Each factor a, b or c is a linear combination of (1, u), clipped to a range a little wider than it
had in training. Every function here takes NumPy or JAX arrays, and answers in kind.
"""

from typing import NamedTuple

from grassgeo._linalg.numpy_or_jax import Values, library, product


class Polynomial(NamedTuple):
    """The map above, from F inputs to D outputs."""

    factors: Values  # (1 + F, 3 q): all the a, then all the b, then all the c
    bounds: Values  # (3 q,): each factor is clipped to +-bounds
    weights: Values  # (1 + F + q, D)

    def at(self, inputs: Values) -> Values:
        """f (..., D) of `inputs` (..., F)."""
        return product(polynomial_terms(inputs, self.factors, self.bounds), self.weights)


def polynomial_terms(inputs: Values, factors: Values, bounds: Values) -> Values:
    """The row (..., 1 + F + q) that multiplies W, for `inputs` (..., F)."""
    xp = library(inputs)
    linear = xp.concatenate([xp.ones((*inputs.shape[:-1], 1), inputs.dtype), inputs], axis=-1)
    values = product(linear, factors)
    limits = bounds.reshape((1,) * (values.ndim - bounds.ndim) + bounds.shape)
    values = xp.minimum(xp.maximum(values, -limits), limits)
    q = bounds.shape[-1] // 3
    products = values[..., :q] * values[..., q : 2 * q] * values[..., 2 * q :]
    return xp.concatenate([linear, products], axis=-1)
