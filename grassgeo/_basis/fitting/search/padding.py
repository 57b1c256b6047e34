"""Let fits share compilations, by padding their snapshots and ranks to common sizes.

JAX compiles a search anew for every shape, which takes seconds. Padding is columns of zeros, in the
snapshots or in the frame, and they do not change the cost.
"""

import numpy as np

from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.training import TrainingSet
from grassgeo._data.snapshots.checked import RunTimes
from grassgeo._search.problem import Problem, leading_count

_FEWEST = 64  # snapshots and features. With fewer, a search is hardly faster
_RANK_STEP = 4  # ranks are rounded up to a multiple of this
_MOST_PADDED = 24  # past this rank, the padding costs as much time as a compilation
# The work r^2 (K + 4r) of a search that takes as long as one compilation.
_COMPILATION_WORK = 2e6
_SMALL_SEARCH = 2e6  # the most work n r (K + m r) in a step of a piecewise search that is padded


def padded_count(count: int) -> int:
    """`count` snapshots, rounded up to one of four sizes in each doubling."""
    return max(_rounded_up(count, 2 ** max(count.bit_length() - 3, 3)), _FEWEST)


def padded_problem(Y: np.ndarray, timeline: RunTimes, rank: int, columns: int = 0) -> Problem:
    """The problem in NumPy for features `Y` in POD coordinates, in at least so many `columns`.

    A fit's tau runs from 0 to 1, and that of the problem from -1/2 to 1/2.
    """
    tau, links = timeline
    padding = 0, padded_count(max(columns, len(tau))) - len(tau)
    Y = np.pad(Y / (np.linalg.norm(Y) or 1), ((0, 0), padding))
    centred = np.pad(tau - 0.5, padding, mode="edge")
    return Problem.of(Y, centred, np.pad(links, padding), np.int32(rank), len(tau))


def with_padded_features(problem: Problem, rank: int) -> Problem:
    """`problem` in the features that the guided search of one geodesic is compiled for.

    Its first stage must see no padding, which its random starts would fill.
    """
    count = len(problem.Y)
    rows = 0, max(_FEWEST - count, 0) if count >= leading_count(rank, _FEWEST) else 0
    return problem._replace(
        Y=np.pad(problem.Y, (rows, (0, 0))), energies=np.pad(problem.energies, rows)
    )


def padded_sizes(
    segments: int, features: int, rank: int, padded_segments: int, count: int
) -> tuple[int, int, int]:
    """The segments, features and rank to compile a piecewise search of `count` snapshots for.

    It has at least `padded_segments`. A large search is not padded further: compiling is cheaper.
    """
    segments = max(segments, padded_segments)
    if features * rank * (count + segments * rank) > _SMALL_SEARCH:
        return segments, features, rank
    return _rounded_up(segments, 8), _rounded_up(features, 32), _rounded_up(rank, _RANK_STEP)


def _rounded_up(number: int, step: int) -> int:
    return -(-number // step) * step


def choose_padded_rank(rank: int, available: int, options: FitOptions) -> int:
    """The rank to compile a fit for, if the data has `available` features. At least `rank`."""
    padded_rank = _rounded_up(rank, _RANK_STEP)
    features = min(available, options.n_features or available)
    is_cheap = _RANK_STEP < rank <= _MOST_PADDED and 2 * padded_rank <= features
    return padded_rank if is_cheap and _can_pad(options) else rank


def _can_pad(options: FitOptions) -> bool:
    """Only guided starts and conjugate gradient keep the padding columns at zero."""
    return options.search.guided and options.search.solver == "cg"


def shared_padded_ranks(
    training: TrainingSet, ranks: list[int], segments: int, options: FitOptions
) -> dict[int, int]:
    """The rank that each rank is padded to, where that costs less than compiling again."""
    padded_ranks = {rank: rank for rank in ranks}
    if not _can_pad(options) or segments > 1:
        return padded_ranks

    def work(padded_rank: int) -> int:
        return padded_rank**2 * (len(training.snapshots.train_order) + 4 * padded_rank)

    # Only a rank whose frame lies within the features of the data can be padded.
    available = len(training.features.Y)
    waiting = sorted((rank for rank in padded_ranks if 2 * rank <= available), reverse=True)
    padded_rank = max(waiting, default=0)
    for position, rank in enumerate(waiting):
        if (work(padded_rank) - work(rank)) * (len(waiting) - position) > _COMPILATION_WORK:
            padded_rank = rank
        padded_ranks[rank] = padded_rank
    return padded_ranks
