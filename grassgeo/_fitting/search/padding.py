"""Let fits share compilations, by padding their snapshots and ranks to common sizes."""

from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.training import TrainingSet

_RANK_STEP, _MOST_PADDED = 4, 24  # past that rank, padding costs as much as compiling
_COMPILATION = 2e6  # takes as long as a solve with this value of r^2 (K + 4r)


def padded_count(count: int) -> int:
    """The next of four sizes in each doubling."""
    step = 2 ** max(count.bit_length() - 3, 3)
    return -(-count // step) * step


def choose_padded_rank(rank: int, available: int, options: FitOptions) -> int:
    """The width at which one fit searches, so that the next rank may need no compilation."""
    width = -(-rank // _RANK_STEP) * _RANK_STEP
    is_cheap = _RANK_STEP < rank <= _MOST_PADDED and 2 * width <= min(
        available, options.n_features or available
    )
    return width if is_cheap and _can_pad(options) else rank


def _can_pad(options: FitOptions) -> bool:
    return options.search.guided and options.search.solver == "cg"


def shared_widths(
    training: TrainingSet, ranks: list[int], segments: int, options: FitOptions
) -> dict[int, int]:
    """The rank that each rank is padded to, where that costs less than compiling again."""
    widths = {rank: rank for rank in ranks}
    if not _can_pad(options) or segments > 1:
        return widths

    def work(width: int) -> int:
        return width**2 * (len(training.snapshots.train_order) + 4 * width)

    # Padding is left to ranks whose frames lie within the data.
    available = len(training.features.Y)
    waiting = sorted((rank for rank in widths if 2 * rank <= available), reverse=True)
    width = max(waiting, default=0)
    for position, rank in enumerate(waiting):
        if (work(width) - work(rank)) * (len(waiting) - position) > _COMPILATION:
            width = rank
        widths[rank] = width
    return widths
