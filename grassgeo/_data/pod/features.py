"""The POD features Y = U^T A of the encoded snapshots A (n, K).

U (n, q) holds the leading left singular vectors of the training columns of A. The search works on
the small Y alone, and arrays of the size of the state are formed only at the end. The SVD is taken
from the shorter side: of A if it is tall, and of A^T if it is wide (n < K).
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from grassgeo._data.pod.encoding import Encoding
from grassgeo._data.pod.matrix import (
    Matrix,
    column_energies,
    cross_product,
    encode,
    encode_and_reduce,
)
from grassgeo._data.pod.norm import Norm
from grassgeo._data.pod.single_precision import single_precision_spectrum
from grassgeo._data.pod.spectrum import EPS, Gram, Sketch, Spectrum, first_sums, spectrum_of
from grassgeo._data.snapshots.on_device import OnDevice
from grassgeo._data.snapshots.tiles import TiledArray, real_dtype
from grassgeo._host.arrays import HostOrDevice
from grassgeo._host.devices import to_host

# Between these norms of the data, float64 holds their squares and the squares of their round-off.
_SMALLEST_NORM = 1e-140
_LARGEST_NORM = 1e150
# The round-off that the sums of the SVD add to a singular value, relative to the norm of A.
_ARITHMETIC_NOISE = 20 * EPS


@dataclasses.dataclass(frozen=True, eq=False)
class Features:
    """The snapshots A in the q POD modes U of the training snapshots."""

    matrix: Matrix  # A
    Y: np.ndarray  # (q, K) = U^T A, held-out snapshots included
    outside: np.ndarray  # (K,), ||a - U U^T a||^2 for each snapshot a
    coefficients: np.ndarray  # (K, q) with U = A @ coefficients; U (n, q) itself if `is_wide`
    is_wide: bool  # whether the SVD was taken of A^T

    def leading(self, count: int) -> np.ndarray:
        """The first `count` rows of Y, with zeros if the data has fewer."""
        missing = count - len(self.Y)
        return np.pad(self.Y, ((0, missing), (0, 0))) if missing > 0 else self.Y[:count]

    def past(self, count: int) -> np.ndarray:
        """(K,): the energy of each snapshot outside the first `count` modes."""
        return np.einsum("ij,ij->j", self.Y[count:], self.Y[count:]) + self.outside

    def energies(self, counted: np.ndarray) -> np.ndarray:
        """(q,): the energy of each feature, in the snapshots that `counted` (K,) marks."""
        return np.array([row**2 @ counted for row in self.Y])

    def modes(self, frame: np.ndarray, dtype: np.dtype) -> HostOrDevice:
        """U @ frame, (n, p) and orthonormal to round-off, for an orthonormal `frame` (n_f, p).

        If the data has only q < p modes, n_f must be p, and arbitrary directions complete U.
        """
        matrix = self.matrix
        count = min(len(self.Y), len(frame))
        width = frame.shape[1]
        # A faint mode comes out of the snapshots with a large relative error. Forming the modes in
        # order of strength and mixing them last keeps that error out of the strong ones.
        mixing, triangular = np.linalg.qr(frame.T)
        coefficients = self.coefficients[:, :count] @ triangular.T[:count]
        if self.is_wide:
            modes = matrix.adopt(coefficients, dtype)
        else:
            modes = matrix.multiply(coefficients, dtype)
        completion = np.zeros((width, width))
        if count < width:
            # Vectors that are zero below the top rows, and orthogonal to the modes within them.
            top = to_host(modes[:width, :count]).astype(float)
            completion[:, count:] = np.linalg.svd(top).U[:, count:]
        return matrix.finish_modes(modes, completion, mixing.T)

    def of_modes(self, modes: HostOrDevice) -> np.ndarray:
        """The features U^T modes, (q, p), of any `modes` (n, p)."""
        right = to_host(modes) if self.is_wide else self.matrix.overlap(modes).T
        return self.coefficients.T @ right


def is_wide(source: TiledArray) -> bool:
    """Whether to take the SVD of A^T, since the state is shorter than the series of snapshots.

    Never for a sharded array, whose rows must stay on their devices.
    """
    sharded = isinstance(source.array, OnDevice) and len(source.array.like.devices()) > 1
    return source.entry_count < source.count and not sharded


def pod_features(
    source: TiledArray, norm: Norm, wanted: int, depth: int, *, may_round: bool = False
) -> Features:
    """Encode the snapshots, and compute their POD features.

    Args:
        source: the snapshots.
        norm: which of them define the modes, and in what inner product.
        wanted: how many features. Fewer come back if the rest is noise, and more if they cost
            nothing extra.
        depth: the energy outside this many modes must be accurate.
        may_round: whether products may be taken in float32, as nothing past `depth` is reported.
    """
    train = norm.train
    input_eps = float(np.finfo(real_dtype(source.array.dtype)).eps)
    if is_wide(source):
        return _wide_features(encode(source, norm), train, wanted, depth, input_eps)
    if may_round and (found := single_precision_spectrum(source, norm, depth)):
        return _features_from_spectrum(*found, train)
    reduce = functools.partial(first_sums, train=train, wanted=wanted)
    matrix, sums = encode_and_reduce(source, norm, reduce)
    return _tall_features(matrix, sums, train, depth, input_eps)


def leading_modes(matrix: Matrix, snapshot_count: int, count: int) -> np.ndarray:
    """The first `count` POD modes (n, count) of all `snapshot_count` columns of `matrix`."""
    train = np.ones(snapshot_count, bool)
    if matrix.encoding.size < snapshot_count:
        features = _wide_features(matrix, train, count, depth=0, input_eps=0.0)
    else:
        sums = first_sums(matrix.row_blocks(), train, count)
        features = _tall_features(matrix, sums, train, depth=0, input_eps=0.0)
    return to_host(features.modes(np.eye(count), np.dtype(float)))


def _tall_features(
    matrix: Matrix, sums: Gram | Sketch, train: np.ndarray, depth: int, input_eps: float
) -> Features:
    """The features from the SVD of A, given the `sums` of a first pass over it."""
    floor = _noise_floor(matrix.encoding, sums.energies[train].sum(), train.sum(), input_eps)
    spectrum = spectrum_of(matrix.row_blocks, sums, train, depth, floor)
    return _features_from_spectrum(matrix, spectrum, train)


def _features_from_spectrum(matrix: Matrix, spectrum: Spectrum, train: np.ndarray) -> Features:
    """The features of a tall `matrix`, given its `spectrum`."""
    Y, coefficients, energies, is_complete = spectrum
    outside = np.maximum(energies - np.sum(Y**2, axis=0), 0)
    outside = np.where(train & is_complete, 0, outside)  # there, the difference is only round-off
    return Features(matrix, Y, outside, coefficients, is_wide=False)


def _wide_features(
    matrix: Matrix, train: np.ndarray, wanted: int, depth: int, input_eps: float
) -> Features:
    """The features from the SVD of A^T. Its right singular vectors are U, which is small here."""

    def transposed() -> Iterator[HostOrDevice]:
        for columns, block in matrix.column_blocks():
            yield (block if train.all() else block[:, train[columns]]).T

    every_row = np.ones(matrix.encoding.size, bool)
    sums = first_sums(transposed(), every_row, wanted)
    floor = _noise_floor(matrix.encoding, sums.energies.sum(), train.sum(), input_eps)
    projected = spectrum_of(transposed, sums, every_row, depth, floor).projected[:wanted]
    modes = np.linalg.qr(projected.T).Q
    Y = np.empty((modes.shape[1], len(train)))
    outside = np.empty(len(train))
    for columns, block in matrix.column_blocks():
        Y[:, columns] = cross_product(modes, block)
        residual = block - modes @ Y[:, columns]
        outside[columns] = column_energies(residual)
    return Features(matrix, Y, outside, modes, is_wide=True)


def _noise_floor(encoding: Encoding, energy: float, count: int, input_eps: float) -> float:
    """The largest singular value that round-off alone could give `count` snapshots.

    `energy` is their squared norm once encoded. They were rounded, to the relative precision
    `input_eps`, before the reference was subtracted, so its norm counts too. Independent errors of
    total norm e in an (n, K) matrix have a spectral norm of about e (K^-1/2 + n^-1/2).
    """
    offset = encoding.offset if encoding.gain is None else encoding.offset * encoding.gain
    with np.errstate(over="ignore"):
        data_norm = np.sqrt(energy + count * float(cross_product(offset, offset)))
    if not _SMALLEST_NORM < data_norm < _LARGEST_NORM:
        raise ValueError(
            "The snapshots are too large or too small to be squared in float64. Change their units."
        )
    rounding = input_eps * data_norm * (count**-0.5 + encoding.size**-0.5)
    return rounding + _ARITHMETIC_NOISE * energy**0.5
