"""The truncated SVD, M ~ U S W^T, of a tall matrix M that is read in blocks of rows.

U is as tall as M and is never formed: the results are U^T M, and coefficients C with U = M C. Only
the training columns of M define U. There are three routes:

1. The method of snapshots (Sirovich, 1987) takes one pass: M^T M = W S^2 W^T and C = W S^-1. It
   resolves singular values only down to about 1e-7 of the largest.
2. If smaller ones matter, a second pass sums the Gram matrix of M W. Those columns are nearly
   orthogonal, so scaled to unit length they give the spectrum to round-off.
3. With too many columns to decompose M^T M, randomised subspace iteration takes its place (Halko,
   Martinsson and Tropp, 2011, "Finding structure with randomness").

The energy of a column is its squared norm.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from grassgeo._data.pod.first_pass import NO_VARIATION
from grassgeo._data.pod.matrix import column_energies, cross_product
from grassgeo._host.arrays import HostOrDevice

Blocks = Iterator[HostOrDevice]  # one pass over M, in blocks of rows

EPS = float(np.finfo(np.float64).eps)
# The most columns for the method of snapshots. Above it, the cubic cost of the eigendecomposition
# outweighs the further passes of subspace iteration.
GRAM_LIMIT = 3000
_OVERSAMPLING = 16  # the extra vectors of subspace iteration
_PASSES = 4  # of subspace iteration over M
_ACCURACY_MARGIN = 1e3  # an eigenvalue this many times its rounding error has three good digits
_MIN_INDEPENDENT = 1e-12  # a combination of unit columns with less energy is dropped as dependent


class Spectrum(NamedTuple):
    """M in its q leading left singular vectors U."""

    projected: np.ndarray  # (q, columns) = U^T M
    coefficients: np.ndarray  # (columns, q) with U = M @ coefficients
    energies: np.ndarray  # (columns,), of M
    is_complete: bool  # whether the training columns have only noise outside U


class Gram(NamedTuple):
    """M^T M, with random combinations of M's rows that show what squaring lost to round-off."""

    product: np.ndarray  # (columns, columns) = M^T M
    probes: np.ndarray  # (2, columns), scaled so that ||probes @ v|| estimates ||M v||
    energies: np.ndarray  # (columns,), of M


class Sketch(NamedTuple):
    """The small products of B = M @ right, which is tall and is not stored."""

    right: np.ndarray  # (columns, p), zero in the rows of held-out columns
    gram: np.ndarray  # (p, p) = B^T B
    overlap: np.ndarray  # (p, columns) = B^T M
    energies: np.ndarray  # (columns,), of M


class _ScaledEigenpairs(NamedTuple):
    """The eigenpairs of B^T B, with the u nonzero columns of B scaled to unit length."""

    nonzero: np.ndarray  # (p,) of bool
    lengths: np.ndarray  # (u,), of the nonzero columns
    values: np.ndarray  # (q,), without those of dependent combinations
    vectors: np.ndarray  # (u, q)


def uses_gram(side: int, wanted: int) -> bool:
    """Whether `wanted` singular vectors of a matrix with `side` columns come from its Gram matrix.

    Subspace iteration saves nothing when a large share of the vectors is wanted.
    """
    return side <= GRAM_LIMIT or side <= 3 * wanted


def first_sums(blocks: Blocks, train: np.ndarray, wanted: int) -> Gram | Sketch:
    """Make the first pass for `wanted` singular vectors of the columns that `train` marks.

    Returns the Gram matrix, or a random sketch from which subspace iteration starts.
    """
    rng = np.random.default_rng(0)
    column_count = len(train)
    if not uses_gram(column_count, wanted):
        train_count = int(train.sum())
        width = min(wanted + _OVERSAMPLING, train_count)
        return _sketch(blocks, rng.normal(size=(train_count, width)), train)
    product = np.zeros((column_count, column_count))
    probes = np.zeros((2, column_count))
    for block in blocks:
        with np.errstate(over="ignore", invalid="ignore"):
            product += cross_product(block, block)
            probes += cross_product(rng.normal(size=(len(block), 2)), block) / 2**0.5
    return Gram(product, probes, np.diag(product).copy())


def spectrum_of(
    blocks: Callable[[], Blocks], sums: Gram | Sketch, train: np.ndarray, depth: int, floor: float
) -> Spectrum:
    """The spectrum of M, with further passes where the first is not enough.

    Args:
        blocks: starts a new pass over M.
        sums: the result of `first_sums`.
        train: (columns,) of bool, the columns that define U.
        depth: the energy outside this many singular vectors must be accurate.
        floor: singular values below this are dropped as noise.
    """
    if isinstance(sums, Sketch):
        return _subspace_iteration(blocks, sums, train, floor)
    train_count = int(train.sum())
    values, vectors = descending_eigenpairs(sums.product, train)
    rounding = max(train_count, 10) * EPS * values[0]  # the error of each eigenvalue
    resolved = values > max(rounding, floor**2)
    least_accurate = _ACCURACY_MARGIN * rounding
    if floor**2 < rounding and values[depth:].sum() < least_accurate:
        # The tail is lost in round-off. A second pass helps, unless M has nothing but noise there.
        unresolved_norm = np.linalg.norm(sums.probes[:, train] @ vectors[:, ~resolved])
        if unresolved_norm > floor * train_count**0.5 or values[resolved][-1] < least_accurate:
            return _refined_spectrum(_sketch(blocks(), vectors, train), train, floor)
    _check_any_resolved(resolved)
    is_complete = values[~resolved].sum() < 3 * rounding
    return spectrum_from_eigenpairs(
        sums.product, train, values[resolved], vectors[:, resolved], is_complete
    )


def descending_eigenpairs(gram: np.ndarray, train: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of the `train` rows and columns of `gram`, largest first."""
    values, vectors = np.linalg.eigh(gram[np.ix_(train, train)])
    return values[::-1], vectors[:, ::-1]


def spectrum_from_eigenpairs(
    gram: np.ndarray, train: np.ndarray, values: np.ndarray, vectors: np.ndarray, is_complete: bool
) -> Spectrum:
    """The method of snapshots, given the leading eigenpairs of the `train` part of `gram`."""
    singular_values = np.sqrt(values)
    coefficients = _with_held_out_zeros(vectors / singular_values, train)
    projected = np.empty(coefficients.T.shape)
    projected[:, train] = (vectors * singular_values).T
    projected[:, ~train] = coefficients.T @ gram[:, ~train]
    return Spectrum(projected, coefficients, np.diag(gram), is_complete)


def _refined_spectrum(sketch: Sketch, train: np.ndarray, floor: float) -> Spectrum:
    """The spectrum to round-off, from a sketch B = M W in all the eigenvectors W of M^T M."""
    nonzero, lengths, values, vectors = _scaled_eigenpairs(sketch.gram)
    root = (vectors * np.sqrt(values)).T * lengths  # root^T root = B^T B
    _, singular_values, rotation = np.linalg.svd(root, full_matrices=False)
    resolved = singular_values > floor
    _check_any_resolved(resolved)
    singular_values = singular_values[resolved, None]
    rotation = rotation[resolved]
    right_vectors = rotation @ sketch.right[np.ix_(train, nonzero)].T  # (q, training columns)
    projected = rotation / singular_values @ sketch.overlap[nonzero]
    projected[:, train] = singular_values * right_vectors
    coefficients = _with_held_out_zeros((right_vectors / singular_values).T, train)
    return Spectrum(projected, coefficients, sketch.energies, is_complete=True)


def _subspace_iteration(
    blocks: Callable[[], Blocks], sketch: Sketch, train: np.ndarray, floor: float
) -> Spectrum:
    """The leading spectrum, by iterating right <- qr(M^T M right) from a first `sketch`."""
    for _ in range(_PASSES - 1):
        right = np.linalg.qr(sketch.overlap[:, train].T).Q
        sketch = _sketch(blocks(), right, train)
    nonzero, lengths, values, vectors = _scaled_eigenpairs(sketch.gram)
    whitening = vectors / np.sqrt(values) / lengths[:, None]  # B @ whitening is orthonormal
    projected = whitening.T @ sketch.overlap[nonzero]
    rotation, singular_values, right_vectors = np.linalg.svd(
        projected[:, train], full_matrices=False
    )
    resolved = singular_values > floor
    _check_any_resolved(resolved)
    projected = rotation[:, resolved].T @ projected
    projected[:, train] = singular_values[resolved, None] * right_vectors[resolved]
    coefficients = sketch.right[:, nonzero] @ (whitening @ rotation[:, resolved])
    # A sketch that was not filled holds all of M above the floor. What is left counts as nothing
    # only if the floor is too low for a difference of energies to measure it.
    is_complete = floor < 1e-9 * singular_values[0] and resolved.sum() < len(nonzero)
    return Spectrum(projected, coefficients, sketch.energies, is_complete)


def _sketch(blocks: Blocks, vectors: np.ndarray, train: np.ndarray) -> Sketch:
    """Sum the products of B = M[:, train] @ `vectors` (training columns, p), in one pass."""
    right = _with_held_out_zeros(vectors, train)
    column_count, width = right.shape
    gram = np.zeros((width, width))
    overlap = np.zeros((width, column_count))
    energies = np.zeros(column_count)
    for block in blocks:
        with np.errstate(over="ignore", invalid="ignore"):
            B = block @ right
            gram += cross_product(B, B)
            overlap += cross_product(B, block)
            energies += column_energies(block)
    return Sketch(right, gram, overlap, energies)


def _scaled_eigenpairs(gram: np.ndarray) -> _ScaledEigenpairs:
    """Decompose `gram` = B^T B with B's columns at unit length, so that short ones keep digits."""
    lengths = np.sqrt(np.diag(gram))
    nonzero = lengths > EPS * lengths.max() / 10
    lengths = lengths[nonzero]
    cosines = gram[np.ix_(nonzero, nonzero)] / lengths / lengths[:, None]
    values, vectors = np.linalg.eigh(cosines)
    independent = values > _MIN_INDEPENDENT
    return _ScaledEigenpairs(nonzero, lengths, values[independent], vectors[:, independent])


def _with_held_out_zeros(vectors: np.ndarray, train: np.ndarray) -> np.ndarray:
    """`vectors` (training columns, p) as (columns, p), with zeros for the held-out columns."""
    padded = np.zeros((len(train), vectors.shape[1]))
    padded[train] = vectors
    return padded


def _check_any_resolved(resolved: np.ndarray) -> None:
    """Raise if no singular value lies above the noise."""
    if not resolved.any():
        raise ValueError(NO_VARIATION)
