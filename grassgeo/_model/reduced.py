"""`ReducedModel`: a basis with dynamics, which predicts a run from its first state."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grassgeo._host.arrays import LikeInput, SnapshotsLike, TimesLike, is_jax, is_traced
from grassgeo._host.notices import counted
from grassgeo._linalg.arithmetic import at_least_single
from grassgeo._model import storage
from grassgeo._model.basis import DynamicBasis, core_of, headline, model_of
from grassgeo._model.dynamics import Dynamics
from grassgeo._model.report import DynamicsReport
from grassgeo._model.step_model import StepModel, compiled_median_roll_out, median_roll_out
from grassgeo._model.training_range import TrainingRange, real_numbers, standardized
from grassgeo._public import public_in
from grassgeo._snapshots.tiles import real_dtype
from grassgeo._snapshots.times import as_text

_ROUNDING = 1e-3  # of a step: a time this far outside the window is its end


@public_in("grassgeo")
class ReducedModel:
    """Predicts runs like those that it has seen, within their times. Made by `fit_dynamics`.

    Attributes:
        basis: the `DynamicBasis` whose coordinates evolve.
        report: the error on left-out runs, beside those of projection and of the mean run.
    """

    def __init__(
        self,
        basis: DynamicBasis,
        flows: tuple[StepModel, ...],
        seen: TrainingRange,
        report: DynamicsReport,
    ) -> None:
        self.basis = basis
        self.report = report
        self._dynamics = Dynamics(flows, seen, report)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of c85456f hold the parts of the dynamics as attributes."""
        if "_dynamics" not in state:
            dynamics = Dynamics(state["_flows"], state["_seen"], state["report"])
            state = {"basis": state["basis"], "report": state["report"], "_dynamics": dynamics}
        self.__dict__.update(state)

    def predict(
        self, first: SnapshotsLike, t: TimesLike, *, parameters: ArrayLike | None = None
    ) -> LikeInput:
        """The snapshots at the times `t` (K,) of the run whose field is `first` at `t[0]`.

        They are laid out as one run of the fit was. `parameters` (P,) are needed if the runs had
        some. A first state or parameters unlike those that were seen give a warning.
        """
        t = t if is_jax(t) else np.asarray(t)
        return self.basis.decompress(predicted_coordinates(self, first, t, parameters), t)

    def advance(
        self, z: ArrayLike, t: TimesLike, *, parameters: ArrayLike | None = None
    ) -> LikeInput:
        """`predict` in coordinates, from `z` (r,) to (r, K). Works under jit, vmap and grad.

        What is traced cannot be checked: times are then clipped to those from `t[0]` to the end.
        """
        core = core_of(self.basis)
        models, training_range = self._dynamics.step_models, self._dynamics.training_range
        t = t if is_jax(t) else np.asarray(t)
        tau = _checked_tau(self, t)
        values = _standardized_parameters(training_range, parameters)
        if np.shape(z) != (core.rank,):
            raise ValueError(
                f"z has the shape {np.shape(z)}, but must be one state, ({core.rank},). "
                "Use jax.vmap for a batch."
            )
        if not is_traced(z):
            state = real_numbers(z, "z")
            if not is_traced(tau):
                nearest = int(np.argmin(np.abs(self._dynamics.grid - tau[0])))
                training_range.warn_of_state(state, nearest)
        if not any(map(is_jax, (z, t, parameters, values))):
            return median_roll_out(models, state, tau, values).astype(core.modes.dtype)
        z = at_least_single(z)
        # In units of a typical state, so that squares stay within float32's range.
        unit = float(models[0].radius)
        arguments = tuple(model.in_units(unit) for model in models), z / unit, tau, values
        arguments = jax.tree.map(lambda x: jnp.asarray(x, z.dtype), arguments)
        return unit * compiled_median_roll_out(*arguments)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically, with the basis in it."""
        storage.write(path, core_of(self.basis), self._dynamics)

    def __repr__(self) -> str:
        core = core_of(self.basis)
        count = self._dynamics.training_range.parameters.shape[1]
        title = f"ReducedModel({headline(core)}, parameters={count})"
        return f"{title}\n{self.report}\n\n{core.mode_table()}"


def load(path: str | os.PathLike[str]) -> DynamicBasis | ReducedModel:
    """Read whichever kind of model `save` wrote."""
    core, dynamics = storage.read(path)
    return model_of(core) if dynamics is None else ReducedModel(model_of(core), *dynamics)


def load_basis(path: str | os.PathLike[str]) -> DynamicBasis:
    """The basis in a model file, with or without dynamics."""
    return model_of(storage.read(path)[0])


def dynamics_of(rom: ReducedModel) -> Dynamics:
    """The internal interface of `rom`, for the other packages of grassgeo."""
    return rom._dynamics


def default_times(rom: ReducedModel, start: TimesLike) -> np.ndarray:
    """The times of the training runs; with a `start`, that time and those after it."""
    grid = dynamics_of(rom).grid
    window = core_of(rom.basis).window
    times = window.physical(grid)
    if times.dtype.kind == "f":  # twelve digits undo the rounding of the way through tau
        times = np.round(times, 11 - int(np.log10(np.abs(times).max())))
    if start is None:
        return times
    is_later = grid > window.normalize(start) + _ROUNDING * np.diff(grid).min()
    return np.concatenate([np.reshape(start, 1), times[is_later]])


def predicted_coordinates(
    rom: ReducedModel, first: SnapshotsLike, t: TimesLike, parameters: ArrayLike | None
) -> LikeInput:
    """The coordinates (r, K) of `rom.predict(first, t, parameters=parameters)`."""
    core = core_of(rom.basis)
    training_range = dynamics_of(rom).training_range
    tau = _checked_tau(rom, t)
    _standardized_parameters(
        training_range, parameters, warns=False
    )  # raises before `first` is read
    given = core.accept(first, t[0])
    if is_traced(given.array) or is_traced(t):
        return rom.advance(rom.basis.compress(first, t[0]), t, parameters=parameters)
    backend = core.on_host()
    overlap, (energy,) = backend.overlap_and_energies(given)
    z = backend.evaluate("compress", overlap, tau[:1])[:, 0]
    training_range.warn_of_residual(max(energy - z @ z, 0) ** 0.5, energy**0.5)
    if is_jax(first):
        z = jnp.asarray(z, real_dtype(first.dtype))
    return rom.advance(z, t, parameters=parameters)


def _checked_tau(rom: ReducedModel, t: TimesLike) -> LikeInput:
    """tau (K,), for times that run forward within the training runs' window."""
    if t.ndim != 1 or not len(t):
        raise ValueError(
            f"t has the shape {t.shape}, but must be a vector of times that begins with that "
            "of the first state."
        )
    core = core_of(rom.basis)
    tau = core.normalize(t)
    if is_traced(t):
        return tau
    grid = dynamics_of(rom).grid
    slack = _ROUNDING * np.diff(grid).min()
    if t.dtype == np.float32:
        slack += np.spacing(np.abs(np.asarray(t)).max()) / core.window.span
    if (outside := (tau < grid[0] - slack) | (tau > grid[-1] + slack)).any():
        first, last = map(as_text, core.window.physical(grid[[0, -1]]))
        raise ValueError(
            f"The time {as_text(np.asarray(t)[outside][0])} lies outside the window of the "
            f"runs, {first} to {last}. Predict within it, or fit runs that cover that time."
        )
    if np.any(tau < tau[0] - slack):
        raise ValueError(
            f"A prediction runs forward from its first state, at {as_text(np.asarray(t)[0])}, "
            "but an earlier time is asked for. Leave that out, or start from an earlier state."
        )
    return tau


def _standardized_parameters(
    training_range: TrainingRange, parameters: ArrayLike | None, *, warns: bool = True
) -> LikeInput:
    """A run's `parameters` (P,), checked, and scaled so that the training range is -1 to 1."""
    low, high = training_range.parameters
    if parameters is None and len(low):
        raise ValueError(
            f"The runs had {counted(len(low), 'parameter')}, so a prediction needs parameters "
            "too (--parameters)."
        )
    if parameters is None:
        return np.zeros(0)
    if not len(low) and any(map(np.size, jax.tree.leaves(parameters))):
        raise ValueError(
            "The runs had no parameters. Leave them out, or give them to fit_dynamics."
        )
    values: LikeInput
    if any(map(is_traced, jax.tree.leaves(parameters))):
        values = jnp.atleast_1d(at_least_single(parameters))
    else:
        values = np.atleast_1d(real_numbers(parameters, "parameters"))
    if values.shape != low.shape:
        raise ValueError(f"parameters has the shape {values.shape}, but a run's is {low.shape}.")
    if warns and not is_traced(values):
        training_range.warn_of_parameters(values)
    return standardized(values, low, high)
