"""Choose the form, the ridge penalty and the shrinkage of the dynamics by cross-validation.

The runs are dealt into folds. Each candidate is learned without one fold, and predicts that fold's
runs from their first states. The candidate with the least mean error wins. Runs at the edge of the
range count little in that mean: they can only be extrapolated to, and would choose a model that is
too timid for predictions inside the range.

For the error that is reported, each fold is predicted by the candidates that won on the other
folds, since a run that helped to choose would flatter them. Unlike in full nested cross-validation,
the errors on those other folds are reused, so they come from models that were trained on this one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grassgeo._host.progress import progress, stage
from grassgeo._rom.dynamics.learning.regression import Form, regress
from grassgeo._rom.dynamics.learning.trajectories import Trajectories
from grassgeo._rom.dynamics.parts.step_model import StepModel

_RIDGES = 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0  # for terms of about unit size
_SHRINKAGES = 1.0, 0.8, 0.5, 0.0  # the last predicts the mean run
_MAX_NODES = 256  # of the operators in time
_FOLDS = 6
# The median of three forms predicts if the third best is within this factor of the least error.
_COMPARABLE = 2
_EDGE_SHARE = 0.2  # the runs at the edge together weigh at most this share of the others
_POWER = 0.5  # the mean is of this power of the errors


class Candidate(NamedTuple):
    """All that is chosen of a `StepModel`."""

    form: Form
    ridge: float
    shrinkage: float


class Validation(NamedTuple):
    """The winners, and the squared errors (R,) of each run's coordinates when it was left out."""

    winners: list[Candidate]  # one or three, best first
    nested_cv_error: np.ndarray  # of the winners on the other folds
    mean_run_error: np.ndarray  # of the mean of the other folds' runs
    folds: list[tuple[np.ndarray, tuple[StepModel, ...]]]  # a mask of runs, and models without them


@stage("validating")
def validate(runs: Trajectories, projection_errors: np.ndarray) -> Validation:
    """Try every candidate on left-out runs.

    `projection_errors` (R,) are the squared errors of the basis itself, which add to all others.
    """
    forms = _candidate_forms(len(runs.grid) - 1, has_parameters=runs.parameters.size > 0)
    fold_of_run = np.arange(len(runs.Z)) % _FOLDS
    folds = [fold_of_run == fold for fold in np.unique(fold_of_run)]
    errors = np.empty((len(forms), len(_RIDGES), len(_SHRINKAGES), len(runs.Z)))
    judged = [runs.within_the_others(left_out) for left_out in folds]
    for index, form in enumerate(progress(forms, "models")):
        models = [regress(runs.only(~left_out), form, _RIDGES) for left_out in folds]
        for left_out, (predicted, true) in zip(folds, _deviations(models, judged)):
            for place, shrinkage in enumerate(_SHRINKAGES):
                errors[index, :, place][:, left_out] = _squared_norms(shrinkage * predicted - true)
    is_edge = runs.at_the_edge()
    edge_weight = min(_EDGE_SHARE * max(np.sum(~is_edge), 1) / max(is_edge.sum(), 1), 1)
    # A low power of the errors keeps one poor run from deciding alone.
    totals = (errors + projection_errors) ** (_POWER / 2) * np.where(is_edge, edge_weight, 1)
    nested_cv_error = np.empty(len(runs.Z))
    mean_run_error = np.empty(len(runs.Z))
    learned_without = []
    for left_out in folds:
        predictions = []
        models = []
        for form, ridge, shrinkage in _winners(forms, totals[..., ~left_out]):
            model = regress(runs.only(~left_out), form, (ridge,))
            ((predicted, true),) = _deviations([model], [runs.only(left_out)])
            predictions.append(shrinkage * predicted)
            models.append(_alone(model, shrinkage))
        learned_without.append((left_out, tuple(models)))
        nested_cv_error[left_out] = _squared_norms(np.median(predictions, axis=0) - true)[0]
        mean_run_error[left_out] = _squared_norms(true)[0]
    return Validation(_winners(forms, totals), nested_cv_error, mean_run_error, learned_without)


def learn(runs: Trajectories, candidate: Candidate) -> StepModel:
    """The `candidate`, learned from all the runs."""
    return _alone(regress(runs, candidate.form, (candidate.ridge,)), candidate.shrinkage)


def _alone(model: StepModel, shrinkage: float) -> StepModel:
    """`model`, which was regressed for one penalty, without its axis of penalties."""
    return model._replace(operators=model.operators[:, 0], shrinkage=np.array(shrinkage))


def _candidate_forms(steps: int, *, has_parameters: bool) -> list[Form]:
    """The forms to try, for runs of so many `steps`."""
    finest = min(steps, _MAX_NODES)
    nodes = sorted({1, *(max(finest // 3**level, 1) for level in range(4))})
    forms = [Form(True, degree, count) for degree in (1, 2) for count in nodes]
    forms += [Form(False, degree, count) for degree in (1, 2) for count in nodes[:3]]
    forms += [Form(False, 3, count) for count in nodes[:2]]
    if has_parameters:
        forms += [Form(True, degree, finest, uses_state=False) for degree in (2, 3)]
        linear = (True, finest), (False, nodes[:3][-1])
        forms += [Form(is_timed, 1, count, uses_parameters=False) for is_timed, count in linear]
    return forms


def _winners(forms: list[Form], errors: np.ndarray) -> list[Candidate]:
    """The best candidate, or those of the three best forms if they do comparably well.

    `errors` (forms, ridges, shrinkages, runs) are the weighted errors. Any one model may go astray
    on some run, but the median of three rarely does.
    """
    scores = errors.mean(axis=-1).reshape(len(forms), -1)
    # Forms that differ only in using the parameters tend to err alike, so the better one stands
    # for both.
    distinct: dict[Form, int] = {}
    for index in np.argsort(scores.min(axis=1), kind="stable").tolist():
        distinct.setdefault(forms[index]._replace(uses_parameters=True), index)
    best_forms = list(distinct.values())[:3]
    if scores[best_forms[-1]].min() > _COMPARABLE**_POWER * scores.min():
        best_forms = best_forms[:1]
    winners = []
    for form in best_forms:
        ridge, shrinkage = divmod(int(np.argmin(scores[form])), len(_SHRINKAGES))
        winners.append(Candidate(forms[form], _RIDGES[ridge], _SHRINKAGES[shrinkage]))
    return winners


def _deviations(
    models: list[StepModel], folds: list[Trajectories]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each fold's runs and its model: their deviations from its mean run, predicted and true.

    They are (K, ridges, R, r) and (K, 1, R, r), and zero at times that a run does not predict.
    The models have one form, so all F folds take each step together, as (F, ridges, R, r).
    """
    count = max(len(runs.Z) for runs in folds)
    padded = [runs.only(np.resize(np.arange(len(runs.Z)), count)) for runs in folds]
    Z = np.stack([runs.Z for runs in padded])[:, None]
    first = np.stack([runs.covered.argmax(axis=1) for runs in padded])
    starts = np.take_along_axis(Z[:, 0], first[..., None, None], axis=2)[:, :, 0]
    max_deviation = np.stack(list(map(StepModel.max_deviation, models, first, starts)))[:, None]

    def stacked(name: str, axis: int, new_axes: tuple[int, ...]) -> np.ndarray:
        return np.expand_dims(np.stack([getattr(x, name) for x in models], axis), new_axes)

    model = models[0]._replace(
        centre=stacked("centre", 1, (2, 3)),
        size=stacked("size", 1, (2, 3, 4)),
        drift=stacked("drift", 1, (2, 3)),
        factors=stacked("factors", 0, (1,)),
        bounds=stacked("bounds", 0, (1, 2)),
        operators=stacked("operators", 1, ()),
    )
    ridges = model.operators.shape[2]
    parameters = np.stack([runs.parameters for runs in padded])[:, None].repeat(ridges, axis=1)
    states = [Z[..., 0, :].repeat(ridges, axis=1)]
    for step in range(len(model.drift)):
        moved = states[-1] + model.change(step, states[-1], parameters)
        moved = model.bounded(step + 1, moved, max_deviation)
        states.append(np.where((step < first)[:, None, :, None], Z[..., step + 1, :], moved))

    for own, runs, predicted in zip(models, folds, np.stack(states, axis=1)):
        is_predicted = (runs.covered & (runs.covered.cumsum(axis=1) > 1)).T[:, None, :, None]
        true = (runs.Z - own.mean).swapaxes(0, 1)[:, None] * is_predicted
        yield (predicted[:, :, : len(runs.Z)] - own.mean[:, None, None]) * is_predicted, true


def _squared_norms(errors: np.ndarray) -> np.ndarray:
    """(ridges, R), summed over the times and coordinates of `errors` (K, ridges, R, r)."""
    return np.einsum("kabr,kabr->ab", errors, errors)
