"""Fit one rank to a training set, and make a model of the result."""

import dataclasses
from typing import NamedTuple

import numpy as np

from grassgeo._fitting.chains import find_chain
from grassgeo._fitting.errors import measure
from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.paths import Sample, find_geodesic
from grassgeo._fitting.segments import Knots
from grassgeo._fitting.sizes import warn_if_few_snapshots
from grassgeo._fitting.training import TrainingSet
from grassgeo._geodesic import Geodesic
from grassgeo._host.notices import warn
from grassgeo._model.basis import DynamicBasis
from grassgeo._model.host_path import HostPath
from grassgeo._model.report import Report
from grassgeo._model.seen import signature
from grassgeo._optim.results import Restarts, Status
from grassgeo._piecewise import Path, PiecewiseGeodesic, change_coordinates
from grassgeo._search.solution import Solution


class FeatureModel(NamedTuple):
    """A model in the leading features, before its state-sized modes are formed."""

    path: Path
    report: Report
    ran_out: bool  # of steps


def fit_rank(
    training: TrainingSet,
    rank: int,
    knots: Knots,
    options: FitOptions,
    *,
    width: int | None = None,
    room: int = 0,
    start: Path | None = None,
) -> FeatureModel:
    """The best path of this rank, going on from `start`.

    To share a compilation, the search may be padded to the rank `width`, or to `room` pieces.
    """
    features, columns = training.features, training.snapshots.train_order
    width, segments = width or rank, len(knots) - 1
    count = training.search_size(width, room or segments, options)
    Y, tau = features.leading(count)[:, columns], training.snapshots.tau[columns]
    inside = float(np.linalg.norm(Y))
    sample = Sample.of(Y, tau, len(tau))
    options = options.with_search(width=width)
    if segments == 1 and not isinstance(start, PiecewiseGeodesic):
        solution = find_geodesic(sample, rank, start, options)
    else:
        solution = find_chain(sample, knots, start, room, options)
    if solution.status == Status.NON_FINITE:
        raise FloatingPointError("Every restart ended in NaN. Try another seed or solver.")

    outside = np.sum(features.Y[count:, columns] ** 2) + features.outside[columns].sum()
    report = Report(
        rank=rank,
        segments=segments,
        n_features=min(count, len(features.Y)),
        is_pod=bool(solution.status == Status.POD_FALLBACK),
        restarts=_over_whole_state(solution.restarts, inside**2, outside),
        **measure(training, solution.geodesic, count),
    )
    return FeatureModel(solution.geodesic, report, _ran_out(solution, options))


def warn_of_doubts(training: TrainingSet, fitted: FeatureModel) -> None:
    """Tell the user of what makes this result doubtful."""
    warn_if_few_snapshots(training.snapshots, fitted.report.rank, fitted.report.segments)
    if fitted.ran_out:
        warn(
            f"The search for rank {fitted.report.rank} ran out of steps before it converged. "
            "Raise max_steps, or go on from this model with init=model."
        )


def assemble(training: TrainingSet, fitted: FeatureModel) -> DynamicBasis:
    """Form the state-sized modes that the path uses, and restate the path in them."""
    path, snapshots, matrix = fitted.path, training.snapshots, training.features.matrix
    if isinstance(path, Geodesic):
        frame = np.asarray(path.frame)
        path = Geodesic(np.eye(frame.shape[1]), path.angles)  # type: ignore[arg-type]
    else:
        frame = np.linalg.qr(np.concatenate([path.start, *path.directions], axis=1))[0]
        path = change_coordinates(path, frame.T)
    modes = training.features.modes(frame, snapshots.dtype)
    offset = matrix.encoding.offset.astype(snapshots.dtype)
    encoding = dataclasses.replace(matrix.encoding, offset=offset)
    described = (
        snapshots.window,
        snapshots.layout,
        fitted.report,
        _signatures(training, fitted.path),
    )
    return DynamicBasis(modes, matrix.agree(path), encoding, *described)


def _signatures(training: TrainingSet, path: Path) -> np.ndarray:
    """Of the runs that were fitted, so that `fit_dynamics` can tell them from others."""
    features, snapshots, on_host = training.features, training.snapshots, HostPath(path)
    Z = on_host.compress(features.leading(len(on_host.frames[0])), snapshots.tau)
    energies = np.sum(features.Y**2, axis=0) + features.outside
    members = (snapshots.run == run for run in np.unique(snapshots.run[snapshots.train]))
    return np.array([signature(Z[:, own], energies[own]) for own in members])


def _ran_out(solution: Solution, options: FitOptions) -> bool:
    restarts, best = solution.restarts, solution.best
    if restarts.status[best] == Status.POD_FALLBACK:  # which hides why that restart stopped
        return bool(restarts.steps[best] >= options.search.max_steps)
    return bool(restarts.status[best] == Status.MAX_STEPS)


def _over_whole_state(restarts: Restarts, inside: float, outside: float) -> Restarts:
    """From errors in features with the energy `inside`, beside which lies that `outside`."""
    share = inside / (inside + outside)
    rest = outside / (inside + outside)
    error = (share * restarts.error**2 + rest) ** 0.5
    history = None if restarts.history is None else (share * restarts.history**2 + rest) ** 0.5
    return restarts._replace(error=error, history=history)
