"""Operations for formulas that are written once, and run on both NumPy and JAX arrays.

Such a formula answers NumPy with NumPy, and so compiles nothing. By convention `xp` is the module,
`numpy` or `jax.numpy`, that `library` gives for its arguments.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from grassgeo._linalg import arithmetic, lapack
from grassgeo._linalg.qr import cholesky_orthonormalize
from grassgeo._linalg.sharding import varying_like
from grassgeo._linalg.trees import PyTree, take

Values = Any  # a NumPy or a JAX array


def library(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any array in these pytrees is a JAX array, and else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def product(left: Values, right: Values) -> Values:
    """`left @ right`, at full precision also on accelerators that would round it."""
    return left @ right if library(left, right) is np else arithmetic.matmul(left, right)


def cos_sin(phase: Values) -> tuple[Values, Values]:
    """The cosine and the sine of `phase`."""
    return (np.cos(phase), np.sin(phase)) if library(phase) is np else arithmetic.cos_sin(phase)


def orthonormal(matrix: Values) -> Values:
    """The Q factor (..., n, p) of a well-conditioned `matrix`, with a positive diagonal in R."""
    if library(matrix) is jnp:
        return cholesky_orthonormalize(matrix)
    q, r = np.linalg.qr(matrix)
    return q * np.copysign(1, np.diagonal(r, axis1=-2, axis2=-1))[..., None, :]


def eigh(matrices: Values) -> tuple[Values, Values]:
    """The ascending eigenvalues (..., r) and the eigenvectors of symmetric `matrices`."""
    if library(matrices) is np:
        return np.linalg.eigh(matrices)
    vectors = lapack.principal_axes(matrices)[..., ::-1]
    return jnp.sum(vectors * product(matrices, vectors), axis=-2), vectors


def scan(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], state: PyTree, inputs: PyTree
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, or for NumPy arrays the same as a Python loop."""
    if library(state, inputs) is jnp:
        return lax.scan(step, varying_like(state, inputs), inputs)
    outputs = []
    for index in range(len(jax.tree.leaves(inputs)[0])):
        state, output = step(state, take(inputs, index))
        outputs.append(output)
    return state, jax.tree.map(lambda *each: np.stack(each), *outputs)
