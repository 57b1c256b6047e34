"""Fit the clocks of several runs and their template together.

A run's clock is a rising polynomial from its time, between 0 and 1, to a phase that all runs share.
A snapshot's shape is the snapshot less the mean, with a few fixed directions projected out, at unit
norm. The template is the mean shape at each phase, and a mismatch a squared distance from it.

The run whose shapes trace the longest path is the first template. Then two steps alternate: fit
each run's clock to the template, and average the runs at equal phases into a new template. This is
curve registration (Ramsay and Li, 1998). Each step is linear in the number of runs.

The degree of the clocks, and the number of directions that shapes ignore, start small. Each is
raised as long as that makes the mismatch markedly smaller.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from grassgeo._basis.alignment.clock import (
    clock_of,
    clock_through,
    matched_nodes,
    refined_clock,
    rising,
)
from grassgeo._basis.alignment.periodic import steady_phase
from grassgeo._basis.alignment.template import Run, ShapeMap, Template

_DEGREES = 1, 2, 3, 5  # of the clocks that are tried. Higher ones bend to differences of shape
_FIRST_DEGREES = 1, 3  # tried on the first matches: one for steady rates, and one for varying ones
_MOST_IGNORED = 3  # directions that shapes may ignore
# Ignoring more must keep this share of the template's rate of change, which determines the phase.
_KEPT_SPEED = 0.7
_ANY_START = 1.0  # how far a run may start from its own time: the whole window
_CLOCK_STEPS = 2  # of Gauss-Newton in a round: few, since the template is about to change
_MARKED_FALL = 0.8  # a richer choice is taken if it brings the mismatch below this share
_NEGLIGIBLE_MISMATCH = 1e-5  # a smaller one is not worth a richer choice
_OUTLIER_MISMATCH = 3  # a run with this many times the median mismatch may be wrongly matched
_ROUNDS = 2  # of the two steps, for each choice


class Registration(NamedTuple):
    """Clocks for R runs, and how well they align them."""

    phases: list[np.ndarray]  # (k,) for each run
    degree: int
    shape_map: ShapeMap
    template: Template
    mismatches: np.ndarray  # (R,), the mean over each run's snapshots

    @classmethod
    def of(
        cls, runs: Sequence[Run], phases: list[np.ndarray], degree: int, shape_map: ShapeMap
    ) -> "Registration":
        """The template and the mismatch of `runs` at these `phases`."""
        shapes = [shape_map.apply(run) for run in runs]
        template = Template.of(shapes, phases)
        each = [template.mismatch(run.shapes, own).mean() for run, own in zip(shapes, phases)]
        return cls(phases, degree, shape_map, template, np.array(each))

    @property
    def mismatch(self) -> float:
        """The mean mismatch of the runs."""
        return float(self.mismatches.mean())

    def usual(self, runs: Sequence[Run]) -> tuple[list[Run], list[np.ndarray]]:
        """Those of `runs` that do not match far worse than the rest, and their phases."""
        is_usual = self.mismatches <= _OUTLIER_MISMATCH * np.median(self.mismatches)
        return list(compress(runs, is_usual)), list(compress(self.phases, is_usual))

    def rematched(self, runs: Sequence[Run]) -> "Registration":
        """With new first matches for the unusual runs, if that helps.

        Their matches may have gone wrong, and Gauss-Newton steps mend only small errors.
        """
        usual, phases = self.usual(runs)
        if len(usual) == len(runs):
            return self
        template = Template.of([self.shape_map.apply(run) for run in usual], phases)
        phases = [
            own
            if any(run is other for other in usual)
            else clock_of(self.shape_map.apply(run), template, self.degree, run.times, _ANY_START)
            for run, own in zip(runs, self.phases)
        ]
        trial = self.of(runs, phases, self.degree, self.shape_map)
        return trial if trial.mismatch < self.mismatch else self

    def clearly_beats(self, other: "Registration") -> bool:
        """Whether this aligns the runs markedly better than `other`."""
        return self.mismatch + _NEGLIGIBLE_MISMATCH < _MARKED_FALL * other.mismatch

    def refined(self, runs: Sequence[Run], degree: int) -> "Registration":
        """After a few more rounds, with clocks of this `degree`."""
        shapes = [self.shape_map.apply(run) for run in runs]
        result = self
        for _ in range(_ROUNDS):
            phases = [
                rising(refined_clock(run, result.template, degree, own, _CLOCK_STEPS), run.times)
                for run, own in zip(shapes, result.phases)
            ]
            result = self.of(runs, phases, degree, self.shape_map)
        return result

    def with_steady_period(self, runs: Sequence[Run]) -> "Registration":
        """For a periodic flow whose frequency changes, with a phase in which it does not."""
        g = steady_phase(self.template, self.mismatch)
        if g is None:
            return self
        degree = max(self.degree, g.degree())
        trial = self.of(runs, list(map(g, self.phases)), degree, self.shape_map)
        trial = trial.refined(runs, degree)
        repeats = trial.template.period(tolerance=trial.mismatch) is not None
        return (
            trial if repeats and trial.mismatch < 2 * self.mismatch + _NEGLIGIBLE_MISMATCH else self
        )

    def within_one_period(self, runs: Sequence[Run]) -> "Registration":
        """For a periodic flow, with each run starting in the period up to the fastest one's start.

        Any whole number of periods aligns a run equally well. This choice spans the fewest phases.
        """
        period = self.template.period(tolerance=self.mismatch)
        if period is None:
            return self
        latest = max(self.phases, key=np.ptp)[0] + self.template.step
        phases = [own + period * np.floor((latest - own[0]) / period) for own in self.phases]
        trial = self.of(runs, phases, self.degree, self.shape_map).refined(runs, self.degree)
        return self if trial.mismatch > 2 * self.mismatch + _NEGLIGIBLE_MISMATCH else trial

    def ignoring(self, runs: Sequence[Run], count: int) -> "Registration":
        """The same clocks, with shapes that ignore the `count` directions that suit them best.

        Each snapshot y, less the mean, is fitted as y = a c(phase) + rest. Here a is its norm
        without the directions ignored so far, and c the mean of y / a at each phase. The new
        directions are the leading principal axes of the rests.
        """
        usual, phases = self.usual(runs)
        norms = [self.shape_map.norms(run.vectors)[:, None] for run in usual]
        scaled = [
            Run(run.times, (run.vectors - self.shape_map.mean) / own)
            for run, own in zip(usual, norms)
        ]
        curve = Template.mean(scaled, phases)
        rests = np.concatenate(
            [own * (run.vectors - curve.at(at)) for run, own, at in zip(scaled, norms, phases)]
        )
        axes = np.linalg.eigh(rests.T @ rests)[1][:, ::-1]
        return self.of(runs, self.phases, self.degree, ShapeMap.of(runs, axes[:, :count].T))


def register(runs: Sequence[Run]) -> Registration:
    """The best clocks for `runs`. The phase is about the time of the run that travels furthest."""
    best = trial = _first_registration(runs)
    for count in range(1, _MOST_IGNORED + 1):
        # One direction may gain little without the next, so each trial goes on from the last.
        trial = trial.ignoring(runs, count).rematched(runs).refined(runs, best.degree)
        if trial.clearly_beats(best) and trial.template.speed > _KEPT_SPEED * best.template.speed:
            best = trial
    # Directions and clocks depend on each other, so both are fitted once more.
    best = best.ignoring(runs, len(best.shape_map.ignored)).with_steady_period(runs)
    best = best.within_one_period(runs).refined(runs, best.degree)

    # The lowest degree that the highest does not clearly beat.
    richest = best.refined(runs, _DEGREES[-1])
    for degree in _DEGREES[_DEGREES.index(best.degree) : -1]:
        trial = best if degree == best.degree else richest.refined(runs, degree)
        if not richest.clearly_beats(trial):
            return trial
    return richest


def _first_registration(runs: Sequence[Run]) -> Registration:
    """From the matches of each run to the one that travels furthest."""
    shape_map = ShapeMap.of(runs)
    shapes = [shape_map.apply(run) for run in runs]
    longest = max(shapes, key=lambda run: np.linalg.norm(np.diff(run.shapes, axis=0), axis=1).sum())
    template = Template.of([longest], [longest.times])
    matches = [matched_nodes(run, template, run.times[0], _ANY_START) for run in shapes]
    trials = []
    for degree in _FIRST_DEGREES:
        phases = [
            clock_through(nodes, run, template, degree, run.times)
            for nodes, run in zip(matches, shapes)
        ]
        trials.append(
            Registration(phases, degree, shape_map, template, np.zeros(0)).refined(runs, degree)
        )
    steady, varying = trials
    return varying if varying.clearly_beats(steady) else steady
