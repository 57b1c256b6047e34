"""The Gram matrix of a large float32 source, from products in float32, which take half the time.

The blocks are centred first and their products summed in float64. That resolves singular values
down to about 1e-3 of the largest, so the spectrum decides whether the result can be used.
"""

from collections.abc import Iterable

import numpy as np

from grassgeo._host.arrays import is_jax
from grassgeo._pod.first_pass import RunningMoments
from grassgeo._pod.matrix import StreamedMatrix
from grassgeo._pod.norm import Norm
from grassgeo._pod.spectrum import GRAM_LIMIT, Spectrum, resolved_spectrum
from grassgeo._snapshots.tiles import TiledArray, real_dtype

_WORTHWHILE = 2**25  # values; a smaller source takes under a second anyway
_TALL = 10  # rows for each snapshot, so that the trial on one block costs little
_BLUR = 3e-7  # of the largest eigenvalue
_LEAST_TAIL = 1e3 * _BLUR  # for three digits in the reported errors
_SMALLEST, _LARGEST = 1e-24, 1e30  # mean squares that leave room for faint ones in float32


def single_spectrum(
    source: TiledArray, norm: Norm, depth: int
) -> tuple[StreamedMatrix, Spectrum] | None:
    """Both in one pass, or None unless the energy past `depth` modes comes out accurate."""
    size, count = source.entry_count, source.count
    is_single = real_dtype(source.array.dtype) == np.float32 and not is_jax(source.array)
    is_large = size * count >= _WORTHWHILE and size >= _TALL * count
    if not (is_single and is_large) or count > GRAM_LIMIT or norm.variables is not None:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        # A smooth flow shows in its first block, which saves the pass.
        first = next(RunningMoments(norm).encoded_blocks(source, np.float32))
        if _eigenpairs(_gram([first], count), norm.train, depth, len(first)) is None:
            return None
        moments = RunningMoments(norm)
        gram = _gram(moments.encoded_blocks(source, np.float32), count)
    if (pairs := _eigenpairs(gram, norm.train, depth, size)) is None:
        return None
    matrix = StreamedMatrix(source, moments.encoding(), np.float32)
    return matrix, resolved_spectrum(gram, norm.train, *pairs, is_complete=False)


def _gram(blocks: Iterable[np.ndarray], count: int) -> np.ndarray:
    gram = np.zeros((count, count))
    for block in blocks:
        gram += block.T @ block
    return gram


def _eigenpairs(
    gram: np.ndarray, train: np.ndarray, depth: int, rows: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The resolved ones, largest first, if they are enough."""
    if not _SMALLEST < np.abs(gram).max() / rows < _LARGEST:
        return None
    values, vectors = np.linalg.eigh(gram[np.ix_(train, train)])
    values, vectors = values[::-1], vectors[:, ::-1]
    resolved = values > _BLUR * values[0]
    if values[resolved][depth:].sum() < _LEAST_TAIL * values[0]:
        return None
    return values[resolved], vectors[:, resolved]
