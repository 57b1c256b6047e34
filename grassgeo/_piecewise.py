"""A rank-r basis that follows several geodesics, one after the other.

The times at which it changes geodesic are the knots, and the part between two knots is a segment.
The basis at a knot is a joint. Each segment starts from the joint A at which the last one ended:

    V(s) = (A R cos(s Theta) + B sin(s Theta)) R^T,    s from 0 to 1.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from grassgeo._blocks import BlockIndex, apply_by_blocks
from grassgeo._columns import over_columns, scalar_time
from grassgeo._geodesic import BATCH_HINT, STATIC_HINT, Geodesic, shift
from grassgeo._linalg.arithmetic import common_float, cos_sin, einsum, matmul
from grassgeo._linalg.qr import cholesky_orthonormalize
from grassgeo._linalg.sharding import on_local_columns, replicate_on_mesh_of, varying_like
from grassgeo._linalg.trees import cast, take
from grassgeo._public import public_in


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
        rank = self._shape()[1]
        tau = scalar_time(tau)
        return self.decompress(jnp.eye(rank, dtype=self._dtype()), tau).T

    def compress(self, Y: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """The coordinates (..., r, K) of `Y` (..., n, K), as for `Geodesic.compress`."""
        return self._apply(_compress_blocks, Y, tau, time_axis, rows=self._shape()[0])

    def decompress(self, Z: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """The states (..., n, K) with coordinates `Z` (..., r, K); otherwise as `compress`."""
        return self._apply(_decompress_blocks, Z, tau, time_axis, rows=self._shape()[1])

    def project(self, Y: ArrayLike, tau: ArrayLike, time_axis: int = -1) -> Array:
        """Each state in `Y`, projected on the basis at its own time; laid out as for `compress`."""
        return self._apply(_project_blocks, Y, tau, time_axis, rows=self._shape()[0])

    def _apply(
        self, operation: "_Operation", values: ArrayLike, tau: ArrayLike, time_axis: int, rows: int
    ) -> Array:
        """`operation` on each of the `values`, with the basis at its own time."""

        def on_columns(columns: Array, times: Array) -> Array:
            path = replicate_on_mesh_of(self, columns, times)
            return on_local_columns(functools.partial(_by_blocks, operation), path, columns, times)

        return over_columns(on_columns, values, tau, time_axis, rows=rows, dtype=self._dtype())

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


AnyGeodesic = Geodesic | PiecewiseGeodesic


class _BlockBases(NamedTuple):
    """The basis at the times of some blocks, in the factors of (A R cos + B sin) R^T."""

    frames: Array  # (blocks, n, 2r): [A R, B]
    rotations: Array  # (blocks, r, r): R
    cos: Array  # (blocks, L, 1, r)
    sin: Array


_Operation = Callable[[_BlockBases, Array], Array]


def _compress_blocks(bases: _BlockBases, Y: Array) -> Array:
    """The coordinates (blocks, L, S, r) of the states `Y` (blocks, L, S, n)."""
    first, second = jnp.split(einsum("blsn,bnp->blsp", Y, bases.frames), 2, axis=-1)
    return einsum("blsp,bqp->blsq", bases.cos * first + bases.sin * second, bases.rotations)


def _decompress_blocks(bases: _BlockBases, Z: Array) -> Array:
    """The states (blocks, L, S, n) with the coordinates `Z` (blocks, L, S, r)."""
    turning = einsum("blsq,bqp->blsp", Z, bases.rotations)
    in_frame = jnp.concatenate([bases.cos * turning, bases.sin * turning], axis=-1)
    return einsum("blsp,bnp->blsn", in_frame, bases.frames)


def _project_blocks(bases: _BlockBases, Y: Array) -> Array:
    return _decompress_blocks(bases, _compress_blocks(bases, Y))


@functools.partial(jax.jit, static_argnums=0)
def _by_blocks(
    operation: _Operation, path: PiecewiseGeodesic, columns: Array, times: Array
) -> Array:
    """`operation` on `columns` (..., rows, K) at `times` (..., 1, K), one block at a time."""
    segments = segment_geodesics(path)
    dtype = columns.dtype

    def on_blocks(values: Array, index: BlockIndex) -> Array:
        frames, angles, rotations = take(
            (segments.frame, segments.angles, jnp.asarray(path.rotations)), index.segment
        )
        # The phases are rounded to `dtype` last: a fast angle magnifies any rounding of its time.
        wide = common_float(angles.dtype, index.local.dtype, dtype)
        phases = index.local.astype(wide)[:, :, None, None] * angles.astype(wide)[:, None, None]
        bases = _BlockBases(frames, rotations, *cos_sin(phases))
        return operation(cast(bases, dtype), values)

    knots = jnp.asarray(path.knots, times.dtype)
    return apply_by_blocks(on_blocks, columns, times, knots, rank=segments.angles.shape[1])


def segment_geodesics(path: PiecewiseGeodesic) -> Geodesic:
    """The m segments as a batch of geodesics over s, with frames [A R, B] (m, n, 2r)."""
    path._shape()
    dtype = common_float(path._dtype(), jnp.float32)
    start, directions, rotations, angles = (jnp.asarray(x, dtype) for x in jax.tree.leaves(path))
    # A segment ends at A (R cos R^T) + B (sin R^T). The small factors do not depend on A.
    cos, sin = cos_sin(angles[:, :, None])
    of_segments = directions, matmul(rotations, cos * rotations.mT), sin * rotations.mT

    def next_joint(joint: Array, segment: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        direction, of_joint, of_heading = segment
        heading = cholesky_orthonormalize(direction - matmul(joint, matmul(joint.T, direction)))
        return matmul(joint, of_joint) + matmul(heading, of_heading), (joint, heading)

    joints, headings = lax.scan(next_joint, varying_like(start, of_segments), of_segments)[1]
    return Geodesic(jnp.concatenate([matmul(joints, rotations), headings], axis=2), angles)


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


def change_coordinates(path: AnyGeodesic, matrix: Array | np.ndarray) -> AnyGeodesic:
    """The path with every vector v replaced by `matrix @ v`; in NumPy for a NumPy `matrix`."""

    def moved(vectors: Array) -> Array:
        return matmul(matrix, vectors) if isinstance(matrix, Array) else np.matmul(matrix, vectors)

    if isinstance(path, Geodesic):
        return Geodesic(moved(path.frame), path.angles)
    return dataclasses.replace(path, start=moved(path.start), directions=moved(path.directions))
