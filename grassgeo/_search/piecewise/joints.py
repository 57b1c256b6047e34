"""A chain given by its joints: the subspaces at the knots, joined by shortest geodesics.

If bases A and B are aligned, so that C = A^T B is symmetric and positive, that geodesic is

    V(s) = A f(1 - s, C) + B f(s, C),    f(s, cos theta) = sin(s theta) / sin(theta).

The alignment and f are computed by products alone, so they stay smooth where angles tie or vanish.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from grassgeo._linalg import lapack
from grassgeo._linalg.arithmetic import cos_sin, epsilon, matmul
from grassgeo._linalg.qr import orthonormalize
from grassgeo._linalg.sharding import varying_like
from grassgeo._piecewise import PiecewiseGeodesic, segment_geodesics
from grassgeo._search.piecewise.blocks import Blocks

# Chebyshev terms of f in C. Each gains a factor of 5.8, so these reach 1e-11 and 1e-7.
_DOUBLE_TERMS, _SINGLE_TERMS = 14, 9
# Newton-Schulz steps. The first number aligns angles up to 1.55; past that V(s) comes out short,
# which keeps the search away. The second aligns any.
_ALIGNING_STEPS, _STEPS_FOR_ANY_ANGLE = 14, 90
_TINY_MATRIX = 12  # rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Joints:
    """`bases` (m + 1, n, r), each orthonormal."""

    bases: Array

    _stiefel_fields: ClassVar[tuple[str, ...]] = ("bases",)


class Slerp(NamedTuple):
    """The chain, ready to act on blocks of snapshots. Its times are those of `weights`."""

    ends: Array  # (blocks, n, 2r): [A B]
    powers: Array  # (blocks, r, terms r): the Chebyshev polynomials of C, side by side
    alignments: Array  # (m, r, r): B is the next joint times this

    @classmethod
    def of(cls, joints: Joints, blocks: Blocks) -> "Slerp":
        """The pieces between `joints`, one for each block."""
        first, last = joints.bases[:-1], joints.bases[1:]
        overlap = matmul(last.mT, first)
        alignments = _polar(overlap, _ALIGNING_STEPS)
        identity = _identities(overlap)
        shifted = _batch_last(2 * matmul(overlap.mT, alignments) - identity)

        def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], 2 * _products(shifted, pair[1]) - pair[0]), pair[0]

        powers = lax.scan(recur, (_batch_last(identity), shifted), length=_terms(overlap))[1]
        powers = powers.transpose(3, 1, 0, 2).reshape(*overlap.shape[:2], -1)
        ends = jnp.concatenate([first, matmul(last, alignments)], axis=2)
        return cls(ends[blocks.piece], powers[blocks.piece], alignments)

    def compress(self, Y: Array, weights: Array) -> Array:
        """The coordinates (blocks, r, L) of `Y` (blocks, n, L), in the columns of each A."""
        first, last = jnp.split(matmul(self.ends.mT, Y)[:, None], 2, axis=2)
        mixed = weights[0][:, :, None] * first + weights[1][:, :, None] * last
        return matmul(self.powers, mixed.reshape(len(Y), -1, Y.shape[2]))

    def decompress(self, Z: Array, weights: Array) -> Array:
        """The transpose of `compress`."""
        terms = matmul(self.powers.mT, Z).reshape(len(Z), -1, *Z.shape[1:])
        halves = [jnp.sum(half[:, :, None] * terms, axis=1) for half in weights]
        return matmul(self.ends, jnp.concatenate(halves, axis=1))


def weights_of(local: Array) -> Array:
    """The Chebyshev coefficients (2, blocks, terms, L) of f(1 - s, .) and f(s, .)."""
    terms = _terms(local)
    nodes = np.polynomial.chebyshev.chebpts1(terms)
    angles = np.arccos((nodes + 1) / 2)
    fit = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, terms - 1)) / np.sin(angles)
    times = jnp.stack([1 - local, local])[:, :, None]
    sines = cos_sin(angles.astype(local.dtype)[None, None, :, None] * times)[1]
    return matmul(jnp.asarray(fit, local.dtype)[None, None], sines)


def joints_of(path: PiecewiseGeodesic) -> Joints:
    """The bases at the knots. They give the same chain if no angle exceeds pi / 2."""
    chain = segment_geodesics(path)
    last = jax.tree.map(lambda leaf: leaf[-1], chain).basis(1.0)
    return Joints(jnp.concatenate([chain.frame[..., : last.shape[1]], last[None]]))


def path_of(joints: Joints) -> PiecewiseGeodesic:
    """The same chain by directions and angles, with its knots numbered 0 to m."""
    bases, rank = joints.bases, joints.bases.shape[2]
    overlap = matmul(bases[1:].mT, bases[:-1])
    # The identity decides the sense of a turn by exactly pi / 2.
    turns = _polar(overlap + epsilon(bases) * _identities(overlap), _STEPS_FOR_ANY_ANGLE)
    identity = _identities(overlap)[0]
    turns = lax.scan(lambda so_far, turn: (matmul(turn, so_far),) * 2, identity, turns)[1]
    bases = jnp.concatenate([bases[:1], matmul(bases[1:], turns)])

    first, last = bases[:-1], bases[1:]
    rotations = principal_axes(matmul((last - first).mT, last - first))
    first, last = matmul(first, rotations), matmul(last, rotations)
    # Widest angle first. Where an angle is zero, any direction will do.
    filler = jnp.cos(jnp.arange(first[0].size, dtype=bases.dtype) ** 2).reshape(first[:1].shape)
    both = jnp.concatenate([first, last - first + epsilon(bases) * filler], axis=2)
    directions = orthonormalize(both)[..., rank:]
    angles = jnp.arctan2(jnp.sum(directions * last, axis=1), jnp.sum(first * last, axis=1))
    return PiecewiseGeodesic(bases[0], directions, rotations, angles, tuple(range(len(bases))))


@jax.custom_jvp
def principal_axes(gram: Array) -> Array:
    """The eigenvectors of symmetric matrices (..., r, r), largest value first."""
    return lapack.eigh(gram)[1][..., ::-1]


@principal_axes.defjvp
def _principal_axes_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    axes = principal_axes(*primals)
    values = jnp.sum(axes * matmul(primals[0], axes), axis=-2, keepdims=True)
    gaps = values - values.mT
    # Axes whose values tie to round-off are left where they are.
    tied = jnp.abs(gaps) <= 16 * epsilon(axes) * (values[..., :1] + epsilon(axes))
    change = matmul(axes.mT, matmul(tangents[0], axes))
    return axes, matmul(axes, change * jnp.where(tied, 0, 1 / jnp.where(tied, 1, gaps)))


def _polar(matrices: Array, steps: int) -> Array:
    """The orthogonal factor of matrices whose singular values are at most about 1."""

    def step(x: Array, _: None) -> tuple[Array, None]:
        return 1.5 * x - 0.5 * _products(x, _products(x.swapaxes(0, 1), x)), None

    return jnp.moveaxis(lax.scan(step, _batch_last(matrices), length=steps)[0], -1, 0)


def _batch_last(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, 0, -1)


def _products(left: Array, right: Array) -> Array:
    """Of matrices (r, r, m). Tiny ones are multiplied much faster across the batch."""
    if len(left) > _TINY_MATRIX:
        return _batch_last(matmul(jnp.moveaxis(left, -1, 0), jnp.moveaxis(right, -1, 0)))
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _identities(like: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)
    return varying_like(identity, like)


def _terms(like: Array) -> int:
    return _DOUBLE_TERMS if like.dtype == jnp.float64 else _SINGLE_TERMS
