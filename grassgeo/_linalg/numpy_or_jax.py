"""Operations for formulas that are written once, and run on both NumPy and JAX arrays.

Such a formula answers NumPy with NumPy, and so compiles nothing. By convention `xp` is the module,
`numpy` or `jax.numpy`, that `library` gives for its arguments.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from grassgeo._linalg import arithmetic, lapack
from grassgeo._linalg.lapack import cholesky_orthonormalize, orthonormalize
from grassgeo._linalg.sharding import varying_like
from grassgeo._linalg.trees import PyTree, library, take

Values = Any  # a NumPy or a JAX array


def product(left: Values, right: Values) -> Values:
    """`left @ right`, at full precision also on accelerators that would round it."""
    return arithmetic.matmul(left, right) if library(left, right) is jnp else left @ right


def overlaps(frame: Values, columns: Values) -> Values:
    """frame^T columns, for a `frame` (..., n, p) that `vmap` may batch while `columns` are shared.

    XLA's GPU compiler merges such a batch with the p rows inside one Triton kernel, and then finds
    no tiles for most p. A barrier around the flattened transpose keeps the two steps apart.
    """
    if library(frame, columns) is np:
        return frame.mT @ columns

    def apart(transpose: Values) -> Values:
        flat = transpose.reshape(*transpose.shape[:-2], -1)
        return lax.optimization_barrier(flat).reshape(transpose.shape)

    return product(lax.platform_dependent(frame.mT, cuda=apart, default=lambda x: x), columns)


def cos_sin(phase: Values) -> tuple[Values, Values]:
    """The cosine and the sine of `phase`."""
    return (np.cos(phase), np.sin(phase)) if library(phase) is np else arithmetic.cos_sin(phase)


def orthonormal(matrix: Values, *, is_well_conditioned: bool = False) -> Values:
    """The Q factor (..., n, p) of `matrix`, made unique by a positive diagonal in R."""
    if library(matrix) is jnp:
        return (cholesky_orthonormalize if is_well_conditioned else orthonormalize)(matrix)
    q, r = np.linalg.qr(matrix)
    return q * np.copysign(1, np.diagonal(r, axis1=-2, axis2=-1))[..., None, :]


def eigh(matrices: Values) -> tuple[Values, Values]:
    """The falling eigenvalues (..., r) and the eigenvectors of symmetric `matrices`."""
    if library(matrices) is np:
        rising = np.linalg.eigh(matrices)
        return rising.eigenvalues[..., ::-1], rising.eigenvectors[..., ::-1]
    vectors = lapack.principal_axes(matrices)
    return jnp.sum(vectors * product(matrices, vectors), axis=-2), vectors


def pseudo_inverse(matrix: Values) -> Values:
    """The pseudo-inverse (p, n) of `matrix` (n, p). In JAX it has no derivative."""
    return np.linalg.pinv(matrix) if library(matrix) is np else lapack.pseudo_inverse(matrix)


def segment_sum(values: Values, groups: Values, count: int) -> Values:
    """The sums (count, ...) of `values` (k, ...) within the ascending `groups` (k,)."""
    if library(values) is jnp:
        return jax.ops.segment_sum(values, groups, count, indices_are_sorted=True)
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    used, firsts = np.unique(groups, return_index=True)
    sums[used] = np.add.reduceat(values, firsts)
    return sums


def count_at_most(bounds: Values, values: Values) -> Values:
    """For each of the `values`, how many of the ascending `bounds` are at most that, as int32."""
    if library(bounds, values) is np:
        return np.searchsorted(bounds, values, side="right").astype(np.int32)
    # Unrolled, the bisection is one kernel on a GPU, and not a loop of them.
    return jnp.searchsorted(bounds, values, side="right", method="scan_unrolled").astype(jnp.int32)


def fractional_index(nodes: Values, x: Values) -> Values:
    """Where each `x` lies among the ascending `nodes` (G,), from 0 to G - 1 and no further."""
    xp = library(nodes, x)
    nodes = xp.asarray(nodes, x.dtype)
    left = count_at_most(nodes[1:-1], x)
    share = (x - nodes[left]) / (nodes[left + 1] - nodes[left])
    # Unlike `clip`, this keeps the whole derivative at either end.
    return left.astype(x.dtype) + xp.where(share < 0, 0, xp.where(share > 1, 1, share))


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
