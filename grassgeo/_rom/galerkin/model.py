"""`GalerkinModel`, which checks its input, solves, and works in the user's units."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from grassgeo._basis.model.arguments import accept_first, check_one_state, real_numbers
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.phases import phase_dtype
from grassgeo._data.snapshots.lazy import fetch
from grassgeo._data.snapshots.times import check_forward, check_run_times
from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_jax, is_traced
from grassgeo._host.devices import known
from grassgeo._host.progress import stage
from grassgeo._limits import MOST_ITEMS, check_limit
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._linalg.trees import STATIC, PyTree, library
from grassgeo._public import public_in
from grassgeo._rom.galerkin import solving, trust
from grassgeo._rom.galerkin.full import FullModel
from grassgeo._rom.galerkin.hyper import hyper_reduced
from grassgeo._rom.galerkin.inputs import Inputs, Steady, inputs_of
from grassgeo._rom.galerkin.system import System

_ROUNDING = 1e-6  # of the window: a time this far outside it is its end
_TIME_RESOLUTION = 1e-4  # of the window, to which rhs and args must get their time


@public_in("grassgeo")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GalerkinModel:
    """The user's equations on a turning basis. A pytree, made by `galerkin`.

    In all methods `args` is a pytree of arrays, or a function of the time that gives one. None
    stands for those given to `galerkin`. Without clocks, the times must lie within the fitted ones.
    """

    _system: System
    _args: PyTree
    _full: FullModel = dataclasses.field(metadata=STATIC)

    @property
    def basis(self) -> DynamicBasis:
        """The model whose coordinates evolve."""
        return self._full.basis

    def predict(self, first: SnapshotsLike, t: TimesLike, args: Any = None) -> SnapshotsLike:
        """The fields at the times `t` (K,), from the field `first` at `t[0]`, laid out as fitted.

        It warns if the basis does not hold the first field, or if the solution leaves the basis or
        the fitted phases. It raises a `FloatingPointError` if the solution blows up. It cannot be
        traced.
        """
        basis = self.basis
        Z, basis_tau = basis._timing.split_phase(solved_coordinates(self, first, t, args), t)
        modes = basis._on_host()
        weights = modes.alike(basis._segments.decompress(Z, basis_tau))
        fields = modes.snapshots(weights, basis._layout.time_axis)
        return jnp.asarray(fields) if is_jax(first) else basis._layout.present(fields, t)

    def advance(
        self, z: ArrayLike, t: TimesLike, args: Any = None, *, substeps: int | None = None
    ) -> Array:
        """The coordinates (r, K) at the times `t` (K,), from `z` (r,) at `t[0]`. Pure JAX.

        For an aligned model both have the phase as one more row. It takes the steps of `predict`,
        and warns and raises as that does. Under `jit`, `vmap` and `grad` it cannot, and a solve
        that fails gives NaN.

        Args:
            z, t: the first state, and times of which none is before the first.
            args: for `rhs`.
            substeps: in place of adaptive steps, take so many classical Runge-Kutta steps from each
                time to the next. Only these have derivatives in forward mode, but nothing checks
                that they are short enough.
        """
        if substeps is not None:
            is_integer = isinstance(substeps, numbers.Integral) and not isinstance(substeps, bool)
            if not is_integer or substeps < 1:
                raise ValueError(f"substeps must be a static positive integer, not {substeps!r}.")
            check_limit("substeps", substeps, MOST_ITEMS)
        # The phase is drawn to its match, which backwards in time would drive it away.
        goes_forward = substeps is None or self.basis._timing.has_clocks
        tau = self._checked_tau(t, goes_forward)
        inputs, x = self._inputs(args, tau), self._state(z)
        if substeps is None:
            X = self._solved(x, tau, inputs)
        else:
            X = self._stepped(x, tau, inputs, int(substeps))
        if goes_forward and is_traced(tau):
            X = jnp.where(jnp.any(tau < tau[0] - _ROUNDING), jnp.nan, X)
        return self._coordinates(jnp.asarray(X), tau)

    def vector_field(self, t: ArrayLike, z: ArrayLike, args: Any = None) -> Array:
        """dz/dt (r,), for a solver of your own. For an aligned model, the phase comes last."""
        basis, window = self.basis, self._system.window
        t = basis._timing.window.in_numbers(known(t))
        args = self._or_default(args)
        inputs = self._inputs(args(t) if callable(args) else args, None, varies=callable(args))
        x = self._state(z)
        slope = self._system.slope(jnp.asarray(window.normalize(t), x.dtype), x, inputs)
        pace = slope[basis.rank :]
        if not basis._timing.has_clocks:
            pace = jnp.ones(np.size(z) - len(x), x.dtype)
        return jnp.concatenate([slope[: basis.rank] * (basis._typical_norm / window.span), pace])

    def hyper_reduce(
        self,
        runs: SnapshotsLike,
        t: TimesLike | None = None,
        args: Any = None,
        *,
        points: int | None = None,
    ) -> "GalerkinModel":
        """This model, with `rhs` evaluated at only a few points in each segment.

        The points and what they need of the field are found from the JAX program of `rhs`, which
        must be local: no FFT, linear solve or sum over the field. No step has the field's size.

        Args:
            runs, t: as for `fit_dynamics`, and usually those of the fit. One run can be enough.
            args: a sequence with those of each run, or None if all had the default. All later
                `args` must have their form.
            points: in each segment. By default the fewest that hold the projected `rhs` to about
                0.01 % on samples that were not fitted.
        """
        projected, full = hyper_reduced(self._full, runs, t, args, self._or_default(None), points)
        system = dataclasses.replace(self._system, projected=projected)
        return GalerkinModel(system, self._args, full)

    def __repr__(self) -> str:
        return f"GalerkinModel({self.basis._headline()}, {self._full.reduction})"

    def _solved(self, x: Values, tau: Values, inputs: Inputs) -> Values:
        """The states (K, len(x)) at the times `tau`, by adaptive steps. Judged, unless traced."""
        system, full = self._system, self._full
        xp = library(tau)
        varies = not isinstance(inputs, Steady) or full.uses_time(inputs)
        is_judged = not _is_in_trace(system, x, tau, inputs)
        times = xp.maximum(tau, tau[0])
        if is_judged:
            times = np.r_[times, trust.checked_times(system, times, inputs)]
        times = times.astype(x.dtype)
        order = xp.argsort(times, stable=True)
        stops = xp.sort(times[: len(tau)]) if varies else None
        with stage("solving"):
            solved = solving.solve(system, x, times[order], inputs, stops)
        if not is_judged:
            return jnp.where(solved.is_done, solved.states[xp.argsort(order)], jnp.nan)

        solved = jax.device_get(solved)
        trust.raise_if_failed(self.basis, solved)
        X, checked = np.split(solved.states[np.argsort(order)], [len(tau)])
        if system.phase_finder is not None:
            knots = np.asarray(system.segments.knots)
            trust.warn_of_phases(self.basis, knots, times[order], solved.states[:, -1])
        full.judge(system, times[len(tau) :], checked, inputs, len(tau))
        return X

    def _stepped(self, x: Values, tau: Values, inputs: Inputs, substeps: int) -> Array:
        """`_solved` by fixed steps, which is checked only for a blow-up."""
        X = solving.fixed_steps(self._system, x, jnp.asarray(tau, x.dtype), inputs, substeps)
        sizes = jnp.abs(X).max(axis=1)
        is_bounded = sizes < solving.BLOWN_UP * jnp.maximum(sizes[0], 1)
        if not is_traced(X) and not is_bounded.all():
            when = trust.time_text(self.basis, tau[int(is_bounded.argmin())])
            raise FloatingPointError(
                f"The solution blows up before {when}. If args are finite, the steps may be too "
                "long: raise substeps, or leave it out."
            )
        return jnp.where(is_bounded.all(), X, jnp.nan)

    def _state(self, z: Values) -> Values:
        """The state of the system for the coordinates `z`. Only clocks need their phase."""
        basis = self.basis
        check_one_state(basis, z)
        z = z if is_traced(z) else real_numbers(z, "z")
        x = z[: basis.rank] * (1 / basis._typical_norm)
        if basis._timing.has_clocks:
            x = library(z).append(x, self._system.window.normalize(z[-1]))
        return x.astype(self._system.segments.angles.dtype)

    def _coordinates(self, X: Values, tau: Values) -> Values:
        """The inverse of `_state`, as (., K), for the states `X` (K, .) at the times `tau`."""
        basis, window, xp = self.basis, self._system.window, library(X)
        Z = X[:, : basis.rank].T * basis._typical_norm
        if basis._timing.alignment is None:
            return Z
        phase_dtype(window, X)
        phases = self._system.time(X[:, -1] if basis._timing.has_clocks else tau)
        return xp.concatenate([Z, xp.asarray(phases, X.dtype)[None]])

    def _checked_tau(self, t: Values, goes_forward: bool = True) -> Values:
        """The times `t` (K,) in units of the window."""
        window = self.basis._timing.window
        check_run_times(t)
        t = t if is_traced(t) else np.asarray(t)
        tau = window.numeric.normalize(window.in_numbers(t))
        if not is_traced(t) and not self.basis._timing.has_clocks:
            window.check_covers(t, np.array([0.0, 1.0]), _ROUNDING)
        if not is_traced(t) and goes_forward:
            check_forward(t, tau, _ROUNDING)
        return tau

    def _or_default(self, args: Any) -> Any:
        return (self._full.args or self._args) if args is None else args

    def _inputs(self, args: Any, tau: Values, varies: bool = False) -> Inputs:
        """`args` or the default as a function of the time, if the equations can take them."""
        window, dtype = self._system.window, self._system.segments.angles.dtype
        inputs = inputs_of(self._or_default(args), window, tau)
        varies = self._full.uses_time(inputs) or varies or not isinstance(inputs, Steady)
        if varies and np.finfo(dtype).eps * abs(window.origin) > _TIME_RESOLUTION * window.span:
            raise ValueError(
                f"rhs or args depends on the time, but {dtype} cannot resolve times near "
                f"{window.origin:g}. Fit with times that count from the start, or use float64."
            )
        return inputs


def _is_in_trace(*trees: PyTree) -> bool:
    """Whether a leaf is traced, or JAX would trace what is computed from them, as under `jit`."""
    return any(map(is_traced, [*jax.tree.leaves(trees), jnp.zeros(())]))


@stage("predicting")
def solved_coordinates(
    rom: GalerkinModel, first: SnapshotsLike, t: TimesLike, args: Any
) -> np.ndarray:
    """The coordinates (r, K) of `rom.predict(first, t, args)`, with any phases as a last row."""
    if _is_in_trace(first, t, rom, args):
        raise ValueError("predict cannot be traced. Use advance under jit, vmap and grad.")
    basis, timing = rom.basis, rom.basis._timing
    t = np.asarray(t)
    tau = rom._checked_tau(t)
    timing.window.normalize(t)  # raises for numbers in place of dates, which the result needs
    inputs = rom._inputs(args, tau)
    given, modes = accept_first(basis, first, t), basis._on_host()
    state = modes.encoding.encode(np.moveaxis(fetch(given.values), given._time_axis, -1), float)
    if not np.isfinite(state).all():
        modes.check_finite(given)
    weights = (modes.vectors.T @ modes.alike(state)).astype(float)
    basis_tau = timing.tau_of_run(weights, tau[:1])
    z = basis._segments.compress(weights, basis_tau)
    trust.warn_of_first_state(basis, state, basis._segments.decompress(z, basis_tau), tau[0])
    x = rom._state(timing.with_phase(z, basis_tau)[:, 0])
    return rom._coordinates(rom._solved(x, tau, inputs).astype(float), tau)
