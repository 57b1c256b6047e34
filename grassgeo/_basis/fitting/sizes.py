"""Whether the snapshots, and the machine, are large enough for a fit."""

import math
from collections import Counter
from typing import Any

import numpy as np

from grassgeo._data.pod.features import is_wide
from grassgeo._data.pod.spectrum import uses_gram
from grassgeo._data.snapshots.checked import CheckedSnapshots
from grassgeo._data.snapshots.on_device import BLOCK_SHARE, OnDevice
from grassgeo._geodesics.single import check_rank
from grassgeo._host.devices import check_fits_on, devices_for_work
from grassgeo._host.notices import warn
from grassgeo._search.restarts import batch_size_in_memory, floats_of_a_restart

_FLOAT = 8  # bytes
# Estimates of peak memory.
_COPIES = 5  # of its input, that a decomposition or a search holds
_BYTES_FOR_EACH_ENTRY = 6 * _FLOAT  # of the state: its reference, scale and row number, twice each


def check_sizes(snapshots: CheckedSnapshots, rank: int, n_features: int | None) -> None:
    """Raise unless there are enough cells, snapshots and features for this rank."""
    source = snapshots.source
    count = len(snapshots.train_order)
    check_rank(rank, source.entry_count)
    if count < max(3, rank + 1):
        raise ValueError(
            f"Too few snapshots: rank {rank} needs at least {max(3, rank + 1)} to fit, but "
            f"there are {count} along axis {source.time_axis} of {source.shape}"
            f"{'' if snapshots.train.all() else ' that are not held out'}. Lower the rank, add "
            "snapshots, or check time_axis."
        )
    if n_features is not None and not (
        isinstance(n_features, int | np.integer) and n_features >= 2 * rank
    ):
        raise ValueError(
            f"n_features must be an integer of at least 2r = {2 * rank}, not {n_features!r}."
        )


def searched_count(count: int, rank: int) -> int:
    """How many of `count` snapshots the search for one geodesic works on: all, or a subset."""
    subset = 2**13 * -(-rank // 64)
    return subset if count > 4 * subset else count


def search_floats(count: int, features: int, rank: int, restarts: int) -> int:
    """How many numbers a search on `count` snapshots holds at most."""
    each = floats_of_a_restart(count, features, rank)
    in_parallel = min(restarts, batch_size_in_memory(each, _FLOAT))
    return _COPIES * count * features + in_parallel * each


def check_memory(
    snapshots: CheckedSnapshots,
    *,
    rank: int,
    features: int,
    restarts: int,
    segments: int,
    modes: int,
) -> None:
    """Raise unless the decomposition, the search and a model of `modes` modes fit in memory."""
    source = snapshots.source
    size = source.entry_count
    count = source.count
    side = size if is_wide(source) else count
    features = min(features, side)
    decomposition = _COPIES * side * (side if uses_gram(side, features) else features)
    searched = searched_count(count, rank) if segments == 1 else count
    search = search_floats(searched, features, rank, restarts)
    search += _COPIES * restarts * (segments + 1) * features * rank  # their starts and results
    model = size * (modes * snapshots.dtype.itemsize + _BYTES_FOR_EACH_ENTRY)
    needs: Counter[Any] = Counter({None: _FLOAT * (decomposition + count * (features + rank))})
    needs[devices_for_work()[0]] += _FLOAT * search
    if isinstance(source.array, OnDevice):
        like = source.array.like
        blocks = 4 * BLOCK_SHARE * math.prod(source.shape) * like.dtype.itemsize
        share = math.prod(like.sharding.shard_shape(like.shape)) / like.size
        for device in like.sharding.addressable_devices:  # the modes are formed in float64
            needs[device] += int(share * (blocks + model + 3 * _FLOAT * size * modes))
    else:
        needs[None] += model
    check_fits_on(
        needs,
        f"A fit of rank {rank} to {count:,} snapshots of size {size:,}",
        "Lower the rank, n_features or restarts, or shard the rows over several devices.",
    )


def warn_if_few_snapshots(snapshots: CheckedSnapshots, rank: int, segments: int) -> None:
    """Warn of a rank at which every start overfits."""
    count = len(snapshots.train_order)
    needed = (segments + 2) * rank
    if count < needed:
        warn(
            f"rank {rank} is high for {count} snapshots: with fewer than about {needed} the "
            "basis overfits between them. Lower the rank, or check with holdout=0.2."
        )
