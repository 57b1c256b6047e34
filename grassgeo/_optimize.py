"""Fit one rank to the features of a study, and measure the result beside its rivals."""

import concurrent.futures
import functools
import inspect
from typing import Any, NamedTuple

import jax
import numpy as np

from grassgeo import _chain, _solve
from grassgeo._chain_starts import chain_starts, cut_up
from grassgeo._devices import own_settings
from grassgeo._notices import warn
from grassgeo._report import Report
from grassgeo._search import Limits, Plan
from grassgeo._segments import group, piece_of
from grassgeo._solve import Restarts
from grassgeo._starts import midpoints
from grassgeo._study import Study
from grassgeo.geodesic import Geodesic
from grassgeo.piecewise import PiecewiseGeodesic
from grassgeo.status import Status

Path = Geodesic | PiecewiseGeodesic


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
        known = list(inspect.signature(_solve.settings).parameters)[1:]
        if unknown := sorted(set(given) - set(known)):
            raise ValueError(
                f"Unknown option {', '.join(unknown)}. Besides its own arguments, this function "
                f"takes the solver's: {', '.join(known)}."
            )
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
            raise ValueError(f"seed must be an integer that is not negative, not {seed!r}.")
        init = given.get("init", "auto")
        if not isinstance(init, str):
            raise ValueError('init must be "auto", "random" or, for fit, an earlier model.')
        return cls(int(seed), init, *_solve.settings(1, **given), noise_guard)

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
    features, columns = study.features, study.sorted_train
    count = max(min(study.feature_count(width), len(features.Y)), 2 * width)
    Y, tau = _leading(features.Y[:, columns], count), study.tau[columns]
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
    errors = _errors(study, path, rank, count)
    report = Report(rank, study.segments, min(count, len(features.Y)), is_pod, restarts, **errors)
    return Outcome(path, report, bool(ran_out))


def _search_single(Y: Any, tau: Any, rank: int, options: Options) -> tuple:
    """The geodesic, its restarts, the winner's index and whether it is POD(r).

    `Y` (n_f, K) is in order of time and has unit norm.
    """
    seed, init, plan, limits, noise_guard = options
    solution = _solve.solve_padded(jax.random.key(seed), Y, tau, rank, init, plan, limits)
    solution = jax.device_get(solution)
    if noise_guard and options.is_guided and _is_chance(Y, rank, solution.error):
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


def _is_chance(Y: np.ndarray, rank: int, error: float) -> bool:
    """Whether a geodesic with this `error` has only fitted noise, for sorted `Y` with unit norm.

    If what POD(r) leaves is white in time, a turning basis gains a share of it that falls as
    r / K, and loses as much between the snapshots. A real gain is well above that share.
    """
    rest, count = Y[rank:], Y.shape[1]
    energies = np.sum(rest**2, axis=1)
    left = energies.sum()
    if error**2 <= left * np.exp(-2 * (rank + 2) / count):
        return False
    standard_error = np.sqrt(np.sum(energies**2) / count)
    return bool(np.sum(rest[:, 1:] * rest[:, :-1]) <= 2 * standard_error)


def _errors(study: Study, path: Path, rank: int, count: int) -> dict[str, float]:
    """Ours and the rivals', on the training snapshots and on any others."""
    Y, outside = study.features.Y, study.features.outside
    leading = _leading(Y, count)

    def past(modes: int) -> np.ndarray:
        return np.sum(Y[modes:] ** 2, axis=0) + outside

    energies = {
        "error": np.sum((leading - _project(path, leading, study.tau)) ** 2, axis=0) + past(count),
        "pod_error": past(rank),
        "pod_2r_error": past(2 * rank),
        "pod_bound_error": past((study.segments + 1) * rank),
        "windowed_pod_error": _windowed_residuals(study, leading, rank) + past(count),
    }
    total = past(0)
    return {
        prefix + name: float(np.sqrt(energy[subset].sum() / (total[subset].sum() or 1)))
        for prefix, subset in (("", study.train), ("holdout_", ~study.train))
        for name, energy in energies.items()
        if subset.any()
    }


def _project(path: Path, Y: np.ndarray, tau: np.ndarray) -> np.ndarray:
    if isinstance(path, PiecewiseGeodesic):
        return np.asarray(_compiled_projection(path, Y, tau))
    # In NumPy, or a sweep would compile this for every rank.
    phase = np.outer(path.angles, tau)
    turn = np.stack([np.cos(phase), np.sin(phase)])
    Z = np.sum(turn * (path.frame.T @ Y).reshape(turn.shape), axis=0)
    return np.asarray(path.frame @ np.concatenate(turn * Z))


_compiled_projection = jax.jit(PiecewiseGeodesic.project)


def _windowed_residuals(study: Study, Y: np.ndarray, rank: int) -> np.ndarray:
    """Each snapshot's energy outside the POD(r) of its window, of m + 1 equal ones."""
    window = piece_of(np.linspace(0, 1, study.segments + 2), study.tau)
    residuals = np.zeros(len(window))
    for index in np.unique(window):
        members, fitted = window == index, Y[:, (window == index) & study.train]
        modes = np.linalg.eigh(fitted @ fitted.T)[1][:, ::-1][:, : min(rank, fitted.shape[1])]
        residuals[members] = np.sum(
            (Y[:, members] - modes @ (modes.T @ Y[:, members])) ** 2, axis=0
        )
    return residuals


def _over_whole_state(restarts: Restarts, inside: float, outside: float) -> Restarts:
    def widen(error: Any) -> Any:
        return (
            None if error is None else np.sqrt((error**2 * inside + outside) / (inside + outside))
        )

    return restarts._replace(error=widen(restarts.error), history=widen(restarts.history))


def _leading(Y: np.ndarray, count: int) -> np.ndarray:
    """The first `count` rows, with zeros if the data has fewer."""
    return np.pad(Y[:count], ((0, max(count - len(Y), 0)), (0, 0)))
