"""The options that `fit` and `sweep` share."""

import dataclasses
import numbers
from typing import Any, Self

import numpy as np

from grassgeo._basis.gaps.complete import fills_gaps
from grassgeo._data.snapshots.runs import within_a_run
from grassgeo._host.arrays import FieldLike
from grassgeo._search.defaults import FIT_DEFAULTS
from grassgeo._search.options import SearchOptions
from grassgeo._version import __version__

MOST_FEATURES = 384  # the most POD features that a fit takes on account of its segments
_MOST_RECORDED = 100  # values of an option that a model keeps. A larger array is only described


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
    def checked(cls, arguments: dict[str, Any]) -> Self:
        """From the `arguments` of `fit` or `sweep`, or a ValueError. The rank is set later."""
        solve_options, n_features = arguments["solve_options"], arguments["n_features"]
        if unknown := sorted(set(solve_options) - set(FIT_DEFAULTS)):
            raise ValueError(
                f"Unknown option {', '.join(unknown)}. Besides its own arguments, this function "
                f"takes the solver's: {', '.join(FIT_DEFAULTS)}."
            )
        if not isinstance(solve_options.get("init", ""), str):
            raise ValueError('init must be "auto", "random" or, for fit, an earlier model.')
        axes = arguments["run_axis"], arguments["scale_axis"]
        return cls(
            reference=arguments["reference"],
            weights=arguments["weights"],
            scale_axis=within_a_run(arguments["snapshots"], *axes, "scale_axis"),
            n_features=int(n_features) if isinstance(n_features, np.integer) else n_features,
            noise_guard=arguments["noise_guard"],
            fills_gaps=fills_gaps(arguments["gaps"]),
            seed=checked_seed(arguments["seed"]),
            search=SearchOptions.checked(padded_rank=1, **FIT_DEFAULTS | solve_options),
        )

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


def checked_seed(seed: object) -> int:
    """`seed` as a Python integer, or a ValueError."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be an integer that is not negative, not {seed!r}.")
    return int(seed)


def record_of_call(function: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """What a model keeps of the call that made it, as JSON. `arguments` are the call's locals."""

    def plain(value: Any) -> Any:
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

    given = arguments | FIT_DEFAULTS | arguments["solve_options"]
    left_out = "snapshots", "times", "solve_options"
    options = {name: plain(value) for name, value in given.items() if name not in left_out}
    return {"function": function, "options": options, "version": __version__}
