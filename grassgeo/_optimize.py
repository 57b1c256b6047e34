"""Fit one rank to the features of a study."""

import concurrent.futures
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from grassgeo import _chain, _solve
from grassgeo._chain_starts import chain_starts, cut_up
from grassgeo._devices import own_settings
from grassgeo._geodesic import Geodesic
from grassgeo._notices import warn
from grassgeo._numerics import midpoints
from grassgeo._piecewise import Path, PiecewiseGeodesic
from grassgeo._report import Report
from grassgeo._rivals import measure
from grassgeo._search import Limits, Plan
from grassgeo._segments import group
from grassgeo._solve import Restarts
from grassgeo._status import Status
from grassgeo._study import Study


class Options(NamedTuple):
    """How to search."""

    seed: int
    init: Any  # "auto", "random", or a path in the features
    plan: Plan
    limits: Limits
    noise_guard: bool

    @classmethod
    def checked(cls, seed: Any, noise_guard: bool, given: dict[str, Any]) -> "Options":
        """From the options that `fit` and `sweep` pass on to `solve`."""
        known = _solve.DEFAULTS
        if unknown := sorted(set(given) - set(known)):
            raise ValueError(
                f"Unknown option {', '.join(unknown)}. Besides its own arguments, this function "
                f"takes the solver's: {', '.join(known)}."
            )
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
            raise ValueError(f"seed must be an integer that is not negative, not {seed!r}.")
        given = known | given
        if not isinstance(given["init"], str):
            raise ValueError('init must be "auto", "random" or, for fit, an earlier model.')
        return cls(int(seed), given["init"], *_solve.settings(1, **given), noise_guard)

    @property
    def is_guided(self) -> bool:
        """Whether the starts are the default ones."""
        return isinstance(self.init, str) and self.init == "auto"


class Outcome(NamedTuple):
    """A path in the leading features, and its report."""

    path: Path
    report: Report
    ran_out: bool  # of steps

    def warn(self, study: Study) -> None:
        """Tell the user of what makes this result doubtful."""
        study.warn_if_few_snapshots(self.report.rank)
        if self.ran_out:
            warn(
                f"The search for rank {self.report.rank} ran out of steps before it converged. "
                "Raise max_steps, or go on from this model with init=model."
            )


def shared_widths(study: Study, ranks: list[int], options: Options) -> dict[int, int]:
    """The rank that each rank is padded to, so that they share compilations where that pays."""
    widths = {rank: rank for rank in ranks}
    if not options.is_guided or options.plan.solver != "cg" or study.segments > 1:
        return widths

    def work(width: int) -> float:
        """Of a solve, in units of one compilation."""
        return 5e-7 * width**2 * (study.train.sum() + 4 * width)

    # Padding is left to ranks whose frames lie within the data.
    waiting = sorted((rank for rank in widths if 2 * rank <= len(study.features.Y)), reverse=True)
    width = max(waiting, default=0)
    for position, rank in enumerate(waiting):
        if (work(width) - work(rank)) * (len(waiting) - position) > 1:
            width = rank
        widths[rank] = width
    return widths


def optimize(study: Study, rank: int, width: int, options: Options) -> Outcome:
    """Search for the best path of this rank, padded to `width`."""
    features, columns, count = study.features, study.sorted_train, study.search_size(width)
    Y, tau = features.leading(count)[:, columns], study.tau[columns]
    inside = np.linalg.norm(Y)
    search = (
        _search_single
        if study.segments == 1
        else functools.partial(_search_chain, knots=study.knots)
    )
    options = options._replace(plan=options.plan._replace(width=width))
    path, restarts, best, is_pod = search(Y / inside, tau, rank, options)

    if restarts.status[best] == Status.NON_FINITE:
        raise FloatingPointError("Every restart ended in NaN. Try another seed or solver.")
    ran_out = restarts.status[best] == Status.MAX_STEPS or (
        restarts.status[best] == Status.POD_FALLBACK
        and restarts.steps[best] >= options.limits.max_steps
    )
    outside = np.sum(features.Y[count:, columns] ** 2) + features.outside[columns].sum()
    restarts = _over_whole_state(restarts, inside**2, outside)
    errors = measure(study, path, rank, count)
    report = Report(rank, study.segments, min(count, len(features.Y)), is_pod, restarts, **errors)
    return Outcome(path, report, bool(ran_out))


def _search_single(Y: Any, tau: Any, rank: int, options: Options) -> tuple:
    """The geodesic, its restarts, the winner's index and whether it is POD(r).

    `Y` (n_f, K) is in order of time and has unit norm.
    """
    seed, init, plan, limits, noise_guard = options
    solved = _solve.solve_padded(jax.random.key(seed), Y, tau, rank, init, plan, limits)
    solution, by_chance = jax.device_get(solved)
    if noise_guard and by_chance:
        pod: tuple = np.eye(len(Y), 2 * rank), np.zeros(rank)
        return Geodesic(*pod), solution.restarts, solution.best, True
    live = np.r_[:rank, plan.width : plan.width + rank]
    geodesic = Geodesic(solution.geodesic.frame[:, live], solution.geodesic.angles[:rank])
    return geodesic, solution.restarts, solution.best, bool(solution.status == Status.POD_FALLBACK)


def _search_chain(Y: Any, tau: Any, rank: int, options: Options, knots: tuple[float, ...]) -> tuple:
    """The same for a chain of geodesics. One restart goes on from the single geodesic, cut up."""
    data, between = group(Y, tau, knots), group(midpoints(Y), midpoints(tau), knots)
    tiny = np.sum(Y[len(knots) * rank :] ** 2) < 1e-6

    def run(incumbent: PiecewiseGeodesic, compile_only: bool = False) -> Any:
        starts = chain_starts(options.seed, Y, tau, incumbent, options.plan.restarts)
        arguments = starts, data, between, tiny, options.limits, options.plan
        with own_settings():
            return _chain.solve_chain(*arguments, compile_only=compile_only)

    incumbent = options.init
    if not isinstance(incumbent, PiecewiseGeodesic):
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            # The chain's solver compiles while the single geodesic is found.
            blank: tuple = np.eye(len(Y), 2 * rank), np.zeros(rank)
            pool.submit(run, cut_up(Geodesic(*blank), knots), compile_only=True)
            incumbent = cut_up(_search_single(Y, tau, rank, options)[0], knots)
    return *jax.device_get(run(incumbent)), False


def _over_whole_state(restarts: Restarts, inside: float, outside: float) -> Restarts:
    def widen(error: Any) -> Any:
        return (
            None if error is None else np.sqrt((error**2 * inside + outside) / (inside + outside))
        )

    return restarts._replace(error=widen(restarts.error), history=widen(restarts.history))
