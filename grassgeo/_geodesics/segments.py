"""Evaluate a basis of m geodesic segments, in NumPy or in JAX. One geodesic has m = 1.

In segment j, between the knots tau_j and tau_(j+1), the basis (n, r) is

    V(tau) = (A_j cos(s Theta_j) + B_j sin(s Theta_j)) R_j^T,
    s = (tau - tau_j) / (tau_(j+1) - tau_j).

The frame [A_j B_j] is orthonormal, Theta_j is diagonal, and the rotation R_j makes V continuous at
the knots. The first and the last segment extend outwards. Each time is evaluated in its own segment
only, so the cost is linear in the number of segments.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from grassgeo._geodesics.blocks import BlockIndex, apply_by_blocks
from grassgeo._linalg.arithmetic import common_float
from grassgeo._linalg.numpy_or_jax import Values, cos_sin, count_at_most, library, overlaps, product
from grassgeo._linalg.trees import cast, take

_MOST_TIMES = 2**13  # that NumPy evaluates at once, which bounds the memory for a long series


class Bases(NamedTuple):
    """The basis at L times within one segment, in factors. Leading axes list such groups."""

    frame: Values  # (..., n, 2r): [A B]
    rotation: Values  # (..., r, r): R
    cos: Values  # (..., r, L): of s Theta
    sin: Values

    def in_frame(self, Z: Values) -> Values:
        """The weights (..., 2r, L) of the frame's columns, for the coordinates `Z` (..., r, L)."""
        turning = Z if self.rotation is None else product(self.rotation.mT, Z)
        return library(turning).concatenate([self.cos * turning, self.sin * turning], axis=-2)

    def from_frame(self, weights: Values) -> Values:
        """The transpose of `in_frame`."""
        first, second = library(weights).split(weights, 2, axis=-2)
        turning = self.cos * first + self.sin * second
        return turning if self.rotation is None else product(self.rotation, turning)

    def compress(self, Y: Values) -> Values:
        """The coordinates (..., r, L) of the states `Y` (..., n, L)."""
        return self.from_frame(overlaps(self.frame, Y))

    def decompress(self, Z: Values) -> Values:
        """The states (..., n, L) with the coordinates `Z` (..., r, L)."""
        return product(self.frame, self.in_frame(Z))

    def project(self, Y: Values) -> Values:
        """Each state in `Y` (..., n, L), projected on the basis at its own time."""
        return self.decompress(self.compress(Y))

    def missed(self, Y: Values) -> Values:
        """The squared norms (..., 1, L) of what `project` leaves out."""
        return ((Y - self.project(Y)) ** 2).sum(axis=-2, keepdims=True)


Operation = Callable[[Bases, Values], Values]  # a method of `Bases`


class Segments(NamedTuple):
    """The basis above. Its methods answer in JAX if it or an argument holds a JAX array."""

    frames: Values  # (m, n, 2r): [A_j B_j]
    angles: Values  # (m, r): the diagonals of Theta_j
    rotations: Values  # (m, r, r): R_j. None for the identity, which saves a solver its products
    knots: Values  # (m + 1,), ascending

    @classmethod
    def constant(cls, bases: np.ndarray) -> "Segments":
        """A basis that is one of the m `bases` (m, n, r) in each of m equal parts of [0, 1]."""
        count, _, rank = bases.shape
        frames = np.concatenate([bases, 0 * bases], axis=2)
        unturned = np.broadcast_to(np.eye(rank), (count, rank, rank))
        return cls(frames, np.zeros((count, rank)), unturned, np.linspace(0, 1, count + 1))

    def compress(self, Y: Values, tau: Values) -> Values:
        """The coordinates (r, K) of `Y` (n, K): column k is V(tau[k])^T Y[:, k]."""
        return self.apply(Bases.compress, Y, tau)

    def decompress(self, Z: Values, tau: Values) -> Values:
        """The states (n, K) with the coordinates `Z` (r, K): column k is V(tau[k]) Z[:, k]."""
        return self.apply(Bases.decompress, Z, tau)

    def project(self, Y: Values, tau: Values) -> Values:
        """Each column of `Y` (n, K), projected on the basis at its own time."""
        return self.apply(Bases.project, Y, tau)

    def missed(self, Y: Values, tau: Values) -> Values:
        """The squared norms (K,) of what `project` leaves out."""
        return self.apply(Bases.missed, Y, tau)[0]

    def basis(self, tau: Values) -> Values:
        """V (n, r) at the scalar time `tau`."""
        rank = self.angles.shape[1]
        return self.decompress(np.eye(rank), library(tau).full(rank, tau))

    def derivative(self) -> "Segments":
        """dV/dtau, which has the form of V too, with the frames [B Theta, -A Theta] / length."""
        xp = library(self)
        rates = (self.angles / xp.diff(self.knots)[:, None])[:, None]
        first, second = xp.split(self.frames, 2, axis=2)
        return self._replace(frames=xp.concatenate([rates * second, -rates * first], axis=2))

    def at(self, segment: Values, fraction: Values) -> Bases:
        """The bases at the `fraction`s s (..., L) of the segments with these indices (...)."""
        # As a matrix product, whose transpose is much faster than the sum that broadcasting leaves.
        cos, sin = cos_sin(product(self.angles[segment][..., None], fraction[..., None, :]))
        return Bases(self.frames[segment], take(self.rotations, segment), cos, sin)

    def fraction(self, segment: Values, tau: Values) -> Values:
        """s for the times `tau`, in the segment with this index."""
        return (tau - self.knots[segment]) / (self.knots[segment + 1] - self.knots[segment])

    def apply(self, operation: Operation, columns: Values, tau: Values) -> Values:
        """`operation` on each of the `columns` (rows, K), with the basis at its time in `tau` (K,).

        JAX also takes a batch, (..., rows, K) with the times (..., 1, K).
        """
        if library(self, columns, tau) is jnp:
            return self._apply_in_jax(operation, jnp.asarray(columns), jnp.asarray(tau))
        no_columns = operation(self.at(0, tau[:0]), columns[:, :0])
        result = np.empty((len(no_columns), len(tau)))
        for own, bases in self.by_segment(tau):
            result[:, own] = operation(bases, columns[:, own])
        return result

    def by_segment(self, tau: np.ndarray) -> Iterator[tuple[np.ndarray, Bases]]:
        """For groups of `tau` that share a segment: their indices, and the bases there. NumPy."""
        segments = segment_of(self.knots, tau)
        order = np.argsort(segments, kind="stable")
        changes = np.flatnonzero(np.diff(segments[order], prepend=-1))
        firsts = np.union1d(changes, np.arange(0, len(tau), _MOST_TIMES))
        for segment, own in zip(segments[order[firsts]], np.split(order, firsts[1:])):
            yield own, self.at(segment, self.fraction(segment, tau[own]))

    def _apply_in_jax(self, operation: Operation, columns: Array, times: Array) -> Array:
        """The times may be traced, so they are sorted into blocks of a fixed length."""
        dtype: DTypeLike = common_float(columns.dtype)
        # Cosines and sines are rounded to `dtype` last: a fast angle magnifies any earlier
        # rounding.
        wide = common_float(jax.dtypes.canonicalize_dtype(self.angles.dtype), times.dtype, dtype)
        types = dtype, wide, dtype, wide
        segments = Segments(*map(cast, jax.tree.map(jnp.asarray, self), types))
        times = jnp.atleast_2d(times.astype(wide))
        times = times.reshape((1,) * (columns.ndim - times.ndim) + times.shape)
        if len(self.angles) == 1 or not columns.size:
            bases = segments.at(0, segments.fraction(0, times[..., 0, :]))
            return operation(cast(bases, dtype), columns)

        def on_blocks(values: Array, index: BlockIndex) -> Array:
            blocks, length, sequences, rows = values.shape
            bases = segments.at(index.segment, jnp.repeat(index.local, sequences, axis=1))
            results = operation(cast(bases, dtype), values.reshape(blocks, -1, rows).mT).mT
            return results.reshape(blocks, length, sequences, -1)

        return apply_by_blocks(on_blocks, columns, times, segments.knots, self.angles.shape[1])


def segment_of(knots: Values, tau: Values) -> Values:
    """The index of the segment of each time. The first and last segments extend outwards."""
    return count_at_most(library(knots).asarray(knots)[1:-1], tau)
