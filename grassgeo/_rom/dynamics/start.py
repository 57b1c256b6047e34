"""Where a prediction starts: its times and its first state.

Times here are normalised unless they are called physical, and parameters are standardised.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from grassgeo._basis.alignment.template import Run
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.times import as_text, check_forward
from grassgeo._host.arrays import TimesLike, is_jax
from grassgeo._linalg.numpy_or_jax import Values, library
from grassgeo._rom.dynamics.parts.known_runs import KnownRuns
from grassgeo._rom.dynamics.roll_out import roll_out

if TYPE_CHECKING:
    from grassgeo._rom.dynamics.model import ReducedModel


class Start(NamedTuple):
    """The first state of a prediction."""

    z: Values  # (r,)
    tau: Values  # of the basis: the normalised time, or for runs with clocks the phase
    residual: float = 0.0  # the norm of what the basis misses of the first field
    doubt: float = 0.0  # that of the error which may follow from its phase


def check_times(rom: "ReducedModel", t: np.ndarray) -> None:
    """Raise unless the physical times `t` (K,) run forward within the training runs'."""
    window = rom.basis._timing.window
    window.check_covers(t, rom._times[[0, -1]], rom._slack)
    check_forward(t, window.normalize(t), rom._slack)


def default_times(rom: "ReducedModel", start: TimesLike | None) -> np.ndarray:
    """The physical times of the training runs; with a `start`, that time and those after it."""
    grid = rom._times
    window = rom.basis._timing.window
    times = window.physical(grid)
    if times.dtype.kind == "f":  # undo the rounding of the way through normalised time
        times = np.round(times, 11 - int(np.floor(np.log10(window.span))))
    if start is None:
        return times
    return np.concatenate(
        [np.reshape(start, 1), times[grid > window.normalize(start) + rom._slack]]
    )


def start_from_field(rom: "ReducedModel", given: Snapshots, time: float) -> Start:
    """The state of the one snapshot in `given`, at this `time`."""
    weights, (energy,) = rom.basis._on_host().overlaps_and_energies(given)
    tau = rom.basis._timing.tau_of_run(weights, np.array([time]))
    z = rom.basis._segments.compress(weights, np.asarray(tau))[:, 0]
    doubt = 0.0
    if rom.basis._timing.has_clocks and (alignment := rom.basis._timing.alignment):
        phase = alignment.ends[0] + np.ptp(alignment.ends) * tau[0]
        doubt = alignment.doubt(Run(np.array([time]), weights.T), phase)
    return Start(z, tau[0], max(energy - z @ z, 0) ** 0.5, doubt)


def check_start_from_parameters(rom: "ReducedModel", time: float | None) -> None:
    """Raise unless parameters give a run's state at this `time`, or for None at any."""
    known = record_of_runs(rom, "predict without a first state")
    if not known.determine_first_state(rom._typical_norm):
        cause = "The runs had no parameters, and start from unlike states"
        if known.parameters.size:
            cause = (
                "The parameters do not determine the first state: on left-out runs they miss "
                f"{known.unexplained_share():.0%} of its variation"
            )
        raise ValueError(f"{cause}. Give the first state.")
    if time is not None and time < known.times[0] - rom._slack:
        raise ValueError(
            "Not all runs had begun before "
            f"{as_text(rom.basis._timing.window.physical(known.times[0]))}, so parameters give no "
            "earlier state. Start there, or give the first state."
        )


def start_from_parameters(rom: "ReducedModel", parameters: Values, time: Values) -> Start:
    """The state at this `time` of the run with these `parameters`."""
    known = record_of_runs(rom, "predict without a first state")
    is_on_device = is_jax(parameters) or is_jax(time)
    parameters = jnp.asarray(parameters, float) if is_on_device else parameters
    state = known.first_state(parameters)
    tau = known.times[0] if rom._clock is None else state[-1] / float(known.phase_scale)
    times = library(state).stack([library(state).asarray(x) for x in (known.times[0], time)])
    dtype = state.dtype if is_on_device else None
    Z, taus = roll_out(rom, state[: rom.basis.rank], tau, times, parameters, dtype)
    return Start(Z[:, 1], taus[1])


def record_of_runs(rom: "ReducedModel", purpose: str) -> KnownRuns:
    """The record of the training runs. Raises for a model from a file of format 2."""
    if rom._known_runs is None:
        raise ValueError(
            f"This model was saved without a record of its runs, so it cannot {purpose}. "
            "Learn its dynamics again, with fit_dynamics(rom.basis, runs, ...)."
        )
    return rom._known_runs
