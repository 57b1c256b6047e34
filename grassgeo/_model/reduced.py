"""`ReducedModel`: a basis with dynamics, which predicts a run from its first state."""

import os

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grassgeo._host.arrays import LikeInput, SnapshotsLike, TimesLike, is_jax, is_traced
from grassgeo._host.notices import counted
from grassgeo._linalg.arithmetic import at_least_single
from grassgeo._model import storage
from grassgeo._model.basis import DynamicBasis
from grassgeo._model.flow import Flow, compiled_consensus, consensus
from grassgeo._model.report import DynamicsReport
from grassgeo._model.seen import Seen, real_numbers
from grassgeo._model.statistics import column_table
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
        self, basis: DynamicBasis, flows: tuple[Flow, ...], seen: Seen, report: DynamicsReport
    ) -> None:
        self.basis, self._flows, self._seen, self.report = basis, flows, seen, report

    def predict(
        self, first: SnapshotsLike, t: TimesLike, *, parameters: ArrayLike | None = None
    ) -> LikeInput:
        """The snapshots at the times `t` (K,) of the run whose field is `first` at `t[0]`.

        They are laid out as one run of the fit was. `parameters` (P,) are needed if the runs had
        some. A first state or parameters unlike those that were seen give a warning.
        """
        t = t if is_jax(t) else np.asarray(t)
        return self.basis.decompress(self._coordinates(first, t, parameters), t)

    def advance(
        self, z: ArrayLike, t: TimesLike, *, parameters: ArrayLike | None = None
    ) -> LikeInput:
        """`predict` in coordinates, from `z` (r,) to (r, K). Works under jit, vmap and grad.

        What is traced cannot be checked: times are then clipped to those from `t[0]` to the end.
        """
        t = t if is_jax(t) else np.asarray(t)
        tau, values = self._checked_tau(t), self._checked_parameters(parameters)
        if np.shape(z) != (self.basis.rank,):
            raise ValueError(
                f"z has the shape {np.shape(z)}, but must be one state, ({self.basis.rank},). "
                "Use jax.vmap for a batch."
            )
        if not is_traced(z):
            state = real_numbers(z, "z")
            if not is_traced(tau):
                self._seen.warn_of_state(
                    state, int(np.argmin(np.abs(self._flows[0].grid - tau[0])))
                )
        if not any(map(is_jax, (z, t, parameters, values))):
            return consensus(self._flows, state, tau, values).astype(self.basis._modes.dtype)
        z = at_least_single(z)
        # In units of a typical state, so that squares stay within float32's range.
        unit = float(self._flows[0].radius)
        arguments = tuple(flow.in_units(unit) for flow in self._flows), z / unit, tau, values
        return unit * compiled_consensus(
            *jax.tree.map(lambda x: jnp.asarray(x, z.dtype), arguments)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically, with the basis in it."""
        storage.write(
            path, self.basis._parts(), storage.Dynamics(self._flows, self._seen, self.report)
        )

    def __repr__(self) -> str:
        about = repr(self.basis).partition("\n")[0]
        count = self._seen.parameters.shape[1]
        columns = column_table(self.basis._columns(), self.basis._frequency_unit())
        return f"ReducedModel({about}, parameters={count})\n{self.report}\n\n{columns}"

    def _times_from(self, start: TimesLike) -> np.ndarray:
        """The times of the runs, or `start` and those after it."""
        grid, window = self._flows[0].grid, self.basis._window
        times = window.physical(grid)
        if times.dtype.kind == "f":  # without the rounding of the way through tau
            times = np.round(times, 11 - int(np.log10(np.abs(times).max())))
        if start is None:
            return times
        later = grid > window.normalize(start) + _ROUNDING * np.diff(grid).min()
        return np.concatenate([np.reshape(start, 1), times[later]])

    def _coordinates(
        self, first: SnapshotsLike, t: TimesLike, parameters: ArrayLike | None
    ) -> LikeInput:
        """The prediction (r, K) from a first field."""
        tau = self._checked_tau(t)
        self._checked_parameters(parameters, warns=False)
        given = self.basis._accept(first, t[0])
        if is_traced(given.array) or is_traced(t):
            return self.advance(self.basis.compress(first, t[0]), t, parameters=parameters)
        backend = self.basis._on_host()
        overlap, (energy,) = backend.overlap_and_energies(given)
        z = backend.along_path("compress", overlap, tau[:1])[:, 0]
        self._seen.warn_of_residual(max(energy - z @ z, 0) ** 0.5, energy**0.5)
        return self.advance(
            jnp.asarray(z, real_dtype(first.dtype)) if is_jax(first) else z,
            t,
            parameters=parameters,
        )

    def _checked_tau(self, t: TimesLike) -> LikeInput:
        if t.ndim != 1 or not len(t):
            raise ValueError(
                f"t has the shape {t.shape}, but must be a vector of times that begins with that "
                "of the first state."
            )
        if is_traced(t):
            return self.basis.normalize_time(t)
        window, grid = self.basis._window, self._flows[0].grid
        tau = window.normalize(t)
        slack = _ROUNDING * np.diff(grid).min()
        if t.dtype == np.float32:
            slack += np.spacing(np.abs(np.asarray(t)).max()) / window.span
        if (outside := (tau < grid[0] - slack) | (tau > grid[-1] + slack)).any():
            first, last = map(as_text, window.physical(grid[[0, -1]]))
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

    def _checked_parameters(self, parameters: ArrayLike | None, *, warns: bool = True) -> LikeInput:
        """In standard units."""
        low, high = self._seen.parameters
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
            raise ValueError(
                f"parameters has the shape {values.shape}, but a run's is {low.shape}."
            )
        if warns and not is_traced(values):
            self._seen.warn_of_parameters(values)
        return Seen.standard(values, low, high)


def load(path: str | os.PathLike[str]) -> DynamicBasis | ReducedModel:
    """Read whichever kind of model `save` wrote."""
    parts, dynamics = storage.read(path)
    basis = DynamicBasis(*parts)
    return basis if dynamics is None else ReducedModel(basis, *dynamics)


def load_basis(path: str | os.PathLike[str]) -> DynamicBasis:
    """The basis of either kind."""
    return DynamicBasis(*storage.read(path)[0])
