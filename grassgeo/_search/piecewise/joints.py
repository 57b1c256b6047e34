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

from grassgeo._geodesics.piecewise import PiecewiseGeodesic
from grassgeo._linalg.arithmetic import epsilon, matmul
from grassgeo._linalg.numpy_or_jax import cos_sin, eigh, orthonormal, product, scan
from grassgeo._linalg.sharding import varying_like
from grassgeo._linalg.trees import library

# Chebyshev terms of f. Each gains a factor of 5.8; these reach 1e-11 and 1e-7.
_FLOAT64_TERMS = 14
_FLOAT32_TERMS = 9
# Newton-Schulz steps in each evaluation of the cost, which align angles up to 1.55. Past that V(s)
# comes out too short, which raises the cost and keeps the search away.
_ALIGNING_STEPS = 14
_STEPS_FOR_ANY_ANGLE = 90  # used once, after the search
# Up to this many rows, elementwise products across a batch are faster than batched matrix products:
# with 75 to 150 segments they save a fifth to a half of a step.
_TINY_MATRIX = 12
_SHORT_TURN = 1.5  # in radians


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
    def of(cls, joints: Joints, segment: Array) -> "Slerp":
        """The geodesics between `joints`, for blocks in the segments with these indices."""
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
        return cls(ends[segment], powers[segment], alignments)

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
    times = library(local).stack([1 - local, local])[:, :, None]
    sines = cos_sin(angles.astype(local.dtype)[None, None, :, None] * times)[1]
    return product(fit.astype(local.dtype)[None, None], sines)


def joints_of(path: PiecewiseGeodesic) -> Joints:
    """The bases at the knots. They determine `path` if no angle exceeds pi / 2."""
    xp = library(path)
    frames, angles, *_ = path._segments()
    first, second = xp.split(frames, 2, axis=2)
    cos, sin = cos_sin(angles[-1:, None])
    return Joints(xp.concatenate([first, first[-1:] * cos + second[-1:] * sin]))


def is_short(path: PiecewiseGeodesic) -> Array:
    """Whether no segment turns nearly by pi / 2, so that the joints can serve as the unknowns."""
    return jnp.all(jnp.abs(path.angles) < _SHORT_TURN)


def geodesic_of(joints: Joints) -> PiecewiseGeodesic:
    """The piecewise geodesic through `joints`, with its knots numbered 0 to m. NumPy or JAX."""
    bases = joints.bases
    xp = library(bases)
    rank = bases.shape[2]
    # First align each basis with the one before it.
    overlap = product(bases[1:].mT, bases[:-1])
    # The identity decides the sense of a turn by exactly pi / 2.
    turns = _polar(overlap + epsilon(bases) * _identities(overlap), _STEPS_FOR_ANY_ANGLE)
    turns = scan(lambda so_far, turn: (product(turn, so_far),) * 2, _identities(turns)[0], turns)[1]
    bases = xp.concatenate([bases[:1], product(bases[1:], turns)])

    # Then find the columns that turn in separate planes: the principal vectors of each pair.
    first = bases[:-1]
    last = bases[1:]
    rotations = eigh(product((last - first).mT, last - first))[1]
    first = product(first, rotations)
    last = product(last, rotations)
    # Where an angle is zero any direction will do, and the filler provides one.
    filler = xp.cos(xp.arange(first[0].size, dtype=bases.dtype) ** 2).reshape(first[:1].shape)
    both = xp.concatenate([first, last - first + epsilon(bases) * filler], axis=2)
    directions = orthonormal(both)[..., rank:]
    angles = xp.arctan2(xp.sum(directions * last, axis=1), xp.sum(first * last, axis=1))
    return PiecewiseGeodesic(bases[0], directions, rotations, angles, tuple(range(len(bases))))


def _polar(matrices: Array, steps: int) -> Array:
    """The orthogonal polar factors of `matrices` (m, r, r) with singular values up to about 1."""

    def step(x: Array, _: None) -> tuple[Array, None]:
        return 1.5 * x - 0.5 * _products(x, _products(x.swapaxes(0, 1), x)), None

    return scan(step, _batch_last(matrices), np.arange(steps))[0].transpose(2, 0, 1)


def _batch_last(matrices: Array) -> Array:
    """(m, r, r) as (r, r, m), the layout of `_products`."""
    return matrices.transpose(1, 2, 0)


def _products(left: Array, right: Array) -> Array:
    """The products of two batches of matrices (r, r, m), with the batch on the last axis."""
    if len(left) > _TINY_MATRIX or library(left) is np:
        return _batch_last(product(left.transpose(2, 0, 1), right.transpose(2, 0, 1)))
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _identities(like: Array) -> Array:
    xp = library(like)
    identity = xp.broadcast_to(xp.eye(like.shape[-1], dtype=like.dtype), like.shape)
    return varying_like(identity, like)


def _terms(like: Array) -> int:
    return _FLOAT64_TERMS if like.dtype == jnp.float64 else _FLOAT32_TERMS
