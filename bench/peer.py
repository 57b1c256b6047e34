"""The published method: Pymanopt's conjugate gradient from five random starts.

Importing Pymanopt switches on JAX's 64-bit mode for the whole process, so the benchmarks run this
module in a process of its own: `python -m bench.peer PROBLEM.npz RANK [RANK ...]` prints JSON.
"""

import json
import sys
import time

import numpy as np
import pymanopt
from threadpoolctl import threadpool_limits

STARTS, GRAD_TOL, MAX_ITERATIONS = 5, 1e-4, 5000


class Objective:
    """The relative error and its gradient in two large products, one of them shared."""

    def __init__(self, Y: np.ndarray, tau: np.ndarray) -> None:
        self.Y, self.tau = Y / np.linalg.norm(Y), tau
        self.frame: np.ndarray | None = None

    def cost(self, frame: np.ndarray, angles: np.ndarray) -> float:
        if frame is not self.frame:
            self.frame = frame
            phase = angles[:, None] * self.tau
            self.cos, self.sin = np.cos(phase), np.sin(phase)
            inside = frame.T @ self.Y
            self.first, self.second = inside[: len(angles)], inside[len(angles) :]
            self.along = self.cos * self.first + self.sin * self.second
            self.error = np.sqrt(max(1 - np.vdot(self.along, self.along), 1e-30))
        return self.error

    def gradient(self, frame: np.ndarray, angles: np.ndarray) -> list[np.ndarray]:
        pull = -1 / self.cost(frame, angles) * self.along
        across = self.cos * self.second - self.sin * self.first
        lifted = np.concatenate([self.cos * pull, self.sin * pull])
        return [self.Y @ lifted.T, (pull * across) @ self.tau]


def optimise(objective: Objective, rank: int, seed: int, iterations: int, limit: float = np.inf):
    """One run from the paper's start: a random frame and N(0, 1) angles."""
    rng, n = np.random.default_rng(seed), len(objective.Y)
    space = pymanopt.manifolds.Product(
        [pymanopt.manifolds.Stiefel(n, 2 * rank), pymanopt.manifolds.Euclidean(rank)]
    )
    wrap = pymanopt.function.numpy(space)
    problem = pymanopt.Problem(
        space,
        wrap(lambda frame, angles: objective.cost(frame, angles)),
        euclidean_gradient=wrap(lambda frame, angles: objective.gradient(frame, angles)),
    )
    optimiser = pymanopt.optimizers.ConjugateGradient(
        min_gradient_norm=GRAD_TOL,
        max_iterations=iterations,
        max_cost_evaluations=sys.maxsize,
        max_time=limit,
        verbosity=0,
    )
    start = [np.linalg.qr(rng.normal(size=(n, 2 * rank)))[0], rng.normal(size=rank)]
    return optimiser.run(problem, initial_point=start)


def best_thread_count(objective: Objective, rank: int) -> int | None:
    """One BLAS thread or all of them (None), whichever is faster over a few iterations."""

    def seconds(threads: int | None) -> float:
        with threadpool_limits(threads):
            return min(optimise(objective, rank, 0, 10).time for _ in range(2))

    return min((1, None), key=seconds)


def solve(Y: np.ndarray, tau: np.ndarray, rank: int, limit: float = np.inf) -> dict:
    """The best of five starts. The time leaves out the search for the thread count."""
    objective = Objective(Y, tau)
    probing = time.perf_counter()
    threads = best_thread_count(objective, rank)
    with threadpool_limits(threads):
        started = time.perf_counter()
        runs = [optimise(objective, rank, seed, MAX_ITERATIONS, limit) for seed in range(STARTS)]
        seconds = time.perf_counter() - started
    best = min(runs, key=lambda run: run.cost)
    return {
        "seconds": seconds,
        "probe_seconds": started - probing,
        "threads": threads,
        "cut_short": any(run.time >= limit for run in runs),
        "error": float(best.cost),
        "iterations": [run.iterations for run in runs],
        "frame": best.point[0].tolist(),
        "angles": best.point[1].tolist(),
    }


if __name__ == "__main__":
    arrays = np.load(sys.argv[1])
    problem, limit = (arrays["Y"], arrays["tau"]), float(arrays["limit"])
    print(json.dumps([solve(*problem, int(rank), limit) for rank in sys.argv[2:]]))
