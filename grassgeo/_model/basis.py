"""`DynamicBasis`: a fitted basis in the user's own shapes, units and times."""

import contextlib
import functools
import os
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._geodesic import Geodesic
from grassgeo._host.arrays import (
    HostOrDevice,
    LikeInput,
    PointsLike,
    Sliceable,
    SnapshotsLike,
    TimesLike,
    Writable,
    is_jax,
    is_traced,
)
from grassgeo._host.devices import on_any_mesh, own_settings
from grassgeo._model import storage
from grassgeo._model.evaluate import Backend, OnDevice, OnHost, flat_cells
from grassgeo._model.host_path import HostPath
from grassgeo._model.report import Report
from grassgeo._model.sensors import as_series, at_sensors, check_values
from grassgeo._model.statistics import Column, Statistics, column_table, describe
from grassgeo._piecewise import Path, PiecewiseGeodesic, change_coordinates
from grassgeo._pod.encoding import Encoding
from grassgeo._pod.features import leading_modes
from grassgeo._pod.gaps import fills_gaps
from grassgeo._pod.matrix import StreamedMatrix
from grassgeo._public import public_in
from grassgeo._snapshots.containers import unpack
from grassgeo._snapshots.labels import Labels, is_labelled
from grassgeo._snapshots.layout import Given, Layout
from grassgeo._snapshots.placement import Placement
from grassgeo._snapshots.tiles import TiledArray, real_dtype
from grassgeo._snapshots.times import Window, as_text, warn_if_outside
from grassgeo._snapshots.units import converted


@public_in("grassgeo")
class DynamicBasis:
    """A basis V(t) of r fields with `snapshot(t) ~ reference + V(t) @ z(t)`. Made by `fit`.

    The methods answer NumPy with NumPy, JAX with JAX and xarray with xarray. Snapshots are laid
    out as those of the fit were, and `t` may be left out when they carry their times.

    Attributes:
        report: the errors of the fit beside POD's, and how the restarts fared.
    """

    # Older files and pickles have neither.
    _fitted_runs: np.ndarray | None = None  # their signatures
    _statistics: Statistics | None = None

    def __init__(
        self,
        modes: HostOrDevice,
        path: Path,
        encoding: Encoding,
        window: Window,
        layout: Layout,
        report: Report,
        fitted_runs: np.ndarray | None = None,
        statistics: Statistics | None = None,
    ) -> None:
        # The state-sized `modes` (n, p) are orthonormal, and the small `path` moves in their span.
        self._modes, self._path, self._encoding = modes, path, encoding
        self._window, self._layout, self.report = window, layout, report
        self._fitted_runs, self._statistics = fitted_runs, statistics

    @property
    def rank(self) -> int:
        """r, the number of coordinates."""
        return self._path.angles.shape[-1]

    @property
    def angles(self) -> LikeInput:
        """How far each column turns, in radians: (r,) over the window, or (segments, r)."""
        return self._like_modes(self._path.angles)

    @property
    def reference(self) -> LikeInput:
        """The reference state, in the field's shape."""
        with own_settings():
            offset: LikeInput = self._encoding.offset[:, None]
            return self._encoding.to_fields(0 * offset, with_offset=True)[..., 0]

    @property
    def geodesic(self) -> Geodesic | PiecewiseGeodesic:
        """The basis as a pytree, over `normalize_time(t)` and the flat real state.

        That state has masked cells left out, real parts above imaginary ones, and the scaling
        and the roots of the weights applied.
        """
        if isinstance(self._path, Geodesic):
            return Geodesic(self._modes, self.angles)  # type: ignore[arg-type]
        with own_settings():
            return change_coordinates(jax.tree.map(self._like_modes, self._path), self._modes)

    def normalize_time(self, t: TimesLike) -> LikeInput:
        """tau: 0 at the first fitted time and 1 at the last. `t` may be traced."""
        if is_traced(t):
            if self._window.origin.dtype.kind in "mM" or self._window.calendar:
                raise ValueError(
                    "The fit's times are dates, which JAX cannot trace. Fit on numbers."
                )
            return (t - self._window.origin.item()) * (1 / self._window.span)
        tau = self._window.normalize(t)
        return jnp.asarray(tau) if is_jax(t) else tau

    @on_any_mesh
    def basis(self, t: TimesLike) -> LikeInput:
        """V(t) at one time: field shape + (r,), in physical units.

        It is orthonormal in the inner product that was fitted.
        """
        with self._backend(t, None, is_jax(t) or is_jax(self._modes)) as backend:
            return backend.fields(backend.along_path("basis", self._one_tau(t)))

    @on_any_mesh
    def basis_derivative(self, t: TimesLike) -> LikeInput:
        """dV/dt at one time, per unit of `t` or per second for dates: field shape + (r,).

        At a joint between segments it is that of the later one.
        """
        with self._backend(t, None, is_jax(t) or is_jax(self._modes)) as backend:
            slope = backend.along_path("slope", self._one_tau(t))
            return backend.fields(slope * (1 / self._window.span))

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

        Args:
            snapshots, t: the fields and their times.
            gaps: "fill" takes NaN or masked cells as missing, and solves a regularised
                least-squares problem on the others, helped by the neighbours in time.
            points: `snapshots` are only the values at these cells, as `decompress` gives them.
                A DataArray or DataFrame says by itself which axis is time.
        """
        if points is not None:
            return self._from_points(snapshots, t, points, fills_gaps(gaps))
        given = self._accept(snapshots, t, gaps=gaps)
        with self._backend(given.times, given.array, is_jax(given.array)) as backend:
            Z = self._compress(backend, given).astype(backend.dtype)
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
            times = [
                coord for coord in Z.coords.values() if "mode" not in (*coord.dims, coord.name)
            ]
            if t is None and len(times) == 1:
                t = converted(times[0].values, times[0].attrs.get("units"), self._layout.time_units)
        Z = self._checked_coordinates(Z, t)
        layout, labels = self._layout, self._layout.labels
        with self._backend(t, Z, is_jax(Z) and out is None) as backend:
            weights = backend.along_path("decompress", Z.reshape(self.rank, -1), self._taus(t))
            if points is not None or out is not None:
                return backend.partial(weights, layout.time_axis, np.ndim(t) == 0, points, out)
            fields = backend.snapshots(weights, layout.time_axis, np.ndim(t) == 0)
        if is_jax(fields):
            return fields
        return layout.present(fields, t, labels if layout.container == "xarray" else None)

    @on_any_mesh
    def project(
        self, snapshots: SnapshotsLike, t: TimesLike = None, *, gaps: str = "error"
    ) -> LikeInput:
        """The closest that the basis comes to each snapshot, laid out like them.

        With `gaps="fill"` it is closest on the cells that are there, and so fills the holes.
        """
        given = self._accept(snapshots, t, gaps=gaps)
        single = np.ndim(given.times) == 0
        with self._backend(given.times, given.array, is_jax(given.array)) as backend:
            fields = backend.snapshots(self._project(backend, given), given.time_axis, single)
        if given.labels is not None:
            labelled = given.labels.attach(fields, np.asarray(given.times), given.time_axis)
            labelled = labelled.transpose(*snapshots.dims)
            # Its own coordinates keep a time zone, the units of time and a MultiIndex.
            own = snapshots.copy(deep=False, data=labelled.data).drop_encoding()
            return (
                own
                if t is None
                else own.assign_coords(
                    {given.labels.time_dim: labelled[given.labels.time_dim].variable}
                )
            )
        return fields if is_jax(fields) else self._layout.present(fields, given.times, None)

    @on_any_mesh
    def projection_error(
        self, snapshots: SnapshotsLike, t: TimesLike = None, *, gaps: str = "error"
    ) -> LikeInput:
        """||Q - projection|| / ||Q - reference||, in the fitted norm, over the cells seen."""
        given = self._accept(snapshots, t, gaps=gaps)
        with self._backend(given.times, given.array, is_jax(given.array)) as backend:
            return backend.relative_residual(given, self._project(backend, given))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically. If the model spans hosts, call this in every process."""
        storage.write(path, self._parts())

    def __repr__(self) -> str:
        kind = f"complex {self._modes.dtype}" if self._encoding.is_complex else self._modes.dtype
        pieces = ""
        if self.report.segments > 1:
            pieces = f", segments={self.report.segments} in {self._modes.shape[1]} modes"
        first, last = map(as_text, self._window.physical([0, 1]))
        return (
            f"DynamicBasis(rank={self.rank}{pieces}, field={self._encoding.field_shape}, {kind}, "
            f"t from {first} to "
            f"{last})\n{self.report}\n\n{column_table(self._columns(), self._frequency_unit())}"
        )

    def _columns(self) -> list[Column]:
        return describe(self._host_path, self._window.span, self._statistics)

    def _placement(self) -> Placement:
        variables = len(self.report.variable_errors or ())
        return Placement.of(self._layout, self._encoding.field_shape, variables)

    def _frequency_unit(self) -> str:
        if self._window.origin.dtype.kind in "mM" or self._window.calendar:
            return "1/s"
        return f"1/{self._layout.time_units}" if self._layout.time_units else ""

    def _parts(self) -> storage.Parts:
        described = self._window, self._layout, self.report, self._fitted_runs, self._statistics
        return storage.Parts(self._modes, self._path, self._encoding, *described)

    def _error_of(self, Z: np.ndarray, snapshots: SnapshotsLike, gaps: str) -> float:
        """`projection_error` in one pass, for snapshots whose coordinates `Z` are known."""
        given = self._accept(snapshots, None, gaps=gaps)
        backend = self._on_host()
        weights = backend.along_path("decompress", Z, self._window.normalize(given.times))
        return backend.relative_residual(given, weights)

    def _pod_modes(self, snapshots: SnapshotsLike, t: TimesLike, count: int) -> np.ndarray:
        """The leading POD modes of `snapshots` in this model's norm, as `basis` lays them out."""
        given, encoding = self._accept(snapshots, t), self._encoding.on_host()
        source = TiledArray(given.array, given.time_axis, as_complex=encoding.is_complex)
        modes = leading_modes(StreamedMatrix(source, encoding), source.count, count)
        return encoding.to_fields(modes, with_offset=False)

    def _accept(
        self, snapshots: SnapshotsLike, t: TimesLike, *, numbered: bool = False, gaps: str = "error"
    ) -> Given:
        given = self._layout.accept(snapshots, t, self._encoding.field_shape, numbered=numbered)
        if np.dtype(given.array.dtype).kind == "c" and not self._encoding.is_complex:
            raise ValueError(
                "These snapshots are complex, but the model was fitted to real ones. "
                "Fit complex data, or pass their real part."
            )
        return given._replace(has_gaps=fills_gaps(gaps))

    def _from_points(
        self, values: SnapshotsLike, t: TimesLike, points: PointsLike, has_gaps: bool
    ) -> LikeInput:
        cells = flat_cells(points, self._encoding.field_shape)
        time_first, labels = self._layout.time_axis == 0, None
        if np.ndim(values) == 2 and (is_labelled(values) or hasattr(values, "columns")):
            data = unpack(values, None)
            values, time_first, labels = data.array[...], data.time_axis == 0, data.labels
            if t is None and data.times is not None:
                t = converted(data.times, data.time_units, self._layout.time_units)
        values = as_series(values, t, len(cells), time_first)
        check_values(values, cells, self._encoding, has_gaps)
        with self._backend(t, values, is_jax(values)) as backend:
            Z = at_sensors(backend, values, cells, self._taus(t), self._statistics)
        return self._present(Z.astype(backend.dtype), t, labels)

    def _present(self, Z: HostOrDevice, t: TimesLike, like: Labels | None) -> LikeInput:
        """Coordinates (r, K), as an answer to input with these times and labels."""
        Z = Z if np.ndim(t) else Z[:, 0]
        if like is None:
            return Z
        labels = Labels(None, ("mode",), like.time_dim, {}, {})
        return labels.attach(np.asarray(Z), np.asarray(t), 1, self._layout.time_units)

    def _checked_coordinates(self, Z: SnapshotsLike, t: TimesLike) -> HostOrDevice:
        Z = Z if is_jax(Z) else np.asarray(Z)
        if t is None or np.ndim(t) > 1 or Z.shape != (self.rank, *np.shape(t)):
            times = "no t" if t is None else f"t of shape {np.shape(t)}"
            raise ValueError(
                f"Got Z of shape {Z.shape} and {times}. The model takes ({self.rank}, K) with K "
                f"times, or ({self.rank},) with a scalar time."
            )
        if Z.dtype.kind == "c":
            raise ValueError("Z is complex, but coordinates are real, also for a complex field.")
        return Z

    def _compress(self, backend: Backend, given: Given, then: str = "compress") -> LikeInput:
        tau = self._taus(given.times)
        if not given.has_gaps:
            return backend.along_path(then, backend.overlap(given), tau)
        if is_traced(given.array) or is_traced(tau):  # then every cell is a sensor
            values = jnp.moveaxis(jnp.asarray(given.array), given.time_axis, -1).reshape(
                -1, len(tau)
            )
            Z = at_sensors(backend, values, np.arange(len(values)), tau, self._statistics)
        else:
            Z = self._on_host().gappy_coordinates(given, np.asarray(tau), self._statistics)
            Z = Z if isinstance(backend, OnHost) else jnp.asarray(Z, backend.dtype)
        return Z if then == "compress" else backend.along_path("decompress", Z, tau)

    def _project(self, backend: Backend, given: Given) -> HostOrDevice:
        """The projections, as weights (p, K) of the modes."""
        return self._compress(backend, given, "project")

    def _taus(self, t: TimesLike) -> HostOrDevice:
        """tau (K,), in float64 unless it is traced."""
        if is_traced(t):
            return self.normalize_time(t).reshape(-1)
        warn_if_outside(tau := self._window.normalize(t))
        return np.reshape(tau, -1)

    def _one_tau(self, t: TimesLike) -> HostOrDevice:
        if np.ndim(t) != 0:
            raise ValueError(
                f"t must be one time, not an array {np.shape(t)}. Loop over the times."
            )
        return self._taus(t)[0]

    def _like_modes(self, small: HostOrDevice) -> HostOrDevice:
        small = np.asarray(small, self._modes.dtype)
        with own_settings():
            return jnp.asarray(small) if is_jax(self._modes) else small

    @functools.cached_property
    def _host_path(self) -> HostPath:
        return HostPath(self._path)

    def _on_host(self) -> OnHost:
        return OnHost(self._modes, self._host_path, self._encoding)

    @contextlib.contextmanager
    def _backend(self, t: TimesLike, data: Sliceable | None, on_device: bool) -> Iterator[Backend]:
        parts = self._modes, self._path, self._encoding
        traced = any(is_traced(value) for value in (t, data))
        if not (on_device or traced):
            yield self._on_host()
            return
        # Results take the precision of a JAX input, or else of the model as far as JAX allows.
        like = data if is_jax(data) else self._modes
        dtype = real_dtype(like.dtype)
        if traced or not is_jax(like):
            yield OnDevice(*parts, jax.dtypes.canonicalize_dtype(dtype))
        else:
            with own_settings():
                yield OnDevice(*parts, dtype)
