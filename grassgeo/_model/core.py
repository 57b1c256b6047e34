"""What a `DynamicBasis` is made of, and what other packages may ask of it.

A snapshot q at the time t is approximated as

    encode(q) ~ modes @ V(tau) @ z,    tau = window.normalize(t),

where `encode` subtracts the reference and applies the mask, weights and scales. Only `modes` has
the size of the state. V(tau) is a small geodesic that moves within their span.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._gaps.complete import fills_gaps
from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._host.arrays import (
    HostOrDevice,
    LikeInput,
    Sliceable,
    SnapshotsLike,
    TimesLike,
    is_jax,
    is_traced,
)
from grassgeo._host.devices import library_settings
from grassgeo._host.numpy_geodesic import NumpyGeodesic
from grassgeo._model.backends import Backend, OnDevice, OnHost, sensor_coordinates
from grassgeo._model.frequencies import ModeSummary, describe_modes, mode_table
from grassgeo._model.report import Report
from grassgeo._piecewise import AnyGeodesic
from grassgeo._pod.encoding import Encoding
from grassgeo._pod.features import leading_modes
from grassgeo._pod.matrix import StreamedMatrix
from grassgeo._snapshots.layout import Layout, ModelInput
from grassgeo._snapshots.placement import Placement
from grassgeo._snapshots.tiles import TiledArray, real_dtype
from grassgeo._snapshots.times import Window, warn_if_outside


@dataclasses.dataclass(frozen=True, eq=False)
class BasisCore:
    """The internal interface of a `DynamicBasis`; `core_of(model)` gives it.

    Attributes:
        modes: (n, p), orthonormal columns of the size of the state.
        geodesic: V(tau) of shape (p, r), in the coordinates of `modes`.
        encoding: the map between physical fields and the state.
        window: the map between physical times and tau.
        layout: the axes, labels and container of the fitted snapshots.
        report: the errors of the fit.
        fitted_runs: (runs, 1 + r), the `run_signature` of each fitted run. None in format 1.
        statistics: the sizes of the coordinates in the fit. None in format 1.
    """

    modes: HostOrDevice
    geodesic: AnyGeodesic
    encoding: Encoding
    window: Window
    layout: Layout
    report: Report
    fitted_runs: np.ndarray | None = None
    statistics: CoordinateStatistics | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone, without what is cached."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def rank(self) -> int:
        """r, the number of columns of the basis."""
        return self.geodesic.angles.shape[-1]

    @property
    def has_dates(self) -> bool:
        """Whether the fitted times are dates or time spans, and not plain numbers."""
        return self.window.origin.dtype.kind in "mM" or bool(self.window.calendar)

    @functools.cached_property
    def numpy_geodesic(self) -> NumpyGeodesic:
        """The small geodesic, evaluated in NumPy."""
        return NumpyGeodesic(self.geodesic)

    # Checking what the user passes

    def accept(
        self, snapshots: SnapshotsLike, t: TimesLike, *, numbered: bool = False, gaps: str = "error"
    ) -> ModelInput:
        """Check that `snapshots` are of the fitted field, and find their times and time axis.

        Snapshots without times are an error, unless they may be `numbered` from 0.
        """
        given = self.layout.accept(snapshots, t, self.encoding.field_shape, numbered=numbered)
        if np.dtype(given.array.dtype).kind == "c" and not self.encoding.is_complex:
            raise ValueError(
                "These snapshots are complex, but the model was fitted to real ones. "
                "Fit complex data, or pass their real part."
            )
        return given._replace(has_gaps=fills_gaps(gaps))

    def checked_coordinates(self, Z: SnapshotsLike, t: TimesLike) -> HostOrDevice:
        """`Z` as an array, if it is real and of shape (r, K) for K times or (r,) for one."""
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

    def normalize(self, t: TimesLike) -> HostOrDevice:
        """tau, in the shape of `t`: in NumPy's float64, unless `t` is traced."""
        if not is_traced(t):
            return self.window.normalize(t)
        if self.has_dates:
            raise ValueError("The fit's times are dates, which JAX cannot trace. Fit on numbers.")
        return (t - self.window.origin.item()) * (1 / self.window.span)

    def checked_tau(self, t: TimesLike) -> HostOrDevice:
        """tau as a vector (K,), with a warning if it lies well outside the fitted times."""
        tau = self.normalize(t)
        if not is_traced(tau):
            warn_if_outside(np.asarray(tau))
        return tau.reshape(-1)

    # Arithmetic

    def on_host(self) -> OnHost:
        """The backend that works in NumPy."""
        return OnHost(self.modes, self.numpy_geodesic, self.encoding)

    @contextlib.contextmanager
    def backend(self, t: TimesLike, data: Sliceable | None, on_device: bool) -> Iterator[Backend]:
        """The backend for a call: JAX if `on_device` or if `t` or `data` is traced, else NumPy."""
        traced = is_traced(t) or is_traced(data)
        if not (on_device or traced):
            yield self.on_host()
            return
        # Results take the precision of a JAX input, or else of the model as far as JAX allows.
        like = data if is_jax(data) else self.modes
        dtype = real_dtype(like.dtype)
        parts = self.modes, self.geodesic, self.encoding
        if traced or not is_jax(like):
            yield OnDevice(*parts, jax.dtypes.canonicalize_dtype(dtype))
        else:
            with library_settings():
                yield OnDevice(*parts, dtype)

    def coordinates(self, backend: Backend, given: ModelInput) -> LikeInput:
        """The coordinates (r, K) of the snapshots."""
        tau = self.checked_tau(given.times)
        if given.has_gaps:
            return self._coordinates_with_gaps(backend, given, tau)
        return backend.evaluate("compress", backend.overlap(given), tau)

    def projected_weights(self, backend: Backend, given: ModelInput) -> LikeInput:
        """The projections of the snapshots on the basis, as weights (p, K) of the modes."""
        tau = self.checked_tau(given.times)
        if given.has_gaps:
            Z = self._coordinates_with_gaps(backend, given, tau)
            return backend.evaluate("decompress", Z, tau)
        return backend.evaluate("project", backend.overlap(given), tau)

    def weights(self, backend: Backend, Z: HostOrDevice, t: TimesLike) -> LikeInput:
        """The weights (p, K) of the modes, for coordinates `Z` (r, K) or (r,) at the times `t`."""
        return backend.evaluate("decompress", Z.reshape(self.rank, -1), self.checked_tau(t))

    def error_of(self, Z: np.ndarray, snapshots: SnapshotsLike, gaps: str) -> float:
        """The relative error of the fields with coordinates `Z` (r, K), against `snapshots`."""
        given = self.accept(snapshots, None, gaps=gaps)
        backend = self.on_host()
        weights = backend.evaluate("decompress", Z, self.window.normalize(given.times))
        return backend.relative_residual(given, weights)

    def pod_modes(self, snapshots: SnapshotsLike, t: TimesLike, count: int) -> np.ndarray:
        """The first POD modes of `snapshots` in the fitted norm: field shape + (count,)."""
        given = self.accept(snapshots, t)
        encoding = self.encoding.on_host()
        source = TiledArray(given.array, given.time_axis, as_complex=encoding.is_complex)
        modes = leading_modes(StreamedMatrix(source, encoding), source.count, count)
        return encoding.to_fields(modes, with_offset=False)

    def _coordinates_with_gaps(
        self, backend: Backend, given: ModelInput, tau: HostOrDevice
    ) -> LikeInput:
        if is_traced(given.array) or is_traced(tau):
            # The solver that couples neighbours in time is NumPy's, so treat each cell as a sensor.
            fields = jnp.moveaxis(jnp.asarray(given.array), given.time_axis, -1)
            values = fields.reshape(-1, len(tau))
            return sensor_coordinates(backend, values, np.arange(len(values)), tau, self.statistics)
        Z = self.on_host().gappy_coordinates(given, np.asarray(tau), self.statistics)
        return Z if isinstance(backend, OnHost) else jnp.asarray(Z, backend.dtype)

    # Descriptions

    def mode_summaries(self) -> list[ModeSummary]:
        """The frequency and the share of the energy of each column of the basis."""
        return describe_modes(self.numpy_geodesic, self.window.span, self.statistics)

    def mode_table(self) -> str:
        """`mode_summaries` as text."""
        time_unit = "s" if self.has_dates else self.layout.time_units
        return mode_table(self.mode_summaries(), f"1/{time_unit}" if time_unit else "")

    def placement(self) -> Placement:
        """Which variable each cell of the field belongs to, and where it lies."""
        variables = len(self.report.variable_errors or ())
        return Placement.of(self.layout, self.encoding.field_shape, variables)
