"""The options that `fit` and `sweep` share."""

import dataclasses
from typing import Any, Self

import numpy as np

from grassgeo._host.arrays import FieldLike
from grassgeo._search.defaults import FIT_DEFAULTS
from grassgeo._search.options import SearchOptions

# The most POD features that a fit takes on account of its segments. More would lower the error of
# very long piecewise geodesics a little, and slow both the decomposition and the search.
MOST_FEATURES = 384


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """The options of `fit`, which documents them. Some are checked later, on the data."""

    n_features: int | None
    reference: str | FieldLike
    weights: FieldLike | None
    scale_axis: int | str | None
    noise_guard: bool
    fills_gaps: bool
    seed: int
    search: SearchOptions

    def __post_init__(self) -> None:
        if not isinstance(self.seed, int | np.integer) or not 0 <= self.seed < 2**63:
            raise ValueError(f"seed must be an integer that is not negative, not {self.seed!r}.")

    def with_search(self, **changes: object) -> Self:
        """A copy with some options of the search changed."""
        return dataclasses.replace(self, search=self.search.replace(**changes))

    def wanted_features(self, rank: int, segments: int) -> int:
        """How many POD features to search in, if the data has as many."""
        # The optimal frame draws on modes past the first 2r, but hardly on those past 6r.
        # Each segment may draw on r more; `TrainingSet.search_size` checks whether the data does.
        return self.n_features or max(64, 6 * rank, min((segments + 3) * rank, MOST_FEATURES))


def search_options(given: dict[str, Any]) -> SearchOptions:
    """The search's options, from the extra keywords of `fit`. The rank is set later."""
    if unknown := sorted(set(given) - set(FIT_DEFAULTS)):
        raise ValueError(
            f"Unknown option {', '.join(unknown)}. Besides its own arguments, this function "
            f"takes the solver's: {', '.join(FIT_DEFAULTS)}."
        )
    given = FIT_DEFAULTS | given
    if not isinstance(given["init"], str):
        raise ValueError('init must be "auto", "random" or, for fit, an earlier model.')
    return SearchOptions.checked(padded_rank=1, **given)
