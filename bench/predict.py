"""Predicting unseen runs, beside operator inference and POD with radial-basis interpolation.

Every rival chooses its settings on a quarter of the training runs, and is then fitted to all.
"""

import itertools
import json
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.io import loadmat

from bench import cases, common, families
from bench.families import Family

RANK, RANKS, LARGEST_QUADRATIC = 6, (6, 12, 24, 36, 50), 24
RIDGES = 10.0 ** np.arange(-7, 2)  # for states of unit size
DRIVEN = "inflow", "heat-runs"  # whose first states do not tell the runs apart

Predictor = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from a first state and parameters


def heat_runs() -> Family:
    file = np.load(cases.DATA / "heat-runs/heat.npz")
    runs, parameters = file["snapshots"].swapaxes(1, 2).astype(float), file["parameters"]
    return Family(runs[:24], runs[24:], np.arange(100.0), parameters[:24], parameters[24:])


def metro_days() -> Family:
    with open(cases.DATA / "metro-days/tensor.mat", "rb") as file:
        runs = loadmat(file)["tensor"].swapaxes(0, 1).astype(float)
    return Family(runs[:20], runs[20:], np.arange(108.0), np.zeros((20, 0)), np.zeros((5, 0)))


SOURCES = families.FAMILIES | {
    "untimed": families.untimed,
    "heat-runs": heat_runs,
    "metro-days": metro_days,
}


def judged(predict: Predictor, runs: Family, fit_seconds: float) -> dict[str, float]:
    started = time.perf_counter()
    found = [predict(run[:, 0], own) for run, own in zip(runs.test, runs.test_parameters)]
    seconds, mean = (time.perf_counter() - started) / len(found), runs.train.mean(axis=(0, 2))
    error = np.linalg.norm(found - runs.test) / np.linalg.norm(runs.test - mean[:, None])
    return {"error": float(error), "fit s": fit_seconds, "prediction ms": 1e3 * seconds}


def ours(name: str) -> dict[str, float]:
    """In a fresh process, so that the time of the fit holds its compilation."""
    from grassgeo import fit, fit_dynamics

    runs, is_driven, started = SOURCES[name](), name in DRIVEN, time.perf_counter()
    basis = fit(runs.train, runs.times, run_axis=0, rank=RANK, segments="auto")
    parameters = runs.train_parameters if is_driven else None
    rom = fit_dynamics(basis, runs.train, runs.times, parameters=parameters)
    seconds = time.perf_counter() - started
    mean_run = basis.project(runs.train.mean(axis=0), runs.times)

    def predict(first: np.ndarray, own: np.ndarray) -> np.ndarray:
        return rom.predict(first, runs.times, parameters=own if is_driven else None)

    rival = judged(lambda *_: mean_run, runs, 0)["error"]
    return judged(predict, runs, seconds) | {"pieces": basis.report.segments, "mean run": rival}


class Pod:
    """The runs in their leading modes, at unit size, and their parameters in standard units."""

    def __init__(self, runs: Family) -> None:
        from sklearn.utils.extmath import randomized_svd

        self.mean = runs.train.mean(axis=(0, 2))[:, None]
        centred = runs.train - self.mean
        self.modes = randomized_svd(np.hstack(centred), max(RANKS), random_state=0)[0]
        self.unit = np.sqrt(np.mean(np.sum(centred**2, axis=1)))
        self.Z = self.modes.T @ centred / self.unit
        known = runs.train_parameters
        self.standard = lambda own: (own - known.mean(axis=0)) / known.std(axis=0)
        self.parameters, self.left_out = self.standard(known), np.arange(len(known)) % 4 == 1

    def coordinates(self, first: np.ndarray, rank: int) -> np.ndarray:
        return self.modes[:, :rank].T @ (first - self.mean[:, 0]) / self.unit

    def fields(self, Z: np.ndarray) -> np.ndarray:
        return self.mean + self.modes[:, : len(Z)] @ (self.unit * Z)


def operator_inference(runs: Family, ranks: tuple, is_driven: bool) -> tuple[Predictor, int]:
    """opinf's discrete model, linear or quadratic, with any parameters as constant inputs."""
    import opinf

    pod, count = Pod(runs), len(runs.times)

    def inputs(own: np.ndarray) -> np.ndarray | None:
        return np.tile(own[:, None], count - 1) if is_driven else None

    def fitted(rank: int, form: str, chosen: np.ndarray):
        model = opinf.models.DiscreteModel(form + "B" * is_driven, opinf.lstsq.L2Solver(1))
        Z, driving = pod.Z[chosen, :rank], [inputs(own) for own in pod.parameters[chosen]]
        return model.fit(
            np.hstack(Z[..., :-1]), np.hstack(Z[..., 1:]), np.hstack(driving) if is_driven else None
        )

    def regularised(model, ridge: float):
        model.solver.regularizer = ridge
        model.refit()
        return model

    scores = {}
    for rank, form in itertools.product(ranks, ["cA", "cAH"]):
        if form == "cA" or rank <= LARGEST_QUADRATIC:
            model = fitted(rank, form, ~pod.left_out)
            for ridge in RIDGES:
                regularised(model, ridge)
                scores[rank, form, ridge] = sum(
                    np.sum((model.predict(Z[:rank, 0], count, inputs(own)) - Z[:rank]) ** 2)
                    + np.sum(Z[rank:] ** 2)
                    for Z, own in zip(pod.Z[pod.left_out], pod.parameters[pod.left_out])
                )
    rank, form, ridge = min(scores, key=lambda key: np.nan_to_num(scores[key], nan=np.inf))
    model = regularised(fitted(rank, form, np.ones(len(pod.Z), bool)), ridge)

    def predict(first: np.ndarray, own: np.ndarray) -> np.ndarray:
        return pod.fields(
            model.predict(pod.coordinates(first, rank), count, inputs(pod.standard(own)))
        )

    return predict, rank


def interpolation(runs: Family) -> tuple[Predictor, int]:
    """Whole trajectories in 50 modes, interpolated over the parameters."""
    pod = Pod(runs)
    kernels = [
        ("thin_plate_spline", 1),
        ("cubic", 1),
        *(("gaussian", e) for e in (0.05, 0.15, 0.5)),
    ]

    def fitted(kernel: tuple, chosen: np.ndarray) -> RBFInterpolator:
        return RBFInterpolator(
            pod.parameters[chosen], pod.Z[chosen], kernel=kernel[0], epsilon=kernel[1]
        )

    def score(kernel: tuple) -> float:
        found = fitted(kernel, ~pod.left_out)(pod.parameters[pod.left_out])
        return np.linalg.norm(found - pod.Z[pod.left_out])

    model = fitted(min(kernels, key=score), np.ones(len(pod.Z), bool))
    return lambda _, own: pod.fields(model(pod.standard(own)[None])[0]), max(RANKS)


def compare(results: common.Results, name: str) -> None:
    runs, mine = SOURCES[name](), common.child("-m", "bench.predict", "--ours", name)[1]
    about = {key: mine.pop(key) for key in ("pieces", "mean run")}
    rows = {"grassgeo": (RANK, mine)}
    rivals = {
        "opinf": lambda: operator_inference(runs, (RANK,), name in DRIVEN),
        "opinf, best rank": lambda: operator_inference(runs, RANKS, name in DRIVEN),
    }
    if runs.train_parameters.size:
        rivals["POD and RBF"] = lambda: interpolation(runs)
    for title, rival in rivals.items():
        started = time.perf_counter()
        predict, rank = rival()
        rows[title] = rank, judged(predict, runs, time.perf_counter() - started)
    for title, (rank, row) in rows.items():
        extra = about if title == "grassgeo" else dict.fromkeys(about, "")
        results.add("unseen runs", {"runs": name, "method": title, "rank": rank} | row | extra)


def main() -> None:
    options, results = common.arguments(__doc__).parse_args(), common.Results()
    for name in list(SOURCES)[: 1 if options.quick else None]:
        with common.if_present(name):
            compare(results, name)
    results.finish(options.json)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the rivals' unstable candidates overflow
    if sys.argv[1:2] == ["--ours"]:
        print(json.dumps(ours(sys.argv[2])))
    else:
        main()
