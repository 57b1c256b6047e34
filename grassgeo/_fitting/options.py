"""The options that `fit` and `sweep` share."""

import dataclasses
from typing import Any, Self

import numpy as np

from grassgeo._gaps.complete import fills_gaps
from grassgeo._host.arrays import FieldLike
from grassgeo._search.defaults import FIT_DEFAULTS
from grassgeo._search.options import SearchOptions

MOST_FEATURES = 384  # the most POD features that a fit takes on account of its segments


@dataclasses.dataclass(frozen=True, eq=False)
class FitOptions:
    """The options of `fit`, which documents them. Some are checked later, on the data."""

    reference: str | FieldLike
    weights: FieldLike | None
    scale_axis: int | str | None  # in one run
    n_features: int | None
    noise_guard: bool
    fills_gaps: bool
    seed: int
    search: SearchOptions

    @classmethod
    def checked(
        cls,
        reference: str | FieldLike,
        weights: FieldLike | None,
        scale_axis: int | str | None,
        n_features: int | None,
        noise_guard: bool,
        gaps: str,
        seed: int,
        solve_options: dict[str, Any],
    ) -> Self:
        """From these arguments of `fit`, or a ValueError. The search's rank is set later."""
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
            raise ValueError(f"seed must be an integer that is not negative, not {seed!r}.")
        if unknown := sorted(set(solve_options) - set(FIT_DEFAULTS)):
            raise ValueError(
                f"Unknown option {', '.join(unknown)}. Besides its own arguments, this function "
                f"takes the solver's: {', '.join(FIT_DEFAULTS)}."
            )
        if not isinstance(solve_options.get("init", ""), str):
            raise ValueError('init must be "auto", "random" or, for fit, an earlier model.')
        search = SearchOptions.checked(padded_rank=1, **FIT_DEFAULTS | solve_options)
        count = int(n_features) if isinstance(n_features, np.integer) else n_features
        return cls(
            reference, weights, scale_axis, count, noise_guard, fills_gaps(gaps), seed, search
        )

    def with_search(self, **changes: object) -> Self:
        """A copy with some options of the search changed."""
        return dataclasses.replace(self, search=self.search.replace(**changes))

    def wanted_features(self, rank: int, segments: int) -> int:
        """How many POD features to search in, if the data has as many."""
        # The optimal frame draws on modes past the first 2r, but hardly on those past 6r.
        # Each segment may draw on r more; `TrainingSet.search_size` checks whether the data does.
        return self.n_features or max(64, 6 * rank, min((segments + 3) * rank, MOST_FEATURES))
