"""What an aligned model keeps of its clocks, to find the phases of new snapshots.

A run's phases are those of the polynomial clock that best matches it to the model's template. One
snapshot alone takes the phase at which the template is most like it. Some shapes say little about
their phase, such as a state at rest or one of a periodic flow. So a single snapshot stays within
the phases that the fitted runs had at its time, unless it matches clearly better elsewhere.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from grassgeo._alignment.clock import Sensitivity, guessed_clock, refined_clock, rising, sensitivity
from grassgeo._alignment.runs import Clocks, at_all_times, thinned
from grassgeo._alignment.template import RunShapes, Template, shapes_of, softened_norms

_NEWTON_STEPS = 12  # for a new run. They converge linearly, so fewer would cost digits of the phase
_RANGE_NODES = 65  # times at which the range of the clocks is kept. Clocks are smooth, so few do
# A snapshot leaves the usual phases if that gains more than this many times the largest usual
# mismatch. Less would let noise move it; more would hold back the snapshots of an unusual run.
_CLEARLY_BETTER = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Alignment:
    """The clocks of a model whose snapshots have p weights in its stored modes.

    Times and phases are in units of the model's window of time.

    Attributes:
        degree: of the polynomial clocks. 0 means that the phase is the time itself.
        ends: (2,), the first and the last fitted phase.
        phases: (G,), the nodes of the template.
        shapes: (G, p), the template at them.
        usual_phases: (3, T), the least, mean and largest phase of the runs, at even times from 0
            to 1.
        usual_mismatch: a mismatch that few fitted snapshots exceed.
        typical_norm: the root mean square norm of the fitted snapshots.
    """

    degree: int
    ends: np.ndarray
    phases: np.ndarray
    shapes: np.ndarray
    usual_phases: np.ndarray
    usual_mismatch: float
    typical_norm: float

    @classmethod
    def of(
        cls, times: Sequence[np.ndarray], weights: Sequence[np.ndarray], clocks: Clocks
    ) -> "Alignment":
        """From each fitted run's ascending `times` (k,), `weights` (k, p) and clock."""
        typical_norm = float(np.sqrt(np.mean(np.sum(np.concatenate(weights) ** 2, axis=1)))) or 1.0
        runs = [RunShapes(own, shapes_of(each, typical_norm)) for own, each in zip(times, weights)]
        few = [thinned(run) for run in runs]
        phases = [
            np.interp(kept.times, own, clock) for kept, own, clock in zip(few, times, clocks.phases)
        ]
        template = Template.of(few, phases)
        mismatches = [template.mismatch(run.shapes, own) for run, own in zip(few, phases)]
        grid = np.linspace(0, 1, _RANGE_NODES)
        on_grid = np.array([at_all_times(own, run.times, grid) for run, own in zip(few, phases)])
        return cls(
            degree=clocks.degree,
            ends=template.phases[[0, -1]],
            phases=template.phases,
            shapes=template.shapes,
            usual_phases=np.stack([on_grid.min(axis=0), on_grid.mean(axis=0), on_grid.max(axis=0)]),
            usual_mismatch=float(np.quantile(np.concatenate(mismatches), 0.99)),
            typical_norm=typical_norm,
        )

    def __getstate__(self) -> dict[str, object]:
        """The fields alone, without what is cached."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def template(self) -> Template:
        """The typical shape at each phase."""
        return Template(self.phases, self.shapes)

    def phases_of(self, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The phases (k,) of one run, from its `weights` (k, p) at `times` (k,) in any order."""
        if self.degree == 0 or not len(times):
            return times
        order = np.argsort(times)
        if np.any(np.diff(times[order]) == 0):
            raise ValueError(
                "Some of the times repeat, but an aligned model gives each run its own clock. "
                "Pass one run at a time."
            )
        run = RunShapes(times[order], shapes_of(weights[order], self.typical_norm))
        phases = np.empty(len(times))
        phases[order] = self._phase_of_snapshot(run) if len(times) == 1 else self._clock_of_run(run)
        return phases

    def sensitivity(
        self, weights: np.ndarray, times: np.ndarray, phases: np.ndarray
    ) -> Sensitivity:
        """The derivative of `phases = phases_of(weights, times)` in the weights."""
        run = RunShapes(times, shapes_of(weights, self.typical_norm))
        left, right, slopes = sensitivity(run, self.template, self.degree, phases)
        if len(times) == 1 and phases[0] in self._usual_at(times)[::2]:
            right = 0 * right  # it is held at an end of the usual phases
        # The chain rule through shape = weights / norm.
        slopes = slopes - run.shapes * np.sum(slopes * run.shapes, axis=1, keepdims=True)
        return Sensitivity(
            left, right, slopes / softened_norms(weights, self.typical_norm)[:, None]
        )

    def _usual_at(self, times: np.ndarray) -> np.ndarray:
        """(3, k): the least, mean and largest phase of the fitted runs at `times`."""
        grid = np.linspace(0, 1, self.usual_phases.shape[1])
        return np.array([at_all_times(row, grid, times) for row in self.usual_phases])

    def _clock_of_run(self, run: RunShapes) -> np.ndarray:
        few = thinned(run)
        least, mean, largest = self._usual_at(few.times)
        phases = guessed_clock(few, self.template, self.degree, mean, abs(largest[0] - least[0]))
        phases = refined_clock(few, self.template, self.degree, phases, _NEWTON_STEPS)
        return at_all_times(rising(phases, few.times), few.times, run.times)

    def _phase_of_snapshot(self, snapshot: RunShapes) -> np.ndarray:
        """(1,): the best of the usual phases at its time, or else the best of all."""
        template = self.template
        least, mean, largest = self._usual_at(snapshot.times)[:, 0]

        def best_of(phases: np.ndarray, costs: np.ndarray | float) -> np.ndarray:
            start = phases[[np.argmin(template.mismatch(snapshot.shapes, phases) + costs)]]
            return refined_clock(snapshot, template, 0, start, _NEWTON_STEPS)

        # Of matches that are about equally good, such as those a period apart, take the most usual.
        candidates = np.unique(np.clip(template.phases, least, largest))
        distances = np.abs(candidates - mean) / (abs(largest - least) + template.step)
        usual = np.clip(best_of(candidates, 2 * self.usual_mismatch * distances), least, largest)
        anywhere = np.clip(best_of(template.phases, 0), *self.ends)
        gain = template.mismatch(snapshot.shapes, usual) - template.mismatch(
            snapshot.shapes, anywhere
        )
        return anywhere if gain[0] > _CLEARLY_BETTER * self.usual_mismatch else usual
