"""The reports of `fit` and `sweep`, and the tables as which they print."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from grassgeo._optim.results import Restarts
from grassgeo._public import public_in


@public_in("grassgeo")
@dataclasses.dataclass(frozen=True, eq=False)
class Report:
    """Every error is ||Q - projection|| / ||Q - reference|| over the whole state.

    An error that was not measured is None. For a model from `with_layer`, that is all of them.

    Attributes:
        rank: r.
        segments: m, the number of geodesic segments.
        n_features: the number of POD features that the search worked in.
        error: of the dynamic basis, on the snapshots that it was fitted to.
        pod_error: of POD with as many coordinates: r, or r + 1 if the fit is aligned.
        pod_2r_error: of POD(2r), which no single geodesic beats.
        pod_bound_error: of POD((m + 1) r), which stores as many modes and bounds `error`.
        windowed_pod_error: of m + 1 windows with a POD(r) each, which store as many modes too.
        holdout_error, holdout_pod_error, ...: the same on the held-out snapshots, or None.
        gap_share: with `gaps="fill"`, the share of the values that were missing. All errors are
            then over the values that were there.
        withheld_error, withheld_pod_error, ...: on values that were there, but hidden like gaps
            from a second fit. Each cell's mean would give about 1.
        variable_errors: each stacked variable's own training error, by name or index, or None.
        clock_degree: None unless the fit is aligned. Then the degree of the runs' polynomial
            clocks, or 0 if clocks would not have helped, and every run's phase is its time.
        is_pod: whether the basis is POD(r) with zero angles, because nothing did better.
        restarts: the error, steps and status of each restart, and the history if it was asked for.
        seed: of the starts. None for a model from a file before format 4.
    """

    rank: int
    segments: int
    n_features: int
    is_pod: bool
    restarts: Restarts
    error: float | None
    pod_error: float | None
    pod_2r_error: float | None
    pod_bound_error: float | None
    windowed_pod_error: float | None
    holdout_error: float | None = None
    holdout_pod_error: float | None = None
    holdout_pod_2r_error: float | None = None
    holdout_pod_bound_error: float | None = None
    holdout_windowed_pod_error: float | None = None
    gap_share: float | None = None
    withheld_error: float | None = None
    withheld_pod_error: float | None = None
    withheld_pod_2r_error: float | None = None
    withheld_pod_bound_error: float | None = None
    withheld_windowed_pod_error: float | None = None
    variable_errors: dict[str | int, float] | None = None
    clock_degree: int | None = None
    seed: int | None = None

    def __repr__(self) -> str:
        if self.error is None:
            return "This basis was trained as a layer. Measure its error with projection_error."
        return table([self])


class Sweep(tuple[Report, ...]):
    """A `Report` for each number of segments, rank and seed. Prints as a table."""

    _model_at: Callable[[int], Any] | None = None  # by the index of a row

    def model(self, row: Report | int) -> Any:
        """The `DynamicBasis` of one `row`, or of the row with that index, without a new search.

        Its modes are formed from the snapshots, so those must not have changed since the sweep.
        """
        if self._model_at is None:
            raise ValueError("A copied or pickled sweep has only its rows. Save its models first.")
        if isinstance(row, Report) and row in self:
            return self._model_at(self.index(row))
        if isinstance(row, int | np.integer) and -len(self) <= row < len(self):
            return self._model_at(int(row))
        raise ValueError(f"row must be one of this sweep's {len(self)} rows, or its index.")

    def __getstate__(self) -> None:
        """Nothing but the rows: the snapshots may be large, or lie in files."""

    def __repr__(self) -> str:
        return table(self)


def unmeasured(report: Report) -> Report:
    """`report` for another basis of the same sizes: without its errors and its restarts."""
    errors: dict[str, Any] = {name: None for name in vars(report) if "error" in name}
    nothing: Any = np.zeros(0, int)
    restarts = Restarts(nothing.astype(float), nothing, nothing, None)
    return dataclasses.replace(report, is_pod=False, restarts=restarts, **errors)


def scalars(report: Report) -> dict[str, Any]:
    """All of a report but its restarts."""
    return {name: value for name, value in vars(report).items() if name != "restarts"}


def error_titles(reports: Sequence[Report]) -> dict[str, str]:
    """The errors that are worth showing of these `reports`, with their titles."""
    segments = [report.segments for report in reports]
    is_aligned = any(report.clock_degree is not None for report in reports)
    ours = {"error": "geodesic", "pod_error": "POD(r+1)" if is_aligned else "POD(r)"}
    if set(segments) <= {1}:
        return ours | {"pod_2r_error": "POD(2r)"}
    stored = f"POD({segments[0] + 1}r)" if len(set(segments)) == 1 else "POD((m+1)r)"
    return ours | {"pod_bound_error": stored, "windowed_pod_error": "windowed POD"}


def by_size(reports: Sequence[Report]) -> dict[tuple[int, int], list[Report]]:
    """The `reports` by their number of segments and rank. Those in one list differ in the seed."""
    groups: dict[tuple[int, int], list[Report]] = {}
    for report in reports:
        groups.setdefault((report.segments, report.rank), []).append(report)
    return groups


def spread(reports: Sequence[Report], name: str) -> np.ndarray:
    """(3,): the median, the least and the largest of the error with this `name`."""
    return np.quantile([getattr(report, name) for report in reports], [0.5, 0, 1])


def table(reports: Sequence[Report]) -> str:
    """A line for each rank and number of segments, and others for errors on what was not seen."""
    ours, *others = (shown := error_titles(reports))
    has_seeds = len({report.seed for report in reports}) > 1
    sizes = ["rank"] + ["segments"] * ("pod_2r_error" not in shown) + ["seeds"] * has_seeds
    titles = [
        *(["median", "least", "largest"] if has_seeds else [shown[ours]]),
        *map(shown.get, others),
    ]
    lines = [f"{'  '.join(sizes)}  {'error on':<9}" + "".join(f"{title:>14}" for title in titles)]
    for (segments, rank), rows in by_size(reports).items():
        values = {"rank": rank, "segments": segments, "seeds": len(rows)}
        size = "  ".join(f"{values[name]:>{len(name)}}" for name in sizes)
        for prefix, label in ("", "training"), ("holdout_", "held-out"), ("withheld_", "withheld"):
            if getattr(rows[0], prefix + ours) is not None:
                errors = [*spread(rows, prefix + ours)[: 3 if has_seeds else 1]]
                errors += [spread(rows, prefix + name)[0] for name in others]
                lines.append(f"{size}  {label:<9}" + "".join(f"{x:>#14.4g}" for x in errors))
    if reports and reports[0].clock_degree == 0:
        lines.append("Clocks would not help these runs, so each one's phase is its time.")
    elif reports and reports[0].clock_degree:
        lines.append("Each run has its own clock, and its phase is one more coordinate.")
    if reports and reports[0].gap_share:
        lines.append(f"{reports[0].gap_share:.1%} of the values are gaps, and count in no error.")
    if len(reports) == 1 and reports[0].variable_errors:
        each = (f"{name}: {error:.3g}" for name, error in reports[0].variable_errors.items())
        lines.append(f"Error by variable: {', '.join(each)}")
    return "\n".join(lines)
