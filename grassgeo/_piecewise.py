"""A rank-r basis that follows a chain of geodesics, continuous as a matrix."""

import dataclasses
from typing import ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from grassgeo._geodesic import BATCH_HINT, Geodesic, columns_and_times, scalar_time
from grassgeo._linalg.arithmetic import matmul
from grassgeo._linalg.qr import cholesky_orthonormalize
from grassgeo._linalg.trees import take
from grassgeo._public import public_in

_Piece = tuple[Array, Geodesic, Array]  # its number, its geodesic and its rotation


@public_in("grassgeo")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PiecewiseGeodesic:
    """m geodesic pieces, each starting from the matrix at which the last one ended. A pytree.

    With A the basis at a piece's first knot and s running from 0 to 1 along it,

        V(s) = (A R cos(s Theta) + B sin(s Theta)) R^T,

    where B is the piece's direction, made orthonormal and orthogonal to A. The basis is therefore
    continuous and orthonormal however the parameters are trained. The outer pieces extend past
    the outer knots.

    Attributes:
        start: (n, r), the basis at the first knot.
        directions: (m, n, r), where each piece heads.
        rotations: (m, r, r), the orthogonal R: which combinations of columns turn.
        angles: (m, r), how far they turn along each piece.
        knots: the m + 1 ascending values of tau that bound the pieces. Static: never trained.
    """

    start: Array
    directions: Array
    rotations: Array
    angles: Array
    knots: tuple[float, ...] = dataclasses.field(metadata={"static": True})

    _stiefel_fields: ClassVar[tuple[str, ...]] = ("start", "directions", "rotations")

    def __post_init__(self) -> None:
        knots = tuple(float(knot) for knot in self.knots)
        if len(knots) < 2 or not all(knots[i] < knots[i + 1] for i in range(len(knots) - 1)):
            raise ValueError(f"knots must be two or more ascending numbers, not {knots}.")
        object.__setattr__(self, "knots", knots)

    def basis(self, tau: ArrayLike) -> Array:
        """V(tau): (n, r) for a scalar `tau`."""
        chain = pieces(self)
        index, local = self._locate(scalar_time(tau, chain.angles))
        return matmul(take(chain, index).basis(local), jnp.asarray(self.rotations)[index].T)

    def compress(self, Y: ArrayLike, tau: ArrayLike) -> Array:
        """The coordinates (r, K) of `Y` (n, K) at `tau` (K,); (r,) for one column and a scalar."""
        chain = pieces(self)
        Y, tau = columns_and_times(Y, tau, len(self.start), chain.angles)
        index, local = self._locate(tau)

        def add(total: Array, piece: _Piece) -> tuple[Array, None]:
            number, geodesic, rotation = piece
            Z = matmul(rotation, geodesic.compress(Y, local))
            return jnp.where((index == number)[None], Z, total), None

        blank = jnp.zeros((self.start.shape[1], *tau.shape), jnp.result_type(Y, tau))
        return lax.scan(add, blank, (self._numbers(), chain, self.rotations))[0]

    def decompress(self, Z: ArrayLike, tau: ArrayLike) -> Array:
        """The states (n, K) with coordinates `Z` (r, K) at `tau` (K,); (n,) for one column."""
        chain = pieces(self)
        Z, tau = columns_and_times(Z, tau, self.start.shape[1], chain.angles)
        index, local = self._locate(tau)

        def add(total: Array, piece: _Piece) -> tuple[Array, None]:
            number, geodesic, rotation = piece
            Y = geodesic.decompress(matmul(rotation.T, Z), local)
            return jnp.where((index == number)[None], Y, total), None

        blank = jnp.zeros((len(self.start), *tau.shape), jnp.result_type(Z, tau))
        return lax.scan(add, blank, (self._numbers(), chain, self.rotations))[0]

    def project(self, Y: ArrayLike, tau: ArrayLike) -> Array:
        """Each column of `Y` (n, K), projected on the basis at its own time."""
        return self.decompress(self.compress(Y, tau), tau)

    def _numbers(self) -> Array:
        return jnp.arange(len(self.knots) - 1, dtype=jnp.int32)

    def _locate(self, tau: Array) -> tuple[Array, Array]:
        """The piece that each time falls in, and the time s along it."""
        knots = jnp.asarray(self.knots, tau.dtype)
        index = jnp.searchsorted(knots[1:-1], tau, side="right", method="compare_all")
        return index.astype(jnp.int32), (tau - knots[index]) / jnp.diff(knots)[index]


Path = Geodesic | PiecewiseGeodesic


def pieces(path: PiecewiseGeodesic) -> Geodesic:
    """The pieces as a batch of geodesics over s, with frames [A R, B] (m, n, 2r)."""
    chex.assert_rank(path.start, 2, exception_type=ValueError, custom_message=BATCH_HINT)
    count, (n, rank) = len(path.knots) - 1, path.start.shape
    steps = path.directions, path.rotations, path.angles
    for array, shape in zip(steps, [(n, rank), (rank, rank), (rank,)]):
        chex.assert_shape(array, (count, *shape), exception_type=ValueError)
    return lax.scan(lambda joint, step: _advance(joint, *step), jnp.asarray(path.start), steps)[1]


def _advance(
    joint: Array, direction: Array, rotation: Array, angles: Array
) -> tuple[Array, Geodesic]:
    """The basis (n, r) at the end of the piece that leaves `joint` (n, r), and that piece."""
    heading = cholesky_orthonormalize(direction - matmul(joint, matmul(joint.T, direction)))
    piece = Geodesic(jnp.concatenate([matmul(joint, rotation), heading], axis=1), angles)
    return matmul(piece.basis(1.0), rotation.T), piece


def change_coordinates(path: Path, matrix: Array | np.ndarray) -> Path:
    """The path with every vector v replaced by `matrix @ v`; in NumPy for a NumPy `matrix`."""

    def moved(vectors: Array) -> Array:
        return matmul(matrix, vectors) if isinstance(matrix, Array) else np.matmul(matrix, vectors)

    if isinstance(path, Geodesic):
        return Geodesic(moved(path.frame), path.angles)
    return dataclasses.replace(path, start=moved(path.start), directions=moved(path.directions))
