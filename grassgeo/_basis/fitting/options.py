"""The options that `fit` and `sweep` share."""

import dataclasses
import numbers
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from grassgeo._basis.gaps.complete import fills_gaps
from grassgeo._data.snapshots.checked import CheckedSnapshots, check_snapshots
from grassgeo._data.snapshots.holdout import Holdout
from grassgeo._data.snapshots.runs import Axis, within_a_run
from grassgeo._host.arrays import SnapshotsLike, TimesLike
from grassgeo._search.defaults import FIT_DEFAULTS
from grassgeo._search.options import SearchOptions
from grassgeo._version import __version__

MOST_FEATURES = 384  # the most POD features that a fit takes on account of its segments
_MOST_RECORDED = 100  # values of an option that a model keeps. A larger array is only described


@dataclasses.dataclass(frozen=True, eq=False)
class FitOptions:
    """The options of `fit`, which documents them. Some are checked later, on the data."""

    n_features: int | None
    reference: str | ArrayLike
    time_axis: Axis
    weights: ArrayLike | None
    scale_axis: Axis
    holdout: Holdout
    noise_guard: bool
    seed: int
    run_axis: Axis
    gaps: str
    align: bool
    search: SearchOptions

    @property
    def fills_gaps(self) -> bool:
        """Whether NaN marks a missing value."""
        return fills_gaps(self.gaps)

    def checked_with(
        self, snapshots: SnapshotsLike, times: TimesLike | None
    ) -> tuple[CheckedSnapshots, Self]:
        """The snapshots, checked but not read, and these options with `scale_axis` in one run."""
        fills_gaps(self.gaps)
        axis = within_a_run(snapshots, self.run_axis, self.scale_axis, "scale_axis")
        count = int(self.n_features) if isinstance(self.n_features, np.integer) else self.n_features
        own = dataclasses.replace(
            self, scale_axis=axis, n_features=count, seed=checked_seed(self.seed)
        )
        checked = check_snapshots(
            snapshots, times, self.time_axis, self.holdout, self.run_axis, will_align=self.align
        )
        return checked, own

    def record(self, function: str, **others: object) -> dict[str, Any]:
        """What a model keeps, as JSON, of the call of `function` with these and `others`."""
        given = FIT_DEFAULTS | vars(self) | others
        options = {name: _plain(value) for name, value in given.items() if name != "search"}
        return {"function": function, "options": options, "version": __version__}

    def with_seed(self, seed: int) -> Self:
        """A copy with another seed."""
        return dataclasses.replace(self, seed=seed)

    def with_search(self, **changes: object) -> Self:
        """A copy with some options of the search changed."""
        return dataclasses.replace(self, search=self.search.replace(**changes))

    def wanted_features(self, rank: int, segments: int) -> int:
        """How many POD features to search in, if the data has as many."""
        # The optimal frame draws on modes past the first 2r, but hardly on those past 6r.
        # Each segment may draw on r more; `TrainingSet.search_size` checks whether the data does.
        return self.n_features or max(64, 6 * rank, min((segments + 3) * rank, MOST_FEATURES))


def checked_search(solve_options: dict[str, Any]) -> SearchOptions:
    """From the options that `fit` or `sweep` does not know itself. The rank is set later."""
    if unknown := sorted(set(solve_options) - set(FIT_DEFAULTS)):
        raise ValueError(
            f"Unknown option {', '.join(unknown)}. Besides its own arguments, this function "
            f"takes the solver's: {', '.join(FIT_DEFAULTS)}."
        )
    if not isinstance(solve_options.get("init", ""), str):
        raise ValueError('init must be "auto", "random" or, for fit, an earlier model.')
    return SearchOptions.checked(padded_rank=1, **FIT_DEFAULTS | solve_options)


def checked_seed(seed: object) -> int:
    """`seed` as a Python integer, or a ValueError."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be an integer that is not negative, not {seed!r}.")
    return int(seed)


def _plain(value: Any) -> Any:
    """The `value` of an option as JSON, or a description of one that is large."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, list | tuple) and any(map(np.ndim, value)):
        return f"<{len(value)} arrays>"
    if not isinstance(value, list | tuple | numbers.Number) and not hasattr(value, "shape"):
        return f"<a {type(value).__name__}>"
    if np.size(value) > _MOST_RECORDED:
        return f"<an array of shape {np.shape(value)}>"
    array = np.asarray(value)
    is_plain = array.dtype.kind in "biuf" and np.isfinite(array).all()
    return (array if is_plain else array.astype(str)).tolist()
