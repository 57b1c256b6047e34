"""What a reduced model remembers of each training run, to judge and to start a new one.

The likely error of a new run at the position u is a mean of the training runs' left-out errors e_i,

    exp(sum_i w_i log e_i) (1 + d / h)^2,    w_i proportional to 1 / ||u - u_i||^2.

u holds the parameters, and the first state unless they determine it. d is the distance from u to
the convex hull of the u_i of those runs that reached a time, and h the usual distance between the
u_i. So the estimate grows wherever the runs have not been, about as the error of extrapolating a
low polynomial does. In many dimensions most runs lie outside the hull of the others, and the e_i
already hold the cost of that. So d counts only from the lower quartile of those distances.
"""

from typing import NamedTuple

import numpy as np
import scipy

from grassgeo._linalg.numpy_or_jax import Values, library
from grassgeo._rom.dynamics.parts.polynomial import Polynomial

# The parameters determine the first state if they miss less than this share of its spread over the
# runs, or less than the second share of a typical state.
_DETERMINED_SHARE = 0.35
_NEGLIGIBLE = 0.02
# A first state may lie this many times further than a training run's from what its parameters
# imply.
_MISMATCH_MARGIN = 2.5
_UNREACHED = 1e3  # d / h at a time that no run has reached
_SAMPLED_RUNS = 32  # for the usual distance from the others


class KnownRuns(NamedTuple):
    """R runs with P parameters. A state here is z, and then any phase in the units of z."""

    parameters: np.ndarray  # (R, P), each scaled to the range -1 to 1
    times: np.ndarray  # (T,), normalised, from the first time that all runs have reached
    states: np.ndarray  # (T, R, D)
    phase_scale: np.ndarray  # what the basis's tau is multiplied by in a state
    factors: np.ndarray  # the fields of a `Polynomial` from the parameters to the state at times[0]
    bounds: np.ndarray
    weights: np.ndarray
    first_errors: np.ndarray  # (R,), the norm of that polynomial's error on each run, left out
    spans: np.ndarray | None = None  # (R, 2), each run's first and last time. None before format 4

    def state_of(self, z: np.ndarray, tau: float) -> np.ndarray:
        """The state (D,) with the coordinates `z` (r,) at the basis's `tau`."""
        return np.r_[z, self.phase_scale * tau][: self.states.shape[2]]

    def first_state(self, parameters: Values) -> Values:
        """The state (D,) at `times[0]` that standardised `parameters` (P,) imply."""
        xp = library(parameters)
        fields = self.factors, self.bounds, self.weights
        return Polynomial(*(xp.asarray(x, parameters.dtype) for x in fields)).at(parameters)

    def unexplained_share(self) -> float:
        """How much of the spread of the first states the parameters miss."""
        return _root_mean_square(self.first_errors) / (self._spread(self.states[0]) or 1)

    def determine_first_state(self, typical_norm: float) -> bool:
        """Whether the parameters tell the first state, for runs of this `typical_norm`."""
        is_negligible = _root_mean_square(self.first_errors) < _NEGLIGIBLE * typical_norm
        return is_negligible or self.unexplained_share() < _DETERMINED_SHARE

    def allowed_mismatch(self, parameters: np.ndarray, typical_norm: float) -> float:
        """How far a first state may lie from the one that its `parameters` (P,) imply."""
        nearest = np.argsort(np.linalg.norm(self.parameters - parameters, axis=1))[:2]
        usual = max(np.quantile(self.first_errors, 0.9), self.first_errors[nearest].max())
        return float(_MISMATCH_MARGIN * usual + _NEGLIGIBLE * typical_norm)

    def start_alike(self, typical_norm: float) -> bool:
        """Whether the runs' first states hardly differ."""
        return self._spread(self.states[0]) <= _NEGLIGIBLE * typical_norm

    def reached(self, times: np.ndarray, slack: float) -> np.ndarray:
        """(K, R): whether each run reached each of the `times` (K,), give or take `slack`."""
        if self.spans is None:
            return np.ones((len(times), len(self.parameters)), bool)
        first, last = self.spans.T
        return (first - slack <= times[:, None]) & (times[:, None] <= last + slack)

    def positions(
        self,
        state: np.ndarray,
        time: float,
        parameters: np.ndarray,
        typical_norm: float,
        *,
        period: float | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """u for the training runs (R, F), and for a run (F,) with this `state` at this `time`.

        A flow with a `period` in tau has passed through all phases. So only the size of its state
        counts, beside that of each run when it was last or next at the same phase.
        """
        if parameters.size and self.determine_first_state(typical_norm):
            return self.parameters, parameters
        after = int(np.clip(np.searchsorted(self.times, time), 1, len(self.times) - 1))
        share = np.interp(time, self.times[after - 1 : after + 1], [0, 1])
        states = (1 - share) * self.states[after - 1] + share * self.states[after]
        if period:
            states = self._sizes_at(state[-1], states[:, -1], period * self.phase_scale)[:, None]
            state = np.linalg.norm(state[None, :-1], axis=1)
            # Windows of one run have no spacing against which a small excess could be judged.
            excess = state - state.clip(states.min(), states.max())
            state -= excess * (abs(excess) < 2 * _NEGLIGIBLE * typical_norm)
        # Along their principal axes, and scaled to about the range of one parameter.
        mean = states.mean(axis=0)
        axes = np.linalg.svd(states - mean, full_matrices=False).Vh.T
        axes = axes / (np.sqrt(3) * self._spread(states) + _NEGLIGIBLE * typical_norm)
        return np.c_[self.parameters, (states - mean) @ axes], np.r_[
            parameters, (state - mean) @ axes
        ]

    def _sizes_at(self, phase: float, near: np.ndarray, period: np.ndarray) -> np.ndarray:
        """(R,): each run's norm of z at this `phase`, give or take periods, `near` (R,) its own."""
        *coordinates, phases = np.moveaxis(self.states, -1, 0)
        same = phase + period * np.round((near - phase) / period)
        same += period * (1.0 * (same < phases[0]) - (same > phases[-1]))
        Z = [list(map(np.interp, same, phases.T, z.T)) for z in coordinates]
        return np.linalg.norm(Z, axis=0)

    @staticmethod
    def _spread(states: np.ndarray) -> float:
        """The root mean square distance of `states` (R, D) from their mean."""
        return _root_mean_square(np.linalg.norm(states - states.mean(axis=0), axis=1))


def distances_from_runs(known: np.ndarray, reached: np.ndarray, position: np.ndarray) -> np.ndarray:
    """d / h (K,) at `position` (F,), from runs at `known` (R, F) that `reached` (K, R) K times."""
    spacing = _spacing(known)
    known, position = known / spacing, position / spacing
    some = np.unique(np.linspace(0, len(known) - 1, _SAMPLED_RUNS).astype(int))
    left_out = [_distance_to_hull(np.delete(known, i, axis=0) - known[i]) for i in some]
    usual = np.quantile(left_out, 0.25, method="lower")
    groups, group_of_time = np.unique(reached, axis=0, return_inverse=True)
    distances = [_distance_to_hull(known[x] - position) if x.any() else _UNREACHED for x in groups]
    return np.maximum(np.array(distances) - usual, 0)[group_of_time.ravel()]


def _distance_to_hull(points: np.ndarray) -> float:
    """From the origin to the convex hull of the `points` (R, F)."""
    # The weights w >= 0 that minimise ||w @ points||^2 + (1 - sum w)^2 are in proportion to those
    # of the nearest point of the hull.
    target = np.eye(points.shape[1] + 1)[-1]
    weights = scipy.optimize.nnls(np.c_[points, np.ones(len(points))].T, target)[0]
    return float(np.linalg.norm(weights @ points) / (weights.sum() or 1))


def likely_error(
    known: np.ndarray, errors: np.ndarray, position: np.ndarray, distances: np.ndarray
) -> float:
    """The estimate above, over times at these `distances` (K,), for runs with `errors` (R,)."""
    weights = 1 / (np.sum((known - position) ** 2, axis=1) + (1e-3 * _spacing(known)) ** 2)
    inside = np.exp(np.average(np.log(errors + np.finfo(float).eps), weights=weights))
    # A prediction stays bounded, so its error hardly passes that of an unrelated field.
    return _root_mean_square(np.minimum(inside * (1 + distances) ** 2, max(inside, np.sqrt(2))))


def _spacing(known: np.ndarray) -> float:
    """h, the median distance from each of the distinct positions `known` (R, F) to the next."""
    between = np.linalg.norm(known[:, None] - known[None], axis=2)
    nearest = np.where(between > 0, between, np.inf).min(axis=1)
    return float(np.median(nearest)) if np.isfinite(nearest).all() else 1.0


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
