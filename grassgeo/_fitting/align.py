"""`align=True`: fit the basis over a phase that the runs share, in place of their times.

The clocks are found from the POD features, which do not depend on the times. So the data is read no
more often than without alignment, and the search sees the phases as if they were times.
"""

import dataclasses

import numpy as np

from grassgeo._alignment.alignment import Alignment
from grassgeo._alignment.clock import guessed_clock, refined_clock, rising
from grassgeo._alignment.runs import Clocks, at_all_times, find_clocks, thinned
from grassgeo._alignment.template import RunShapes, Template, shapes_of
from grassgeo._fitting.options import FitOptions
from grassgeo._fitting.training import TrainingClocks, TrainingSet
from grassgeo._snapshots.checked import CheckedSnapshots
from grassgeo._snapshots.times import phase_window

# Shapes are compared in this many features. More resolve sharper fronts, at a proportional cost.
_FEATURES = 160
_NEWTON_STEPS = 12  # for the clock of a held-out run


def check_alignable(snapshots: CheckedSnapshots, options: FitOptions) -> None:
    """Raise, before the long work, unless these snapshots can be aligned."""
    counts = np.bincount(snapshots.run[snapshots.train])
    if np.count_nonzero(counts) < 2:
        raise ValueError(
            "align gives each of several runs its own clock, so it needs at least two runs to fit. "
            "Give them with run_axis (--runs, --run-axis), or leave out align."
        )
    if 1 in counts:
        raise ValueError(
            f"Run {np.argmax(counts == 1)} has one snapshot to fit, which is too few for a clock. "
            "Leave it out, or leave out align."
        )
    if options.fills_gaps:
        raise ValueError(
            'align compares whole snapshots, so it cannot go with gaps="fill". Fill the gaps '
            'first, with a model without align and its project(..., gaps="fill").'
        )


def aligned(training: TrainingSet) -> TrainingSet:
    """`training` with the phases of its snapshots, scaled to [0, 1], in place of their times."""
    snapshots = training.snapshots
    features = training.features.Y[:_FEATURES].T
    typical_norm = np.sqrt(np.mean(np.sum(features[snapshots.train] ** 2, axis=1)))
    shapes = shapes_of(features, typical_norm)
    members = snapshots.indices_by_run()
    fitted = [each[snapshots.train[each]] for each in members if snapshots.train[each].any()]
    runs = [RunShapes(snapshots.tau[each], shapes[each]) for each in fitted]
    clocks = find_clocks(runs)

    phases = snapshots.tau.copy()
    if clocks.degree:
        template = Template.of(runs, clocks.phases)
        known = iter(zip(runs, clocks.phases))
        for each in members:
            if snapshots.train[each].any():
                run, own = next(known)
            else:
                run = thinned(RunShapes(snapshots.tau[each], shapes[each]))
                own = guessed_clock(run, template, clocks.degree, run.times, spread=1.0)
                own = refined_clock(run, template, clocks.degree, own, _NEWTON_STEPS)
            phases[each] = at_all_times(rising(own, run.times), run.times, snapshots.tau[each])
    ends = np.array([phases[snapshots.train].min(), phases[snapshots.train].max()])
    over_phase = snapshots.with_tau(
        (phases - ends[0]) / np.ptp(ends), phase_window(snapshots.window, ends)
    )
    kept = TrainingClocks(snapshots.window, fitted, [run.times for run in runs], *clocks)
    return dataclasses.replace(training, snapshots=over_phase, clocks=kept)


def alignment_of(clocks: TrainingClocks, weights: np.ndarray) -> Alignment:
    """What a model keeps of `clocks`, given the `weights` (p, K) of all snapshots in its modes."""
    by_run = [weights[:, each].T for each in clocks.members]
    return Alignment.of(clocks.times, by_run, Clocks(clocks.phases, clocks.degree))
