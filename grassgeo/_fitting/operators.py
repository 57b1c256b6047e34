"""Learn a `Flow` by ridge regression, and choose its form by predicting runs that are left out."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from grassgeo._fitting.trajectories import Trajectories
from grassgeo._host.notices import progress
from grassgeo._model.flow import Flow, hat

_RIDGES = 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0  # beside terms of about unit size
_TRUSTS = 1.0, 0.8, 0.5, 0.0  # the last is the mean run itself
_MOST_NODES = 256
_MOST_FACTORS = {2: 8, 3: 3}  # how many combinations enter the products of two, and of three
_MARGIN = 1.5  # how far past what was seen such a combination still counts
_LEAST_SIZE = 0.1  # of the deviations at one time, beside those at all times
_LIKE_MERIT = 2  # times the least error: the third best form must be within this to count
_FOLDS = 6


class Form(NamedTuple):
    """What a regression is set up with, but for its ridge."""

    is_timed: bool  # whether deviations count from the mean run, or from a constant
    degree: int
    nodes: int  # of the operators in time; 1 for constant ones
    uses_state: bool = True  # or else the parameters alone drive it, and no error can grow


class Choice(NamedTuple):
    """A whole model."""

    form: Form
    ridge: float
    trust: float


class Validation(NamedTuple):
    """The models to use, and the squared errors (R,) in each run's coordinates when left out."""

    choices: list[Choice]  # best first; their median predicts
    errors: np.ndarray  # by the choices that the other folds make
    of_mean_run: np.ndarray


def validate(runs: Trajectories, floors: np.ndarray) -> Validation:
    """Try every model on runs that it has not seen. The basis misses `floors` (R,) of each."""
    count, forms = len(runs.Z), _forms(len(runs.grid) - 1, runs.parameters.size > 0)
    fold = np.arange(count) % _FOLDS
    errors = np.empty((len(forms), len(_RIDGES), len(_TRUSTS), count))
    for number, index in progress(
        list(itertools.product(np.unique(fold), range(len(forms)))), "dynamics"
    ):
        flow = regress(runs.only(fold != number), forms[index], _RIDGES)
        found, true = _rollouts(flow, runs.only(fold == number))
        for place, trust in enumerate(_TRUSTS):
            errors[index, :, place][:, fold == number] = _squares(trust * found - true)

    honest = np.empty(count)
    for number in np.unique(fold):
        # A run that helped to choose a model would flatter it.
        others, members = fold != number, []
        for form, ridge, trust in _best(forms, (errors + floors)[..., others]):
            found, true = _rollouts(regress(runs.only(others), form, (ridge,)), runs.only(~others))
            members.append(trust * found)
        honest[~others] = _squares(np.median(members, axis=0) - true)[0]
    return Validation(_best(forms, errors + floors), honest, errors[0, 0, -1])


def _best(forms: list[Form], squares: np.ndarray) -> list[Choice]:
    """From squared errors (forms, ridges, trusts, runs): the best model, or three of like merit.

    Any one model may go astray on some run, but the median of three forms rarely does.
    """
    # The mean error, and not its square: by that, a run at the edge of the range, which can only
    # be extrapolated to, would decide alone, and for a model that is too timid for the rest.
    scores = np.sqrt(squares).mean(axis=-1).reshape(len(forms), -1)
    ranked = np.argsort(scores.min(axis=1), kind="stable")[:3]
    if scores[ranked[-1]].min() > _LIKE_MERIT * scores.min():
        ranked = ranked[:1]
    places = (divmod(int(np.argmin(scores[form])), len(_TRUSTS)) for form in ranked)
    return [
        Choice(forms[form], _RIDGES[ridge], _TRUSTS[trust])
        for form, (ridge, trust) in zip(ranked, places)
    ]


def learn(runs: Trajectories, choice: Choice) -> Flow:
    """The flow of all the runs."""
    flow = regress(runs, choice.form, (choice.ridge,))
    return flow._replace(operators=flow.operators[:, 0], trust=np.array(choice.trust))


def regress(runs: Trajectories, form: Form, ridges: tuple[float, ...]) -> Flow:
    """A flow with operators (nodes, ridges, terms, r)."""
    flow, used = _without_operators(runs, form), runs.steps()
    x = (runs.Z - flow.centre) / flow.size[:, None]
    parameters = np.broadcast_to(runs.parameters[:, None], (*x.shape[:2], runs.parameters.shape[1]))
    linear = flow.terms(x, parameters)[runs.covered]
    ignored = 0 if form.uses_state else x.shape[2]
    factors = _factors(linear, ignored, form.degree)
    flow = flow._replace(factors=factors, bounds=_MARGIN * np.abs(linear @ factors).max(axis=0))
    terms = flow.terms(x[:, :-1], parameters[:, :-1]) * (used * flow.stride)[..., None]
    terms[..., 1 : 1 + ignored] = 0
    changes = (np.diff(runs.Z, axis=1) - flow.drift) / flow.size[:-1, None]
    return flow._replace(operators=_spline_regression(terms, changes, form.nodes, ridges))


def _factors(linear: np.ndarray, ignored: int, degree: int) -> np.ndarray:
    """For products of the principal combinations of samples of (1, x, p), less some of x."""
    varying = linear[:, 1 + ignored :]
    axes = np.pad(np.linalg.eigh(varying.T @ varying)[1][:, ::-1], ((1 + ignored, 0), (1, 0)))
    axes[0, 0] = 1  # the factor that makes a product of two
    products = [
        (*factors, 0)[:3]
        for size in range(2, degree + 1)
        for factors in itertools.combinations_with_replacement(
            range(1, axes.shape[1])[: _MOST_FACTORS[size]], size
        )
    ]
    return axes[:, np.array(products, int).T.ravel()]


def _forms(steps: int, has_parameters: bool) -> list[Form]:
    finest = min(steps, _MOST_NODES)
    nodes = sorted({1, *(max(finest // 3**level, 1) for level in range(4))})
    forms = [Form(True, degree, count) for degree in (1, 2) for count in nodes]
    forms += [Form(False, degree, count) for degree in (1, 2) for count in nodes[:3]]
    forms += [Form(False, 3, count) for count in nodes[:2]]
    if has_parameters:
        forms += [Form(True, degree, finest, uses_state=False) for degree in (2, 3)]
    return forms


def _without_operators(runs: Trajectories, form: Form) -> Flow:
    Z, covered, lengths = runs.Z, runs.covered, np.diff(runs.grid)
    mean = runs.average(Z, covered)
    centre = mean if form.is_timed else np.broadcast_to(Z[covered].mean(axis=0), mean.shape)
    squares = np.sum((Z - centre) ** 2, axis=2)
    # Runs that are all alike still need a unit.
    overall = np.sqrt(squares[covered].mean()) + 1e-9 * np.abs(Z).max() or 1.0
    size, drift = np.full(len(mean), overall), np.zeros_like(mean[1:])
    if form.is_timed:
        size = np.maximum(
            np.sqrt(runs.average(squares[..., None], covered)[:, 0]), _LEAST_SIZE * overall
        )
        drift = runs.average(np.diff(Z, axis=1), runs.steps())
    no_axes = np.zeros((1 + Z.shape[2] + runs.parameters.shape[1], 0))
    radius = np.array(max(np.sqrt(squares[covered].max()), overall))
    return Flow(
        runs.grid,
        mean,
        centre,
        size,
        drift,
        lengths / lengths.mean(),
        no_axes,
        np.zeros(0),
        None,
        radius,
        np.array(1.0),
    )


def _spline_regression(
    terms: np.ndarray, targets: np.ndarray, nodes: int, ridges: tuple[float, ...]
) -> np.ndarray:
    """W (nodes, ridges, F, r) with `targets` (R, steps, r) near `terms` (R, steps, F) times W(k).

    A step touches two nodes, so the normal equations are banded.
    """
    steps, width, rank = *terms.shape[1:], targets.shape[2]
    earlier, share = hat(np.arange(steps), steps, nodes, np.dtype(float))
    both = np.concatenate([terms * (1 - share)[:, None], terms * share[:, None]], axis=2)
    columns = np.zeros((nodes + 1, 3 * width, width))  # each node's, from its diagonal block down
    right = np.zeros((nodes + 1, width, rank))
    cuts = np.searchsorted(earlier, np.arange(nodes + 1))
    for node, stretch in enumerate(map(slice, cuts, cuts[1:])):
        rows = both[:, stretch].reshape(-1, 2 * width)
        gram = rows.T @ rows
        columns[node, : 2 * width] += gram[:, :width]
        columns[node + 1, :width] += gram[width:, width:]
        right[node : node + 2] += (rows.T @ targets[:, stretch].reshape(-1, rank)).reshape(
            2, width, rank
        )
    weights = np.maximum(columns[:nodes, 0, 0], 1)  # of the constant term: about the samples there
    own = np.arange(width)
    band = columns[:nodes, own[None] + np.arange(min(nodes, 2) * width)[:, None], own[None]]
    band = band.swapaxes(0, 1).reshape(band.shape[1], -1)
    solutions = []
    for ridge in ridges:
        damped = np.array(band, order="F")
        damped[0] += ridge * np.repeat(weights, width)
        solutions.append(
            scipy.linalg.solveh_banded(
                damped, right[:nodes].reshape(-1, rank), True, lower=True, check_finite=False
            )
        )
    return np.stack(solutions).reshape(len(ridges), nodes, width, rank).swapaxes(0, 1)


def _rollouts(flow: Flow, runs: Trajectories) -> tuple[np.ndarray, np.ndarray]:
    """Deviations from the mean run: predicted from each first state (K, ridges, R, r), and true."""
    rivals, first = flow.operators.shape[1], runs.covered.argmax(axis=1)
    parameters = np.broadcast_to(runs.parameters, (rivals, *runs.parameters.shape))
    reach = flow.reach(first, runs.Z[np.arange(len(first)), first])
    states = np.empty((len(runs.grid), rivals, len(first), runs.Z.shape[2]))
    states[0] = runs.Z[:, 0]
    for step in range(len(runs.grid) - 1):
        moved = flow.bounded(
            step + 1, states[step] + flow.change(step, states[step], parameters), reach
        )
        states[step + 1] = np.where((step < first)[:, None], runs.Z[:, step + 1], moved)
    predicted = (runs.covered & (np.arange(len(runs.grid)) > first[:, None])).T[:, None, :, None]
    found = (states - flow.mean[:, None, None]) * predicted
    true = (runs.Z - flow.mean).swapaxes(0, 1)[:, None] * predicted
    return found, true


def _squares(errors: np.ndarray) -> np.ndarray:
    return np.einsum("kabr,kabr->ab", errors, errors)
