"""What an aligned model keeps of its clocks, to find the phases of new snapshots.

A run's phases are those of the polynomial clock that best matches it to the model's template. One
snapshot alone takes the phase at which the template is most like it. A periodic flow has one such
match in each period, and takes that nearest to the mean phase of the fitted runs at its time. Other
shapes may say little about their phase, such as a state at rest. So they stay within the phases
that the fitted runs had at that time, unless they match clearly better elsewhere.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from grassgeo._basis.alignment.clock import clock_of, refined_clock, rising
from grassgeo._basis.alignment.matching import NEWTON_STEPS, best_match, converged, newton_steps
from grassgeo._basis.alignment.periodic import continued
from grassgeo._basis.alignment.runs import Clocks, are_needed, at_all_times, resolved, thinned
from grassgeo._basis.alignment.template import Run, RunShapes, ShapeMap, Template
from grassgeo._linalg.numpy_or_jax import Values, library
from grassgeo._linalg.trees import take

_RANGE_NODES = 65  # times at which the range of the clocks is kept. Clocks are smooth, so few do
# A snapshot leaves the usual phases if that gains more than this many times the largest usual
# mismatch, which noise does not.
_CLEARLY_BETTER = 2
_COMPARED_PHASES = 32  # at which the futures of two matches are compared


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
        mean, ignored, typical_norm: the fields of the `ShapeMap`.
    """

    degree: int
    ends: np.ndarray
    phases: np.ndarray
    shapes: np.ndarray
    usual_phases: np.ndarray
    usual_mismatch: float
    mean: np.ndarray
    ignored: np.ndarray
    typical_norm: float

    @classmethod
    def of(
        cls, runs: Sequence[Run], found: Clocks, ends: np.ndarray, ignored: np.ndarray
    ) -> "Alignment":
        """From the fitted `runs`, their clocks, and the directions (d, p) that shapes ignore."""
        shape_map = ShapeMap.of(runs, np.linalg.qr(ignored.T)[0].T)
        sampled = resolved([thinned(run, shape_map) for run in runs], shape_map)
        few = [shape_map.apply(run) for run in sampled]
        phases = [
            np.interp(kept.times, run.times, own) for kept, run, own in zip(few, runs, found.phases)
        ]
        members, all_phases = zip(*(continued(own, found.period, ends) for own in phases))
        repeated = [RunShapes(run.times[own], run.shapes[own]) for run, own in zip(few, members)]
        template = Template.of(repeated, all_phases)
        mismatches = [template.mismatch(run.shapes, own) for run, own in zip(few, phases)]
        grid = np.linspace(0, 1, _RANGE_NODES)
        on_grid = np.array([at_all_times(own, run.times, grid) for run, own in zip(few, phases)])
        return cls(
            degree=found.degree,
            ends=ends,
            phases=template.phases,
            shapes=template.shapes,
            usual_phases=np.stack([on_grid.min(axis=0), on_grid.mean(axis=0), on_grid.max(axis=0)]),
            usual_mismatch=float(np.quantile(np.concatenate(mismatches), 0.99)),
            **shape_map._asdict(),
        )

    @functools.cached_property
    def template(self) -> Template:
        """The typical shape at each phase."""
        return Template(self.phases, self.shapes)

    @functools.cached_property
    def period(self) -> float | None:
        """The shift of the phase after which the runs repeat, or None if they do not."""
        return self.template.period(tolerance=self.usual_mismatch)

    @property
    def shape_map(self) -> ShapeMap:
        """The map from weights to shapes."""
        return ShapeMap(self.mean, self.ignored, self.typical_norm)

    def compared_axes(self) -> np.ndarray:
        """(p, p - d): orthonormal combinations of the modes that span all that is not ignored."""
        return np.linalg.qr(self.ignored.T, "complete").Q[:, len(self.ignored) :]

    def in_modes(self, axes: np.ndarray, count: int) -> "Alignment":
        """The same clocks for `count` new modes, of which the first are the `compared_axes`."""
        matrix = np.pad(axes, ((0, 0), (0, count - axes.shape[1])))
        return dataclasses.replace(
            self,
            shapes=self.shapes @ matrix,
            mean=self.mean @ matrix,
            ignored=np.eye(count)[axes.shape[1] :],
        )

    def clock_of_run(self, run: Run) -> Values:
        """The phases (k,) of a `run` in the stored modes, whose times may be in any order.

        Times that repeat are an error in NumPy, and give NaN in JAX.
        """
        xp = library(run)
        order = xp.argsort(run.times)
        times, run = run.times, take(run, order)
        repeats = xp.any(xp.diff(run.times) == 0)
        if xp is np and repeats:
            raise ValueError(
                "Some of the times repeat, but an aligned model gives each run its own clock. "
                "Pass one run at a time."
            )
        few = self.shapes_to_match(run)
        least, mean, largest = self._usual_at(few.times)
        phases = clock_of(few, self.template, self.degree, mean, abs(largest[0] - least[0]))
        if self.period is not None:
            # Start in the period in which the first snapshot alone would, as the fitted runs do.
            alone = self.phase_of_snapshot(take(run, slice(1)))
            shifted = phases + self.period * xp.round((alone - phases[0]) / self.period)
            is_inside = self.template.covers(shifted).sum() >= self.template.covers(phases).sum()
            shifted = refined_clock(few, self.template, self.degree, shifted, NEWTON_STEPS)
            phases = xp.where(is_inside, rising(shifted, few.times), phases)
        if xp is np:
            return at_all_times(phases, few.times, times)
        return xp.where(repeats, np.nan, phases[xp.argsort(order)])

    def shapes_to_match(self, run: Run) -> RunShapes:
        """The shapes of a `run` in order of time: thinned in NumPy, and marked so in JAX."""
        whole = self.shape_map.apply(run)
        needed = are_needed(whole.shapes)
        return take(whole, needed) if library(run) is np else whole._replace(is_counted=needed)

    def phase_of_snapshot(self, run: Run) -> Values:
        """(1,): the best of the usual phases at its time, or else the best of all. NumPy or JAX."""
        xp = library(run)
        shape = self.shape_map.apply(run).shapes
        template = self.template
        nodes = xp.asarray(template.phases, shape.dtype)
        least, mean, largest = self._usual_at(run.times)[:, 0]

        if self.period is not None:
            best = best_match(template.spline, shape)
            near = best + self.period * xp.round((mean - best) / self.period)
            return best_match(template.spline, shape, near)

        # Of matches that are about equally good, take the most usual.
        candidates = xp.clip(nodes, least, largest)
        distances = xp.abs(candidates - mean) / (abs(largest - least) + template.step)
        costs = template.mismatch(shape, candidates) + 2 * self.usual_mismatch * distances
        usual = converged(template.spline, shape, candidates[xp.argmin(costs)][None])
        usual = xp.clip(usual, least, largest)
        anywhere = best_match(template.spline, shape, mean[None], 2 * self.usual_mismatch)
        gain = template.mismatch(shape, usual) - template.mismatch(shape, anywhere)
        return xp.where(gain > _CLEARLY_BETTER * self.usual_mismatch, anywhere, usual)

    def doubt(self, run: Run, phase: float) -> float:
        """The error, as a norm, that may follow from taking one snapshot to be at this `phase`.

        A phase that had to be clipped is no minimum of the mismatch, and costs the excess. And
        another of the usual phases may match as well, though the template goes on differently.
        """
        template = self.template
        shape = self.shape_map.apply(run).shapes
        (own,) = template.mismatch(shape, np.array([phase]))
        (step,), _ = newton_steps(template.spline, shape, np.array([phase]))
        harms = [own if abs(step) > template.step / 100 else 0.0]
        least, _, largest = self._usual_at(run.times)[:, 0]
        usual = np.linspace(least, largest, 2 + int(abs(largest - least) / template.step))
        matches = converged(template.spline, shape, usual)
        if self.period is None:
            matches = matches.clip(least, largest)
        else:  # no phase is clipped then, so only a true minimum could be taken
            steps, _ = newton_steps(template.spline, shape, matches)
            matches = matches[(abs(steps) < template.step / 100) & template.covers(matches)]
        is_rival = template.mismatch(shape, matches) <= own + self.usual_mismatch
        for rival in np.unique(matches[is_rival].round(6)):
            later = np.linspace(0, max(self.ends[1] - max(phase, rival), 0), _COMPARED_PHASES)
            harms.append(template.mismatch(template.at(phase + later), rival + later).mean())
        excess = max(max(harms) - _CLEARLY_BETTER * self.usual_mismatch, 0)
        return float(excess**0.5 * self.shape_map.norms(run.vectors)[0])

    def _usual_at(self, times: Values) -> Values:
        """(3, k): the least, mean and largest phase of the fitted runs at `times`."""
        grid = np.linspace(0, 1, self.usual_phases.shape[1])
        return at_all_times(self.usual_phases.T, grid, times).T
