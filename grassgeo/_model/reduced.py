"""`ReducedModel`: a basis with dynamics, which predicts a run from its first state."""

import os

import jax
import numpy as np
from jax.typing import ArrayLike

from grassgeo._host.arrays import LikeInput, SnapshotsLike, TimesLike, is_jax, is_traced
from grassgeo._host.devices import known
from grassgeo._linalg.arithmetic import at_least_single
from grassgeo._model.basis import DynamicBasis, core_of, headline, model_of
from grassgeo._model.files import storage
from grassgeo._model.prediction.dynamics import Dynamics
from grassgeo._model.prediction.parameters import ParametersLike, parameters_of_a_run
from grassgeo._model.prediction.predictor import Predictor, Start
from grassgeo._model.prediction.training_range import real_numbers, standardized
from grassgeo._public import public_in
from grassgeo._snapshots.tiles import real_dtype
from grassgeo._snapshots.times import check_run_times


@public_in("grassgeo")
class ReducedModel:
    """Predicts runs like those that it has seen, within their times. Made by `fit_dynamics`.

    Attributes:
        basis: the `DynamicBasis` whose coordinates evolve.
        report: the error on left-out runs, beside those of projection and of the mean run.
    """

    def __init__(self, basis: DynamicBasis, dynamics: Dynamics) -> None:
        self.basis = basis
        self.report = dynamics.report
        self._dynamics = dynamics

    @property
    def parameter_names(self) -> tuple[str, ...] | None:
        """The names of the runs' parameters, in their order. None if they had none."""
        return self._dynamics.parameter_names

    def predict(
        self, first: SnapshotsLike | None, t: TimesLike, *, parameters: ParametersLike = None
    ) -> LikeInput:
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

    def advance(
        self, z: ArrayLike, t: TimesLike, *, parameters: ParametersLike = None
    ) -> LikeInput:
        """`predict` in coordinates, from `z` (r,) to (r, K). Works under jit, vmap and grad.

        For an aligned basis both have the phase as one more row, and `t` is still the run's own
        time. What is traced cannot be checked: times are then clipped to those from `t[0]` to the
        end, and phases to those that were fitted.
        """
        predictor = predictor_of(self)
        core = predictor.core
        times = _checked_times(predictor, t)
        values = checked_parameters(predictor, parameters)
        core.check_one_state(z)
        state = at_least_single(z) if is_traced(z) else real_numbers(z, "z")
        tau = times[0] if self._dynamics.clock is None else core.basis_tau(state[-1])
        is_on_device = any(map(is_jax, (z, t, *jax.tree.leaves(parameters))))
        dtype = at_least_single(z).dtype if is_on_device else None
        return _roll_out(predictor, Start(state[: core.rank], tau), times, values, dtype)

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
        predictor = predictor_of(self)
        t = np.asarray(t)
        times = _checked_times(predictor, t)
        values = checked_parameters(predictor, parameters, warns=False)
        if first is None:
            predictor.check_start_from_parameters(times[0])
            start = predictor.start_from_parameters(values, times[0])
        else:
            start = predictor.start_from_field(predictor.core.accept_first(first, t), times[0])
        return predictor.likely_error(start, times, values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically, with the basis in it."""
        storage.write(path, core_of(self.basis), self._dynamics)

    def __repr__(self) -> str:
        core = core_of(self.basis)
        count = self._dynamics.training_range.parameters.shape[1]
        shown = self.parameter_names or count
        title = f"ReducedModel({headline(core)}, parameters={shown})"
        return f"{title}\n{self.report}\n\n{core.mode_table()}"


def load(path: str | os.PathLike[str]) -> DynamicBasis | ReducedModel:
    """Read whichever kind of model `save` wrote."""
    core, dynamics = storage.read(path)
    return model_of(core) if dynamics is None else reduced_model_of(model_of(core), dynamics)


def load_basis(path: str | os.PathLike[str]) -> DynamicBasis:
    """The basis in a model file, with or without dynamics."""
    return model_of(storage.read(path)[0])


def dynamics_of(rom: ReducedModel) -> Dynamics:
    """The internal interface of `rom`, for the other packages of grassgeo."""
    return rom._dynamics


def reduced_model_of(basis: DynamicBasis, dynamics: Dynamics) -> ReducedModel:
    """The public model around `basis` and its `dynamics`."""
    return ReducedModel(basis, dynamics)


def predictor_of(rom: ReducedModel) -> Predictor:
    """The steps of a prediction by `rom`."""
    return Predictor(core_of(rom.basis), dynamics_of(rom))


def predicted_coordinates(
    rom: ReducedModel, first: SnapshotsLike | None, t: TimesLike, parameters: ParametersLike
) -> LikeInput:
    """The coordinates of `rom.predict(first, t, parameters=parameters)`."""
    predictor = predictor_of(rom)
    times = _checked_times(predictor, t)
    given = None if first is None else predictor.core.accept_first(first, t)
    if given is not None and (is_traced(given.array) or is_traced(t)):
        return rom.advance(rom.basis.compress(first, t[0]), t, parameters=parameters)
    values = checked_parameters(predictor, parameters)
    if given is None:
        predictor.check_start_from_parameters(None if is_traced(times) else times[0])
        start = predictor.start_from_parameters(values, times[0])
    else:
        start = predictor.start_from_field(given, times[0])
        predictor.warn_of_first_field(start, times[0], values)
    dtype = None
    if is_jax(first):
        dtype = jax.dtypes.canonicalize_dtype(real_dtype(first.dtype))
    elif any(map(is_jax, (t, *jax.tree.leaves(parameters)))):
        dtype = jax.dtypes.canonicalize_dtype(float)
    return _roll_out(predictor, start, times, values, dtype)


def checked_parameters(
    predictor: Predictor, given: ParametersLike, *, warns: bool = True
) -> LikeInput:
    """A run's parameters (P,), checked, and scaled so that the training range is -1 to 1."""
    training_range = predictor.dynamics.training_range
    names = predictor.dynamics.parameter_names
    low, high = training_range.parameters
    values = parameters_of_a_run(given, names, len(low))
    if not is_traced(values):
        values = real_numbers(values, "parameters")
        if warns:
            training_range.warn_of_parameters(values, names)
    return standardized(values, low, high)


def _checked_times(predictor: Predictor, t: TimesLike) -> LikeInput:
    """The times `t` (K,) of a prediction, normalised."""
    check_run_times(t)
    if not is_traced(t):
        predictor.check_times(np.asarray(t))
    return predictor.core.window.normalize(known(t))


def _roll_out(
    predictor: Predictor,
    start: Start,
    times: LikeInput,
    parameters: LikeInput,
    dtype: np.dtype | None,
) -> LikeInput:
    """The coordinates from `start` on, with any phases: by JAX in `dtype`, or for None by NumPy."""
    dynamics = predictor.dynamics
    if not (is_traced(start.z) or is_traced(start.tau)):
        predictor.warn_if_uncovered(start, times, parameters)
    Z, tau = dynamics.roll_out(start.z, start.tau, times, parameters, dtype)
    if dynamics.clock is not None:
        if not is_traced(tau):
            dynamics.warn_of_phases(np.asarray(tau))
        tau = tau.clip(*dynamics.grid[[0, -1]].tolist())
    return predictor.core.with_phase(Z.astype(dtype or predictor.core.modes.dtype), tau)
