"""How far to trust a prediction: its warnings, and the estimate of its error.

Times here are normalised, and parameters standardised.
"""

from typing import TYPE_CHECKING

import numpy as np

from grassgeo._data.snapshots.times import as_text
from grassgeo._host.arrays import is_traced
from grassgeo._host.notices import warn
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._rom.dynamics.parts.known_runs import KnownRuns, distances_from_runs, likely_error
from grassgeo._rom.dynamics.parts.training_range import PARAMETER_MARGIN
from grassgeo._rom.dynamics.start import Start, record_of_runs, start_from_parameters

if TYPE_CHECKING:
    from grassgeo._rom.dynamics.model import ReducedModel

_DOUBTFUL = 0.05  # of a typical state: a phase that may cost more than this gets a warning
_UNCOVERED = 1.0  # so does a root mean square of d / h above this; see `known_runs`
# How many steps a prediction may pass the fitted phases without a warning, as the fastest
# training run itself may.
_PHASE_SLACK = 1


def _mismatch(rom: "ReducedModel", start: Start, time: float, parameters: np.ndarray) -> float:
    """How far `start` is from the state that `parameters` imply, if too far; else 0."""
    known = rom._known_runs
    if known is None or not len(parameters) or time < known.times[0] - rom._slack:
        return 0.0
    if not known.determine_first_state(rom._typical_norm):
        return 0.0
    implied = start_from_parameters(rom, parameters, time)
    if rom._clock is None:
        distance = np.linalg.norm(start.z - implied.z)
    else:  # as fields, since phases a period apart give the same one
        both = rom.basis._segments.decompress(
            np.c_[start.z, implied.z], np.r_[start.tau, implied.tau]
        )
        distance = np.linalg.norm(both[:, 0] - both[:, 1])
    allowed = known.allowed_mismatch(parameters, rom._typical_norm)
    if time > known.times[0] + rom._slack:
        # The implied state has the error of a prediction too.
        assert rom.report.run_errors is not None
        allowed += 2 * rom.report.run_errors.max() * rom._typical_norm
    return float(distance) if distance > allowed else 0.0


def warn_of_first_field(rom: "ReducedModel", start: Start, time: float, parameters: Values) -> None:
    """Warn of the first thing that is wrong with the first field. It may cause the rest."""
    norm = float(np.hypot(np.linalg.norm(start.z), start.residual))
    if rom._training_range.misses_too_much(start.residual, norm):
        warn(
            f"The basis does not hold the first state: it misses {start.residual / norm:.0%} "
            "of it, far more than of any run that it saw. The prediction leaves that part out. "
            "Check the first time, or fit runs like this one."
        )
    elif start.doubt > _DOUBTFUL * rom._typical_norm:
        warn(
            "The phase of the first state is doubtful: it lies beyond the fitted phases, or "
            "matches another as well. The prediction may be off by "
            f"{start.doubt / rom._typical_norm:.0%} of a typical state. Start from another "
            "snapshot, or fit runs that start like this one."
        )
    elif not is_traced(parameters) and (distance := _mismatch(rom, start, time, parameters)):
        # Beyond the runs, or if they all began alike, nothing is known of what goes together.
        known = record_of_runs(rom, "judge a first state")
        is_covered = _distances(rom, start, np.array([time]), parameters)[0] <= _UNCOVERED / 2
        if is_covered and not known.start_alike(rom._typical_norm):
            names = rom.parameter_names
            order = f"their order ({', '.join(names)})" if names else "their order"
            warn(
                "The first state and the parameters do not belong together, judged by the runs "
                f"that were seen: those with such parameters start "
                f"{distance / rom._typical_norm:.0%} of a typical state away from it. Check "
                f"the parameters, {order}, and the first time."
            )


def positions(
    rom: "ReducedModel", start: Start, time: float, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`KnownRuns.positions` for a run from `start` at this `time`."""
    known = record_of_runs(rom, "estimate an error")
    state = known.state_of(np.asarray(start.z), float(start.tau))
    return known.positions(
        state, time, parameters, rom._typical_norm, period=rom.basis._timing.period
    )


def warn_if_uncovered(
    rom: "ReducedModel", start: Start, times: np.ndarray, parameters: np.ndarray
) -> None:
    """Warn of the first way in which a prediction lies outside what the runs covered."""
    seen, grid = rom._training_range, rom._grid
    position = np.interp(float(start.tau), grid, np.arange(len(grid)))
    remedy = "The prediction stays bounded but may be far off; add runs like it."
    if rom.basis._timing.period is None and seen.lacks_state(np.asarray(start.z), float(position)):
        warn(
            "The first state lies outside the range of the runs that were seen at that time. "
            + remedy
        )
    elif rom._known_runs and not (is_traced(times) or is_traced(parameters)):
        times, parameters = np.asarray(times), np.asarray(parameters)
        distances = _distances(rom, start, times, parameters)
        is_in_range = np.all(np.abs(parameters) <= 1 + 2 * PARAMETER_MARGIN)  # else, warned of
        if is_in_range and np.sqrt(np.mean(distances**2)) > _UNCOVERED:
            first = as_text(
                rom.basis._timing.window.physical(times[np.argmax(distances > _UNCOVERED)])
            )
            warn(
                f"From t = {first}, no run that was seen has this combination of parameters "
                f"and first state: it lies up to {distances.max():.2g} times their spacing "
                f"from those that reached these times. {remedy}"
            )


def _distances(
    rom: "ReducedModel", start: Start, times: np.ndarray, parameters: np.ndarray
) -> np.ndarray:
    """d / h (K,): how far a run lies from the training runs that reached each of `times`."""
    of_runs, position = positions(rom, start, times[0], parameters)
    step = float(np.median(np.diff(rom._times)))
    reached = record_of_runs(rom, "estimate an error").reached(times, step)
    return distances_from_runs(of_runs, reached, position)


def error_to_expect(
    rom: "ReducedModel", start: Start, times: np.ndarray, parameters: np.ndarray
) -> float:
    """The relative error to expect of the prediction from `start` at `times` (K,)."""
    known = record_of_runs(rom, "estimate an error")
    of_runs, position = positions(rom, start, times[0], parameters)
    distances = _distances(rom, start, times, parameters)
    assert rom.report.run_errors is not None
    usual = likely_error(of_runs, rom.report.run_errors, position, distances)
    # What left-out runs do not show adds to that: a poor first state, and rare phases.
    unheld = max(start.residual - float(rom._training_range.residual), 0)
    of_start = np.linalg.norm([unheld, start.doubt, _mismatch(rom, start, times[0], parameters)])
    of_phases = _error_at_rare_phases(rom, known, start, times, parameters)
    return float(np.hypot(usual, np.hypot(of_start, of_phases) / rom._typical_norm))


def _error_at_rare_phases(
    rom: "ReducedModel", known: KnownRuns, start: Start, times: np.ndarray, parameters: np.ndarray
) -> float:
    """The root mean square norm that a prediction misses where few training runs have been.

    Beyond the fitted phases it stands still. Where only one run has been, nothing is known of
    how runs differ, so it may miss as much as they do.
    """
    clock = rom._clock
    if clock is None:
        return 0.0
    tau = clock.phases(start.z, np.asarray(start.tau), times, parameters)
    beyond = np.abs(tau - np.clip(tau, *clock.grid[[0, -1]]))
    of_stopping = np.minimum(beyond * known.phase_scale, rom._typical_norm)
    second_furthest = np.sort(known.states[-1, :, -1])[-2] / known.phase_scale
    is_rare = (tau > second_furthest) & (rom.basis._timing.period is None)  # else all runs go on
    return float(np.sqrt(np.mean(of_stopping**2 + clock.size**2 * is_rare)))


def warn_of_phases(rom: "ReducedModel", tau: np.ndarray) -> None:
    """Warn if the `tau` (K,) of a roll-out with clocks visibly leave the fitted phases."""
    beyond = np.abs(tau - np.clip(tau, rom._grid[0], rom._grid[-1]))
    is_outside = beyond > _PHASE_SLACK * np.median(np.diff(rom._grid))
    if is_outside.any():
        warn(
            f"This run leaves the phases that were fitted, at {is_outside.sum()} of its "
            f"{len(tau)} times and by up to {beyond.max() / np.ptp(rom._grid):.1%} of their "
            "range. The prediction stays at the nearest fitted phase there. Predict a "
            "shorter time, or fit runs that go as far."
        )
