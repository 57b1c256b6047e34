"""`ReducedModel`: a basis with dynamics, which predicts a run from its first state."""

import dataclasses
import os

import jax
import numpy as np
from jax.typing import ArrayLike

from grassgeo._basis.model.arguments import (
    accept_first,
    check_one_state,
    real_numbers,
)
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.files import storage
from grassgeo._data.snapshots.tiles import real_dtype
from grassgeo._data.snapshots.times import check_run_times
from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_jax, is_traced
from grassgeo._host.devices import known
from grassgeo._linalg.arithmetic import at_least_single
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._public import public_in
from grassgeo._rom.dynamics.file import pack_dynamics
from grassgeo._rom.dynamics.parameters import ParametersLike, parameters_of_a_run
from grassgeo._rom.dynamics.parts.clock_model import ClockModel
from grassgeo._rom.dynamics.parts.known_runs import KnownRuns
from grassgeo._rom.dynamics.parts.step_model import StepModel
from grassgeo._rom.dynamics.parts.training_range import TrainingRange, standardized
from grassgeo._rom.dynamics.report import DynamicsReport
from grassgeo._rom.dynamics.roll_out import roll_out
from grassgeo._rom.dynamics.start import (
    Start,
    check_start_from_parameters,
    check_times,
    start_from_field,
    start_from_parameters,
)
from grassgeo._rom.dynamics.trust import (
    error_to_expect,
    warn_if_uncovered,
    warn_of_first_field,
    warn_of_phases,
)

_ROUNDING = 1e-3  # of a step: a time this far outside the window is its end


@public_in("grassgeo")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """Predicts runs like those that it has seen, within their times. Made by `fit_dynamics`.

    Attributes:
        basis: the `DynamicBasis` whose coordinates evolve.
        report: the error on left-out runs, beside those of projection and of the mean run.
        parameter_names: the names of the runs' parameters, in their order. None if they had none.
    """

    basis: DynamicBasis
    report: DynamicsReport
    parameter_names: tuple[str, ...] | None
    _step_models: tuple[StepModel, ...]  # one, or three whose median predicts
    _training_range: TrainingRange
    _clock: ClockModel | None  # if the runs have their own clocks
    _known_runs: KnownRuns | None  # None in files of format 2

    def predict(
        self, first: SnapshotsLike | None, t: TimesLike, *, parameters: ParametersLike = None
    ) -> SnapshotsLike:
        """The snapshots at the times `t` (K,) of the run whose field is `first` at `t[0]`.

        They are laid out as one run of the fit was. A first state or parameters unlike those that
        were seen give a warning, and so do two that do not belong together.

        Args:
            first: one field. With None it comes from the parameters, if they determine it.
            t: the run's own times.
            parameters: needed if the runs had some: a mapping by name, or (P,) by position.
        """
        t = t if is_jax(t) else np.asarray(t)
        return self.basis.decompress(predicted_coordinates(self, first, t, parameters), t)

    def advance(self, z: ArrayLike, t: TimesLike, *, parameters: ParametersLike = None) -> Values:
        """`predict` in coordinates, from `z` (r,) to (r, K). Works under jit, vmap and grad.

        For an aligned basis both have the phase as one more row, and `t` is still the run's own
        time. What is traced cannot be checked: times are then clipped to those from `t[0]` to the
        end, and phases to those that were fitted.
        """
        times = _checked_times(self, t)
        values = checked_parameters(self, parameters)
        check_one_state(self.basis, z)
        state = at_least_single(z) if is_traced(z) else real_numbers(z, "z")
        tau = times[0] if self._clock is None else self.basis._timing.basis_tau(state[-1])
        is_on_device = any(map(is_jax, (z, t, *jax.tree.leaves(parameters))))
        dtype = at_least_single(z).dtype if is_on_device else None
        return _coordinates_from(self, Start(state[: self.basis.rank], tau), times, values, dtype)

    def estimate_error(
        self, first: SnapshotsLike | None, t: TimesLike, *, parameters: ParametersLike = None
    ) -> float:
        """The likely ||Q - prediction|| / ||Q - reference|| of `predict` with these arguments.

        It is a mean of `report.run_errors` in which similar runs count most, and it grows outside
        the range of the runs. Expect the true error to be within a factor of two. It cannot be
        traced.
        """
        if any(map(is_traced, jax.tree.leaves((t, parameters)))) or is_traced(first):
            raise ValueError("estimate_error cannot be traced. Call it outside jit, vmap and grad.")
        t = np.asarray(t)
        times = _checked_times(self, t)
        values = checked_parameters(self, parameters, warns=False)
        if first is None:
            check_start_from_parameters(self, times[0])
            start = start_from_parameters(self, values, times[0])
        else:
            start = start_from_field(self, accept_first(self.basis, first, t), times[0])
        return error_to_expect(self, start, times, values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically, with the basis in it."""
        storage.write(path, self.basis, pack_dynamics(self))

    def __repr__(self) -> str:
        count = self._training_range.parameters.shape[1]
        shown = self.parameter_names or count
        title = f"ReducedModel({self.basis._headline()}, parameters={shown})"
        return f"{title}\n{self.report}\n\n{self.basis._mode_table()}"

    @property
    def _grid(self) -> np.ndarray:
        """(K,): the values of the basis's tau at which the dynamics were learned."""
        return self._step_models[0].grid

    @property
    def _times(self) -> np.ndarray:
        """(K,): the normalised times of the training runs. Without clocks, they are `_grid`."""
        return self._grid if self._clock is None else self._clock.times

    @property
    def _slack(self) -> float:
        """The difference below which two normalised times are the same."""
        return _ROUNDING * float(np.diff(self._times).min())

    @property
    def _typical_norm(self) -> float:
        """The root mean square norm of a training snapshot, about the reference."""
        return float(self._training_range.typical)


def predicted_coordinates(
    rom: ReducedModel, first: SnapshotsLike | None, t: Values, parameters: ParametersLike
) -> Values:
    """The coordinates of `rom.predict(first, t, parameters=parameters)`."""
    times = _checked_times(rom, t)
    given = None if first is None else accept_first(rom.basis, first, t)
    if given is not None and (is_traced(given.values) or is_traced(t)):
        return rom.advance(rom.basis.compress(first, t[0]), t, parameters=parameters)
    values = checked_parameters(rom, parameters)
    if given is None:
        check_start_from_parameters(rom, None if is_traced(times) else times[0])
        start = start_from_parameters(rom, values, times[0])
    else:
        start = start_from_field(rom, given, times[0])
        warn_of_first_field(rom, start, times[0], values)
    dtype = None
    if is_jax(first):
        dtype = jax.dtypes.canonicalize_dtype(real_dtype(first.dtype))
    elif any(map(is_jax, (t, *jax.tree.leaves(parameters)))):
        dtype = jax.dtypes.canonicalize_dtype(float)
    return _coordinates_from(rom, start, times, values, dtype)


def checked_parameters(rom: ReducedModel, given: ParametersLike, *, warns: bool = True) -> Values:
    """A run's parameters (P,), checked, and scaled so that the training range is -1 to 1."""
    training_range = rom._training_range
    names = rom.parameter_names
    low, high = training_range.parameters
    values = parameters_of_a_run(given, names, len(low))
    if not is_traced(values):
        values = real_numbers(values, "parameters")
        if warns:
            training_range.warn_of_parameters(values, names)
    return standardized(values, low, high)


def _checked_times(rom: ReducedModel, t: TimesLike) -> Values:
    """The times `t` (K,) of a prediction, normalised."""
    check_run_times(t)
    if not is_traced(t):
        check_times(rom, np.asarray(t))
    return rom.basis._timing.window.normalize(known(t))


def _coordinates_from(
    rom: ReducedModel,
    start: Start,
    times: Values,
    parameters: Values,
    dtype: np.dtype | None,
) -> Values:
    """The coordinates from `start` on, with any phases: by JAX in `dtype`, or for None by NumPy."""
    if not (is_traced(start.z) or is_traced(start.tau)):
        warn_if_uncovered(rom, start, times, parameters)
    Z, tau = roll_out(rom, start.z, start.tau, times, parameters, dtype)
    if rom._clock is not None:
        if not is_traced(tau):
            warn_of_phases(rom, np.asarray(tau))
        tau = tau.clip(*rom._grid[[0, -1]].tolist())
    return rom.basis._timing.with_phase(Z.astype(dtype or rom.basis._modes.dtype), tau)
