"""What a `DynamicBasis` is made of, and what other packages may ask of it.

A snapshot q at the time t is approximated as

    encode(q) ~ modes @ V(tau) @ z,    tau = window.normalize(t),

where `encode` subtracts the reference and applies the mask, weights and scales. Only `modes` has
the size of the state. V(tau) is a small geodesic that moves within their span. In an aligned
model, tau comes from the snapshot's phase in place of t, and the phase is one more coordinate.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._alignment.alignment import Alignment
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
from grassgeo._host.numpy_or_jax import library
from grassgeo._model.backends import Backend, OnDevice, OnHost, sensor_coordinates
from grassgeo._model.frequencies import ModeSummary, describe_modes, mode_table
from grassgeo._model.phases import find_phases
from grassgeo._model.report import Report
from grassgeo._piecewise import AnyGeodesic
from grassgeo._pod.encoding import Encoding
from grassgeo._pod.features import leading_modes
from grassgeo._pod.matrix import StreamedMatrix
from grassgeo._snapshots.layout import Layout, ModelInput
from grassgeo._snapshots.placement import Placement
from grassgeo._snapshots.tiles import TiledArray, real_dtype
from grassgeo._snapshots.times import Window, phase_window, warn_if_outside

# A phase must be held to this share of the fitted phases. A coarser one would visibly move a front;
# a finer one would turn more float32 coordinates into float64.
_PHASE_RESOLUTION = 1e-5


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
        alignment: what finds the phases of new snapshots. None unless the fit was aligned.
    """

    modes: HostOrDevice
    geodesic: AnyGeodesic
    encoding: Encoding
    window: Window
    layout: Layout
    report: Report
    fitted_runs: np.ndarray | None = None
    statistics: CoordinateStatistics | None = None
    alignment: Alignment | None = None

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
        return self.window.has_dates

    @property
    def has_clocks(self) -> bool:
        """Whether the fit was aligned, and found clocks that differ from the time itself."""
        return self.alignment is not None and self.alignment.degree > 0

    @property
    def coordinate_count(self) -> int:
        """r, and one more for the phase of an aligned model."""
        return self.rank + (self.alignment is not None)

    @property
    def basis_window(self) -> Window:
        """The range over which the basis turns: of the times, or if aligned of the phases."""
        if self.alignment is None:
            return self.window
        return phase_window(self.window, self.alignment.ends)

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
        if fills_gaps(gaps):
            self.check_unaligned('gaps="fill"')
        return given._replace(has_gaps=fills_gaps(gaps))

    def check_unaligned(self, option: str) -> None:
        """Raise if the model is aligned, and so cannot work from parts of snapshots by `option`."""
        if self.alignment is not None:
            raise ValueError(
                "An aligned model finds the phase from whole snapshots, so it cannot take "
                f"{option}. Fit without align for that."
            )

    def checked_coordinates(self, Z: SnapshotsLike, t: TimesLike) -> HostOrDevice:
        """`Z` as an array, if it is real and of shape (r, K) for K times or (r,) for one."""
        Z = Z if is_jax(Z) else np.asarray(Z)
        rows = self.coordinate_count
        if t is None or np.ndim(t) > 1 or Z.shape != (rows, *np.shape(t)):
            times = "no t" if t is None else f"t of shape {np.shape(t)}"
            raise ValueError(
                f"Got Z of shape {Z.shape} and {times}. The model takes ({rows}, K) with K "
                f"times, or ({rows},) with a scalar time."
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

    def basis_tau(self, t: TimesLike) -> HostOrDevice:
        """The tau of the basis at the times `t`, which for an aligned model are phases."""
        if self.alignment is None:
            return self.normalize(t)
        window = self.basis_window
        if is_traced(t):
            return (t - window.origin.item()) * (1 / window.span)
        if np.asarray(t).dtype.kind not in "fiu":  # a date stands for the seconds since the first
            t = self.window.normalize(t) * self.window.span
        return window.normalize(t)

    def checked_tau(self, t: TimesLike) -> HostOrDevice:
        """`basis_tau` as a vector (K,), with a warning if it lies well outside the fitted range."""
        tau = self.basis_tau(t)
        if not is_traced(tau):
            warn_if_outside(np.asarray(tau))
        return tau.reshape(-1)

    # Phases

    def tau_of_run(self, weights: HostOrDevice, times: HostOrDevice) -> HostOrDevice:
        """The basis's tau (K,) for one run, from its `weights` (p, K) and normalised `times`."""
        if self.alignment is None:
            return times
        first, last = self.alignment.ends.tolist()
        return (find_phases(self.alignment, weights, times) - first) * (1 / (last - first))

    def with_phase(self, Z: HostOrDevice, tau: HostOrDevice, dtype: np.dtype) -> HostOrDevice:
        """The coordinates `Z` (r, K) in `dtype`, and below them any phase, from the basis's `tau`.

        NumPy results are in float64 if `dtype` could not hold the phase.
        """
        if self.alignment is None:
            return Z.astype(dtype)
        window = self.basis_window
        if np.finfo(dtype).eps * abs(window.origin) > _PHASE_RESOLUTION * window.span:
            if is_jax(Z):
                raise ValueError(
                    f"The phases begin at {window.origin:g}, too far from zero for "
                    f"{np.dtype(dtype)}. Fit with times that count from the start, or use float64."
                )
            dtype = np.dtype(float)
        xp = library(Z)
        phases = xp.asarray(window.origin.item() + window.span * tau, dtype)
        return xp.concatenate([Z.astype(dtype), phases[None]])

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
        """The coordinates (r, K) of the snapshots; if aligned, with their phases as a last row."""
        if given.has_gaps:
            tau = self.checked_tau(given.times)
            return self._coordinates_with_gaps(backend, given, tau).astype(backend.dtype)
        overlap, tau = self._overlap_and_tau(backend, given)
        return self.with_phase(backend.evaluate("compress", overlap, tau), tau, backend.dtype)

    def projected_weights(self, backend: Backend, given: ModelInput) -> LikeInput:
        """The projections of the snapshots on the basis, as weights (p, K) of the modes."""
        if given.has_gaps:
            tau = self.checked_tau(given.times)
            Z = self._coordinates_with_gaps(backend, given, tau)
            return backend.evaluate("decompress", Z, tau)
        return backend.evaluate("project", *self._overlap_and_tau(backend, given))

    def weights(self, backend: Backend, Z: HostOrDevice, t: TimesLike) -> LikeInput:
        """The weights (p, K) of the modes, for the coordinates `Z` at the times `t`."""
        Z = Z.reshape(self.coordinate_count, -1)
        tau = self.checked_tau(t if self.alignment is None else Z[-1])
        return backend.evaluate("decompress", Z[: self.rank], tau)

    def error_of(self, Z: np.ndarray, snapshots: SnapshotsLike, gaps: str) -> float:
        """The relative error of the fields with the coordinates `Z`, against `snapshots`."""
        given = self.accept(snapshots, None, gaps=gaps)
        backend = self.on_host()
        tau = self.basis_tau(given.times if self.alignment is None else Z[-1])
        return backend.relative_residual(given, backend.evaluate("decompress", Z[: self.rank], tau))

    def _overlap_and_tau(
        self, backend: Backend, given: ModelInput
    ) -> tuple[LikeInput, HostOrDevice]:
        """The weights (p, K) of the snapshots in the modes, and the basis's tau (K,) for them."""
        if self.alignment is None:
            tau = self.checked_tau(given.times)  # warns before the long work
            return backend.overlap(given), tau
        times = self.normalize(given.times).reshape(-1)
        overlap = backend.overlap(given)
        tau = self.tau_of_run(overlap, times)
        if not is_traced(tau):
            warn_if_outside(np.asarray(tau))
        return overlap, tau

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
        return describe_modes(self.numpy_geodesic, self.basis_window.span, self.statistics)

    def mode_table(self) -> str:
        """`mode_summaries` as text."""
        time_unit = "s" if self.has_dates else self.layout.time_units
        return mode_table(self.mode_summaries(), f"1/{time_unit}" if time_unit else "")

    def placement(self) -> Placement:
        """Which variable each cell of the field belongs to, and where it lies."""
        variables = len(self.report.variable_errors or ())
        return Placement.of(self.layout, self.encoding.field_shape, variables)
