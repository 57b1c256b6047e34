"""The part of a fit that does not depend on the rank: checks, times and features."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo import _features
from grassgeo._devices import automatic
from grassgeo._geodesic import check_rank
from grassgeo._inputs import Snapshots, is_jax, unpack
from grassgeo._labels import is_labelled
from grassgeo._layout import Layout
from grassgeo._matrix import DeviceMatrix, Matrix, StreamedMatrix
from grassgeo._memory import check_fits
from grassgeo._norm import spell_out
from grassgeo._notices import warn
from grassgeo._segments import knots_of, largest_rank
from grassgeo._source import Source, working_dtype
from grassgeo._times import Window, checked_times, time_order

_OPEN_ENDED_FEATURES = 384  # how many to extract when the rank is still to be found


@dataclasses.dataclass(frozen=True)
class Request:
    """The options that `fit` and `sweep` share."""

    segments: Any
    n_features: int | None
    reference: Any
    time_axis: int | str | None
    weights: Any
    scale_axis: int | str | None
    holdout: bool


class Study:
    """Snapshots that have been checked, and are ready to give their features."""

    matrix: Matrix
    features: _features.Features

    def __init__(self, snapshots: Any, times: Any, request: Request, rank: int | None) -> None:
        """Check the sizes, times and segments. `rank` is the largest, if known."""
        data = unpack(snapshots, request.time_axis)
        if isinstance(data.array, jax.core.Tracer):
            raise ValueError("fit cannot be traced by jit, vmap or grad. Use solve there.")
        self.source = source = Source(data.array, data.time_axis)
        times = data.times if times is None else times
        times = np.arange(source.count) if times is None else times
        times = checked_times(times, source.shape, data.time_axis)
        order = time_order(times)
        self.train = np.ones(source.count, bool)
        self.train[order[1::2]] = not request.holdout
        self.sorted_train = order[self.train[order]]

        self.n_features = request.n_features
        self._check_sizes(rank, (1 + source.is_complex) * math.prod(source.field_shape))
        self.window = Window.around(times[self.train])
        self.tau = self.window.normalize(times)
        self.knots = knots_of(request.segments, self.window, self.tau[self.train], rank or 1)
        self._data, self._request = data, request
        self.dtype = np.dtype(np.finfo(working_dtype(data.array.dtype)).dtype)
        found = snapshots if isinstance(snapshots, Snapshots) else Snapshots(None)
        masked = isinstance(data.array, np.ma.MaskedArray)
        self.layout = Layout(
            data.time_axis,
            "xarray" if is_labelled(snapshots) else "masked" if masked else "array",
            data.labels,
            found.variables,
            found._file_time_axis % len(source.shape) if found is snapshots else data.time_axis,
        )

    @property
    def segments(self) -> int:
        """m."""
        return len(self.knots) - 1

    def search_size(self, rank: int) -> int:
        """How many features to search in: at least 2r, even if the data has fewer."""
        return max(min(self._wanted_features(rank), len(self.features.Y)), 2 * rank)

    def largest_rank(self) -> int:
        """The largest rank that the data and the options allow."""
        limit = min(len(self.matrix.encoding.offset), self.n_features or math.inf) // 2
        return int(min(limit, largest_rank(self.knots, self.tau[self.train])))

    def extract(self, rank: int | None, restarts: int, *, precise: bool, keep_modes: bool) -> None:
        """Find the features, for ranks up to `rank`. This is the long work."""
        source, stored = self.source, (self.segments + 1) * (rank or 1)
        size = (1 + source.is_complex) * math.prod(source.field_shape)
        wanted = max(self._wanted_features(rank or 1), stored, 0 if rank else _OPEN_ENDED_FEATURES)
        sharded = is_jax(source.array) and len(source.array.sharding.device_set) > 1
        is_wide = size < source.count and not sharded
        self._check_memory(size, is_wide, wanted, rank or 1, restarts, stored * keep_modes)

        request = self._request
        choices = request.reference, request.weights, request.scale_axis
        norm = spell_out(self._data, self.train, self.sorted_train[0], *choices)
        if is_jax(source.array):
            fields = jnp.moveaxis(automatic(source.array), source.time_axis, -1)
            self.matrix = DeviceMatrix(fields, norm)
        else:
            self.matrix = StreamedMatrix(source, norm)
        depth = source.count if precise else stored
        input_eps = float(np.finfo(self.dtype).eps)
        self.features = _features.extract(
            self.matrix, self.train, is_wide, wanted, depth, input_eps
        )
        check_rank(rank or 1, len(self.matrix.encoding.offset))  # a mask may have shrunk the state

    def warn_if_few_snapshots(self, rank: int) -> None:
        """Warn of a rank at which every start overfits."""
        count, needed = int(self.train.sum()), (self.segments + 2) * rank
        if count < needed:
            warn(
                f"rank {rank} is high for {count} snapshots: with fewer than about {needed} the "
                "basis overfits between them. Lower the rank, or check with holdout=True."
            )

    def _wanted_features(self, rank: int) -> int:
        # The optimal frame draws on modes past the first 2r, but hardly on those past 6r.
        return self.n_features or max(64, 6 * rank, (self.segments + 3) * rank)

    def _check_sizes(self, rank: int | None, size: int) -> None:
        rank, count = 1 if rank is None else rank, int(self.train.sum())
        check_rank(rank, size)
        if count < max(3, rank + 1):
            raise ValueError(
                f"Too few snapshots: rank {rank} needs at least {max(3, rank + 1)} to fit, but "
                f"there are {count} along axis {self.source.time_axis} of {self.source.shape}"
                f"{'' if self.train.all() else ' after holding out half'}. Lower the rank, add "
                "snapshots, or check time_axis."
            )
        n_features = self.n_features
        if n_features is not None and not (
            isinstance(n_features, int | np.integer) and n_features >= 2 * rank
        ):
            raise ValueError(
                f"n_features must be an integer of at least 2r = {2 * rank}, not {n_features!r}."
            )

    def _check_memory(
        self, size: int, is_wide: bool, wanted: int, rank: int, restarts: int, stored: int
    ) -> None:
        count = self.source.count
        side = size if is_wide else count
        wanted = min(wanted, side)
        decomposition = 5 * side * (side if _features.uses_gram(side, wanted) else wanted)
        search = count * (5 * wanted + 8 * restarts * rank)
        model = 0 if is_jax(self.source.array) else size * (stored * self.dtype.itemsize + 48)
        check_fits(
            8 * (decomposition + search) + model,
            f"A fit of rank {rank} to {count:,} snapshots of size {size:,}",
            "Lower the rank, n_features or restarts, or shard the rows over several hosts.",
        )
