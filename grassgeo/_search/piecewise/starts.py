"""Starts for the joints of a chain: local POD bases, or around a given chain."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._linalg.arithmetic import epsilon, matmul
from grassgeo._linalg.qr import orthonormalize
from grassgeo._linalg.sharding import varying_like
from grassgeo._piecewise import PiecewiseGeodesic
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.blocks import Blocks
from grassgeo._search.piecewise.joints import Joints, joints_of
from grassgeo._search.restarts import each

# The widths, in pieces, of the Gaussian time windows behind the restarts' local POD bases. Narrow
# ones start far from the snapshots between the knots, but often lead to the better minima.
_WINDOWS = 0.28, 0.1, 0.07, 0.15, 0.2
_POWER_STEPS = 6
_NUDGE = 0.02  # how far the other restarts begin from each column of a given start


def joint_starts(
    key: Array,
    blocks: Blocks,
    pieces: int,
    start: PiecewiseGeodesic | None,
    needed: Array,
    options: SearchOptions,
) -> Joints:
    """One for each restart that is `needed`. If `start` is given, the first is that."""
    size, dtype = blocks.Y.shape[1], blocks.Y.dtype
    noise = jax.random.normal(key, (options.restarts, pieces + 1, size, options.padded_rank), dtype)
    if start is not None:
        nudges = _NUDGE / size**0.5 * noise.at[0].set(0)
        return Joints(orthonormalize(joints_of(start).bases[None] + nudges))
    windows = [_WINDOWS[restart % len(_WINDOWS)] for restart in range(options.restarts)]
    return Joints(
        each(
            functools.partial(_local_modes, blocks),
            noise,
            jnp.asarray(windows, dtype),
            needed=needed,
        )
    )


def _local_modes(blocks: Blocks, bases: Array, window: Array) -> Array:
    """The POD bases (m + 1, n, r) of the snapshots near each knot, by subspace iteration."""
    count = len(bases) - 1
    # The floor settles, by the other snapshots, the modes that a narrow window leaves open.
    floor = epsilon(bases) ** 0.8
    near = [jnp.exp(-0.5 * ((blocks.local - end) / window) ** 2) + floor for end in (0, 1)]

    def iterate(bases: Array, _: None) -> tuple[Array, None]:
        total = epsilon(bases) ** 2 * bases
        for end, weights in enumerate(near):
            overlap = matmul(bases[blocks.piece + end].mT, blocks.Y) * weights[:, None]
            pulled = blocks.by_piece(matmul(blocks.Y, overlap.mT), count)
            total += jnp.pad(pulled, ((end, 1 - end), (0, 0), (0, 0)))
        return orthonormalize(total), None

    return lax.scan(iterate, varying_like(bases, blocks), length=_POWER_STEPS)[0]
