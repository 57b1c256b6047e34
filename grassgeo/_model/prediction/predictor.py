"""The steps of one prediction: check its times, find its first state, roll it out, and judge it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from grassgeo._alignment.template import Run
from grassgeo._host.arrays import TimesLike, is_jax, is_traced
from grassgeo._host.notices import warn
from grassgeo._linalg.numpy_or_jax import Values, library
from grassgeo._model.core import BasisCore
from grassgeo._model.prediction.dynamics import Dynamics
from grassgeo._model.prediction.known_runs import KnownRuns, distances_from_runs, likely_error
from grassgeo._model.prediction.training_range import PARAMETER_MARGIN
from grassgeo._snapshots.layout import ModelInput
from grassgeo._snapshots.times import as_text, check_forward

_ROUNDING = 1e-3  # of a step: a time this far outside the window is its end
_DOUBTFUL = 0.05  # of a typical state: a phase that may cost more than this gets a warning
_UNCOVERED = 1.0  # so does a root mean square of d / h above this; see `known_runs`


class Start(NamedTuple):
    """The first state of a prediction."""

    z: Values  # (r,)
    tau: Values  # of the basis: the normalised time, or for runs with clocks the phase
    residual: float = 0.0  # the norm of what the basis misses of the first field
    doubt: float = 0.0  # that of the error which may follow from its phase


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    """A basis and its dynamics. Times here are normalised, and parameters standardised."""

    core: BasisCore
    dynamics: Dynamics

    @property
    def slack(self) -> float:
        """The difference below which two normalised times are the same."""
        return _ROUNDING * float(np.diff(self.dynamics.times).min())

    @property
    def typical_norm(self) -> float:
        """The root mean square norm of a training snapshot, about the reference."""
        return float(self.dynamics.training_range.typical)

    def check_times(self, t: np.ndarray) -> None:
        """Raise unless the physical times `t` (K,) run forward within the training runs'."""
        window = self.core.window
        window.check_covers(t, self.dynamics.times[[0, -1]], self.slack)
        check_forward(t, window.normalize(t), self.slack)

    # The first state

    def start_from_field(self, given: ModelInput, time: float) -> Start:
        """The state of the one snapshot in `given`, at this `time`."""
        weights, (energy,) = self.core.on_host().overlaps_and_energies(given)
        tau = self.core.tau_of_run(weights, np.array([time]))
        z = self.core.segments.compress(weights, np.asarray(tau))[:, 0]
        doubt = 0.0
        if self.core.has_clocks and (alignment := self.core.alignment):
            phase = alignment.ends[0] + np.ptp(alignment.ends) * tau[0]
            doubt = alignment.doubt(Run(np.array([time]), weights.T), phase)
        return Start(z, tau[0], max(energy - z @ z, 0) ** 0.5, doubt)

    def check_start_from_parameters(self, time: float | None) -> None:
        """Raise unless parameters give a run's state at this `time`, or for None at any."""
        known = self.known_runs("predict without a first state")
        if not known.determine_first_state(self.typical_norm):
            cause = "The runs had no parameters, and start from unlike states"
            if known.parameters.size:
                cause = (
                    "The parameters do not determine the first state: on left-out runs they miss "
                    f"{known.unexplained_share():.0%} of its variation"
                )
            raise ValueError(f"{cause}. Give the first state.")
        if time is not None and time < known.times[0] - self.slack:
            raise ValueError(
                "Not all runs had begun before "
                f"{as_text(self.core.window.physical(known.times[0]))}, so parameters give no "
                "earlier state. Start there, or give the first state."
            )

    def start_from_parameters(self, parameters: Values, time: Values) -> Start:
        """The state at this `time` of the run with these `parameters`."""
        known = self.known_runs("predict without a first state")
        is_on_device = is_jax(parameters) or is_jax(time)
        parameters = jnp.asarray(parameters, float) if is_on_device else parameters
        state = known.first_state(parameters)
        tau = (
            known.times[0] if self.dynamics.clock is None else state[-1] / float(known.phase_scale)
        )
        times = library(state).stack([library(state).asarray(x) for x in (known.times[0], time)])
        dtype = state.dtype if is_on_device else None
        Z, taus = self.dynamics.roll_out(state[: self.core.rank], tau, times, parameters, dtype)
        return Start(Z[:, 1], taus[1])

    def known_runs(self, purpose: str) -> KnownRuns:
        """The record of the training runs. Raises for a model from a file of format 2."""
        if self.dynamics.known_runs is None:
            raise ValueError(
                f"This model was saved without a record of its runs, so it cannot {purpose}. "
                "Learn its dynamics again, with fit_dynamics(rom.basis, runs, ...)."
            )
        return self.dynamics.known_runs

    # Judging a prediction

    def mismatch(self, start: Start, time: float, parameters: np.ndarray) -> float:
        """How far `start` is from the state that `parameters` imply, if too far; else 0."""
        known = self.dynamics.known_runs
        if known is None or not len(parameters) or time < known.times[0] - self.slack:
            return 0.0
        if not known.determine_first_state(self.typical_norm):
            return 0.0
        implied = self.start_from_parameters(parameters, time)
        if self.dynamics.clock is None:
            distance = np.linalg.norm(start.z - implied.z)
        else:  # as fields, since phases a period apart give the same one
            both = self.core.segments.decompress(
                np.c_[start.z, implied.z], np.r_[start.tau, implied.tau]
            )
            distance = np.linalg.norm(both[:, 0] - both[:, 1])
        allowed = known.allowed_mismatch(parameters, self.typical_norm)
        if time > known.times[0] + self.slack:
            # The implied state has the error of a prediction too.
            assert self.dynamics.report.run_errors is not None
            allowed += 2 * self.dynamics.report.run_errors.max() * self.typical_norm
        return float(distance) if distance > allowed else 0.0

    def warn_of_first_field(self, start: Start, time: float, parameters: Values) -> None:
        """Warn of the first thing that is wrong with the first field. It may cause the rest."""
        norm = float(np.hypot(np.linalg.norm(start.z), start.residual))
        if self.dynamics.training_range.misses_too_much(start.residual, norm):
            warn(
                f"The basis does not hold the first state: it misses {start.residual / norm:.0%} "
                "of it, far more than of any run that it saw. The prediction leaves that part out. "
                "Check the first time, or fit runs like this one."
            )
        elif start.doubt > _DOUBTFUL * self.typical_norm:
            warn(
                "The phase of the first state is doubtful: it lies beyond the fitted phases, or "
                "matches another as well. The prediction may be off by "
                f"{start.doubt / self.typical_norm:.0%} of a typical state. Start from another "
                "snapshot, or fit runs that start like this one."
            )
        elif not is_traced(parameters) and (distance := self.mismatch(start, time, parameters)):
            # Beyond the runs, or if they all began alike, nothing is known of what goes together.
            known = self.known_runs("judge a first state")
            is_covered = self._distances(start, np.array([time]), parameters)[0] <= _UNCOVERED / 2
            if is_covered and not known.start_alike(self.typical_norm):
                names = self.dynamics.parameter_names
                order = f"their order ({', '.join(names)})" if names else "their order"
                warn(
                    "The first state and the parameters do not belong together, judged by the runs "
                    f"that were seen: those with such parameters start "
                    f"{distance / self.typical_norm:.0%} of a typical state away from it. Check "
                    f"the parameters, {order}, and the first time."
                )

    def positions(
        self, start: Start, time: float, parameters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`KnownRuns.positions` for a run from `start` at this `time`."""
        known = self.known_runs("estimate an error")
        state = known.state_of(np.asarray(start.z), float(start.tau))
        return known.positions(state, time, parameters, self.typical_norm, period=self.core.period)

    def warn_if_uncovered(self, start: Start, times: np.ndarray, parameters: np.ndarray) -> None:
        """Warn of the first way in which a prediction lies outside what the runs covered."""
        seen, grid = self.dynamics.training_range, self.dynamics.grid
        position = np.interp(float(start.tau), grid, np.arange(len(grid)))
        remedy = "The prediction stays bounded but may be far off; add runs like it."
        if self.core.period is None and seen.lacks_state(np.asarray(start.z), float(position)):
            warn(
                "The first state lies outside the range of the runs that were seen at that time. "
                + remedy
            )
        elif self.dynamics.known_runs and not (is_traced(times) or is_traced(parameters)):
            times, parameters = np.asarray(times), np.asarray(parameters)
            distances = self._distances(start, times, parameters)
            is_in_range = np.all(np.abs(parameters) <= 1 + 2 * PARAMETER_MARGIN)  # else, warned of
            if is_in_range and np.sqrt(np.mean(distances**2)) > _UNCOVERED:
                first = as_text(self.core.window.physical(times[np.argmax(distances > _UNCOVERED)]))
                warn(
                    f"From t = {first}, no run that was seen has this combination of parameters "
                    f"and first state: it lies up to {distances.max():.2g} times their spacing "
                    f"from those that reached these times. {remedy}"
                )

    def _distances(self, start: Start, times: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """d / h (K,): how far a run lies from the training runs that reached each of `times`."""
        positions, position = self.positions(start, times[0], parameters)
        step = float(np.median(np.diff(self.dynamics.times)))
        reached = self.known_runs("estimate an error").reached(times, step)
        return distances_from_runs(positions, reached, position)

    def likely_error(self, start: Start, times: np.ndarray, parameters: np.ndarray) -> float:
        """The relative error to expect of the prediction from `start` at `times` (K,)."""
        known = self.known_runs("estimate an error")
        positions, position = self.positions(start, times[0], parameters)
        distances = self._distances(start, times, parameters)
        assert self.dynamics.report.run_errors is not None
        usual = likely_error(positions, self.dynamics.report.run_errors, position, distances)
        # What left-out runs do not show adds to that: a poor first state, and rare phases.
        unheld = max(start.residual - float(self.dynamics.training_range.residual), 0)
        of_start = np.linalg.norm([unheld, start.doubt, self.mismatch(start, times[0], parameters)])
        of_phases = self._error_at_rare_phases(known, start, times, parameters)
        return float(np.hypot(usual, np.hypot(of_start, of_phases) / self.typical_norm))

    def _error_at_rare_phases(
        self, known: KnownRuns, start: Start, times: np.ndarray, parameters: np.ndarray
    ) -> float:
        """The root mean square norm that a prediction misses where few training runs have been.

        Beyond the fitted phases it stands still. Where only one run has been, nothing is known of
        how runs differ, so it may miss as much as they do.
        """
        clock = self.dynamics.clock
        if clock is None:
            return 0.0
        tau = clock.phases(start.z, np.asarray(start.tau), times, parameters)
        beyond = np.abs(tau - np.clip(tau, *clock.grid[[0, -1]]))
        of_stopping = np.minimum(beyond * known.phase_scale, self.typical_norm)
        second_furthest = np.sort(known.states[-1, :, -1])[-2] / known.phase_scale
        is_rare = (tau > second_furthest) & (self.core.period is None)  # else all runs go on
        return float(np.sqrt(np.mean(of_stopping**2 + clock.size**2 * is_rare)))

    def default_times(self, start: TimesLike) -> np.ndarray:
        """The physical times of the training runs; with a `start`, that time and those after it."""
        grid = self.dynamics.times
        window = self.core.window
        times = window.physical(grid)
        if times.dtype.kind == "f":  # undo the rounding of the way through normalised time
            times = np.round(times, 11 - int(np.floor(np.log10(window.span))))
        if start is None:
            return times
        return np.concatenate(
            [np.reshape(start, 1), times[grid > window.normalize(start) + self.slack]]
        )
