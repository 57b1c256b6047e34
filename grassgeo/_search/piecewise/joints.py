"""A piecewise geodesic given by its joints: the subspaces at the knots.

Neighbouring joints are connected by the shortest geodesic between them. If their bases A and B are
aligned, so that C = A^T B is symmetric and positive, that geodesic is

    V(s) = A f(1 - s, C) + B f(s, C),    f(s, cos theta) = sin(s theta) / sin(theta),

for s from 0 to 1: spherical linear interpolation (slerp) for matrices. The alignment is a polar
factor, by the Newton-Schulz iteration, and f is a Chebyshev series in C. Both use products alone,
so unlike an SVD they have smooth derivatives where angles tie or vanish.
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

# Chebyshev terms of f. Each costs a small product and gains a factor of 5.8; these reach 1e-11 and
# 1e-7.
_FLOAT64_TERMS = 14
_FLOAT32_TERMS = 9
# Newton-Schulz steps in each evaluation of the cost. More would be slower and align wider angles;
# these reach 1.55. Past that V(s) comes out too short, which raises the cost and keeps the search
# away.
_ALIGNING_STEPS = 14
_STEPS_FOR_ANY_ANGLE = 90  # used once, after the search
# Up to this many rows, elementwise products across a batch are faster than batched matrix products:
# with 75 to 150 segments they save a fifth to a half of a step.
_TINY_MATRIX = 12


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Joints:
    """The orthonormal `bases` (m + 1, n, r) at the m + 1 knots."""

    bases: Array

    _stiefel_fields: ClassVar[tuple[str, ...]] = ("bases",)


class Slerp(NamedTuple):
    """The geodesics between the joints, prepared to act on blocks of L snapshots.

    Each block lies in one segment. The methods take its times as their `chebyshev_weights`.
    """

    ends: Array  # (blocks, n, 2r): [A B]
    powers: Array  # (blocks, r, terms r): the Chebyshev polynomials of C, side by side
    alignments: Array  # (m, r, r): B is the next joint times this

    @classmethod
    def of(cls, joints: Joints, blocks: Blocks) -> "Slerp":
        """The segments between `joints`, one for each block."""
        first = joints.bases[:-1]
        last = joints.bases[1:]
        overlap = matmul(last.mT, first)
        alignments = _polar(overlap, _ALIGNING_STEPS)
        identity = _identities(overlap)
        shifted = _batch_last(2 * matmul(overlap.mT, alignments) - identity)  # 2 C - I

        def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            """T_{k+1} = 2 X T_k - T_{k-1}."""
            return (pair[1], 2 * _products(shifted, pair[1]) - pair[0]), pair[0]

        powers = lax.scan(recur, (_batch_last(identity), shifted), length=_terms(overlap))[1]
        powers = powers.transpose(3, 1, 0, 2).reshape(*overlap.shape[:2], -1)
        ends = jnp.concatenate([first, matmul(last, alignments)], axis=2)
        return cls(ends[blocks.segment], powers[blocks.segment], alignments)

    def compress(self, Y: Array, weights: Array) -> Array:
        """The coordinates (blocks, r, L) of `Y` (blocks, n, L), in the columns of each A."""
        first, last = jnp.split(matmul(self.ends.mT, Y)[:, None], 2, axis=2)
        mixed = weights[0][:, :, None] * first + weights[1][:, :, None] * last
        return matmul(self.powers, mixed.reshape(len(Y), -1, Y.shape[2]))

    def decompress(self, Z: Array, weights: Array) -> Array:
        """The states (blocks, n, L) with the coordinates `Z` (blocks, r, L)."""
        terms = matmul(self.powers.mT, Z).reshape(len(Z), -1, *Z.shape[1:])
        halves = [jnp.sum(half[:, :, None] * terms, axis=1) for half in weights]
        return matmul(self.ends, jnp.concatenate(halves, axis=1))


def chebyshev_weights(local: Array) -> Array:
    """The Chebyshev coefficients (2, blocks, terms, L) of f(1 - s, .) and f(s, .), s = `local`."""
    terms = _terms(local)
    nodes = np.polynomial.chebyshev.chebpts1(terms)
    angles = np.arccos((nodes + 1) / 2)
    fit = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, terms - 1)) / np.sin(angles)
    times = jnp.stack([1 - local, local])[:, :, None]
    sines = cos_sin(angles.astype(local.dtype)[None, None, :, None] * times)[1]
    return matmul(jnp.asarray(fit, local.dtype)[None, None], sines)


def joints_of(path: PiecewiseGeodesic) -> Joints:
    """The bases at the knots. They determine `path` if no angle exceeds pi / 2."""
    segments = segment_geodesics(path)
    last = jax.tree.map(lambda leaf: leaf[-1], segments).basis(1.0)
    return Joints(jnp.concatenate([segments.frame[..., : last.shape[1]], last[None]]))


def geodesic_of(joints: Joints) -> PiecewiseGeodesic:
    """The piecewise geodesic through `joints`, with its knots numbered 0 to m."""
    bases = joints.bases
    rank = bases.shape[2]
    # First align each basis with the one before it.
    overlap = matmul(bases[1:].mT, bases[:-1])
    # The identity decides the sense of a turn by exactly pi / 2.
    turns = _polar(overlap + epsilon(bases) * _identities(overlap), _STEPS_FOR_ANY_ANGLE)
    identity = _identities(overlap)[0]
    turns = lax.scan(lambda so_far, turn: (matmul(turn, so_far),) * 2, identity, turns)[1]
    bases = jnp.concatenate([bases[:1], matmul(bases[1:], turns)])

    # Then find the columns that turn in separate planes: the principal vectors of each pair.
    first = bases[:-1]
    last = bases[1:]
    rotations = lapack.principal_axes(matmul((last - first).mT, last - first))
    first = matmul(first, rotations)
    last = matmul(last, rotations)
    # Where an angle is zero any direction will do, and the filler provides one.
    filler = jnp.cos(jnp.arange(first[0].size, dtype=bases.dtype) ** 2).reshape(first[:1].shape)
    both = jnp.concatenate([first, last - first + epsilon(bases) * filler], axis=2)
    directions = orthonormalize(both)[..., rank:]
    angles = jnp.arctan2(jnp.sum(directions * last, axis=1), jnp.sum(first * last, axis=1))
    return PiecewiseGeodesic(bases[0], directions, rotations, angles, tuple(range(len(bases))))


def _polar(matrices: Array, steps: int) -> Array:
    """The orthogonal polar factors of `matrices` (m, r, r) with singular values up to about 1."""

    def step(x: Array, _: None) -> tuple[Array, None]:
        return 1.5 * x - 0.5 * _products(x, _products(x.swapaxes(0, 1), x)), None

    return jnp.moveaxis(lax.scan(step, _batch_last(matrices), length=steps)[0], -1, 0)


def _batch_last(matrices: Array) -> Array:
    """(m, r, r) as (r, r, m), the layout of `_products`."""
    return jnp.moveaxis(matrices, 0, -1)


def _products(left: Array, right: Array) -> Array:
    """The products of two batches of matrices (r, r, m), with the batch on the last axis."""
    if len(left) > _TINY_MATRIX:
        return _batch_last(matmul(jnp.moveaxis(left, -1, 0), jnp.moveaxis(right, -1, 0)))
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _identities(like: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)
    return varying_like(identity, like)


def _terms(like: Array) -> int:
    return _FLOAT64_TERMS if like.dtype == jnp.float64 else _FLOAT32_TERMS
