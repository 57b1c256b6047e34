"""`DynamicBasis`: a fitted basis in the user's own shapes, units and times."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._gaps.complete import fills_gaps
from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._gaps.sensors import as_series, check_values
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
)
from grassgeo._host.devices import library_settings, on_any_mesh
from grassgeo._model.backends import flat_cells, sensor_coordinates
from grassgeo._model.core import BasisCore
from grassgeo._model.files import storage
from grassgeo._model.report import Report
from grassgeo._piecewise import AnyGeodesic, PiecewiseGeodesic, change_coordinates
from grassgeo._pod.encoding import Encoding
from grassgeo._public import public_in
from grassgeo._snapshots.containers import unpack
from grassgeo._snapshots.labels import Labels, is_labelled
from grassgeo._snapshots.layout import Layout, ModelInput
from grassgeo._snapshots.times import Window, as_text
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

    def __init__(
        self,
        modes: HostOrDevice,
        path: AnyGeodesic,
        encoding: Encoding,
        window: Window,
        layout: Layout,
        report: Report,
        fitted_runs: np.ndarray | None = None,
        statistics: CoordinateStatistics | None = None,
    ) -> None:
        self._core = BasisCore(
            modes, path, encoding, window, layout, report, fitted_runs, statistics
        )
        self.report = report

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first two releases hold the parts of the core as attributes."""
        if "_core" not in state:
            core = BasisCore(
                modes=state["_modes"],
                geodesic=state["_path"],
                encoding=state["_encoding"],
                window=state["_window"],
                layout=state["_layout"],
                report=state["report"],
                fitted_runs=state.get("_fitted_runs"),
                statistics=state.get("_statistics"),
            )
            state = {"_core": core, "report": core.report}
        self.__dict__.update(state)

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
        if isinstance(self._core.geodesic, Geodesic):
            return Geodesic(self._core.modes, self.angles)  # type: ignore[arg-type]
        with library_settings():
            return change_coordinates(
                jax.tree.map(self._like_modes, self._core.geodesic), self._core.modes
            )

    def normalize_time(self, t: TimesLike) -> LikeInput:
        """tau: 0 at the first fitted time and 1 at the last. `t` may be traced."""
        tau = self._core.basis_tau(t)
        return jnp.asarray(tau) if is_jax(t) else tau

    @on_any_mesh
    def basis(self, t: TimesLike) -> LikeInput:
        """V(t) at one time: field shape + (r,), in physical units.

        It is orthonormal in the inner product that was fitted.
        """
        with self._core.backend(t, None, is_jax(t) or is_jax(self._core.modes)) as backend:
            return backend.fields(backend.evaluate("basis", self._one_tau(t)))

    @on_any_mesh
    def basis_derivative(self, t: TimesLike) -> LikeInput:
        """dV/dt at one time, per unit of `t` or per second for dates: field shape + (r,).

        At a joint between segments it is that of the later one.
        """
        with self._core.backend(t, None, is_jax(t) or is_jax(self._core.modes)) as backend:
            slope = backend.evaluate("slope", self._one_tau(t))
            return backend.fields(slope * (1 / self._core.basis_window.span))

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
        with self._core.backend(given.times, given.array, is_jax(given.array)) as backend:
            Z = self._core.coordinates(backend, given)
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
        Z = self._core.checked_coordinates(Z, t)
        layout = self._core.layout
        with self._core.backend(t, Z, is_jax(Z) and out is None) as backend:
            weights = self._core.weights(backend, Z, t)
            if points is not None or out is not None:
                return backend.partial(weights, layout.time_axis, np.ndim(t) == 0, points, out)
            fields = backend.snapshots(weights, layout.time_axis, np.ndim(t) == 0)
        if is_jax(fields):
            return fields
        return layout.present(fields, t, layout.labels if layout.container == "xarray" else None)

    @on_any_mesh
    def project(
        self, snapshots: SnapshotsLike, t: TimesLike = None, *, gaps: str = "error"
    ) -> LikeInput:
        """The closest that the basis comes to each snapshot, laid out like them.

        With `gaps="fill"` it is closest on the cells that are there, and so fills the holes.
        """
        given = self._core.accept(snapshots, t, gaps=gaps)
        single = np.ndim(given.times) == 0
        with self._core.backend(given.times, given.array, is_jax(given.array)) as backend:
            fields = backend.snapshots(
                self._core.projected_weights(backend, given), given.time_axis, single
            )
        if given.labels is not None:
            return _labelled_like(snapshots, given, fields, keeps_own_times=t is None)
        return fields if is_jax(fields) else self._core.layout.present(fields, given.times, None)

    @on_any_mesh
    def projection_error(
        self, snapshots: SnapshotsLike, t: TimesLike = None, *, gaps: str = "error"
    ) -> LikeInput:
        """||Q - projection|| / ||Q - reference||, in the fitted norm, over the cells seen."""
        given = self._core.accept(snapshots, t, gaps=gaps)
        with self._core.backend(given.times, given.array, is_jax(given.array)) as backend:
            return backend.relative_residual(given, self._core.projected_weights(backend, given))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically. If the model spans hosts, call this in every process."""
        storage.write(path, self._core)

    def __repr__(self) -> str:
        return f"{headline(self._core)}\n{self.report}\n\n{self._core.mode_table()}"

    def _from_points(
        self, values: SnapshotsLike, t: TimesLike, points: PointsLike, has_gaps: bool
    ) -> LikeInput:
        """`compress` for the `values` at a few `points`."""
        self._core.check_unaligned("points=")
        cells = flat_cells(points, self._core.encoding.field_shape)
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
        check_values(values, cells, self._core.encoding, has_gaps)
        with self._core.backend(t, values, is_jax(values)) as backend:
            Z = sensor_coordinates(
                backend, values, cells, self._core.checked_tau(t), self._core.statistics
            )
        return self._present(Z.astype(backend.dtype), t, labels)

    def _present(self, Z: HostOrDevice, t: TimesLike, like: Labels | None) -> LikeInput:
        """Coordinates (r, K), as an answer to input with these times and labels."""
        Z = Z if np.ndim(t) else Z[:, 0]
        if like is None:
            return Z
        labels = Labels(None, ("mode",), like.time_dim, {}, {})
        return labels.attach(np.asarray(Z), np.asarray(t), 1, self._core.layout.time_units)

    def _one_tau(self, t: TimesLike) -> HostOrDevice:
        if np.ndim(t) != 0:
            raise ValueError(
                f"t must be one time, not an array {np.shape(t)}. Loop over the times."
            )
        return self._core.checked_tau(t)[0]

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
    model = DynamicBasis.__new__(DynamicBasis)
    model.__setstate__({"_core": core, "report": core.report})
    return model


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
