"""`galerkin` and its `GalerkinModel`, which check their input and work in the user's units."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from grassgeo._basis.model.arguments import (
    accept_first,
    check_one_state,
    real_numbers,
)
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.phases import phase_dtype
from grassgeo._basis.model.training import constants_of
from grassgeo._data.snapshots.times import check_forward, check_run_times
from grassgeo._host.arrays import SnapshotsLike, TimesLike, is_jax, is_traced
from grassgeo._host.devices import known, to_host
from grassgeo._host.memory import check_fits
from grassgeo._host.progress import stage
from grassgeo._limits import MOST_ITEMS, check_limit
from grassgeo._linalg.trees import STATIC, PyTree
from grassgeo._public import public_in
from grassgeo._rom.galerkin import solving
from grassgeo._rom.galerkin.equations import Equations, Opaque, Projection, Rhs, args_at
from grassgeo._rom.galerkin.operators import Operators, Sampler, reduced_operators
from grassgeo._rom.galerkin.system import System

_ROUNDING = 1e-6  # of the window: a time this far outside it is its end
_TIME_RESOLUTION = 1e-4  # of the window, to which rhs and args must get their time


@stage("projecting the equations")
def galerkin(
    model: DynamicBasis, rhs: Rhs, *, degree: int | None = None, args: Any = None
) -> "GalerkinModel":
    """Project dq/dt = rhs(t, q, args) on the basis of `model`: dz/dt = V^T rhs(t, q, args).

    Here q = reference + V z, and V^T is taken in the fitted inner product. So for M dq/dt = g with
    a diagonal mass matrix M, fit with `weights=M`, and give g / M as `rhs`.

    Args:
        model: the basis, best from `fit` with `segments="auto"`. If it is aligned, its phase
            follows the solution, which may then speed up, stop or turn back.
        rhs: a function that JAX can trace, from one field to one field in physical units. It sees
            zeros at masked cells. For a model with dates, t is the seconds since the first.
        degree: 1, 2 or 3 if `rhs` is a polynomial of that degree in q, is affine in `args`, and
            does not use t. Its reduced operators are then computed now, and checked, and no later
            step has the size of the field. Without it, every step evaluates `rhs`.
        args: the default for the methods: a pytree of arrays, or a function of the time that gives
            one. With `degree`, all later `args` must have its shape.
    """
    if not isinstance(model, DynamicBasis):
        raise ValueError(f"model must be a basis from fit, not a {type(model).__name__}.")
    if not callable(rhs):
        raise ValueError(f"rhs must be a function rhs(t, q, args), not a {type(rhs).__name__}.")
    if isinstance(degree, bool) or degree not in (None, 1, 2, 3):
        raise ValueError(f"degree must be 1, 2, 3 or None, not {degree!r}.")
    knots, offset, gain, finder = jax.tree.map(to_host, constants_of(model))
    equations = Equations(
        offset, gain, Opaque(rhs), model._encoding.field_shape, model._encoding.is_complex
    )
    example = _example(args, float(model._timing.window.numeric.origin))
    if args is not None or degree:
        equations.checked_dtype(example)
    else:
        _check_without_args(equations)

    segments = model._segments
    modes = model._encoding.at_all_entries(to_host(model._modes))
    projected: Projection | Operators
    if degree:
        example = jax.device_get(example)
        projected = reduced_operators(model, Sampler.of(equations, example), int(degree), example)
    else:
        shape = len(segments.frames), len(modes), 2 * model.rank
        check_fits(16 * math.prod(shape), f"A basis of shape {shape}", "Fit fewer segments.")
        projected = Projection(equations, modes @ segments.frames)
    if model._timing.has_clocks:
        finder = finder._replace(modes=finder.modes.T @ modes @ segments.frames)
    without_frames = segments._replace(frames=segments.frames[:, :1], knots=knots)
    system = System(
        projected,
        without_frames,
        finder if model._timing.has_clocks else None,
        model._timing.window.numeric,
    )
    system = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), system)
    host = _Host(model, equations, args if callable(args) else None, _shapes(example))
    return GalerkinModel(system, None if callable(args) else args, host)


@dataclasses.dataclass(frozen=True, eq=False)
class _Host:
    """What a `GalerkinModel` holds that is not traced."""

    model: DynamicBasis
    equations: Equations
    args: Any  # the default, if it is a function
    args_shapes: PyTree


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
    _host: _Host = dataclasses.field(metadata=STATIC)

    @property
    def basis(self) -> DynamicBasis:
        """The model whose coordinates evolve."""
        return self._host.model

    def predict(self, first: SnapshotsLike, t: TimesLike, args: Any = None) -> SnapshotsLike:
        """The fields at the times `t` (K,), from the field `first` at `t[0]`, laid out as fitted.

        It chooses its own steps, so it cannot be traced. It warns if the solution leaves the basis
        or the fitted phases, and raises a `FloatingPointError` if it blows up or is too stiff.
        """
        basis = self.basis
        Z, basis_tau = basis._timing.split_phase(solved_coordinates(self, first, t, args), t)
        fields = basis._on_host().snapshots(
            basis._segments.decompress(Z, basis_tau), basis._layout.time_axis
        )
        return jnp.asarray(fields) if is_jax(first) else basis._layout.present(fields, t)

    def advance(self, z: ArrayLike, t: TimesLike, args: Any = None, *, substeps: int = 4) -> Array:
        """The coordinates (r, K) at the times `t` (K,), from `z` (r,) at `t[0]`. Pure JAX.

        For an aligned model both have the phase as one more row. From each time to the next it
        takes `substeps` classical Runge-Kutta steps, and nothing checks that they are short enough.
        A blow-up raises a `FloatingPointError`, or if traced gives NaN.
        """
        if isinstance(substeps, bool) or not isinstance(substeps, numbers.Integral) or substeps < 1:
            raise ValueError(f"substeps must be a positive integer, not traced, not {substeps!r}.")
        check_limit("substeps", substeps, MOST_ITEMS)
        tau = self._checked_tau(t)
        args = self._checked_args(args)
        x = self._state(z)
        shares = (np.arange(substeps)[:, None] + np.array([0, 0.5, 1])) / substeps
        steps = (
            tau[:-1, None, None]
            + (tau[1:] - tau[:-1])[:, None, None] * shares.astype(tau.dtype)[None]
        )
        if args_vary := callable(args):
            window = self._system.window
            args = args_at(args, jnp.asarray(float(window.origin) + window.span * steps.ravel()))
            args = jax.tree.map(lambda leaf: leaf.reshape(*steps.shape, *leaf.shape[1:]), args)
        X = self._system.runge_kutta(x, steps.astype(x.dtype), args, args_vary=args_vary)
        if not is_traced(X):
            self._check_bounded(np.asarray(X), tau)
        return self._coordinates(X, tau)

    def vector_field(self, t: ArrayLike, z: ArrayLike, args: Any = None) -> Array:
        """dz/dt (r,), for a solver of your own. For an aligned model, the phase comes last."""
        window = self._system.window
        args = self._checked_args(args)
        x = self._state(z)
        basis = self.basis
        t = basis._timing.window.in_numbers(known(t))
        tau = jnp.asarray(window.normalize(t), x.dtype)
        slope = self._system.slope(tau, x, args(t) if callable(args) else args)
        pace = (
            slope[basis.rank :]
            if basis._timing.has_clocks
            else jnp.ones(np.size(z) - len(x), x.dtype)
        )
        return jnp.concatenate([slope[: basis.rank] / window.span, pace])

    def __repr__(self) -> str:
        operators = self._system.projected
        degree = operators.degrees[0] if isinstance(operators, Operators) else None
        return f"GalerkinModel({repr(self.basis).partition(chr(10))[0]}, degree={degree})"

    def _state(self, z: Any) -> Any:
        """The state of the system for the coordinates `z`. Only clocks need their phase."""
        basis = self.basis
        check_one_state(basis, z)
        z = z if is_traced(z) else real_numbers(z, "z")
        dtype = self._system.segments.angles.dtype
        if not basis._timing.has_clocks:
            return z[: basis.rank].astype(dtype)
        xp = jnp if is_traced(z) else np
        return xp.append(z[:-1], self._system.window.normalize(z[-1])).astype(dtype)

    def _coordinates(self, X: Any, tau: Any) -> Any:
        """The inverse of `_state`, for the states `X` (., K) at the times `tau`."""
        basis = self.basis
        if basis._timing.alignment is None:
            return X
        window = self._system.window
        xp = jnp if is_jax(X) else np
        phase_dtype(window, X)
        phases = float(window.origin) + window.span * (X[-1] if basis._timing.has_clocks else tau)
        return xp.concatenate([X[: basis.rank], xp.asarray(phases, X.dtype)[None]])

    def _checked_tau(self, t: TimesLike) -> Any:
        """The times `t` (K,) in units of the window."""
        basis = self.basis
        check_run_times(t)
        if not is_traced(t):
            t = np.asarray(t)
            if not basis._timing.has_clocks:
                basis._timing.window.check_covers(t, np.array([0.0, 1.0]), _ROUNDING)
        return basis._timing.window.numeric.normalize(basis._timing.window.in_numbers(t))

    def _checked_args(self, args: Any) -> Any:
        """`args` or the default, if `rhs` or the operators can take them."""
        host = self._host
        args = (host.args or self._args) if args is None else args
        example = _example(args, float(self._system.window.origin))
        is_known = _shapes(example) == host.args_shapes
        if isinstance(self._system.projected, Operators) and not is_known:
            raise ValueError(
                f"args has the shapes {_shapes(example)}, but the operators were computed for "
                f"{host.args_shapes}. Give args like those of galerkin, or call it with these."
            )
        if example is None or not is_known:
            host.equations.checked_dtype(example)
        window = self._system.window
        dtype = self._system.segments.angles.dtype
        is_coarse = np.finfo(dtype).eps * abs(window.origin) > _TIME_RESOLUTION * window.span
        if is_coarse and (callable(args) or host.equations.uses_time(example)):
            raise ValueError(
                f"rhs or args depends on the time, but {dtype} cannot resolve times near "
                f"{window.origin:g}. Fit with times that count from the start, or use float64."
            )
        return args

    def _check_bounded(self, X: np.ndarray, tau: Any) -> None:
        basis = self.basis
        Z = X[: basis.rank]
        is_bounded = np.abs(Z).max(axis=0) < solving.BLOWN_UP * solving.typical_norm(basis, Z[:, 0])
        if not is_bounded.all():
            when = solving.time_text(basis, tau[is_bounded.argmin()])
            raise FloatingPointError(
                f"The solution blows up before {when}. If args are finite, the steps may be too "
                "long: raise substeps, or use predict."
            )


@stage("predicting")
def solved_coordinates(
    rom: GalerkinModel, first: SnapshotsLike, t: TimesLike, args: Any
) -> np.ndarray:
    """The coordinates (r, K) of `rom.predict(first, t, args)`, with any phases as a last row."""
    if any(map(is_traced, [first, t, *jax.tree.leaves((rom, args))])):
        raise ValueError("predict cannot be traced. Use advance under jit, vmap and grad.")
    basis = rom.basis
    t = np.asarray(t)
    tau = rom._checked_tau(t)
    basis._timing.window.normalize(
        t
    )  # raises for numbers in place of dates, which the result needs
    check_forward(t, tau, _ROUNDING)
    args = rom._checked_args(args)
    given = accept_first(basis, first, t)
    weights, (energy,) = basis._on_host().overlaps_and_energies(given)
    basis_tau = basis._timing.tau_of_run(weights, tau[:1])
    z = basis._segments.compress(weights, basis_tau)[:, 0]
    solving.warn_of_first_state(basis, z, energy, tau[0])

    knots = np.asarray(rom._system.segments.knots, float)
    x = np.r_[z, knots[0] + np.ptp(knots) * basis_tau] if basis._timing.has_clocks else z
    solution = solving.solve(basis, rom._system, x, tau[0], tau.max(), args)
    checked = np.linspace(tau[0], tau.max(), solving.CHECKED_TIMES)
    sampler = Sampler.of(
        rom._host.equations, _example(args, float(basis._timing.window.numeric.origin))
    )
    solving.judge(basis, rom._system, sampler, checked, solution(checked), args)
    return rom._coordinates(solution(tau), tau)


def _example(args: Any, t: float) -> PyTree:
    """`args` as `rhs` gets them at the time `t`."""
    return jax.tree.map(lambda x: x[0], args_at(args, jnp.full(1, t))) if callable(args) else args


def _shapes(args: PyTree) -> tuple[Any, list[str]]:
    """The structure of `args`, and the shape of each leaf as text, with whether it is complex."""
    leaves, structure = jax.tree.flatten(args)
    return structure, [f"{'complex ' * np.iscomplexobj(x)}{np.shape(x)}" for x in leaves]


def _check_without_args(equations: Equations) -> None:
    """Check `rhs` without args. What may come from their absence waits until they are given."""
    try:
        equations.checked_dtype(None)
    except ValueError as error:
        if error.__cause__ is None or isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise
