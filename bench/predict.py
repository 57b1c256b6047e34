"""Predicting unseen runs, beside operator inference, interpolated POD and a quadratic manifold.

It also measures what alignment gains and costs, and how well `estimate_error` is calibrated.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

import grassgeo
from bench import cases, common, families, rivals
from bench.families import OUT_OF_STEP, Family

RANK = 6
DRIVEN = "inflow", "heat-runs", *OUT_OF_STEP  # which grassgeo and opinf get the parameters of


def heat_runs() -> Family:
    file = np.load(cases.DATA / "heat-runs/heat.npz")
    runs, parameters = file["snapshots"].swapaxes(1, 2).astype(float), file["parameters"]
    return Family(runs[:24], runs[24:], np.arange(100.0), parameters[:24], parameters[24:])


def metro_days() -> Family:
    with open(cases.DATA / "metro-days/tensor.mat", "rb") as file:
        runs = loadmat(file)["tensor"].swapaxes(0, 1).astype(float)
    return Family(runs[:20], runs[20:], np.arange(108.0), np.zeros((20, 0)), np.zeros((5, 0)))


SOURCES = (
    families.FAMILIES
    | {"untimed": families.untimed, "heat-runs": heat_runs, "metro-days": metro_days}
    | OUT_OF_STEP
)


class Outcome(NamedTuple):
    """How one model fared on the unseen runs."""

    error: float  # of all runs together
    run_errors: np.ndarray
    estimates: np.ndarray  # of those
    warnings: list[str]  # of their predictions
    segments: int
    mean_run_error: float
    fit_seconds: float  # of the basis
    dynamics_seconds: float
    prediction_seconds: float


def errors_of(found: list[np.ndarray], runs: Family) -> tuple[float, np.ndarray]:
    """The relative error of the fields `found` for the unseen runs: together, and of each."""
    missed = np.linalg.norm(found - runs.test, axis=(1, 2))
    norms = np.linalg.norm(runs.test - runs.train.mean(axis=(0, 2))[:, None], axis=(1, 2))
    return float(np.linalg.norm(missed) / np.linalg.norm(norms)), missed / norms


def ours(runs: Family, *, align: bool, is_driven: bool) -> Outcome:
    """Fit, learn the dynamics, and predict each unseen run from its first state."""
    t = runs.times
    options = {"run_axis": 0, "rank": RANK, "segments": "auto", "align": align}
    fit_seconds, basis = common.timed(grassgeo.fit, runs.train, t, **options)
    known = runs.train_parameters if is_driven else None
    learning, rom = common.timed(grassgeo.fit_dynamics, basis, runs.train, t, parameters=known)
    starts = [
        (run[:, 0], own if is_driven else None) for run, own in zip(runs.test, runs.test_parameters)
    ]
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds, found = common.timed(lambda: [rom.predict(x, t, parameters=p) for x, p in starts])
    estimates = np.array([rom.estimate_error(x, t, parameters=own) for x, own in starts])
    mean_run = errors_of([runs.train.mean(axis=0)] * len(found), runs)[0]
    times = fit_seconds, learning, seconds / len(found)
    judged = estimates, [str(each.message) for each in caught]
    return Outcome(*errors_of(found, runs), *judged, basis.report.segments, mean_run, *times)


def of_rivals(runs: Family, is_driven: bool) -> dict[str, float | str]:
    """The error of each rival. The quadratic manifold has no dynamics, and projects each run."""
    row: dict[str, float | str] = {}
    methods = {
        "opinf": functools.partial(rivals.operator_inference, runs, (RANK + 1,), is_driven),
        "opinf, best rank": functools.partial(
            rivals.operator_inference, runs, rivals.RANKS, is_driven
        ),
        "POD and RBF": functools.partial(rivals.interpolation, runs),
    }
    for title, method in methods.items():
        if title == "POD and RBF" and not runs.train_parameters.size:
            row[title] = ""
            continue
        predict, _ = method()
        found = [predict(run[:, 0], own) for run, own in zip(runs.test, runs.test_parameters)]
        row[title] = errors_of(found, runs)[0]
    project = rivals.quadratic_manifold(runs, RANK + 1)
    return row | {"quadratic manifold": errors_of(list(map(project, runs.test)), runs)[0]}


def compare(name: str, seeds: int) -> tuple[dict[str, object], dict[str, object], list[Outcome]]:
    """The errors and the times on one family, and the outcomes that count for the calibration."""
    runs = SOURCES[name]()
    is_driven = name in DRIVEN
    plain = ours(runs, align=False, is_driven=is_driven)
    aligned = [ours(runs, align=True, is_driven=is_driven)]
    if name in OUT_OF_STEP:
        aligned += [
            ours(SOURCES[name](seed), align=True, is_driven=True) for seed in range(1, seeds)
        ]
    errors = {
        "runs": name,
        "aligned": ", ".join(f"{outcome.error:.2g}" for outcome in aligned),
        "not aligned": plain.error,
        "mean run": plain.mean_run_error,
        "warnings": sum(len(x.warnings) for x in (aligned if name in OUT_OF_STEP else [plain])),
        **of_rivals(runs, is_driven),
    }
    fit = functools.partial(
        grassgeo.fit, runs.train, runs.times, run_axis=0, rank=RANK, segments="auto"
    )
    warm, warm_aligned = (common.timed(fit, align=align)[0] for align in (False, True))
    times = {
        "runs": name,
        "segments": aligned[0].segments,
        "compile s": plain.fit_seconds - warm,
        "warm fit s": warm,
        "aligned / not": warm_aligned / warm,
        "dynamics s": aligned[0].dynamics_seconds,
        "prediction ms": 1e3 * aligned[0].prediction_seconds,
    }
    return errors, times, aligned if name in OUT_OF_STEP else [plain]


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SOURCES), help="these families")
    options = parser.parse_args()
    results = common.Results()
    warnings.simplefilter("ignore")  # the rivals' unstable candidates overflow
    later = []
    ratios = {}
    for name in options.only or (["speeds"] if options.quick else SOURCES):
        with common.if_present(name):
            errors, times, outcomes = compare(name, seeds=1 if options.quick else 3)
            results.add("errors on unseen runs", errors)
            later.append(times)
            ratios[name] = np.concatenate([each.run_errors / each.estimates for each in outcomes])
    for times in later:
        results.add("times", times)
    for name, ratio in (ratios | {"all": np.concatenate(list(ratios.values()))}).items():
        row = {"runs": name, "count": len(ratio), "within twice the estimate": np.mean(ratio <= 2)}
        results.add("calibration", row | {"median estimate / truth": np.median(1 / ratio)})
    results.finish(options.json)


if __name__ == "__main__":
    main()
