"""The `args` of the equations as a pytree that is a function of the time, whatever was given."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from grassgeo._data.snapshots.times import Window
from grassgeo._host.arrays import is_traced
from grassgeo._linalg.numpy_or_jax import Values, count_at_most
from grassgeo._linalg.trees import PyTree
from grassgeo._rom.galerkin.program import Program

_CELLS = 1024  # of equal length, in the table of a function that JAX cannot trace
_NODES = np.polynomial.legendre.leggauss(3)[0]  # in each, from -1 to 1


class Steady(NamedTuple):
    """`args` that do not vary."""

    values: PyTree

    def __call__(self, _: Values) -> PyTree:
        return self.values


class Table(NamedTuple):
    """A parabola in each of C cells of time, through three values inside it.

    Every time that was asked for bounds a cell, so an input may jump there.
    """

    edges: Values  # (C + 1,)
    coefficients: PyTree  # (C, 3, ...) for each leaf of args, the highest power first

    @classmethod
    def of(cls, function: Callable[[float], PyTree], times: np.ndarray) -> "Table":
        """The table of `function` between the first and the last of the `times`."""
        edges = np.union1d(times, np.linspace(times.min(), times.max(), _CELLS + 1))
        edges = edges if len(edges) > 1 else edges.repeat(2)
        nodes = (edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2).ravel()
        interpolate = np.linalg.inv(np.vander(_NODES))

        def parabolas(*values: Values) -> np.ndarray:
            by_cell = np.reshape(values, (-1, len(_NODES), *np.shape(values[0])))
            return np.einsum("ij,cj...->ci...", interpolate, by_cell)

        return cls(edges, jax.tree.map(parabolas, *map(function, nodes)))

    def __call__(self, t: Array) -> PyTree:
        cell = count_at_most(self.edges[1:-1], t)
        left, right = jnp.asarray(self.edges)[cell], jnp.asarray(self.edges)[cell + 1]
        x = 2 * (t - left) / jnp.where(right > left, right - left, 1) - 1

        def value(leaf: Values) -> Array:
            a, b, c = jnp.asarray(leaf)[cell]
            return (a * x + b) * x + c

        return jax.tree.map(value, self.coefficients)


Inputs = Steady | Program | Table


def inputs_of(args: PyTree, window: Window, tau: Values) -> Inputs:
    """`args` as a function of the time, which is needed between the times `tau` of this window."""
    if not callable(args):
        if any(map(scipy.sparse.issparse, jax.tree.leaves(args))):
            raise ValueError(
                "args holds a SciPy matrix, but must be numbers. Let rhs close over the matrix, "
                "and give degree."
            )
        return Steady(args)
    try:
        return Program.of(args, jnp.zeros(()))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        if is_traced(tau):
            raise ValueError(
                "JAX cannot trace args as a function of the time, and the times are traced. Write "
                "it with jax.numpy, such as jnp.interp for a table, and jnp.where in place of `if`."
            ) from error
    return Table.of(args, window.physical(tau))


def example_of(inputs: Inputs) -> PyTree:
    """Something with the structure, shapes and dtypes of the args that `inputs` gives."""
    if isinstance(inputs, Program):
        return jax.tree.unflatten(inputs.code.result, inputs.code.jaxpr.out_avals)
    if isinstance(inputs, Table):
        return jax.tree.map(lambda leaf: leaf[0, 0], inputs.coefficients)
    return inputs.values
