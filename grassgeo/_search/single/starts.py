"""Starting points for one geodesic: guided by the data, random, or around a given geodesic.

Each column of a geodesic turns in a plane, so a start is a choice of r planes and r angles. A
guided start takes its planes from a guide frame plus noise, and may take for each plane the angle
that captures the most energy.

Here w is the padded rank, which sets the shapes, and m the number of features. The rank r <= w may
be traced: the planes past it are columns of zeros.

The features y_j are the snapshots' coordinates in POD modes, and the time tau runs from -1/2 to
1/2. A restart is one of several searches that run in parallel, and a trial is a start that it
tries.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from grassgeo._geodesics.single import Geodesic, shift
from grassgeo._linalg import lapack
from grassgeo._linalg.arithmetic import epsilon, matmul, midpoints, nonzero
from grassgeo._linalg.lapack import orthonormalize
from grassgeo._linalg.sharding import while_loop
from grassgeo._search.options import SearchOptions
from grassgeo._search.problem import Problem


class _Recipe(NamedTuple):
    """How to make one guided start."""

    guide: int  # the index of the guide frame to begin from
    jitter: float  # the norm of the noise added to each of its columns
    spread: float  # the standard deviation of random angles; 0 takes the best ones instead


# The guide frames, in the order of `guide_frames`.
_ROTATION, _WHITE_ROTATION, _EARLY_LATE, _POD, _RANDOM = range(5)

# A row for each restart and a column for each of its trials. No kind wins everywhere: rotation
# planes suit waves and wakes, white ones a weak wave beside a strong one, early-with-late suits
# transport, slow angles suit data that barely turns, and large ones find what the others miss.
_RECIPES = (
    (
        _Recipe(_ROTATION, 0.02, 0),
        _Recipe(_WHITE_ROTATION, 0.02, 0),
        _Recipe(_ROTATION, 0.4, 0),
        _Recipe(_ROTATION, 0.4, 0),
    ),
    (_Recipe(_EARLY_LATE, 0.02, 0), *[_Recipe(_EARLY_LATE, 0.5, 0)] * 3),
    (_Recipe(_POD, 0.02, 0.3), *[_Recipe(_RANDOM, 1, 1)] * 3),
    (_Recipe(_POD, 0.02, 3), *[_Recipe(_RANDOM, 1, 6)] * 3),
    (_Recipe(_RANDOM, 1, 6),) * 4,
)
MAX_TRIALS = len(_RECIPES[0])

_EXCHANGED = 3  # how many planes a restart exchanges at once

# How far the other restarts begin from a given start.
_FRAME_NOISE = 0.02  # the norm of the noise on each column
_ANGLE_NOISE = 0.1  # in radians

_FFT_VALUES = 2**24  # the most that are transformed at once, which bounds the memory


def guide_frames(problem: Problem, rank: Array, padded_rank: int) -> Array:
    """The frames (5, 2w, 2w) in the leading features that guided starts begin from.

    Columns 2i and 2i + 1 of each frame span plane i. In order, the planes are:
    0. those in which the snapshots rotate from one to the next;
    1. the same with every feature scaled to unit energy ("white");
    2. pairs of a direction that is active early and one that is active late;
    3. pairs of POD mode i and POD mode i + r;
    4. all zero, so that the added noise makes a random frame.
    """
    index = jnp.arange(2 * padded_rank, dtype=rank.dtype)
    in_rank = index < 2 * rank
    Y = jnp.where(in_rank[:, None], problem.Y[: 2 * padded_rank], 0)
    norms = nonzero(jnp.linalg.norm(Y, axis=1, keepdims=True))
    white = Y / norms
    lagged = matmul(Y[:, 1:] * problem.links[None], Y[:, :-1].T)
    if problem.lagged is not None:
        lagged = jnp.where(in_rank[:, None] & in_rank[None], problem.lagged, 0)
    i_with_i_plus_r = index // 2 + index % 2 * rank
    identity = jnp.eye(len(Y), dtype=Y.dtype)
    paired = jnp.stack([_modes_by_time(white, problem.tau, in_rank), identity, 0 * identity])
    planes = jax.vmap(_rotation_planes)(jnp.stack([lagged, lagged / norms / norms.T]))
    return jnp.concatenate([planes, paired[..., i_with_i_plus_r]])


class Draft(NamedTuple):
    """A batch of starts, before their planes are orthonormal."""

    frames: Array  # (restarts, m, 2w); columns 2i and 2i + 1 span plane i
    angles: Array  # (restarts, w)
    use_best_angle: Array  # (restarts, w): which planes take the best angle in place of `angles`


def trial_draft(noise: Array, guides: Array, rank: Array, trial: Array) -> Draft:
    """The start of each restart for its trial number `trial`, by the table `_RECIPES`.

    `noise` (restarts, m + 1, 2w) is standard normal: its first row is for the angles, and the rest
    for the frame. `guides` are the `guide_frames`.
    """
    count = len(noise)
    size = guides.shape[1]
    padded_rank = size // 2
    recipes = [_RECIPES[restart % len(_RECIPES)] for restart in range(count)]
    guide, jitter, spread = jnp.asarray(recipes, noise.dtype)[:, trial].T
    jitter = jitter * lax.rsqrt(2 * rank.astype(noise.dtype))
    frames = guides[guide.astype(jnp.int32)] + jitter[:, None, None] * noise[:, 1 : size + 1]
    in_rank = jnp.arange(size, dtype=rank.dtype) < 2 * rank
    frames = jnp.where(in_rank[None, :, None], frames, 0)
    return Draft(
        jnp.pad(frames, ((0, 0), (0, noise.shape[1] - 1 - size), (0, 0))),
        spread[:, None] * noise[:, 0, :padded_rank],
        jnp.broadcast_to(spread[:, None] == 0, (count, padded_rank)),
    )


def exchange_draft(noise: Array, parents: Geodesic, problem: Problem, rank: Array) -> Draft:
    """`parents` with a few columns in new planes: local minima differ in which planes they hold.

    The new planes are random mixtures of the strongest features that the other planes leave.
    `noise` (restarts, m + 1, 2w) is standard normal: its first row picks the planes to exchange,
    and the rest fills them.
    """
    padded_rank = parents.angles.shape[1]
    in_rank = jnp.arange(padded_rank, dtype=rank.dtype)[None] < rank
    draws = jnp.where(in_rank, noise[:, 0, :padded_rank], jnp.inf)
    random_order = jnp.sum(draws[:, None, :] < draws[:, :, None], axis=2, dtype=jnp.int32)
    is_exchanged = random_order < _EXCHANGED
    columns = jnp.repeat(is_exchanged, 2, axis=1)[:, None]
    frames = jnp.stack(jnp.split(parents.frame, 2, axis=2), axis=3).reshape(parents.frame.shape)
    others = jnp.where(columns, 0, frames)

    def outside(vectors: Array) -> Array:
        """The part of `vectors` that is orthogonal to the planes that are kept."""
        return vectors - matmul(others, matmul(others.mT, vectors))

    sizes = (problem.energies + epsilon(noise) ** 2)[None, :, None].astype(noise.dtype)
    # Twice at the end, because one projection leaves round-off of the strong features behind.
    fresh = outside(outside(sizes * outside(noise[:, 1:])))
    return Draft(jnp.where(columns, fresh, others), parents.angles, is_exchanged)


def from_draft(draft: Draft, problem: Problem, rank: Array, options: SearchOptions) -> Geodesic:
    """A batch of starts with orthonormal frames (restarts, m, 2w), and zeros past the rank."""
    in_rank = jnp.arange(draft.frames.shape[2], dtype=rank.dtype)[None, None] < 2 * rank
    frames = jnp.where(in_rank, orthonormalize(jnp.where(in_rank, draft.frames, 0)), 0)
    frames = jnp.concatenate([frames[..., 0::2], frames[..., 1::2]], axis=-1)
    angles, phases = _best_rotations(frames, draft.use_best_angle, problem, options)
    turned = Geodesic(frames, jnp.where(draft.use_best_angle, phases, 0))
    frames = jax.vmap(shift, (0, None))(turned, 1.0).frame
    return Geodesic(frames, jnp.where(draft.use_best_angle, angles, draft.angles))


def random_starts(key: Array, size: int, options: SearchOptions, dtype: jnp.dtype) -> Geodesic:
    """Random frames and N(0, 1) angles, as in the paper, with tau = 0 moved to mid-window."""
    draw = functools.partial(Geodesic.random, n=size, rank=options.padded_rank, dtype=dtype)
    return jax.vmap(lambda key: shift(draw(key), 0.5))(jax.random.split(key, options.restarts))


def starts_around(key: Array, start: Geodesic, options: SearchOptions) -> Geodesic:
    """`start` itself, and small disturbances of it for the other restarts."""
    size = len(start.frame)
    shape = options.restarts, size + 1, 2 * options.padded_rank
    noise = jax.random.normal(key, shape, start.frame.dtype).at[0].set(0)
    return Geodesic(
        orthonormalize(start.frame[None] + _FRAME_NOISE / size**0.5 * noise[:, 1:]),
        start.angles[None] + _ANGLE_NOISE * noise[:, 0, : options.padded_rank],
    )


def _rotation_planes(lagged: Array) -> Array:
    """The invariant planes of the skew part of `lagged`, sum_j y_{j+1} y_j^T, strongest first."""
    # i times a skew matrix is Hermitian; unlike eig and schur, eigh runs on every accelerator.
    # Single precision does for a start, and a TPU has no complex128.
    skew = (lagged - lagged.T).astype(jnp.float32)
    vectors = lapack.eigh(lax.complex(jnp.zeros_like(skew), skew))[1]
    vectors = math.sqrt(2) * vectors[:, : len(lagged) // 2]
    return (
        jnp.stack([vectors.real, vectors.imag], axis=-1).reshape(lagged.shape).astype(lagged.dtype)
    )


def _modes_by_time(white: Array, tau: Array, in_rank: Array) -> Array:
    """Combinations of the features that are each active around one time, earliest first.

    They are the eigenvectors of sum_j tau_j y_j y_j^T, for features `white` of unit energy.
    """
    padding_last = jnp.diag((~in_rank).astype(white.dtype))
    return lapack.eigh(matmul(white * tau[None], white.T) + padding_last)[1]


def _best_rotations(
    frames: Array, is_wanted: Array, problem: Problem, options: SearchOptions
) -> tuple[Array, Array]:
    """For each plane of `frames` (restarts, m, 2w), the angle and phase that hold the most energy.

    With z = z1 + i z2 in the plane, they are the peak of |sum_j z_j^2 exp(-2 i theta tau_j)|.
    Binning the times on an even grid makes that one FFT. The averages of neighbouring snapshots
    take part, because the snapshots alone cannot tell theta from theta + pi / dtau. The results
    (restarts, w) mean nothing where `is_wanted` is False.
    """
    Y, links = problem.Y, problem.links
    tau = jnp.concatenate([problem.tau, midpoints(problem.tau)])
    covered_time = matmul(jnp.diff(problem.tau), links)
    steps_in_window = jnp.sum(links) / nonzero(covered_time)  # 1 / the mean time step
    most_bins = 2 * (options.sampled_from or len(problem.tau)) - 2
    bins = jnp.clip(2 * jnp.round(steps_in_window), 2, most_bins)
    # Zero padding to three times the length resolves the angle more finely.
    length = 2 ** math.ceil(math.log2(3 * most_bins))
    slots = jnp.round((tau + 0.5) * bins).astype(jnp.int32)

    @jax.vmap
    def of_planes(plane: Array) -> Array:
        z = matmul(plane, Y)
        z = jnp.concatenate([z, midpoints(z) * links[None]], axis=1).astype(jnp.float32)
        spectrum = jnp.fft.fft(jnp.zeros(length, jnp.complex64).at[slots].add(lax.complex(*z) ** 2))
        power = spectrum.real**2 + spectrum.imag**2
        # As two plain reductions, which a CPU vectorises. `argmax` takes longer than the FFT.
        peak = jnp.max(jnp.where(power == jnp.max(power), jnp.arange(length, dtype=jnp.int32), 0))
        cycles = jnp.where(peak > length // 2, peak - length, peak).astype(Y.dtype)
        angle = cycles * (math.pi * bins / length)
        phase = (jnp.angle(spectrum[peak]).astype(Y.dtype) + angle) / 2  # in mid-window
        return jnp.stack([angle, phase])

    planes = jnp.stack(jnp.split(frames.mT, 2, axis=1), axis=2).reshape(-1, 2, len(Y))
    batch_size = max(_FFT_VALUES // length, 1)

    def next_batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, found = state
        members = jnp.argsort(~waiting, stable=True)[:batch_size]
        return waiting.at[members].set(False), found.at[members].set(of_planes(planes[members]))

    if batch_size >= len(planes):
        found = of_planes(planes)
    else:  # a long series
        state = is_wanted.ravel(), jnp.zeros_like(planes[..., 0])
        found = while_loop(lambda state: jnp.any(state[0]), next_batch, state)[1]
    return found[:, 0].reshape(is_wanted.shape), found[:, 1].reshape(is_wanted.shape)
