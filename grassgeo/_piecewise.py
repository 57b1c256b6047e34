"""A rank-r basis that follows several geodesics, one after the other.

The times at which it changes geodesic are the knots, and the part between two knots is a segment.
The basis at a knot is a joint. Each segment starts from the joint A at which the last one ended:

    V(s) = (A R cos(s Theta) + B sin(s Theta)) R^T,    s from 0 to 1.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from grassgeo._columns import over_columns, scalar_time
from grassgeo._geodesic import BATCH_HINT, STATIC_HINT, Geodesic, shift
from grassgeo._linalg.arithmetic import common_float, matmul
from grassgeo._linalg.qr import cholesky_orthonormalize
from grassgeo._linalg.sharding import replicate_on_mesh_of, varying_like
from grassgeo._linalg.trees import cast, take
from grassgeo._public import public_in


class _Segment(NamedTuple):
    """One segment, or a batch of them."""

    geodesic: Geodesic  # over s
    rotation: Array  # R
    knot: Array  # tau at s = 0
    length: Array  # in tau
    begins: Array  # the tau from which the segment holds


@public_in("grassgeo")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PiecewiseGeodesic:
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
    knots: tuple[float, ...] = dataclasses.field(metadata={"static": True})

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

    def basis(self, tau: ArrayLike) -> Array:
        """V(tau): (n, r) for a scalar `tau`."""

        def of_segment(segment: Geodesic, rotation: Array, local: Array) -> Array:
            return matmul(segment.basis(local), rotation.T)

        return self._by_segment(of_segment, scalar_time(tau)).astype(self._dtype())

    def compress(self, Y: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """The coordinates (..., r, K) of `Y` (..., n, K), as for `Geodesic.compress`."""

        def coordinates(Y: Array, tau: Array) -> Array:
            def of_segment(segment: Geodesic, rotation: Array, local: Array) -> Array:
                return matmul(rotation.astype(Y.dtype), segment.compress(Y, local[..., 0, :]))

            return self._by_segment(of_segment, tau, Y)

        rows = self._shape()[0]
        return over_columns(coordinates, Y, tau, time_axis, rows=rows, dtype=self._dtype())

    def decompress(self, Z: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """The states (..., n, K) with coordinates `Z` (..., r, K); otherwise as `compress`."""

        def states(Z: Array, tau: Array) -> Array:
            def of_segment(segment: Geodesic, rotation: Array, local: Array) -> Array:
                return segment.decompress(matmul(rotation.astype(Z.dtype).T, Z), local[..., 0, :])

            return self._by_segment(of_segment, tau, Z)

        rows = self._shape()[1]
        return over_columns(states, Z, tau, time_axis, rows=rows, dtype=self._dtype())

    def project(self, Y: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """Each state in `Y`, projected on the basis at its own time; laid out as for `compress`."""
        return self.decompress(self.compress(Y, tau, time_axis), tau, time_axis)

    def _shape(self) -> tuple[int, int]:
        """n and r. Checked on use, since JAX also builds geodesics of masks and of batches."""
        chex.assert_rank(self.start, 2, exception_type=ValueError, custom_message=BATCH_HINT)
        count = len(self.knots) - 1
        n, rank = self.start.shape
        of_segments = self.directions, self.rotations, self.angles
        for array, shape in zip(of_segments, [(n, rank), (rank, rank), (rank,)]):
            chex.assert_shape(array, (count, *shape), exception_type=ValueError)
        return n, rank

    def _dtype(self) -> jnp.dtype:
        return common_float(*(leaf.dtype for leaf in jax.tree.leaves(self)))

    def _by_segment(
        self,
        evaluate: Callable[[Geodesic, Array, Array], Array],
        tau: Array,
        values: Array | None = None,
    ) -> Array:
        """`evaluate(segment, rotation, s)`, for the segment that each time falls in."""
        path = replicate_on_mesh_of(self, tau, values)
        geodesics = segment_geodesics(path)
        knots = jnp.asarray(self.knots, tau.dtype)
        begins = jnp.asarray((-np.inf, *self.knots[1:-1]), tau.dtype)
        rotations = jnp.asarray(path.rotations, geodesics.frame.dtype)
        every = _Segment(geodesics, rotations, knots[:-1], jnp.diff(knots), begins)

        def along(segment: _Segment) -> Array:
            return evaluate(
                segment.geodesic, segment.rotation, (tau - segment.knot) / segment.length
            )

        def overwrite(earlier: Array, segment: _Segment) -> tuple[Array, None]:
            return jnp.where(tau < segment.begins, earlier, along(segment)), None

        # Only the type of the first segment's result is used: it says how a mesh shards the rest.
        return lax.scan(overwrite, jnp.zeros_like(along(take(every, 0))), every)[0]


AnyGeodesic = Geodesic | PiecewiseGeodesic


def segment_geodesics(path: PiecewiseGeodesic) -> Geodesic:
    """The segments as a batch of geodesics over s, with frames [A R, B] (m, n, 2r)."""
    path._shape()
    dtype = common_float(path._dtype(), jnp.float32)
    start, *steps = (jnp.asarray(leaf, dtype) for leaf in jax.tree.leaves(path))
    start = varying_like(start, steps)
    return lax.scan(lambda joint, step: _advance(joint, *step), start, steps)[1]


def split_into_segments(geodesic: Geodesic, knots: ArrayLike) -> PiecewiseGeodesic:
    """`geodesic`, cut into m segments at `knots` (m + 1,).

    `knots` may be traced, while those of a `PiecewiseGeodesic` are static. So the result has the
    knots 0, 1, ..., m; give it the true ones with `with_knots`.
    """
    bounds = jnp.asarray(knots, geodesic.frame.dtype)
    frames = jax.vmap(lambda knot: shift(geodesic, knot).frame)(bounds[:-1])
    joints, directions = jnp.split(frames, 2, axis=-1)
    count, _, rank = directions.shape
    unturned = jnp.broadcast_to(jnp.eye(rank, dtype=bounds.dtype), (count, rank, rank))
    angles = jnp.outer(jnp.diff(bounds), geodesic.angles)
    return PiecewiseGeodesic(joints[0], directions, unturned, angles, tuple(range(count + 1)))


def with_knots(path: AnyGeodesic, knots: Iterable[float]) -> PiecewiseGeodesic:
    """The piecewise geodesic `path` with other `knots`."""
    assert isinstance(path, PiecewiseGeodesic)
    return dataclasses.replace(path, knots=tuple(knots))


def spanning(path: AnyGeodesic) -> Array:
    """Columns (n, (m + 1) r) within whose span the path stays."""
    if isinstance(path, Geodesic):
        return path.frame
    return jnp.concatenate(
        [path.start, path.directions.swapaxes(0, 1).reshape(len(path.start), -1)], 1
    )


def check_segments(segments: int) -> None:
    """Raise unless this is a number of segments."""
    if isinstance(segments, jax.core.Tracer):
        raise ValueError(f"segments sets the shapes, so it cannot be traced. {STATIC_HINT}")
    if isinstance(segments, bool) or not isinstance(segments, int | np.integer) or segments < 1:
        raise ValueError(f"segments must be a positive integer, not {segments!r}.")


def _advance(
    joint: Array, direction: Array, rotation: Array, angles: Array
) -> tuple[Array, Geodesic]:
    """The basis (n, r) at the end of the segment that leaves `joint` (n, r), and that segment."""
    heading = cholesky_orthonormalize(direction - matmul(joint, matmul(joint.T, direction)))
    segment = Geodesic(jnp.concatenate([matmul(joint, rotation), heading], axis=1), angles)
    return matmul(segment.basis(1.0), rotation.T), segment


def change_coordinates(path: AnyGeodesic, matrix: Array | np.ndarray) -> AnyGeodesic:
    """The path with every vector v replaced by `matrix @ v`; in NumPy for a NumPy `matrix`."""

    def moved(vectors: Array) -> Array:
        return matmul(matrix, vectors) if isinstance(matrix, Array) else np.matmul(matrix, vectors)

    if isinstance(path, Geodesic):
        return Geodesic(moved(path.frame), path.angles)
    return dataclasses.replace(path, start=moved(path.start), directions=moved(path.directions))
