"""What a `DynamicBasis` is made of, and what other packages may ask of it.

A snapshot q at the time t is approximated in three steps:

    state = encoding.encode(q)      subtract the reference; apply the mask, cell sizes and scales
    weights = modes^T state         the only product of the size of the state, (n,) to (p,)
    z = V(tau)^T weights            a small geodesic, which moves within the span of the modes

tau runs from 0 to 1 over the fitted times. In an aligned model it runs over the fitted phases
instead. Each snapshot's phase is then found from its weights, and is one more coordinate.

The methods on times and coordinates answer NumPy with NumPy and JAX with JAX.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from grassgeo._alignment.alignment import Alignment
from grassgeo._gaps.complete import fills_gaps
from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._host.arrays import HostOrDevice, SnapshotsLike, TimesLike, is_jax
from grassgeo._host.devices import known, to_host
from grassgeo._linalg.numpy_or_jax import Values, library
from grassgeo._model.frequencies import ModeSummary, describe_modes, mode_table
from grassgeo._model.modes import Modes
from grassgeo._model.phases import find_phases, phase_dtype
from grassgeo._model.report import Report
from grassgeo._piecewise import AnyGeodesic, in_numpy
from grassgeo._pod.encoding import Encoding
from grassgeo._segments import Segments
from grassgeo._snapshots.layout import Layout, ModelInput
from grassgeo._snapshots.placement import Placement
from grassgeo._snapshots.times import Window, phase_window

_MOST_ROUNDING = 1e-3  # the share of the signal that a narrower dtype may lose


@dataclasses.dataclass(frozen=True, eq=False)
class BasisCore:
    """The internal interface of a `DynamicBasis`; `core_of(model)` gives it.

    Attributes:
        modes: (n, p), orthonormal columns of the size of the state.
        geodesic: V(tau) of shape (p, r), in the coordinates of `modes`.
        encoding: the map between physical fields and the state.
        window: the range of the fitted times.
        layout: the axes, labels and container of the fitted snapshots.
        report: the errors of the fit.
        fitted_runs: (runs, 1 + r), the `run_signature` of each fitted run, or None if unknown.
        statistics: the sizes of the coordinates in the fit, or None if unknown.
        alignment: what finds the phases of new snapshots. None unless the fit was aligned.
        variable_count, fitted_norm: how many variables the field stacks, and `typical_norm`. They
            are set by `with_layer`, which drops the report and the statistics that tell them.
        made_with: the "function", "options" and "version" that fitted it. None before format 4.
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
    variable_count: int = 0
    fitted_norm: float = 0.0
    made_with: dict[str, Any] | None = None

    @property
    def rank(self) -> int:
        """r, the number of columns of the basis."""
        return self.geodesic.angles.shape[-1]

    @property
    def coordinate_count(self) -> int:
        """r, and one more for the phase of an aligned model."""
        return self.rank + (self.alignment is not None)

    @property
    def has_clocks(self) -> bool:
        """Whether the fit was aligned, and found clocks that differ from the time itself."""
        return self.alignment is not None and self.alignment.degree > 0

    @property
    def period(self) -> float | None:
        """In the basis's tau, if the model has clocks and its flow repeats."""
        period = self.alignment.period if self.alignment and self.has_clocks else None
        return period and period * self.window.span / self.basis_window.span

    @property
    def typical_norm(self) -> float:
        """The root mean square norm of the fitted coordinates; in format 1, the reference's."""
        if self.statistics is not None:
            return float(np.linalg.norm(self.statistics.size))
        return self.fitted_norm or self._reference_norm or 1.0

    @functools.cached_property
    def _reference_norm(self) -> float:
        gain = 1 if self.encoding.gain is None else self.encoding.gain
        return float(np.linalg.norm(gain * to_host(self.encoding.offset)))

    @functools.cached_property
    def segments(self) -> Segments:
        """The small geodesic, ready to be evaluated."""
        return in_numpy(self.geodesic)

    def on_host(self) -> Modes:
        """The modes and the encoding, in NumPy."""
        return Modes(to_host(self.modes), self.encoding.on_host())

    # From times and phases to tau, and back

    @property
    def basis_window(self) -> Window:
        """The range over which the basis turns: of the times, or if aligned of the phases."""
        if self.alignment is None:
            return self.window
        return phase_window(self.window, self.alignment.ends)

    def basis_tau(self, t: TimesLike) -> Values:
        """tau at the times `t`, which for an aligned model are phases."""
        t = known(t)
        return self.basis_window.normalize(self.window.in_numbers(t) if self.alignment else t)

    def tau_of_run(self, weights: Values, times: Values) -> Values:
        """tau (K,) for one run, from its `weights` (p, K) and its normalised `times` (K,)."""
        if self.alignment is None:
            return times
        first, last = self.alignment.ends.tolist()
        return (find_phases(self.alignment, weights, times) - first) * (1 / (last - first))

    def split_phase(self, Z: Values, t: TimesLike) -> tuple[Values, Values]:
        """The r coordinates in `Z` (r, K) and their tau (K,): from `t`, or from a row of phases."""
        return Z[: self.rank], self.basis_tau(Z[-1] if self.alignment else t).reshape(-1)

    def with_phase(self, Z: Values, tau: Values) -> Values:
        """The inverse of `split_phase`, in the dtype of `Z` if that can hold the phases."""
        if self.alignment is None:
            return Z
        xp = library(Z)
        window = self.basis_window
        dtype = phase_dtype(window, Z)
        phases = xp.asarray(window.origin.item() + window.span * tau, dtype)
        return xp.concatenate([Z.astype(dtype), phases[None]])

    # Checking what the user passes

    def accept(
        self, snapshots: SnapshotsLike, t: TimesLike, *, numbered: bool = False, gaps: str = "error"
    ) -> ModelInput:
        """Check that `snapshots` are of the fitted field, and find their times and time axis.

        Snapshots without times are an error, unless they may be `numbered` from 0.
        """
        given = self.layout.accept(snapshots, t, self.encoding.field_shape, numbered=numbered)
        self.encoding.check_real(given.array.dtype)
        if fills_gaps(gaps):
            self.check_no_clocks('gaps="fill"')
        return given._replace(times=known(given.times), has_gaps=fills_gaps(gaps))

    def accept_first(self, first: SnapshotsLike, t: TimesLike) -> ModelInput:
        """`first`, checked to be the one field at `t[0]`. None of its values is read."""
        try:
            return self.accept(first, t[0])
        except ValueError as error:
            try:
                run = self.accept(first, None, numbered=True)
            except ValueError:
                raise error from None
        index = ":, " * run.time_axis + "0"
        raise ValueError(
            f"first is a whole run of {len(run.times)} snapshots, but must be the one field at "
            f"t[0]. Pass its first snapshot, such as run[{index}]."
        )

    def check_precision(self, dtype: DTypeLike) -> None:
        """Raise if fields in `dtype`, narrower than the fitted ones, would lose their signal."""
        if np.dtype(dtype).itemsize >= self.modes.dtype.itemsize:
            return
        # Rounding a field and the reference leaves about this error in their difference.
        rounding = 0.3 * float(jnp.finfo(dtype).eps) * self._reference_norm
        if rounding > _MOST_ROUNDING * self.typical_norm > 0:
            raise ValueError(
                f"The fields differ so little from the reference that {np.dtype(dtype)} rounds "
                f"away about {min(rounding / self.typical_norm, 1):.1%} of the difference. Switch "
                "on jax_enable_x64, or subtract the large background in float64 before the fit."
            )

    def check_one_state(self, z: Values) -> None:
        """Raise unless `z` has the shape of the coordinates of one snapshot."""
        if np.shape(z) != (self.coordinate_count,):
            raise ValueError(
                f"z has the shape {np.shape(z)}, but must be one state, "
                f"({self.coordinate_count},). Use jax.vmap for a batch."
            )

    def check_no_clocks(self, option: str) -> None:
        """Raise if the model has clocks, and so cannot work from parts of snapshots by `option`."""
        if self.has_clocks:
            raise ValueError(
                "An aligned model finds the phase from whole snapshots, so it cannot take "
                f"{option}. Fit with align=False for that."
            )

    def checked_coordinates(self, Z: SnapshotsLike, t: TimesLike) -> Values:
        """`Z` as a matrix (r, K), if it is real and (r, K) for K times or (r,) for one."""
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
        return known(Z).reshape(rows, -1)

    # Errors and descriptions

    def error_of(self, Z: np.ndarray, snapshots: SnapshotsLike, gaps: str) -> float:
        """The relative error of the fields with the coordinates `Z`, against `snapshots`."""
        given = self.accept(snapshots, None, gaps=gaps)
        weights = self.segments.decompress(*self.split_phase(Z, given.times))
        return self.on_host().relative_residual(given, weights)

    def mode_summaries(self) -> list[ModeSummary]:
        """The frequency and the share of the energy of each column of the basis."""
        return describe_modes(self.segments, self.basis_window.span, self.statistics)

    def mode_table(self) -> str:
        """`mode_summaries` as text."""
        time_unit = "s" if self.window.has_dates else self.layout.time_units
        return mode_table(self.mode_summaries(), f"1/{time_unit}" if time_unit else "")

    def placement(self) -> Placement:
        """Which variable each cell of the field belongs to, and where it lies."""
        variables = self.variable_count or len(self.report.variable_errors or ())
        return Placement.of(self.layout, self.encoding.field_shape, variables)
