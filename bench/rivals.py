"""The methods that `bench.predict` compares with.

Each chooses its settings on a quarter of the training runs, and is then fitted to all of them.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.interpolate import RBFInterpolator

from bench.families import Family

RANKS = 6, 12, 24, 36, 60
LARGEST_QUADRATIC = 24
RIDGES = 10.0 ** np.arange(-7, 2)  # for states of unit size

Predictor = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from a first state and parameters


class Pod:
    """The runs in their leading modes, at unit size, and their parameters in standard units."""

    def __init__(self, runs: Family, count: int = max(RANKS)) -> None:
        from sklearn.utils.extmath import randomized_svd

        self.mean = runs.train.mean(axis=(0, 2))[:, None]
        centred = runs.train - self.mean
        self.modes = randomized_svd(np.hstack(centred), count, random_state=0)[0]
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
    """Whole trajectories in 60 modes, interpolated over the parameters."""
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


def quadratic_manifold(runs: Family, rank: int) -> Callable[[np.ndarray], np.ndarray]:
    """The projection of a run on a greedy quadratic manifold with `rank` coordinates.

    After Schwerdtner and Peherstorfer (2024): a state is V z + W (z x z), with z = V^T state. The
    columns of V are POD modes, added one by one, each the one that leaves the least error.
    """
    pod = Pod(runs, min(150, *np.hstack(runs.train).shape))

    def products(z: np.ndarray) -> np.ndarray:
        rows, columns = np.triu_indices(len(z))
        return z[rows] * z[columns]

    def fitted(
        Z: np.ndarray, chosen: list[int], ridge: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        terms = products(Z[chosen])
        W = np.linalg.solve(terms @ terms.T + ridge * np.eye(len(terms)), terms @ Z.T).T

        def project(Z: np.ndarray) -> np.ndarray:
            found = W @ products(Z[chosen])
            found[chosen] = Z[chosen]
            return found

        return project

    def error(
        fitted_on: np.ndarray, tested_on: np.ndarray, chosen: list[int], ridge: float
    ) -> float:
        return np.linalg.norm(fitted(fitted_on, chosen, ridge)(tested_on) - tested_on)

    every = np.hstack(pod.Z)
    chosen: list[int] = []
    for _ in range(rank):
        others = [mode for mode in range(min(max(RANKS), len(every))) if mode not in chosen]
        chosen.append(min(others, key=lambda mode: error(every, every, [*chosen, mode], 1e-6)))
    halves = np.hstack(pod.Z[~pod.left_out]), np.hstack(pod.Z[pod.left_out])
    project = fitted(every, chosen, min(RIDGES, key=lambda ridge: error(*halves, chosen, ridge)))
    return lambda run: pod.fields(project(pod.modes.T @ (run - pod.mean) / pod.unit))
