"""POD features of the encoded snapshots, from the smaller side of the matrix.

The usual route is the Gram matrix, in one pass. Its eigenvalues resolve singular values only down
to about 1e-7 of the largest; a second pass in its eigenvectors takes that to round-off. When both
sides are large, subspace iteration replaces it.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from grassgeo._devices import to_host
from grassgeo._matrix import Matrix, cross
from grassgeo._survey import NO_VARIATION

Blocks = Callable[[], Iterator[Any]]

GRAM_LIMIT = 3000  # past this, an eigendecomposition outlasts subspace iteration
_OVERSAMPLING, _ITERATIONS = 16, 4
_EPS = float(np.finfo(np.float64).eps)


class Features(NamedTuple):
    """The snapshots in q POD modes U of the training snapshots. U itself is never formed."""

    Y: np.ndarray  # (q, K) = U^T A, held-out snapshots included
    outside: np.ndarray  # (K,), each snapshot's energy outside U
    coefficients: np.ndarray  # (K, q) with U = A @ coefficients; U (n, q) itself if `is_wide`
    is_wide: bool

    def leading(self, count: int) -> np.ndarray:
        """The first `count` rows of Y, with zeros if the data has fewer."""
        return np.pad(self.Y[:count], ((0, max(count - len(self.Y), 0)), (0, 0)))


class _Spectrum(NamedTuple):
    """Of a matrix M that comes in blocks of rows."""

    projected: np.ndarray  # (q, columns) = U^T M
    coefficients: np.ndarray  # (columns, q) with U = M @ coefficients
    energies: np.ndarray  # (columns,)
    is_complete: bool  # whether only noise lies outside U


def uses_gram(side: int, wanted: int) -> bool:
    """Whether to decompose the whole Gram matrix, for `wanted` features of a `side` this long."""
    return side <= GRAM_LIMIT or side <= 3 * wanted


def extract(
    matrix: Matrix, train: np.ndarray, is_wide: bool, wanted: int, depth: int, input_eps: float
) -> Features:
    """The features of `matrix`.

    Args:
        matrix: the encoded snapshots (n, K).
        train: (K,) of bool, the snapshots that define the modes.
        is_wide: work on the side of n.
        wanted: how many features; fewer come back if the rest is noise, and more if they are free.
        depth: the energy past this many modes must be accurate.
        input_eps: the precision in which the snapshots were given.
    """

    def noise_floor(energy: float) -> float:
        """The singular value that rounding the snapshots could produce on its own."""
        encoding, count = matrix.encoding, int(train.sum())
        offset = encoding.offset if encoding.gain is None else encoding.offset * encoding.gain
        with np.errstate(over="ignore"):
            size = np.sqrt(energy + count * float(cross(offset, offset)))
        if not 1e-140 < size < 1e150:
            raise ValueError(
                "The snapshots are too large or too small to be squared in float64. "
                "Change their units."
            )
        return input_eps * size * (count**-0.5 + len(offset) ** -0.5) + 20 * _EPS * energy**0.5

    if not is_wide:
        Y, coefficients, energies, is_complete = _decompose(
            matrix.row_blocks, train, wanted, depth, noise_floor
        )
        outside = np.maximum(energies - np.sum(Y**2, axis=0), 0)
        return Features(Y, np.where(train & is_complete, 0, outside), coefficients, False)

    def transposed() -> Iterator[Any]:
        for columns, block in matrix.column_blocks():
            yield (block if train.all() else block[:, train[columns]]).T

    every_row = np.ones(len(matrix.encoding.offset), bool)
    projected = _decompose(transposed, every_row, wanted, depth, noise_floor).projected[:wanted]
    modes = _orthonormal(projected.T)
    Y, outside = np.empty((modes.shape[1], len(train))), np.empty(len(train))
    for columns, block in matrix.column_blocks():
        Y[:, columns] = cross(modes, block)
        outside[columns] = to_host(((block - modes @ Y[:, columns]) ** 2).sum(axis=0))
    return Features(Y, outside, modes, True)


def _decompose(
    blocks: Blocks, train: np.ndarray, wanted: int, depth: int, noise_floor: Callable
) -> _Spectrum:
    count, rng = int(train.sum()), np.random.default_rng(0)
    if not uses_gram(len(train), wanted):
        guess = rng.normal(size=(count, min(wanted + _OVERSAMPLING, count)))
        return _iterate(blocks, train, guess, noise_floor)

    # A few random combinations of the rows keep what squaring them loses.
    gram, probes = np.zeros((len(train), len(train))), np.zeros((2, len(train)))
    for block in blocks():
        with np.errstate(over="ignore", invalid="ignore"):
            gram += cross(block, block)
            probes += cross(rng.normal(size=(len(block), 2)), block) / 2**0.5
    energies = np.diag(gram).copy()
    floor = noise_floor(energies[train].sum())
    values, vectors = np.linalg.eigh(gram[np.ix_(train, train)])
    values, vectors = values[::-1], vectors[:, ::-1]
    blur = max(count, 10) * _EPS * values[0]
    resolved = values > max(blur, floor**2)
    if floor**2 < blur and values[depth:].sum() < 1e3 * blur:
        hidden = np.linalg.norm(probes[:, train] @ vectors[:, ~resolved])
        if hidden > floor * count**0.5 or values[resolved][-1] < 1e3 * blur:
            return _refine(blocks, train, vectors, floor)
    _check_any(resolved)

    sizes = np.sqrt(values[resolved])
    coefficients = _over_all_columns(vectors[:, resolved] / sizes, train)
    projected = np.empty(coefficients.T.shape)
    projected[:, train] = (vectors[:, resolved] * sizes).T
    projected[:, ~train] = coefficients.T @ gram[:, ~train]
    is_complete = values[~resolved].sum() < 3 * blur
    return _Spectrum(projected, coefficients, energies, is_complete)


def _refine(blocks: Blocks, train: np.ndarray, vectors: np.ndarray, floor: float) -> _Spectrum:
    """The spectrum to round-off, from a pass in all the eigenvectors of the Gram matrix."""
    gram, overlap, energies = _sketch(blocks, _over_all_columns(vectors, train))
    used, lengths, values, axes = _scaled_eigh(gram)
    root = (axes * np.sqrt(values)).T * lengths
    _, sizes, turn = np.linalg.svd(root, full_matrices=False)
    _check_any(resolved := sizes > floor)
    sizes, turn = sizes[resolved, None], turn[resolved]
    directions = turn @ vectors[:, used].T
    projected = turn / sizes @ overlap[used]
    projected[:, train] = sizes * directions
    return _Spectrum(projected, _over_all_columns((directions / sizes).T, train), energies, True)


def _iterate(
    blocks: Blocks, train: np.ndarray, guess: np.ndarray, noise_floor: Callable
) -> _Spectrum:
    """Subspace iteration from right singular vectors `guess`, without storing the left ones."""
    for _ in range(_ITERATIONS):
        right = _over_all_columns(guess, train)
        gram, overlap, energies = _sketch(blocks, right)
        floor = noise_floor(energies[train].sum())
        guess = _orthonormal(overlap[:, train].T)

    used, lengths, values, axes = _scaled_eigh(gram)
    whiten = axes / np.sqrt(values) / lengths[:, None]
    projected = whiten.T @ overlap[used]
    turn, sizes, directions = np.linalg.svd(projected[:, train], full_matrices=False)
    _check_any(resolved := sizes > floor)
    projected = turn[:, resolved].T @ projected
    projected[:, train] = sizes[resolved, None] * directions[resolved]
    coefficients = right[:, used] @ (whiten @ turn[:, resolved])
    is_complete = floor < 1e-9 * sizes[0] and resolved.sum() < len(used)
    return _Spectrum(projected, coefficients, energies, is_complete)


def _sketch(blocks: Blocks, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """B^T B and B^T M for B = M @ `right`, and the energies of M's columns, in one pass."""
    gram, overlap = np.zeros((right.shape[1],) * 2), np.zeros(right.T.shape)
    energies = np.zeros(len(right))
    for block in blocks():
        with np.errstate(over="ignore", invalid="ignore"):
            left = block @ right
            gram += cross(left, left)
            overlap += cross(left, block)
            energies += to_host((block**2).sum(axis=0))
    return gram, overlap, energies


def _scaled_eigh(gram: np.ndarray) -> tuple[np.ndarray, ...]:
    """Which columns of B count, their lengths, and the eigenpairs of their cosines.

    Scaled to unit length, columns that are nearly orthogonal stay resolved however steeply they
    fall.
    """
    lengths = np.sqrt(np.diag(gram))
    used = lengths > _EPS * lengths.max() / 10
    lengths = lengths[used]
    values, axes = np.linalg.eigh(gram[np.ix_(used, used)] / lengths / lengths[:, None])
    return used, lengths, values[values > 1e-12], axes[:, values > 1e-12]


def form_modes(matrix: Matrix, features: Features, frame: np.ndarray, dtype: np.dtype) -> Any:
    """The state-sized U @ `frame` (n_f, p), orthonormal to round-off.

    If the data has only q < p modes, n_f is p and directions without any data complete them.
    """
    count, width = min(len(features.Y), len(frame)), frame.shape[1]
    # A faint mode comes out of the snapshots with a large relative error. Forming the modes in
    # order of strength and mixing them last keeps that error out of the strong ones.
    mixing, graded = np.linalg.qr(frame.T)
    small = features.coefficients[:, :count] @ graded.T[:count]
    modes = matrix.adopt(small, dtype) if features.is_wide else matrix.times(small, dtype)
    corner = np.zeros((width, width))
    if count < width:
        corner[:, count:] = np.linalg.svd(to_host(modes[:width, :count]).astype(float))[0][
            :, count:
        ]
    return matrix.finish_modes(modes, corner, mixing.T)


def to_features(matrix: Matrix, features: Features, modes: Any) -> np.ndarray:
    """U^T `modes`: (q, p) for state-sized `modes` (n, p)."""
    right = to_host(modes) if features.is_wide else matrix.overlap(modes).T
    return features.coefficients.T @ right


def _over_all_columns(vectors: np.ndarray, train: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(train), vectors.shape[1]))
    padded[train] = vectors
    return padded


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    return np.linalg.qr(columns)[0]


def _check_any(resolved: np.ndarray) -> None:
    if not resolved.any():
        raise ValueError(NO_VARIATION)
