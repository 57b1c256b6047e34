"""`DynamicBasis`: a fitted basis in the user's own shapes, units and times.

A snapshot q at the time t is approximated in three steps:

    state = encoding.encode(q)      subtract the reference; apply the mask, cell sizes and scales
    weights = modes^T state         the only product of the size of the state, (n,) to (p,)
    z = V(tau)^T weights            a small geodesic, which moves within the span of the modes

The methods check their input, choose where the large products run, and label the result. Whatever
is small and not traced is brought to NumPy, where it is checked and nothing is compiled.
"""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._basis.gaps.complete import fills_gaps
from grassgeo._basis.gaps.prior import CoordinateStatistics
from grassgeo._basis.model import partial, training
from grassgeo._basis.model.arguments import (
    accept,
    check_precision,
    checked_coordinates,
    labelled_like,
    times_in,
)
from grassgeo._basis.model.files import storage
from grassgeo._basis.model.frequencies import ModeSummary, describe_modes, mode_table
from grassgeo._basis.model.layer import Layer
from grassgeo._basis.model.modes import Modes, flat_cells
from grassgeo._basis.model.phases import Timing
from grassgeo._basis.model.report import Report
from grassgeo._data.pod.encoding import Encoding
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.labels import Labels, is_labelled
from grassgeo._data.snapshots.layout import Layout
from grassgeo._data.snapshots.placement import Placement
from grassgeo._data.snapshots.tiles import real_dtype
from grassgeo._data.snapshots.times import as_text, warn_if_outside
from grassgeo._geodesics.piecewise import (
    AnyGeodesic,
    PiecewiseGeodesic,
    change_coordinates,
    in_numpy,
)
from grassgeo._geodesics.segments import Segments
from grassgeo._geodesics.single import Geodesic
from grassgeo._host.arrays import (
    HostOrDevice,
    PointsLike,
    SnapshotsLike,
    TimesLike,
    Writable,
    is_jax,
    is_traced,
)
from grassgeo._host.devices import devices_for_work, known, library_settings, on_any_mesh, to_host
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._public import public_in

# Outside the models, so that copies and pickles do without them.
_sent_modes: "WeakKeyDictionary[DynamicBasis, dict[Any, Modes]]" = WeakKeyDictionary()


@public_in("grassgeo")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DynamicBasis:
    """A basis V(t) of r fields with `snapshot(t) ~ reference + V(t) @ z(t)`. Made by `fit`.

    The methods answer NumPy with NumPy, JAX with JAX and xarray with xarray. Snapshots are laid
    out as those of the fit were, and `t` may be left out when they carry their times.

    A model from `fit(..., align=True)` turns with a phase in place of the time. That phase is the
    last of r + 1 coordinates, and is what `basis`, `basis_derivative` and `normalize_time` take. It
    has the units of time, as in a typical run; for dates, the seconds since the first.

    Attributes:
        report: the errors of the fit beside POD's, and how the restarts fared.
    """

    report: Report
    _modes: HostOrDevice  # (n, p), orthonormal columns of the size of the state
    _path: AnyGeodesic  # V(tau) of shape (p, r), in the coordinates of the modes
    _encoding: Encoding  # the map between physical fields and the state
    _timing: Timing  # from times or phases to tau
    _layout: Layout  # the axes, labels and container of the fitted snapshots
    _fitted_runs: np.ndarray | None = None  # (runs, 1 + r): the `run_signature` of each, if known
    _statistics: CoordinateStatistics | None = None  # the sizes of the fitted coordinates
    # How many variables the field stacks, and `_typical_norm`. They are set by `with_layer`, which
    # drops the report and the statistics that tell them.
    _variable_count: int = 0
    _fitted_norm: float = 0.0
    _made_with: dict[str, Any] | None = None  # "function", "options" and "version", from format 4

    @property
    def rank(self) -> int:
        """r, the number of columns of the basis."""
        return self._path.angles.shape[-1]

    @property
    def angles(self) -> Values:
        """How far each column turns, in radians: (r,) over the window, or (segments, r)."""
        return self._like_modes(self._path.angles)

    @property
    def reference(self) -> Values:
        """The reference state, in the field's shape."""
        with library_settings():
            offset: Values = self._encoding.offset[:, None]
            return self._encoding.to_fields(0 * offset, with_offset=True)[..., 0]

    @property
    def geodesic(self) -> Geodesic | PiecewiseGeodesic:
        """The basis as a pytree, over `normalize_time(t)` and the flat real state.

        That state has masked cells left out, real parts above imaginary ones, and the scaling
        and the roots of the weights applied.
        """
        with library_settings():
            return change_coordinates(jax.tree.map(self._like_modes, self._path), self._modes)

    @property
    def layer(self) -> Layer:
        """The model as a pytree for `jit`, `vmap` and `grad`, whose basis can be trained."""
        check_precision(self, jax.dtypes.canonicalize_dtype(self._modes.dtype))
        return training.layer_of(self)

    def with_layer(self, layer: Layer) -> "DynamicBasis":
        """A new model with the basis of `layer`, which is this model's after some training.

        No error has been measured on it, so those in its report are None. Use `projection_error`.
        """
        return training.with_layer(self, layer)

    def normalize_time(self, t: TimesLike) -> Values:
        """tau: 0 at the first fitted time and 1 at the last. `t` may be traced."""
        tau = self._timing.basis_tau(t)
        return jnp.asarray(tau) if is_jax(t) else tau

    @on_any_mesh
    def basis(self, t: TimesLike) -> Values:
        """V(t) at one time: field shape + (r,), in physical units.

        It is orthonormal in the inner product that was fitted.
        """
        return self._columns(self._segments, t)

    @on_any_mesh
    def basis_derivative(self, t: TimesLike) -> Values:
        """dV/dt at one time, per unit of `t` or per second for dates: field shape + (r,).

        At a joint between segments it is that of the later one.
        """
        slope = self._segments.derivative()
        return self._columns(
            slope._replace(frames=slope.frames / self._timing.basis_window.span), t
        )

    @on_any_mesh
    def compress(
        self,
        snapshots: SnapshotsLike,
        t: TimesLike | None = None,
        *,
        gaps: str = "error",
        points: PointsLike | None = None,
    ) -> SnapshotsLike:
        """The coordinates z: (r, K), or (r,) for one snapshot and a scalar `t`.

        An aligned model takes one run at a time, and adds its phases as a last row.

        Args:
            snapshots, t: the fields and their times.
            gaps: "fill" takes NaN or masked cells as missing, and solves a regularised
                least-squares problem on the others, helped by the neighbours in time.
            points: `snapshots` are only the values at these cells, as `decompress` gives them.
                A DataArray or DataFrame says by itself which axis is time.
        """
        if points is not None:
            return partial.from_points(self, snapshots, t, points, fills_gaps(gaps))
        given = accept(self, snapshots, t, gaps=gaps)
        with self._modes_for(given.values, given.times) as modes:
            Z, tau = self._coordinates(modes, given)
            Z = self._timing.with_phase(modes.alike(Z), tau)
        return self._present(Z, given.times, given._layout.labels)

    @on_any_mesh
    def decompress(
        self,
        Z: SnapshotsLike,
        t: TimesLike | None = None,
        *,
        out: Writable | None = None,
        points: PointsLike | None = None,
    ) -> SnapshotsLike:
        """The snapshots with coordinates `Z` (r, K), or one snapshot for (r,) and a scalar `t`.

        Args:
            Z, t: the coordinates and their times.
            out: an array to write into, block by block, such as a memory map or an HDF5 or Zarr
                array. It is returned.
            points: evaluate only these P cells, for a result (P, K), or (K, P) if time came first
                in the fit: flat indices, a tuple with indices for each axis, or a boolean field.
        """
        if is_labelled(Z):
            Z = Z.transpose("mode", ...) if "mode" in Z.dims else Z
            t = times_in(Z, self._layout.time_units) if t is None else t
        coordinates = checked_coordinates(self, Z, t)
        assert t is not None
        coordinates, tau = self._timing.split_phase(coordinates, t)
        warn_if_outside(tau)
        if out is not None and (is_traced(Z) or is_traced(tau)):
            raise ValueError("out= cannot be written under a JAX transformation.")
        layout = self._layout
        with self._modes_for(Z if out is None else None, tau) as modes:
            time_axis = layout.time_axis
            if points is not None:
                modes = modes.at_cells(flat_cells(points, modes.encoding.field_shape))
                time_axis = min(time_axis, 1)
            weights = self._segments.decompress(coordinates, tau)
            fields = modes.snapshots(weights, time_axis if np.ndim(t) else None, out)
        if is_jax(fields) or points is not None or out is not None:
            return fields
        return layout.present(fields, t)

    @on_any_mesh
    def project(
        self, snapshots: SnapshotsLike, t: TimesLike | None = None, *, gaps: str = "error"
    ) -> SnapshotsLike:
        """The closest that the basis comes to each snapshot, laid out like them.

        With `gaps="fill"` it is closest on the cells that are there, and so fills the holes.
        """
        given = accept(self, snapshots, t, gaps=gaps)
        with self._modes_for(given.values, given.times) as modes:
            weights = self._segments.decompress(*self._coordinates(modes, given))
            fields = modes.snapshots(weights, given._time_axis if np.ndim(given.times) else None)
        if given._layout.labels is not None:
            return labelled_like(snapshots, given, fields, keeps_own_times=t is None)
        return fields if is_jax(fields) else self._layout.present(fields, None)

    @on_any_mesh
    def projection_error(
        self, snapshots: SnapshotsLike, t: TimesLike | None = None, *, gaps: str = "error"
    ) -> Values:
        """||Q - projection|| / ||Q - reference||, in the fitted norm, over the cells seen."""
        given = accept(self, snapshots, t, gaps=gaps)
        with self._modes_for(given.values, given.times) as modes:
            weights = self._segments.decompress(*self._coordinates(modes, given))
            return modes.relative_residual(given, weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically. If the model spans hosts, call this in every process."""
        storage.write(path, self)

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.report}\n\n{self._mode_table()}"

    # What follows is for grassgeo itself.

    @property
    def _coordinate_count(self) -> int:
        """r, and one more for the phase of an aligned model."""
        return self.rank + (self._timing.alignment is not None)

    @property
    def _typical_norm(self) -> float:
        """The root mean square norm of the fitted coordinates; in format 1, the reference's."""
        if self._statistics is not None:
            return float(np.linalg.norm(self._statistics.size))
        return self._fitted_norm or self._reference_norm or 1.0

    @functools.cached_property
    def _reference_norm(self) -> float:
        gain = 1 if self._encoding.gain is None else self._encoding.gain
        return float(np.linalg.norm(gain * to_host(self._encoding.offset)))

    @functools.cached_property
    def _segments(self) -> Segments:
        """The small geodesic, ready to be evaluated."""
        return in_numpy(self._path)

    def _on_host(self) -> Modes:
        """The modes and the encoding, in NumPy."""
        return Modes(to_host(self._modes), self._encoding.on_host())

    def _in_jax(self, dtype: np.dtype, data: SnapshotsLike = None) -> Modes:
        """The modes and the encoding in JAX and in `dtype`, beside any `data`. Sent only once."""
        is_placed = is_jax(data) and not is_traced(data) and len(data.devices()) == 1
        device = next(iter(data.devices())) if is_placed and data.committed else None
        key = dtype, device, devices_for_work()[0]
        is_on_a_mesh = not jax.sharding.get_abstract_mesh().empty  # whose arrays serve it alone
        if key not in (sent := {} if is_on_a_mesh else _sent_modes.setdefault(self, {})):
            own = self._modes, self._encoding.offset, self._encoding.gain
            outside_any_trace = contextlib.nullcontext if is_on_a_mesh else jax.core.eval_context
            with outside_any_trace(), jax.default_device(device or key[2]):
                modes, offset, gain = jax.tree.map(lambda x: jnp.asarray(x, dtype), own)
            sent[key] = Modes(modes, dataclasses.replace(self._encoding, offset=offset, gain=gain))
        return sent[key]

    def _mode_summaries(self) -> list[ModeSummary]:
        """The frequency and the share of the energy of each column of the basis."""
        return describe_modes(self._segments, self._timing.basis_window.span, self._statistics)

    def _mode_table(self) -> str:
        """`_mode_summaries` as text."""
        time_unit = "s" if self._timing.window.has_dates else self._layout.time_units
        return mode_table(self._mode_summaries(), f"1/{time_unit}" if time_unit else "")

    def _placement(self) -> Placement:
        """Which variable each cell of the field belongs to, and where it lies."""
        variables = self._variable_count or len(self.report.variable_errors or ())
        return Placement.of(self._layout, self._encoding.field_shape, variables)

    def _headline(self) -> str:
        """The first line of its `repr`."""
        dtype = f"complex {self._modes.dtype}" if self._encoding.is_complex else self._modes.dtype
        segments = ""
        if self.report.segments > 1:
            segments = f", segments={self.report.segments} in {self._modes.shape[1]} modes"
        if self._timing.alignment is not None:
            segments += ", aligned"
        first, last = map(as_text, self._timing.window.physical([0, 1]))
        sizes = f"rank={self.rank}{segments}, field={self._encoding.field_shape}"
        return f"DynamicBasis({sizes}, {dtype}, t from {first} to {last})"

    @contextlib.contextmanager
    def _modes_for(
        self, data: SnapshotsLike, t: TimesLike, with_offset: bool = True
    ) -> Iterator[Modes]:
        """The modes for a call: in JAX if `data` is a JAX array or `t` is traced, else in NumPy.

        They take the precision of such `data`, or else of the model as far as JAX allows.
        """
        if not (is_jax(data) or is_traced(t)):
            yield self._on_host()
            return
        dtype = real_dtype((data if is_jax(data) else self._modes).dtype)
        traced = is_traced(data) or is_traced(t)
        dtype = jax.dtypes.canonicalize_dtype(dtype) if traced else dtype
        if with_offset:
            check_precision(self, dtype)
        with contextlib.nullcontext() if traced else library_settings():
            yield self._in_jax(dtype, data)

    def _columns(self, segments: Segments, t: TimesLike) -> Values:
        """The r columns of `segments` at the one time `t`, as fields without the reference."""
        if np.ndim(t) != 0:
            raise ValueError(
                f"t must be one time, not an array {np.shape(t)}. Loop over the times."
            )
        tau = warn_if_outside(self._timing.basis_tau(t))
        columns = segments.basis(tau)
        if is_jax(t):
            columns = jnp.asarray(columns, jax.dtypes.canonicalize_dtype(self._modes.dtype))
        with self._modes_for(columns if is_jax(t) else self._modes, t, with_offset=False) as modes:
            return modes.fields(columns, with_offset=False)

    def _coordinates(self, modes: Modes, given: Snapshots) -> tuple[Values, Values]:
        """The coordinates (r, K) of the snapshots, and the basis's tau (K,) for them."""
        tau = self._timing.window.normalize(given.times).reshape(-1)
        if self._timing.alignment is None:
            warn_if_outside(tau)  # before the long work
        if given._has_gaps:
            return partial.with_gaps(self, modes, given, tau), tau
        if is_jax(modes.vectors) and not is_traced(given.values):
            with library_settings():
                modes.check_finite(given)
        weights = known(modes.overlaps(given))
        if self._timing.alignment is not None:
            tau = warn_if_outside(self._timing.tau_of_run(weights, tau))
        return self._segments.compress(weights, tau), tau

    def _present(self, Z: HostOrDevice, t: TimesLike, like: Labels | None) -> SnapshotsLike:
        """Coordinates (r, K), as an answer to input with these times and labels."""
        Z = Z if np.ndim(t) else Z[:, 0]
        if like is None:
            return Z
        labels = Labels(None, ("mode",), like.time_dim, {}, {})
        return labels.attach(np.asarray(Z), np.asarray(t), 1, self._layout.time_units)

    def _like_modes(self, small: HostOrDevice) -> HostOrDevice:
        """A `small` array in the library and the dtype of the modes."""
        small = np.asarray(small, self._modes.dtype)
        with library_settings():
            return jnp.asarray(small) if is_jax(self._modes) else small
