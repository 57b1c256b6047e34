"""The method of snapshots for a large float32 source, with float32 products for twice the speed.

    A^T A = sum over the blocks of rows A_b of A_b^T A_b

Each block is centred first, its product is taken in float32, and the sum in float64. That resolves
singular values down to about 1e-3 of the largest, so the spectrum decides whether the result can
be used.
"""

from collections.abc import Iterable

import numpy as np

from grassgeo._data.pod.first_pass import RunningMoments
from grassgeo._data.pod.matrix import StreamedMatrix
from grassgeo._data.pod.norm import Norm
from grassgeo._data.pod.spectrum import (
    GRAM_LIMIT,
    Spectrum,
    descending_eigenpairs,
    spectrum_from_eigenpairs,
)
from grassgeo._data.snapshots.on_device import is_on_device
from grassgeo._data.snapshots.tiles import TiledArray, real_dtype

_MIN_VALUES = 2**25  # for float32 to be tried. A smaller source takes under a second in float64
_MIN_ROWS_PER_SNAPSHOT = 10  # with fewer, the trial on one block costs too much of the pass
_ROUNDING = 3e-7  # the error of an eigenvalue from float32 products, relative to the largest
# The least energy in the tail, over the largest eigenvalue, that gives the errors three digits.
_MIN_TAIL = 1e3 * _ROUNDING
# Mean squares between these leave float32 the range for faint modes and for long sums.
_MIN_MEAN_SQUARE = 1e-24
_MAX_MEAN_SQUARE = 1e30


def single_precision_spectrum(
    source: TiledArray, norm: Norm, depth: int
) -> tuple[StreamedMatrix, Spectrum] | None:
    """The encoded matrix of `source` and its spectrum, from one pass in float32.

    Returns None if the source does not suit float32, or if the energy outside `depth` modes would
    not be accurate.
    """
    size = source.entry_count
    count = source.count
    is_single = real_dtype(source.array.dtype) == np.float32 and not is_on_device(source.array)
    is_large = size * count >= _MIN_VALUES and size >= _MIN_ROWS_PER_SNAPSHOT * count
    if not (is_single and is_large) or count > GRAM_LIMIT or norm.variables is not None:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        # A spectrum that falls too steeply shows in the first block, which saves a wasted pass.
        first = next(RunningMoments(norm).encoded_blocks(source, np.float32))
        if _resolved_eigenpairs(_gram([first], count), norm.train, depth, len(first)) is None:
            return None
        moments = RunningMoments(norm)
        gram = _gram(moments.encoded_blocks(source, np.float32), count)
    pairs = _resolved_eigenpairs(gram, norm.train, depth, size)
    if pairs is None:
        return None
    matrix = StreamedMatrix(source, moments.encoding(), np.float32)
    return matrix, spectrum_from_eigenpairs(gram, norm.train, *pairs, is_complete=False)


def _gram(blocks: Iterable[np.ndarray], count: int) -> np.ndarray:
    """The sum of block^T block over `blocks` (c, count), in float64."""
    gram = np.zeros((count, count))
    for block in blocks:
        gram += block.T @ block
    return gram


def _resolved_eigenpairs(
    gram: np.ndarray, train: np.ndarray, depth: int, rows: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The eigenpairs above round-off of the `train` part of `gram`, a sum over so many `rows`.

    Returns None if the values strain float32's range, or too little energy lies past `depth`.
    """
    if not _MIN_MEAN_SQUARE < np.abs(gram).max() / rows < _MAX_MEAN_SQUARE:
        return None
    values, vectors = descending_eigenpairs(gram, train)
    resolved = values > _ROUNDING * values[0]
    if values[resolved][depth:].sum() < _MIN_TAIL * values[0]:
        return None
    return values[resolved], vectors[:, resolved]
