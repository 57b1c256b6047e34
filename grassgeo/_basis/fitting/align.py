"""`align=True`: fit the basis over a phase that the runs share, in place of their times.

The clocks are found from the POD features, which do not depend on the times. So the data is read no
more often than without alignment, and the search sees the phases as if they were times.
"""

import dataclasses

import numpy as np

from grassgeo._basis.alignment.alignment import Alignment
from grassgeo._basis.alignment.clock import clock_of
from grassgeo._basis.alignment.periodic import continued, phase_range
from grassgeo._basis.alignment.runs import at_all_times, find_clocks, thinned
from grassgeo._basis.alignment.template import Run, Template
from grassgeo._basis.fitting.options import FitOptions
from grassgeo._basis.fitting.training import TrainingClocks, TrainingSet
from grassgeo._data.snapshots.checked import CheckedSnapshots
from grassgeo._data.snapshots.runs import ONE_LONG_RUN
from grassgeo._data.snapshots.times import phase_window

# Shapes are compared in the features that hold all but this share of the energy, up to so many.
_UNRESOLVED = 1e-5
_MOST_FEATURES = 160


def check_alignable(snapshots: CheckedSnapshots, options: FitOptions) -> None:
    """Raise, before the long work, unless these snapshots can be aligned."""
    counts = np.bincount(snapshots.run[snapshots.train])
    if np.count_nonzero(counts) < 2:
        raise ValueError(
            "align gives each of several runs its own clock, so it needs at least two runs to fit. "
            f"Give them to fit_runs (--runs, --run-axis), or use fit without align. {ONE_LONG_RUN}"
        )
    if 1 in counts:
        raise ValueError(
            f"Run {np.argmax(counts == 1)} has one snapshot to fit, which is too few for a clock. "
            "Leave it out, or pass align=False."
        )
    if options.fills_gaps:
        raise ValueError(
            'align compares whole snapshots, so it cannot go with gaps="fill". Pass align=False, '
            'or fill the gaps first, with such a model and its project(..., gaps="fill").'
        )


def aligned(training: TrainingSet) -> TrainingSet:
    """`training` with the phases of its snapshots, scaled to [0, 1], in place of their times."""
    snapshots = training.snapshots
    count = min(int(np.sum(training.pod_errors() ** 2 > _UNRESOLVED)) + 1, _MOST_FEATURES)
    features = np.ascontiguousarray(training.features.Y[:count].T)
    members = snapshots.indices_by_run()
    fitted = [each[snapshots.train[each]] for each in members if snapshots.train[each].any()]
    runs = [Run(snapshots.tau[each], features[each]) for each in fitted]
    clocks = find_clocks(runs)
    ends = phase_range(clocks.phases, clocks.period)

    phases = snapshots.tau.copy()
    columns, repeats = [np.arange(len(phases))], []
    for each, clock in zip(fitted, clocks.phases):
        indices, all_phases = continued(clock, clocks.period, ends)
        is_repeat = all_phases != clock[indices]
        columns.append(each[indices[is_repeat]])
        repeats.append(all_phases[is_repeat])
    if clocks.degree:
        shape_map = clocks.shape_map
        template = Template.of([shape_map.apply(run) for run in runs], clocks.phases)
        known = iter(zip(runs, clocks.phases))
        for each in members:
            if snapshots.train[each].any():
                run, own = next(known)
            else:  # a run that is held out
                run = thinned(Run(snapshots.tau[each], features[each]), shape_map)
                own = clock_of(shape_map.apply(run), template, clocks.degree, run.times, spread=1.0)
                if clocks.period:
                    own = own - (own[0] - ends[0]) // clocks.period * clocks.period
            phases[each] = at_all_times(own, run.times, snapshots.tau[each])
    kept = TrainingClocks(snapshots.window, fitted, [run.times for run in runs], clocks, ends)
    snapshots = dataclasses.replace(snapshots, window=phase_window(snapshots.window, ends))
    tau = (np.concatenate([phases, *repeats]) - ends[0]) / np.ptp(ends)
    training = dataclasses.replace(training, snapshots=snapshots, clocks=kept)
    return training.at(np.concatenate(columns), tau)


def alignment_of(clocks: TrainingClocks, features: np.ndarray, frame: np.ndarray) -> Alignment:
    """What a model keeps of `clocks`.

    Its modes are the `frame` (n_f, p) in the leading `features` (n_f, K) of all snapshots.
    """
    weights = features.T @ frame
    runs = [Run(times, weights[each]) for times, each in zip(clocks.times, clocks.members)]
    ignored = clocks.found.shape_map.ignored[:, : len(frame)]
    return Alignment.of(runs, clocks.found, clocks.ends, ignored @ frame[: ignored.shape[1]])
