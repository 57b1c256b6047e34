"""The singular values and vectors of a matrix M that comes in blocks of rows.

The usual route is the Gram matrix, in one pass. Its eigenvalues resolve singular values only down
to about 1e-7 of the largest; a second pass in its eigenvectors takes that to round-off. When both
sides are large, subspace iteration replaces it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from grassgeo._host.arrays import HostOrDevice
from grassgeo._host.devices import to_host
from grassgeo._pod.first_pass import NO_VARIATION
from grassgeo._pod.matrix import cross

Blocks = Iterator[HostOrDevice]

EPS = float(np.finfo(np.float64).eps)
GRAM_LIMIT = 3000  # past this, an eigendecomposition outlasts subspace iteration
_OVERSAMPLING, _ITERATIONS = 16, 4
_THREE_DIGITS = 1e3  # how far above its blur an energy must lie to be reported
_DEPENDENT = 1e-12  # an eigenvalue of the cosines between columns, below which one is redundant


class Spectrum(NamedTuple):
    """M in its leading left singular vectors U, which only the training columns define."""

    projected: np.ndarray  # (q, columns) = U^T M
    coefficients: np.ndarray  # (columns, q) with U = M @ coefficients
    energies: np.ndarray  # (columns,)
    is_complete: bool  # whether only noise lies outside U


class Gram(NamedTuple):
    """M^T M, with a few random combinations of M's rows that keep what squaring loses."""

    product: np.ndarray  # (columns, columns)
    probes: np.ndarray  # (2, columns)
    energies: np.ndarray  # (columns,)


class Sketch(NamedTuple):
    """The products of B = M @ right."""

    right: np.ndarray  # (columns, p)
    gram: np.ndarray  # (p, p) = B^T B
    overlap: np.ndarray  # (p, columns) = B^T M
    energies: np.ndarray  # (columns,), of M


class _ScaledEigenpairs(NamedTuple):
    """Of the cosines between the columns of B. They stay resolved however steeply B falls."""

    used: np.ndarray  # (p,) of bool: the columns that are not zero
    lengths: np.ndarray  # (used,)
    values: np.ndarray  # (q,)
    axes: np.ndarray  # (used, q)


def uses_gram(side: int, wanted: int) -> bool:
    """Whether to decompose the whole Gram matrix, for `wanted` features of a `side` this long."""
    return side <= GRAM_LIMIT or side <= 3 * wanted


def first_sums(blocks: Blocks, train: np.ndarray, wanted: int) -> Gram | Sketch:
    """What the first pass must sum, for `wanted` singular vectors of the `train` columns."""
    count, rng = int(train.sum()), np.random.default_rng(0)
    if not uses_gram(len(train), wanted):
        return _sketch(blocks, rng.normal(size=(count, min(wanted + _OVERSAMPLING, count))), train)
    product, probes = np.zeros((len(train), len(train))), np.zeros((2, len(train)))
    for block in blocks:
        with np.errstate(over="ignore", invalid="ignore"):
            product += cross(block, block)
            probes += cross(rng.normal(size=(len(block), 2)), block) / 2**0.5
    return Gram(product, probes, np.diag(product).copy())


def spectrum_of(
    blocks: Callable[[], Blocks], sums: Gram | Sketch, train: np.ndarray, depth: int, floor: float
) -> Spectrum:
    """Go on from `first_sums`, with further passes of `blocks` where they are needed.

    The energy past `depth` singular vectors is accurate, and singular values below `floor` are
    dropped as noise.
    """
    if isinstance(sums, Sketch):
        return _iterate(blocks, sums, train, floor)
    gram, count = sums.product, int(train.sum())
    values, vectors = np.linalg.eigh(gram[np.ix_(train, train)])
    values, vectors = values[::-1], vectors[:, ::-1]
    blur = max(count, 10) * EPS * values[0]
    resolved = values > max(blur, floor**2)
    if floor**2 < blur and values[depth:].sum() < _THREE_DIGITS * blur:
        hidden = np.linalg.norm(sums.probes[:, train] @ vectors[:, ~resolved])
        if hidden > floor * count**0.5 or values[resolved][-1] < _THREE_DIGITS * blur:
            return _refine(_sketch(blocks(), vectors, train), train, floor)
    _check_any(resolved)
    is_complete = values[~resolved].sum() < 3 * blur
    return resolved_spectrum(gram, train, values[resolved], vectors[:, resolved], is_complete)


def resolved_spectrum(
    gram: np.ndarray, train: np.ndarray, values: np.ndarray, vectors: np.ndarray, is_complete: bool
) -> Spectrum:
    """From the leading eigenpairs of the `train` part of a Gram matrix."""
    sizes = np.sqrt(values)
    coefficients = _over_all_columns(vectors / sizes, train)
    projected = np.empty(coefficients.T.shape)
    projected[:, train] = (vectors * sizes).T
    projected[:, ~train] = coefficients.T @ gram[:, ~train]
    return Spectrum(projected, coefficients, np.diag(gram), is_complete)


def _refine(sketch: Sketch, train: np.ndarray, floor: float) -> Spectrum:
    """The spectrum to round-off, from a sketch in all the eigenvectors of the Gram matrix."""
    used, lengths, values, axes = _scaled_eigh(sketch.gram)
    root = (axes * np.sqrt(values)).T * lengths
    _, sizes, turn = np.linalg.svd(root, full_matrices=False)
    _check_any(resolved := sizes > floor)
    sizes, turn = sizes[resolved, None], turn[resolved]
    directions = turn @ sketch.right[np.ix_(train, used)].T
    projected = turn / sizes @ sketch.overlap[used]
    projected[:, train] = sizes * directions
    coefficients = _over_all_columns((directions / sizes).T, train)
    return Spectrum(projected, coefficients, sketch.energies, True)


def _iterate(
    blocks: Callable[[], Blocks], sketch: Sketch, train: np.ndarray, floor: float
) -> Spectrum:
    """Subspace iteration from a first `sketch`, without storing the left singular vectors."""
    for _ in range(_ITERATIONS - 1):
        sketch = _sketch(blocks(), np.linalg.qr(sketch.overlap[:, train].T)[0], train)
    used, lengths, values, axes = _scaled_eigh(sketch.gram)
    whiten = axes / np.sqrt(values) / lengths[:, None]
    projected = whiten.T @ sketch.overlap[used]
    turn, sizes, directions = np.linalg.svd(projected[:, train], full_matrices=False)
    _check_any(resolved := sizes > floor)
    projected = turn[:, resolved].T @ projected
    projected[:, train] = sizes[resolved, None] * directions[resolved]
    coefficients = sketch.right[:, used] @ (whiten @ turn[:, resolved])
    # Only where the floor is below what a difference of energies resolves.
    is_complete = floor < 1e-9 * sizes[0] and resolved.sum() < len(used)
    return Spectrum(projected, coefficients, sketch.energies, is_complete)


def _sketch(blocks: Blocks, vectors: np.ndarray, train: np.ndarray) -> Sketch:
    """One pass, for `vectors` (training columns, p)."""
    right = _over_all_columns(vectors, train)
    gram, overlap = np.zeros((right.shape[1],) * 2), np.zeros(right.T.shape)
    energies = np.zeros(len(right))
    for block in blocks:
        with np.errstate(over="ignore", invalid="ignore"):
            left = block @ right
            gram += cross(left, left)
            overlap += cross(left, block)
            energies += to_host((block**2).sum(axis=0))
    return Sketch(right, gram, overlap, energies)


def _scaled_eigh(gram: np.ndarray) -> _ScaledEigenpairs:
    lengths = np.sqrt(np.diag(gram))
    used = lengths > EPS * lengths.max() / 10
    lengths = lengths[used]
    values, axes = np.linalg.eigh(gram[np.ix_(used, used)] / lengths / lengths[:, None])
    independent = values > _DEPENDENT
    return _ScaledEigenpairs(used, lengths, values[independent], axes[:, independent])


def _over_all_columns(vectors: np.ndarray, train: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(train), vectors.shape[1]))
    padded[train] = vectors
    return padded


def _check_any(resolved: np.ndarray) -> None:
    if not resolved.any():
        raise ValueError(NO_VARIATION)
