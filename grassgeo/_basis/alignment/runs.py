"""Find the clocks of all runs, and decide whether they are worth having.

A basis that turns with the phase needs few columns if snapshots of about equal phase span few
dimensions. So clocks are kept if POD of such groups of snapshots leaves much less out than it does
for groups of about equal time. With few runs or coarse steps the groups cannot show that, so clocks
are also kept if they make unlike runs alike. Otherwise a prediction would gain little, and bear the
error of a predicted clock.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from grassgeo._basis.alignment.matching import Spline
from grassgeo._basis.alignment.registration import Registration, register
from grassgeo._basis.alignment.template import Run, ShapeMap
from grassgeo._host.progress import stage
from grassgeo._linalg.numpy_or_jax import Values, library
from grassgeo._linalg.trees import take

# Clocks are kept if they bring the groups' errors below this share, in the geometric mean over the
# ranks up to `_RANKS`.
_WORTHWHILE_FALL = 0.45
_RANKS = 4
# What a group has beyond this many modes is taken for noise, which no clock removes.
_NOISE_RANK = 8
# Errors count as equal below this size, or this share of the noise.
_NEGLIGIBLE_ERROR = 3e-3
_NEGLIGIBLE_NOISE = 0.2
# Mean mismatches of runs that are plainly out of step, and of runs that are plainly the same but
# for their clocks.
_UNLIKE = 0.15
_ALIKE = 0.04
# Below this mean mismatch runs are in step, and a column or two holds their small shifts.
_IN_STEP = 0.02
_LEAST_OVERLAP = 1.3  # runs at each phase, on average. Two runs of unlike pace must pass
_SMALLEST_GROUP = 16  # snapshots. A few modes would hold a smaller group with any clocks
# Snapshots are skipped while those that remain are at least this many, and this close in shape.
_ENOUGH_SNAPSHOTS = 75
_CLOSE_MISMATCH = 0.03
_SMOOTH_JUMP = 0.3  # the distance between two shapes that a spline still follows
_MOST_SUBSTEPS = 32
_MOST_SHAPES = 4000  # of a run, after its steps are cut


class Clocks(NamedTuple):
    """The result of aligning R runs."""

    phases: list[np.ndarray]  # (k,) for each run
    degree: int  # of the clocks. 0 means that every phase is the time itself
    shape_map: ShapeMap  # by which the snapshots were compared
    period: float | None = None  # in phase, if the flow repeats


@stage("aligning")
def find_clocks(runs: Sequence[Run]) -> Clocks:
    """The phases of the snapshots of `runs`, scaled so that a typical run's phase is its time."""
    plain = ShapeMap.of(runs)
    few = [thinned(run, plain) for run in runs]
    no_clocks = Clocks([run.times for run in runs], 0, plain)
    unaligned = _mismatch_at_equal_times(few, plain)
    if unaligned < _IN_STEP:
        return no_clocks
    few = resolved(few, plain)
    best = register(few)
    if not _is_worthwhile(few, best, unaligned):
        return no_clocks

    # An affine change of the phase leaves the alignment as it is.
    rate = np.median([np.ptp(own) / np.ptp(run.times) for run, own in zip(few, best.phases)])
    offset = np.median([run.times[0] - own[0] / rate for run, own in zip(few, best.phases)])
    phases = [
        at_all_times(offset + own / rate, kept.times, run.times)
        for run, kept, own in zip(runs, few, best.phases)
    ]
    period = best.template.period(tolerance=best.mismatch)
    return Clocks(phases, best.degree, best.shape_map, period and float(period / rate))


def thinned(run: Run, shape_map: ShapeMap) -> Run:
    """Every n-th snapshot of a densely sampled `run`, and its last."""
    return take(run, are_needed(shape_map.apply(run).shapes))


def are_needed(shapes: Values) -> Values:
    """(k,): which of the `shapes` (k, q) of a run `thinned` keeps. NumPy or JAX."""
    xp = library(shapes)
    stride, are_close = 1, True
    for power in range(1, (len(shapes) // _ENOUGH_SNAPSHOTS).bit_length()):
        changes = xp.sum(xp.diff(shapes[:: 2**power], axis=0) ** 2, axis=1)
        are_close &= xp.quantile(changes, 0.9) <= _CLOSE_MISMATCH
        stride = xp.where(are_close, 2**power, stride)
    index = xp.arange(len(shapes))
    return (index % stride == 0) | (index == len(shapes) - 1)


def resolved(runs: Sequence[Run], shape_map: ShapeMap) -> list[Run]:
    """`runs`, with snapshots interpolated between theirs if their shapes would else jump.

    Where a run passes close to the mean, as a nearly standing wave does twice in a period, its
    shape turns much faster than its snapshots do. A spline through those shapes would ring.
    """
    most = min(_MOST_SUBSTEPS, _MOST_SHAPES // max(len(run.times) for run in runs) + 1)
    fastest = 1.0
    for run in runs:
        steps = np.linalg.norm(np.diff(run.vectors, axis=0), axis=1) / shape_map.typical_norm
        dense = shape_map.apply(_subdivided(run, most)).shapes
        jumps = np.linalg.norm(np.diff(dense, axis=0), axis=1) * most
        fastest = max(fastest, jumps.max() / max(_SMOOTH_JUMP, 2 * steps.max()))
    return [_subdivided(run, min(int(fastest), most)) for run in runs]


def _subdivided(run: Run, parts: int) -> Run:
    """`run` with each of its steps cut into so many `parts`, by a cubic spline."""
    count = len(run.times)
    times = np.interp(np.arange(parts * (count - 1) + 1) / parts, np.arange(count), run.times)
    return Run(times, scipy.interpolate.CubicSpline(*run)(times))


def at_all_times(phases: np.ndarray, times: np.ndarray, wanted: Values) -> Values:
    """The clock with these `phases` (k,) at the ascending `times`, at the `wanted` times.

    A monotone cubic interpolates it. Beyond its ends it goes on at the rate that it has there.
    `phases` (k, c) are several clocks, and `wanted` may be a JAX array.
    """
    if len(times) == 1:
        return phases + wanted - times
    xp = library(wanted)
    columns = phases.reshape(len(times), -1)
    first_rate, last_rate = xp.asarray(
        (np.diff(columns.T) / np.diff(times)).T[[0, -1]], wanted.dtype
    )
    before, after = (wanted - end for end in times[[0, -1]].tolist())
    result = Spline.of(scipy.interpolate.PchipInterpolator(times, columns)).at(wanted)
    result += xp.outer(xp.where(before < 0, before, 0), first_rate)
    return (result + xp.outer(xp.where(after > 0, after, 0), last_rate)).reshape(
        -1, *phases.shape[1:]
    )


def _mismatch_at_equal_times(runs: Sequence[Run], plain: ShapeMap) -> float:
    """The mean mismatch of `runs` without clocks.

    Once the mean is subtracted, runs of unlike amplitude differ in shape along one fixed direction.
    That is no sign of being out of step, so this direction is ignored where that helps.
    """
    without = Registration.of(runs, [run.times for run in runs], 0, plain)
    return min(without.mismatch, without.ignoring(runs, 1).mismatch)


def _is_worthwhile(runs: Sequence[Run], found: Registration, unaligned: float) -> bool:
    """Whether to keep the clocks that were `found`. Without them the mismatch is `unaligned`."""
    # Unrelated runs that are laid end to end match their own parts of the template perfectly.
    if sum(map(np.ptp, found.phases)) < _LEAST_OVERLAP * np.ptp(found.template.phases):
        return False
    become_alike = unaligned > _UNLIKE and found.mismatch < _ALIKE
    return become_alike or _fall_of_errors(runs, found.phases) < _WORTHWHILE_FALL


def _fall_of_errors(runs: Sequence[Run], phases: Sequence[np.ndarray]) -> float:
    """The errors of POD on groups of nearby `phases`, as a share of those for nearby times."""
    vectors = np.concatenate([run.vectors for run in runs])
    vectors = vectors - vectors.mean(axis=0)
    groups = len(vectors) // max(len(runs), _SMALLEST_GROUP) or 1
    before, after = (
        _squared_errors(vectors[np.argsort(np.concatenate(keys), stable=True)], groups)
        for keys in ([run.times for run in runs], phases)
    )
    # Noise spreads about evenly over the modes of a group.
    modes = max(min(len(vectors) // groups, vectors.shape[1]), _NOISE_RANK + 1)
    noise = after[-1] * (modes - np.arange(1, _NOISE_RANK + 1)) / (modes - _NOISE_RANK)
    negligible = _NEGLIGIBLE_ERROR + _NEGLIGIBLE_NOISE * np.sqrt(noise)
    before, after = (np.sqrt(np.maximum(x - noise, 0)) + negligible for x in (before, after))
    return float(np.exp(np.mean(np.log(after / before)[:_RANKS])))


def _squared_errors(vectors: np.ndarray, groups: int) -> np.ndarray:
    """For the ranks 1, 2, ...: the share of `vectors` (K, q) that a POD for each group misses."""
    held = np.zeros(_NOISE_RANK)
    for group in np.array_split(vectors, groups):
        energies = np.linalg.svd(group, compute_uv=False)[:_NOISE_RANK] ** 2
        held += np.cumsum(np.pad(energies, (0, _NOISE_RANK - len(energies))))
    return np.maximum(1 - held / (np.sum(vectors**2) or 1), 0)
