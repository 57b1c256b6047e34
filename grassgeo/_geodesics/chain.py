"""The joints of a piecewise geodesic, each of which follows from the one before.

From the joint A and the direction D of a segment come its heading H and the next joint,

    H = the Q factor of D - A A^T D,    A' = A C + H S,

where the small C and S hold the segment's cosines and sines. This loop is what a training step
cannot batch, and on a GPU each of its operations is a launch. So its derivative is written by
hand, with all that does not depend on the previous segment taken out of the loop.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo._linalg.arithmetic import matmul
from grassgeo._linalg.lapack import inverse_r_factor
from grassgeo._linalg.numpy_or_jax import Values, orthonormal, product, scan
from grassgeo._linalg.trees import library


def joints_and_headings(start: Values, directions: Values, mixtures: Values) -> Values:
    """[A H] (m, n, 2r) for each segment, in NumPy or in JAX.

    `start` (n, r) is the first A, `directions` (m, n, r) the D, and `mixtures` (m, 2r, r) [C; S].
    """
    return (_in_jax if library(start, directions, mixtures) is jnp else _chain)(
        start, directions, mixtures
    )


def _chain(start: Values, directions: Values, mixtures: Values) -> Values:
    def next_joint(joint: Values, segment: tuple[Values, Values]) -> tuple[Values, Values]:
        direction, mixture = segment
        outward = direction - product(joint, product(joint.T, direction))
        heading = orthonormal(outward, is_well_conditioned=True)
        frame = library(heading).concatenate([joint, heading], axis=1)
        return product(frame, mixture), frame

    return scan(next_joint, start, (directions, mixtures))[1]


_in_jax = jax.custom_jvp(_chain)


@_in_jax.defjvp
def _chain_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """With D - A A^T D = H R and W = d(D - A A^T D) R^-1: dH = W - H upper(H^T W + W^T H).

    `upper` keeps the upper triangle, and halves the diagonal.
    """
    _, directions, mixtures = primals
    d_start, d_directions, d_mixtures = tangents
    frames = _in_jax(*primals)
    joints, headings = jnp.split(frames, 2, axis=2)
    overlaps = matmul(joints.mT, directions)
    inverses = inverse_r_factor(directions - matmul(joints, overlaps))
    # What D alone adds to W, and what C and S alone add to the next joint.
    own = matmul(d_directions - matmul(joints, matmul(joints.mT, d_directions)), inverses)
    given = own, matmul(frames, d_mixtures)
    known = joints, headings, matmul(directions, inverses), matmul(overlaps, inverses), mixtures
    rank = joints.shape[2]
    upper = jnp.triu(jnp.ones((rank, rank), frames.dtype)) - jnp.eye(rank, dtype=frames.dtype) / 2

    def next_change(d_joint: Array, segment: tuple[Array, ...]) -> tuple[Array, Array]:
        own, mixed, joint, heading, direction, overlap, mixture = segment
        W = own - matmul(d_joint, overlap) - matmul(joint, matmul(d_joint.T, direction))
        within = matmul(heading.T, W)
        d_heading = W - matmul(heading, upper * (within + within.T))
        d_frame = jnp.concatenate([d_joint, d_heading], axis=1)
        return matmul(d_frame, mixture) + mixed, d_frame

    return frames, scan(next_change, d_start, (*given, *known))[1]
