"""Fit one rank to the features of a study."""

import concurrent.futures
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from grassgeo import _chain, _solve
from grassgeo._chain_starts import chain_starts, cut_up
from grassgeo._compile import solver_jit
from grassgeo._devices import own_settings
from grassgeo._geodesic import Geodesic, shift
from grassgeo._notices import warn
from grassgeo._numerics import midpoints
from grassgeo._piecewise import Path, PiecewiseGeodesic
from grassgeo._plan import Limits, Plan, Restarts, settings
from grassgeo._report import Report
from grassgeo._rivals import measure
from grassgeo._search import Found, search
from grassgeo._segments import group
from grassgeo._status import Status
from grassgeo._study import Study


class Options(NamedTuple):
    """How to search."""

    seed: int
    start: Any  # a path in the features to go on from, or None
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
        return cls(int(seed), None, *settings(1, **given), noise_guard)

    def quickened(self, study: Study, width: int) -> "Options":
        """With the rough stage in float32, if the error at this width is far above its rounding."""
        energies = np.sum(study.features.Y[:, study.train] ** 2, axis=1)
        coarse = energies[2 * width :].sum() > 0.03**2 * energies.sum()
        return self._replace(plan=self.plan._replace(rough_in_float32=bool(coarse)))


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
    if not options.plan.guided or options.plan.solver != "cg" or study.segments > 1:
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
    find = (
        _search_single
        if study.segments == 1
        else functools.partial(_search_chain, knots=study.knots)
    )
    options = options._replace(plan=options.plan._replace(width=width))
    path, restarts, best, is_pod = find(Y / inside, tau, rank, options)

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
    seed, start, plan, limits, noise_guard = options
    arguments = np.int64(seed), Y, tau, np.int32(rank), start, limits.strictly(Y.dtype), plan
    winner, _, restarts, best, by_chance = jax.device_get(_compiled_search(*arguments))
    if noise_guard and by_chance:
        pod: tuple = np.eye(len(Y), 2 * rank), np.zeros(rank)
        return Geodesic(*pod), restarts, best, True
    live = np.r_[:rank, plan.width : plan.width + rank]
    geodesic = Geodesic(winner.frame[:, live], winner.angles[:rank])
    return geodesic, restarts, best, bool(restarts.status[best] == Status.POD_FALLBACK)


def _search_window(
    seed: Any, Y: Any, tau: Any, rank: Any, start: Geodesic | None, limits: Limits, plan: Plan
) -> Found:
    """`search` for tau from 0 to 1. Features need none of the preparation that `solve` compiles."""
    start = None if start is None else shift(start, 0.5)
    found = search(jax.random.key(seed), Y, tau - 0.5, rank, start, limits, plan)
    return found._replace(winner=shift(found.winner, -0.5))


_compiled_search = solver_jit(_search_window, "plan")


def _search_chain(Y: Any, tau: Any, rank: int, options: Options, knots: tuple[float, ...]) -> tuple:
    """The same for a chain of geodesics. One restart goes on from the single geodesic, cut up."""
    data, between = group(Y, tau, knots), group(midpoints(Y), midpoints(tau), knots)
    tiny = np.sum(Y[len(knots) * rank :] ** 2) < 1e-6

    def run(incumbent: PiecewiseGeodesic, compile_only: bool = False) -> Any:
        starts = chain_starts(options.seed, Y, tau, incumbent, options.plan.restarts)
        arguments = starts, data, between, tiny, options.limits, options.plan
        with own_settings():
            return _chain.solve_chain(*arguments, compile_only=compile_only)

    incumbent = options.start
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
