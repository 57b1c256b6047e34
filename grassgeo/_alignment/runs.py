"""Find the clocks of all runs, and decide whether they are worth having.

The run that travels furthest is the first template. Then two steps alternate: fit each run's clock
to the template, and average the runs at equal phases into a new template. This is Procrustes curve
registration (Ramsay and Li, 1998). Each step is linear in the number of runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grassgeo._alignment.clock import guessed_clock, refined_clock, rising
from grassgeo._alignment.template import RunShapes, Template

_DEGREES = 1, 2, 3, 5  # of the clocks that are tried. Higher ones bend to differences of shape
# A higher degree is taken if it brings the mismatch below this share. Nearer to 1 aligns more
# closely, with clocks that are harder to predict.
_MARKED_FALL = 0.8
# Runs keep their own times as phases unless clocks bring their mismatch below this share, from at
# least the second number. Looser limits would add the error of a predicted clock where the basis
# alone does well.
_WORTHWHILE_FALL = 0.3
_WORTHWHILE_MISMATCH = 0.06
_ROUNDS = 6  # of the two steps, for each degree. More gain little, and cost in proportion
# Snapshots are skipped while those that remain are at least this many, and this close in shape.
# Closer ones add time, and hardly any accuracy.
_ENOUGH_SNAPSHOTS = 150
_CLOSE_MISMATCH = 0.03


class Clocks(NamedTuple):
    """The result of aligning R runs."""

    phases: list[np.ndarray]  # (k,) for each run
    degree: int  # of the clocks. 0 means that every phase is the time itself


def find_clocks(runs: Sequence[RunShapes]) -> Clocks:
    """The phases of the snapshots of `runs`, scaled so that a typical run's phase is its time."""
    few = [thinned(run) for run in runs]
    unaligned = [run.times for run in few]
    before = _mismatch(few, unaligned)
    if before < _WORTHWHILE_MISMATCH:
        return Clocks([run.times for run in runs], 0)

    longest = max(few, key=lambda run: np.linalg.norm(np.diff(run.shapes, axis=0), axis=1).sum())
    template = Template.of([longest], [longest.times])
    best = Clocks(unaligned, 0)
    least = np.inf
    for degree in _DEGREES:
        phases = _registered(few, template, degree)
        mismatch = _mismatch(few, phases)
        if mismatch < _MARKED_FALL * least:
            best = Clocks(phases, degree)
            least = mismatch
    if least > _WORTHWHILE_FALL * before:
        return Clocks([run.times for run in runs], 0)

    # An affine change of the phase leaves the alignment as it is.
    rate = np.median([np.ptp(own) / np.ptp(run.times) for run, own in zip(few, best.phases)])
    offset = np.median([run.times[0] - own[0] / rate for run, own in zip(few, best.phases)])
    phases = [
        at_all_times(offset + own / rate, kept.times, run.times)
        for run, kept, own in zip(runs, few, best.phases)
    ]
    return Clocks(phases, best.degree)


def thinned(run: RunShapes) -> RunShapes:
    """Every n-th snapshot of a densely sampled `run`, and its last."""
    stride = 1
    while len(run.times) >= 2 * stride * _ENOUGH_SNAPSHOTS:
        changes = np.sum(np.diff(run.shapes[:: 2 * stride], axis=0) ** 2, axis=1)
        if np.quantile(changes, 0.9) > _CLOSE_MISMATCH:
            break
        stride *= 2
    kept = np.unique(np.r_[: len(run.times) : stride, len(run.times) - 1])
    return RunShapes(run.times[kept], run.shapes[kept])


def at_all_times(phases: np.ndarray, times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The clock with these `phases` at the ascending `times`, at the `wanted` times.

    Beyond its ends it goes on at the rate that it has there.
    """
    if len(times) == 1:
        return phases + wanted - times
    first_rate, last_rate = (np.diff(phases) / np.diff(times))[[0, -1]]
    before = first_rate * np.minimum(wanted - times[0], 0)
    after = last_rate * np.maximum(wanted - times[-1], 0)
    return np.interp(wanted, times, phases) + before + after


def _registered(runs: Sequence[RunShapes], template: Template, degree: int) -> list[np.ndarray]:
    """The phases of `runs` under clocks of this `degree`, starting from one run's `template`."""
    phases = [guessed_clock(run, template, degree, run.times, spread=1.0) for run in runs]
    for _ in range(_ROUNDS):
        phases = [
            rising(refined_clock(run, template, degree, own, steps=2), run.times)
            for run, own in zip(runs, phases)
        ]
        template = Template.of(runs, phases)
    return phases


def _mismatch(runs: Sequence[RunShapes], phases: Sequence[np.ndarray]) -> float:
    """The mean mismatch between the snapshots of `runs` and their template, at these `phases`."""
    template = Template.of(runs, phases)
    each = [template.mismatch(run.shapes, own) for run, own in zip(runs, phases)]
    return float(np.concatenate(each).mean())
