"""A rank-r basis that follows several geodesics, one after the other.

The times at which it changes geodesic are the knots, and the part between two knots is a segment.
The basis at a knot is a joint. Each segment starts from the joint A at which the last one ended:

    V(s) = (A R cos(s Theta) + B sin(s Theta)) R^T,    s from 0 to 1.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from grassgeo._geodesics.base import TurningBasis
from grassgeo._geodesics.chain import joints_and_headings
from grassgeo._geodesics.segments import Segments
from grassgeo._geodesics.single import BATCH_HINT, STATIC_HINT, Geodesic
from grassgeo._limits import MOST_ITEMS, check_limit
from grassgeo._linalg.arithmetic import common_float
from grassgeo._linalg.numpy_or_jax import Values, cos_sin, library, orthonormal, product
from grassgeo._linalg.trees import STATIC, cast
from grassgeo._public import public_in


@public_in("grassgeo")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PiecewiseGeodesic(TurningBasis):
    """m geodesic segments, each starting from the matrix at which the last one ended. A pytree.

    With A the basis at a segment's first knot and s running from 0 to 1 along it,

        V(s) = (A R cos(s Theta) + B sin(s Theta)) R^T,

    where B is the segment's direction, made orthonormal and orthogonal to A. The basis is therefore
    continuous and orthonormal however the parameters are trained. The outer segments extend past
    the outer knots.

    Attributes:
        start: (n, r), the basis at the first knot.
        directions: (m, n, r), where each segment heads.
        rotations: (m, r, r), the orthogonal R: which combinations of columns turn.
        angles: (m, r), how far they turn along each segment.
        knots: the m + 1 ascending values of tau that bound the segments. Static: never trained.
    """

    start: Array
    directions: Array
    rotations: Array
    angles: Array
    knots: tuple[float, ...] = dataclasses.field(metadata=STATIC)

    _stiefel_fields: ClassVar[tuple[str, ...]] = ("start", "directions", "rotations")

    def __post_init__(self) -> None:
        knots = tuple(float(knot) for knot in self.knots)
        if len(knots) < 2 or not all(knots[i] < knots[i + 1] for i in range(len(knots) - 1)):
            raise ValueError(f"knots must be two or more ascending numbers, not {knots}.")
        object.__setattr__(self, "knots", knots)

    @classmethod
    def random(
        cls, key: Array, n: int, rank: int, segments: int, *, dtype: DTypeLike = float
    ) -> "PiecewiseGeodesic":
        """A start for training: `Geodesic.random`, cut into equal segments from tau = 0 to 1.

        Segments drawn one by one would make a path that wanders, which training must first undo.
        """
        check_segments(segments)
        knots = tuple(np.linspace(0, 1, segments + 1).tolist())
        dtype = common_float(dtype)
        whole = Geodesic.random(key, n, rank, dtype=common_float(dtype, jnp.float32))
        return cast(with_knots(split_into_segments(whole, np.array(knots)), knots), dtype)

    def _shape(self) -> tuple[int, int]:
        chex.assert_rank(self.start, 2, exception_type=ValueError, custom_message=BATCH_HINT)
        count = len(self.knots) - 1
        n, rank = self.start.shape
        of_segments = self.directions, self.rotations, self.angles
        for array, shape in zip(of_segments, [(n, rank), (rank, rank), (rank,)]):
            chex.assert_shape(array, (count, *shape), exception_type=ValueError)
        return n, rank

    def _knots(self) -> np.ndarray:
        return np.array(self.knots)

    def _segments(self) -> Segments:
        start, directions, rotations, angles = jax.tree.leaves(self)
        # A segment ends at A (R cos R^T) + B (sin R^T). The small factors do not depend on A.
        cos, sin = cos_sin(angles[:, :, None])
        xp = library(self)
        mixtures = xp.concatenate([product(rotations, cos * rotations.mT), sin * rotations.mT], 1)
        joints, headings = xp.split(joints_and_headings(start, directions, mixtures), 2, axis=2)
        frames = xp.concatenate([product(joints, rotations), headings], axis=2)
        return Segments(frames, angles, rotations, self._knots())


AnyGeodesic = Geodesic | PiecewiseGeodesic


def in_numpy(path: AnyGeodesic) -> Segments:
    """The segments of `path` in NumPy's float64, which are evaluated without compiling."""
    segments = jax.tree.map(lambda leaf: np.asarray(leaf, float), path)._segments()
    if segments.rotations is None:
        return segments._replace(rotations=np.eye(segments.angles.shape[1])[None])
    return segments


def split_into_segments(geodesic: Geodesic, knots: ArrayLike) -> PiecewiseGeodesic:
    """`geodesic`, cut into m segments at `knots` (m + 1,).

    `knots` may be traced, while those of a `PiecewiseGeodesic` are static. So the result has the
    knots 0, 1, ..., m; give it the true ones with `with_knots`.
    """
    xp = library(geodesic, knots)
    bounds = xp.asarray(knots, geodesic.frame.dtype)
    first, second = xp.split(geodesic.frame[None], 2, axis=2)
    cos, sin = cos_sin(xp.outer(bounds[:-1], geodesic.angles)[:, None])
    joints, directions = first * cos + second * sin, second * cos - first * sin
    count, _, rank = directions.shape
    unturned = xp.broadcast_to(xp.eye(rank, dtype=bounds.dtype), (count, rank, rank))
    angles = xp.outer(xp.diff(bounds), geodesic.angles)
    return PiecewiseGeodesic(joints[0], directions, unturned, angles, tuple(range(count + 1)))


def with_knots(path: AnyGeodesic, knots: Iterable[float]) -> PiecewiseGeodesic:
    """The piecewise geodesic `path` with other `knots`."""
    assert isinstance(path, PiecewiseGeodesic)
    return dataclasses.replace(path, knots=tuple(knots))


def spanning(path: AnyGeodesic) -> Values:
    """Columns (n, (m + 1) r) within whose span the path stays."""
    if isinstance(path, Geodesic):
        return path.frame
    directions = path.directions.swapaxes(0, 1).reshape(len(path.start), -1)
    return library(path).concatenate([path.start, directions], axis=1)


def _frames_of(path: AnyGeodesic) -> dict[str, Values]:
    """The fields of `path` that must be orthonormal, by name."""
    return {name: getattr(path, name) for name in path._stiefel_fields}


def drift_of(path: AnyGeodesic) -> float:
    """The largest entry of T^T T - I over the frames T of `path`, which are in NumPy."""
    grams = [frame.mT @ frame for frame in _frames_of(path).values()]
    return float(np.max([np.abs(gram - np.eye(gram.shape[-1])).max() for gram in grams]))


def made_orthonormal(path: AnyGeodesic) -> AnyGeodesic:
    """`path` in NumPy's float64, with frames that are orthonormal to its round-off."""
    path = jax.tree.map(lambda leaf: np.asarray(leaf, float), path)
    return dataclasses.replace(path, **jax.tree.map(orthonormal, _frames_of(path)))


def in_own_modes(path: AnyGeodesic) -> tuple[np.ndarray, AnyGeodesic]:
    """Orthonormal modes (n, p) that span `path`, and `path` in their coordinates. In NumPy.

    The modes of one geodesic are its frame.
    """
    if isinstance(path, Geodesic):
        identity: Values = np.eye(path.frame.shape[1])
        return np.asarray(path.frame), Geodesic(identity, path.angles)
    modes = np.linalg.qr(spanning(path)).Q
    return modes, change_coordinates(path, modes.T)


def check_segments(segments: int) -> None:
    """Raise unless this is a number of segments."""
    if isinstance(segments, jax.core.Tracer):
        raise ValueError(f"segments sets the shapes, so it cannot be traced. {STATIC_HINT}")
    if isinstance(segments, bool) or not isinstance(segments, int | np.integer) or segments < 1:
        raise ValueError(f"segments must be a positive integer, not {segments!r}.")
    check_limit("segments", segments, MOST_ITEMS)


def map_vectors(function: Callable[[Values], Values], path: AnyGeodesic) -> AnyGeodesic:
    """`path` with `function` applied to each of its arrays (..., n, columns) of vectors."""
    if isinstance(path, Geodesic):
        return Geodesic(function(path.frame), path.angles)
    start, directions = function(path.start), function(path.directions)
    return dataclasses.replace(path, start=start, directions=directions)


def change_coordinates(path: AnyGeodesic, matrix: Values) -> AnyGeodesic:
    """The path with every vector v replaced by `matrix @ v`."""
    return map_vectors(functools.partial(product, matrix), path)
