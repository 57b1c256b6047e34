"""Continue the runs of a periodic flow by whole periods, so that each covers all phases.

A snapshot of such a flow belongs as well to its phase plus or minus a period. So each run repeats
its first period backwards and its last one forwards, as far as a new run may need: one that starts
anywhere in the first period, and is as fast as the fastest. The template, the basis and the
dynamics are then fitted to all runs at all of these phases.
"""

from collections.abc import Sequence

import numpy as np

from grassgeo._basis.alignment.matching import SAME_MATCH, converged
from grassgeo._basis.alignment.template import Template

_MARGIN = 0.02  # of a period, at each end, since a first phase is an estimate
_PROBES = 64  # phases from which the next return of the template is looked for
_LEFT = 0.5  # the mismatch at which the template has left a shape, before it returns
_STEADY = 0.01  # a change of the period that moves a shape less than this does not matter


def steady_phase(template: Template, tolerance: float) -> np.polynomial.Polynomial | None:
    """A rising cubic g, such that `template` repeats after a constant period in g(phase).

    That is needed if the frequency changes, as it does while an instability grows. g is fitted to
    g(return) - g(phase) = constant, for the first returns with a mismatch near `tolerance`. None if
    there are too few of those, or if the period is constant already.
    """
    probes = np.unique(np.linspace(0, len(template.phases) - 1, _PROBES).astype(int))
    shapes, phases = template.shapes[probes], template.phases[probes]
    mismatches = 2 - 2 * shapes @ template.shapes.T
    is_later = template.phases > phases[:, None]
    has_left = np.cumsum(is_later & (mismatches > _LEFT), axis=1) > 0
    is_back = has_left & (mismatches < tolerance + SAME_MATCH)
    returns = converged(template.spline, shapes, template.phases[is_back.argmax(axis=1)])
    has_return = is_back.any(axis=1) & (returns < template.phases[-1])
    phases, returns = phases[has_return], returns[has_return]
    if len(phases) < len(probes) / 3 or np.ptp(returns - phases) * template.speed < _STEADY:
        return None
    powers = [np.polynomial.Polynomial.basis(k, template.phases[[0, -1]]) for k in (1, 2, 3)]
    advances = np.transpose([power(returns) - power(phases) for power in powers])
    weights = np.linalg.lstsq(advances, np.full(len(phases), np.mean(returns - phases)))[0]
    g = np.polynomial.Polynomial([0, *weights], template.phases[[0, -1]])
    return g if np.all(np.diff(g(template.phases)) > 0) else None


def phase_range(clocks: Sequence[np.ndarray], period: float | None) -> np.ndarray:
    """(2,): the first and the last phase to fit, for runs with the phases `clocks`."""
    starts, ends = np.array([clock[[0, -1]] for clock in clocks]).T
    if period is None:
        return np.array([starts.min(), ends.max()])
    # A first snapshot takes the match that is nearest to the mean start.
    earliest, latest = starts.mean() + period * np.array([-0.5, 0.5])
    first, last = min(earliest, starts.min()), max(latest + np.max(ends - starts), ends.max())
    return np.array([first - _MARGIN * period, last + _MARGIN * period])


def periods_beyond(clock: np.ndarray, phases: np.ndarray, period: float) -> np.ndarray:
    """How many periods each of the `phases` lies after the run with this `clock`, or before it."""
    excess = phases - np.clip(phases, clock[0], clock[-1])
    return np.sign(excess) * np.ceil(np.abs(excess) / period)


def continued(
    clock: np.ndarray, period: float | None, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The run with the phases `clock` (k,) between `ends`: indices of its snapshots, and phases."""
    if period is None:
        return np.arange(len(clock)), clock
    most = np.ceil(np.ptp(ends) / period)
    shifts = np.arange(-most, most + 1)[:, None]
    phases = clock + period * shifts
    # Half a step separates the repetitions, since an interpolant needs distinct phases.
    gap = np.diff(clock).min() / 2
    is_kept = (periods_beyond(clock, phases, period) == shifts) & (
        (shifts == 0) | (periods_beyond(clock, phases - gap * np.sign(shifts), period) == shifts)
    )
    is_kept &= (ends[0] <= phases) & (phases <= ends[1])
    return np.nonzero(is_kept)[1], phases[is_kept]
