"""Run the stages of the search for one geodesic on the features of a fit."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.search import programs
from grassgeo._basis.fitting.search.padding import with_padded_features
from grassgeo._geodesics.single import Geodesic, shift
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._optim.results import Status
from grassgeo._search.compile import FOR_A_SOLVER, FOR_FAST_COMPILATION
from grassgeo._search.problem import Problem
from grassgeo._search.restarts import Solution, floats_of_a_restart
from grassgeo._search.single.overfitting import wins_by_chance
from grassgeo._search.single.stages import Origin, Stage, final_stage, pod_geodesic, stages_of


def find_geodesics(
    problems: Sequence[Problem],
    rank: int,
    start: Geodesic | None,
    options: FitOptions,
    seeds: Sequence[int],
) -> list[Solution]:
    """For each seed the best single geodesic, or POD(r) if that gains only by chance.

    There is one of the `problems` for all seeds, or one for each. `start` and the results are in
    their time, from -1/2 to 1/2.
    """
    size, count = problems[0].Y.shape
    search = programs.watched_if_long(options.search.in_dtype(float), size * count)
    stages = stages_of(start, search)
    is_guided = final_stage in stages
    padded = [with_padded_features(x, search.padded_rank) if is_guided else x for x in problems]
    # The final stage mostly takes so few steps that compiling it fast gains more.
    is_brief = search.step_callback is None and search.solver == "cg" and search.stall_tol > 0
    brief = final_stage if is_brief and len(seeds) == 1 else None
    is_shared = len(problems) == 1
    members = [
        (Origin(np.int64(seed), start), None if is_shared else padded[index])  # type: ignore[arg-type]
        for index, seed in enumerate(seeds)
    ]
    found = programs.run(
        [(_carrying(x), FOR_FAST_COMPILATION if x is brief else FOR_A_SOLVER) for x in stages],
        members,
        padded[0] if is_shared else None,
        np.int32(rank),
        search,
        floats=search.restarts * floats_of_a_restart(count, size, search.padded_rank),
    )
    guards = is_guided and options.noise_guard
    return [
        _unpadded(solution, problems[index % len(problems)], np.int32(rank), guards)
        for index, ((solution, _), _) in enumerate(found)
    ]


@functools.cache  # the same object each time, so that its programs are kept
def _carrying(stage: Stage) -> Callable[..., Any]:
    """`stage`, for a seed that either carries its own problem along or has the shared one."""

    @functools.wraps(stage)
    def run(member: tuple[Any, Problem | None], shared: Problem, *rest: Any) -> Any:
        state, own = member
        return stage(state, own or shared, *rest), own

    return run


def _unpadded(solution: Solution, problem: Problem, rank: Values, guards: bool) -> Solution:
    """`solution` at its true rank and features; POD(r) if it `guards` against a gain by chance."""
    assert isinstance(solution.geodesic, Geodesic)
    frame, angles = solution.geodesic.frame, solution.geodesic.angles
    path = Geodesic(
        frame[: len(problem.Y), np.r_[:rank, len(angles) : len(angles) + rank]], angles[:rank]
    )
    if guards and wins_by_chance(problem, rank, path, solution.error):
        pod = pod_geodesic(problem, rank, int(rank))
        return solution._replace(geodesic=pod, status=Status.POD_FALLBACK)
    return solution._replace(geodesic=path)


def from_zero(solution: Solution) -> Solution:
    """`solution` for tau from 0 to 1."""
    assert isinstance(solution.geodesic, Geodesic)
    return solution._replace(geodesic=shift(solution.geodesic, -0.5))
