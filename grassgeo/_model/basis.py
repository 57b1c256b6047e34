"""`DynamicBasis`: a fitted basis in the user's own shapes, units and times.

Its methods check their input, choose where the large products run, and label the result. Whatever
is small and not traced is brought to NumPy, where it is checked and nothing is compiled. The
formulas themselves are those of `Layer`: `Encoding`, `Segments` and `Window`.
"""

import contextlib
import os
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._gaps.complete import fills_gaps
from grassgeo._gaps.least_squares import NormalEquations
from grassgeo._gaps.sensors import as_series, check_values, from_sensors
from grassgeo._geodesic import Geodesic
from grassgeo._host.arrays import (
    DataArray,
    HostOrDevice,
    LikeInput,
    PointsLike,
    SnapshotsLike,
    TimesLike,
    Writable,
    is_jax,
    is_traced,
)
from grassgeo._host.devices import known, library_settings, on_any_mesh
from grassgeo._linalg.numpy_or_jax import Values, library
from grassgeo._model import training
from grassgeo._model.core import BasisCore
from grassgeo._model.files import storage
from grassgeo._model.layer import Layer
from grassgeo._model.modes import Modes, flat_cells
from grassgeo._piecewise import PiecewiseGeodesic, change_coordinates
from grassgeo._public import public_in
from grassgeo._segments import Segments
from grassgeo._snapshots.checked import RunTimes
from grassgeo._snapshots.containers import unpack
from grassgeo._snapshots.labels import Labels, is_labelled
from grassgeo._snapshots.layout import ModelInput
from grassgeo._snapshots.tiles import real_dtype
from grassgeo._snapshots.times import as_text, warn_if_outside
from grassgeo._snapshots.units import converted


@public_in("grassgeo")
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

    def __init__(self, core: BasisCore) -> None:
        self._core = core
        self.report = core.report

    @property
    def rank(self) -> int:
        """r, the number of columns of the basis."""
        return self._core.rank

    @property
    def angles(self) -> LikeInput:
        """How far each column turns, in radians: (r,) over the window, or (segments, r)."""
        return self._like_modes(self._core.geodesic.angles)

    @property
    def reference(self) -> LikeInput:
        """The reference state, in the field's shape."""
        with library_settings():
            offset: LikeInput = self._core.encoding.offset[:, None]
            return self._core.encoding.to_fields(0 * offset, with_offset=True)[..., 0]

    @property
    def geodesic(self) -> Geodesic | PiecewiseGeodesic:
        """The basis as a pytree, over `normalize_time(t)` and the flat real state.

        That state has masked cells left out, real parts above imaginary ones, and the scaling
        and the roots of the weights applied.
        """
        with library_settings():
            return change_coordinates(
                jax.tree.map(self._like_modes, self._core.geodesic), self._core.modes
            )

    @property
    def layer(self) -> Layer:
        """The model as a pytree for `jit`, `vmap` and `grad`, whose basis can be trained."""
        self._core.check_precision(jax.dtypes.canonicalize_dtype(self._core.modes.dtype))
        return training.layer_of(self._core)

    def with_layer(self, layer: Layer) -> "DynamicBasis":
        """A new model with the basis of `layer`, which is this model's after some training.

        No error has been measured on it, so those in its report are None. Use `projection_error`.
        """
        return model_of(training.with_layer(self._core, layer))

    def normalize_time(self, t: TimesLike) -> LikeInput:
        """tau: 0 at the first fitted time and 1 at the last. `t` may be traced."""
        tau = self._core.basis_tau(t)
        return jnp.asarray(tau) if is_jax(t) else tau

    @on_any_mesh
    def basis(self, t: TimesLike) -> LikeInput:
        """V(t) at one time: field shape + (r,), in physical units.

        It is orthonormal in the inner product that was fitted.
        """
        return self._columns(self._core.segments, t)

    @on_any_mesh
    def basis_derivative(self, t: TimesLike) -> LikeInput:
        """dV/dt at one time, per unit of `t` or per second for dates: field shape + (r,).

        At a joint between segments it is that of the later one.
        """
        slope = self._core.segments.derivative()
        return self._columns(slope._replace(frames=slope.frames / self._core.basis_window.span), t)

    @on_any_mesh
    def compress(
        self,
        snapshots: SnapshotsLike,
        t: TimesLike = None,
        *,
        gaps: str = "error",
        points: PointsLike = None,
    ) -> LikeInput:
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
            return self._from_points(snapshots, t, points, fills_gaps(gaps))
        given = self._core.accept(snapshots, t, gaps=gaps)
        with self._modes_for(given.array, given.times) as modes:
            Z, tau = self._coordinates(modes, given)
            Z = self._core.with_phase(modes.alike(Z), tau)
        return self._present(Z, given.times, given.labels)

    @on_any_mesh
    def decompress(
        self,
        Z: SnapshotsLike,
        t: TimesLike = None,
        *,
        out: Writable | None = None,
        points: PointsLike = None,
    ) -> LikeInput:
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
            t = _times_in(Z, self._core.layout.time_units) if t is None else t
        coordinates, tau = self._core.split_phase(self._core.checked_coordinates(Z, t), t)
        warn_if_outside(tau)
        if out is not None and (is_traced(Z) or is_traced(tau)):
            raise ValueError("out= cannot be written under a JAX transformation.")
        layout = self._core.layout
        with self._modes_for(Z if out is None else None, tau) as modes:
            time_axis = layout.time_axis
            if points is not None:
                modes = modes.at_cells(flat_cells(points, modes.encoding.field_shape))
                time_axis = min(time_axis, 1)
            weights = self._core.segments.decompress(coordinates, tau)
            fields = modes.snapshots(weights, time_axis if np.ndim(t) else None, out)
        if is_jax(fields) or points is not None or out is not None:
            return fields
        return layout.present(fields, t)

    @on_any_mesh
    def project(
        self, snapshots: SnapshotsLike, t: TimesLike = None, *, gaps: str = "error"
    ) -> LikeInput:
        """The closest that the basis comes to each snapshot, laid out like them.

        With `gaps="fill"` it is closest on the cells that are there, and so fills the holes.
        """
        given = self._core.accept(snapshots, t, gaps=gaps)
        with self._modes_for(given.array, given.times) as modes:
            weights = self._core.segments.decompress(*self._coordinates(modes, given))
            fields = modes.snapshots(weights, given.time_axis if np.ndim(given.times) else None)
        if given.labels is not None:
            return _labelled_like(snapshots, given, fields, keeps_own_times=t is None)
        return fields if is_jax(fields) else self._core.layout.present(fields, t, labelled=False)

    @on_any_mesh
    def projection_error(
        self, snapshots: SnapshotsLike, t: TimesLike = None, *, gaps: str = "error"
    ) -> LikeInput:
        """||Q - projection|| / ||Q - reference||, in the fitted norm, over the cells seen."""
        given = self._core.accept(snapshots, t, gaps=gaps)
        with self._modes_for(given.array, given.times) as modes:
            weights = self._core.segments.decompress(*self._coordinates(modes, given))
            return modes.relative_residual(given, weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically. If the model spans hosts, call this in every process."""
        storage.write(path, self._core)

    def __repr__(self) -> str:
        return f"{headline(self._core)}\n{self.report}\n\n{self._core.mode_table()}"

    @contextlib.contextmanager
    def _modes_for(
        self, data: SnapshotsLike, t: TimesLike, with_offset: bool = True
    ) -> Iterator[Modes]:
        """The modes for a call: in JAX if `data` is a JAX array or `t` is traced, else in NumPy.

        They take the precision of such `data`, or else of the model as far as JAX allows.
        """
        core = self._core
        if not (is_jax(data) or is_traced(t)):
            yield core.on_host()
            return
        dtype = real_dtype((data if is_jax(data) else core.modes).dtype)
        traced = is_traced(data) or is_traced(t)
        dtype = jax.dtypes.canonicalize_dtype(dtype) if traced else dtype
        if with_offset:
            core.check_precision(dtype)
        with contextlib.nullcontext() if traced else library_settings():
            yield Modes(jnp.asarray(core.modes, dtype), core.encoding)

    def _columns(self, segments: Segments, t: TimesLike) -> LikeInput:
        """The r columns of `segments` at the one time `t`, as fields without the reference."""
        if np.ndim(t) != 0:
            raise ValueError(
                f"t must be one time, not an array {np.shape(t)}. Loop over the times."
            )
        tau = warn_if_outside(self._core.basis_tau(t))
        columns = segments.basis(tau)
        if is_jax(t):
            columns = jnp.asarray(columns, jax.dtypes.canonicalize_dtype(self._core.modes.dtype))
        with self._modes_for(
            columns if is_jax(t) else self._core.modes, t, with_offset=False
        ) as modes:
            return modes.fields(columns, with_offset=False)

    def _coordinates(self, modes: Modes, given: ModelInput) -> tuple[Values, Values]:
        """The coordinates (r, K) of the snapshots, and the basis's tau (K,) for them."""
        core = self._core
        tau = core.window.normalize(given.times).reshape(-1)
        if core.alignment is None:
            warn_if_outside(tau)  # before the long work
        if given.has_gaps:
            xp = library(tau)
            # Times that repeat are those of several runs, side by side.
            is_one_run = xp.all(xp.diff(xp.sort(tau)) > 0)
            order = xp.where(is_one_run, xp.argsort(tau), xp.arange(len(tau)))
            equations = self._normal_equations(modes, given, tau)
            timeline = RunTimes(tau[order], xp.diff(tau[order]) > 0)  # the caller names no runs
            return equations.coordinates(timeline, order, core.statistics), tau
        if is_jax(modes.vectors) and not is_traced(given.array):
            with library_settings():
                modes.check_finite(given)
        weights = known(modes.overlaps(given))
        if core.alignment is not None:
            tau = warn_if_outside(core.tau_of_run(weights, tau))
        return core.segments.compress(weights, tau), tau

    def _normal_equations(
        self, modes: Modes, given: ModelInput, tau: Values, cells: np.ndarray | None = None
    ) -> NormalEquations:
        """For the values that are not NaN, at all cells or only at the flat `cells`."""
        traced = is_traced(given.array) or is_traced(tau)
        modes = modes if traced else self._core.on_host()
        modes = modes if cells is None else modes.at_cells(cells)
        size = self._core.encoding.size
        equations = modes.normal_equations(given, self._core.segments, tau, size)
        if not traced:
            equations.warn_if_undetermined()
        return equations

    def _from_points(
        self, values: SnapshotsLike, t: TimesLike, points: PointsLike, has_gaps: bool
    ) -> LikeInput:
        """`compress` for the `values` at a few `points`."""
        self._core.check_no_clocks("points=")
        encoding = self._core.encoding
        cells = flat_cells(points, encoding.field_shape)
        if np.all(encoding.rows[cells] < 0):
            raise ValueError(
                "All of these points are masked in the model. Choose cells that it holds."
            )
        time_first = self._core.layout.time_axis == 0
        labels = None
        if np.ndim(values) == 2 and (is_labelled(values) or hasattr(values, "columns")):
            data = unpack(values, None)
            values = data.array[...]
            time_first = data.time_axis == 0
            labels = data.labels
            if t is None and data.times is not None:
                t = converted(data.times, data.time_units, self._core.layout.time_units)
        values = as_series(values, t, len(cells), time_first)
        encoding.check_real(values.dtype)
        if not is_traced(values):
            check_values(np.asarray(values), cells, encoding, has_gaps)
        tau = warn_if_outside(self._core.basis_tau(t).reshape(-1))
        with self._modes_for(values, tau) as modes:
            given = ModelInput(known(values), 1, t, None, has_gaps=True)
            equations = self._normal_equations(modes, given, tau, cells)
            Z = modes.alike(from_sensors(equations, self._core.statistics))
            Z = self._core.with_phase(Z, tau)
        return self._present(Z, t, labels)

    def _present(self, Z: HostOrDevice, t: TimesLike, like: Labels | None) -> LikeInput:
        """Coordinates (r, K), as an answer to input with these times and labels."""
        Z = Z if np.ndim(t) else Z[:, 0]
        if like is None:
            return Z
        labels = Labels(None, ("mode",), like.time_dim, {}, {})
        return labels.attach(np.asarray(Z), np.asarray(t), 1, self._core.layout.time_units)

    def _like_modes(self, small: HostOrDevice) -> HostOrDevice:
        """A `small` array in the library and the dtype of the modes."""
        small = np.asarray(small, self._core.modes.dtype)
        with library_settings():
            return jnp.asarray(small) if is_jax(self._core.modes) else small


def core_of(model: DynamicBasis) -> BasisCore:
    """The internal interface of `model`, for the other packages of grassgeo."""
    return model._core


def model_of(core: BasisCore) -> DynamicBasis:
    """The public model around `core`."""
    return DynamicBasis(core)


def headline(core: BasisCore) -> str:
    """The first line of a model's `repr`."""
    dtype = f"complex {core.modes.dtype}" if core.encoding.is_complex else core.modes.dtype
    segments = ""
    if core.report.segments > 1:
        segments = f", segments={core.report.segments} in {core.modes.shape[1]} modes"
    if core.alignment is not None:
        segments += ", aligned"
    first, last = map(as_text, core.window.physical([0, 1]))
    return (
        f"DynamicBasis(rank={core.rank}{segments}, field={core.encoding.field_shape}, {dtype}, "
        f"t from {first} to {last})"
    )


def _times_in(Z: DataArray, units: str | None) -> TimesLike:
    """The times that labelled coordinates carry, in these `units`; None unless that is clear."""
    found = [coord for coord in Z.coords.values() if "mode" not in (*coord.dims, coord.name)]
    if len(found) != 1:
        return None
    return converted(found[0].values, found[0].attrs.get("units"), units)


def _labelled_like(
    snapshots: DataArray, given: ModelInput, fields: np.ndarray, keeps_own_times: bool
) -> DataArray:
    """`fields` with the dimensions and coordinates of `snapshots`, from which `given` came."""
    assert given.labels is not None
    labelled = given.labels.attach(fields, np.asarray(given.times), given.time_axis)
    labelled = labelled.transpose(*snapshots.dims)
    # A copy of the input keeps a time zone, the units of time and a MultiIndex.
    result = snapshots.copy(deep=False, data=labelled.data).drop_encoding()
    if keeps_own_times:
        return result
    time_dim = given.labels.time_dim
    return result.assign_coords({time_dim: labelled[time_dim].variable})
