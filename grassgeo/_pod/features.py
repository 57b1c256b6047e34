"""POD features of the encoded snapshots, from the smaller side of the matrix."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from grassgeo._host.arrays import HostOrDevice, is_jax
from grassgeo._host.devices import to_host
from grassgeo._pod.encoding import Encoding
from grassgeo._pod.matrix import Matrix, cross, encode, encode_and_reduce
from grassgeo._pod.norm import Norm
from grassgeo._pod.single_precision import single_spectrum
from grassgeo._pod.spectrum import EPS, Gram, Sketch, Spectrum, first_sums, spectrum_of
from grassgeo._snapshots.tiles import TiledArray, real_dtype

_SMALLEST_NORM, _LARGEST_NORM = 1e-140, 1e150  # whose squares, and their rounding, float64 holds
_ARITHMETIC_NOISE = 20 * EPS  # relative to the largest singular value, from our own sums


@dataclasses.dataclass(frozen=True, eq=False)
class Features:
    """The snapshots A in q POD modes U of the training snapshots. U itself is never formed."""

    matrix: Matrix  # A
    Y: np.ndarray  # (q, K) = U^T A, held-out snapshots included
    outside: np.ndarray  # (K,), each snapshot's energy outside U
    coefficients: np.ndarray  # (K, q) with U = A @ coefficients; U (n, q) itself if `is_wide`
    is_wide: bool

    def leading(self, count: int) -> np.ndarray:
        """The first `count` rows of Y, with zeros if the data has fewer."""
        return np.pad(self.Y[:count], ((0, max(count - len(self.Y), 0)), (0, 0)))

    def modes(self, frame: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        """The state-sized U @ `frame` (n_f, p), orthonormal to round-off.

        If the data has only q < p modes, n_f is p and directions without any data complete them.
        """
        matrix, count, width = self.matrix, min(len(self.Y), len(frame)), frame.shape[1]
        # A faint mode comes out of the snapshots with a large relative error. Forming the modes in
        # order of strength and mixing them last keeps that error out of the strong ones.
        mixing, graded = np.linalg.qr(frame.T)
        small = self.coefficients[:, :count] @ graded.T[:count]
        modes = matrix.adopt(small, dtype) if self.is_wide else matrix.times(small, dtype)
        corner = np.zeros((width, width))
        if count < width:
            top = to_host(modes[:width, :count]).astype(float)
            corner[:, count:] = np.linalg.svd(top)[0][:, count:]
        return matrix.finish_modes(modes, corner, mixing.T)

    def of_modes(self, modes: HostOrDevice) -> np.ndarray:
        """U^T `modes`: (q, p) for state-sized `modes` (n, p)."""
        right = to_host(modes) if self.is_wide else self.matrix.overlap(modes).T
        return self.coefficients.T @ right


def is_wide(source: TiledArray) -> bool:
    """Whether to work on the side of the state. Sharded rows always stay where they are."""
    sharded = is_jax(source.array) and len(source.array.sharding.device_set) > 1
    return source.entry_count < source.count and not sharded


def pod_features(
    source: TiledArray, norm: Norm, wanted: int, depth: int, *, may_round: bool = False
) -> Features:
    """Encode the snapshots, and find their features.

    Args:
        source: the snapshots.
        norm: which of them define the modes, and in what inner product.
        wanted: how many features; fewer come back if the rest is noise, and more if they are free.
        depth: the energy past this many modes must be accurate.
        may_round: whether nothing past `depth` is reported, so that float32 may do.
    """
    train, input_eps = norm.train, float(np.finfo(real_dtype(source.array.dtype)).eps)
    if is_wide(source):
        return _wide_features(encode(source, norm), train, wanted, depth, input_eps)
    if may_round and (found := single_spectrum(source, norm, depth)):
        return _features_of(*found, train)
    reduce = functools.partial(first_sums, train=train, wanted=wanted)
    matrix, sums = encode_and_reduce(source, norm, reduce)
    return _tall_features(matrix, sums, train, depth, input_eps)


def leading_modes(matrix: Matrix, snapshot_count: int, count: int) -> np.ndarray:
    """The first `count` POD modes (n, count) of a matrix whose encoding is known."""
    every = np.ones(snapshot_count, bool)
    if matrix.encoding.size < snapshot_count:
        features = _wide_features(matrix, every, count, 0, 0.0)
    else:
        features = _tall_features(
            matrix, first_sums(matrix.row_blocks(), every, count), every, 0, 0.0
        )
    return to_host(features.modes(np.eye(count), np.dtype(float)))


def _tall_features(
    matrix: Matrix, sums: Gram | Sketch, train: np.ndarray, depth: int, input_eps: float
) -> Features:
    floor = _noise_floor(matrix.encoding, sums.energies[train].sum(), train.sum(), input_eps)
    return _features_of(matrix, spectrum_of(matrix.row_blocks, sums, train, depth, floor), train)


def _features_of(matrix: Matrix, spectrum: Spectrum, train: np.ndarray) -> Features:
    Y, coefficients, energies, is_complete = spectrum
    outside = np.maximum(energies - np.sum(Y**2, axis=0), 0)
    return Features(matrix, Y, np.where(train & is_complete, 0, outside), coefficients, False)


def _wide_features(
    matrix: Matrix, train: np.ndarray, wanted: int, depth: int, input_eps: float
) -> Features:
    def transposed() -> Iterator[HostOrDevice]:
        for columns, block in matrix.column_blocks():
            yield (block if train.all() else block[:, train[columns]]).T

    every_row = np.ones(matrix.encoding.size, bool)
    sums = first_sums(transposed(), every_row, wanted)
    floor = _noise_floor(matrix.encoding, sums.energies.sum(), train.sum(), input_eps)
    projected = spectrum_of(transposed, sums, every_row, depth, floor).projected[:wanted]
    modes = np.linalg.qr(projected.T)[0]
    Y, outside = np.empty((modes.shape[1], len(train))), np.empty(len(train))
    for columns, block in matrix.column_blocks():
        Y[:, columns] = cross(modes, block)
        outside[columns] = to_host(((block - modes @ Y[:, columns]) ** 2).sum(axis=0))
    return Features(matrix, Y, outside, modes, True)


def _noise_floor(encoding: Encoding, energy: float, count: int, input_eps: float) -> float:
    """The singular value that rounding `count` snapshots could produce on its own."""
    offset = encoding.offset if encoding.gain is None else encoding.offset * encoding.gain
    with np.errstate(over="ignore"):
        size = np.sqrt(energy + count * float(cross(offset, offset)))
    if not _SMALLEST_NORM < size < _LARGEST_NORM:
        raise ValueError(
            "The snapshots are too large or too small to be squared in float64. Change their units."
        )
    rounding = input_eps * size * (count**-0.5 + encoding.size**-0.5)
    return rounding + _ARITHMETIC_NOISE * energy**0.5
