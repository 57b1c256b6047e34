"""The state-sized arithmetic behind a model's methods, once in NumPy and once in JAX.

With the stored modes U (n, p), encoded snapshots A (n, K) and weights W (p, K), it comes down to
the overlaps U^T A, the states U W, and the relative residual ||A - U W|| / ||A||. `OnHost` streams
these over tiles of data that may lie on disk. `OnDevice` forms them whole, so it can be traced.
"""

import functools
import math
from collections.abc import Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._gaps.least_squares import NormalEquations, warn_if_undetermined
from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._gaps.sensors import from_sensors
from grassgeo._host.arrays import (
    HostOrDevice,
    LikeInput,
    PointsLike,
    SameKind,
    Writable,
    is_jax,
    is_traced,
)
from grassgeo._host.devices import library_settings, to_host, with_automatic_axes
from grassgeo._host.memory import check_fits, release_pages
from grassgeo._host.notices import progress
from grassgeo._host.numpy_geodesic import NumpyGeodesic
from grassgeo._host.numpy_or_jax import Values, library, product
from grassgeo._linalg.arithmetic import magnitude, matmul, nonzero, safe_sqrt
from grassgeo._piecewise import AnyGeodesic
from grassgeo._pod.encoding import Encoding
from grassgeo._pod.nonfinite import NonFiniteCounter
from grassgeo._snapshots.layout import ModelInput
from grassgeo._snapshots.tiles import TiledArray

Target = TypeVar("Target", bound=Writable)

_MASK_RULE = "The model has values there"  # why a NaN outside the fitted mask is refused


@functools.partial(jax.jit, static_argnums=1)
def _evaluate(geodesic: AnyGeodesic, method: str, *arguments: jax.Array) -> jax.Array:
    if method == "slope":
        return jax.jacfwd(geodesic.basis)(*arguments)
    return getattr(geodesic, method)(*arguments)


class OnHost:
    """NumPy in and out. Snapshots are read in tiles, and summed in float64."""

    def __init__(self, modes: HostOrDevice, geodesic: NumpyGeodesic, encoding: Encoding) -> None:
        self.modes = to_host(modes)
        self.geodesic = geodesic
        self.dtype = modes.dtype
        self.encoding = encoding.on_host()

    def evaluate(self, method: str, *arguments: HostOrDevice) -> LikeInput:
        """Call this `method` of the small geodesic, or "slope" for the derivative dV/dtau."""
        return getattr(self.geodesic, method)(*(to_host(x).astype(float) for x in arguments))

    def overlap(self, given: ModelInput) -> np.ndarray:
        """U^T A, (p, K), for the encoded snapshots A."""
        return self.overlap_and_energies(given)[0]

    def overlap_and_energies(self, given: ModelInput) -> tuple[np.ndarray, np.ndarray]:
        """U^T A, (p, K), and the squared norms (K,) of the encoded snapshots A."""
        overlaps = np.zeros((self.modes.shape[1], given.array.shape[given.time_axis]))
        energies = np.zeros(overlaps.shape[1])
        for rows, columns, states in self._states(given, "compressing"):
            overlaps[:, columns] += self.modes[rows].T @ states
            energies[columns] += np.einsum("ij,ij->j", states, states)
        return overlaps, energies

    def gappy_coordinates(
        self, given: ModelInput, tau: np.ndarray, prior: CoordinateStatistics | None
    ) -> np.ndarray:
        """The coordinates (r, K), by least squares on the cells that are not NaN."""
        equations = NormalEquations(len(tau), self.geodesic.angles.shape[1], self.encoding.size)
        for rows, columns, states in self._states(given, "compressing"):
            equations.add(
                self.modes[rows], self.geodesic.local_bases(tau[columns]), states, columns.start
            )
        warn_if_undetermined(equations.grams, equations.cells / equations.size)
        # Times that repeat are those of several runs, side by side.
        order = np.argsort(tau) if len(np.unique(tau)) == len(tau) else np.arange(len(tau))
        return equations.coordinates(tau, order, prior)

    def relative_residual(self, given: ModelInput, weights: LikeInput) -> float:
        """||states - modes @ weights|| / ||states||."""
        residual = total = 0.0
        for rows, columns, states in self._states(given, "measuring"):
            missed = states - self.modes[rows] @ weights[:, columns]
            if given.has_gaps:
                states, missed = np.nan_to_num(states), np.nan_to_num(missed)
            total += np.einsum("ij,ij", states, states)
            residual += np.einsum("ij,ij", missed, missed)
        return math.sqrt(residual / total) if total else 0.0

    def fields(self, weights: LikeInput) -> np.ndarray:
        """Field shape + (k,) for `weights` (p, k) of the modes, without the reference."""
        return self.encoding.to_fields(self.modes @ weights.astype(self.dtype), with_offset=False)

    def snapshots(self, weights: LikeInput, time_axis: int, single: bool) -> LikeInput:
        """The snapshots for `weights` (p, K), without a time axis if `single`."""
        shape = self._shape(weights, time_axis)
        check_fits(
            math.prod(shape) * self._field_dtype().itemsize,
            f"A result of shape {shape}",
            "Use decompress with out=, an array on disk, or with points=.",
        )
        fields = self._fill(np.empty(shape, self._field_dtype()), weights, time_axis)
        return fields.squeeze(time_axis) if single else fields

    def partial(
        self,
        weights: LikeInput,
        time_axis: int,
        single: bool,
        points: PointsLike,
        out: Writable | None,
    ) -> LikeInput:
        """The snapshots at some `points` only, or written into `out`."""
        if points is None and out is not None and not single:
            self._check_target(out, self._shape(weights, time_axis))
            return self._fill(out, weights, time_axis)
        if points is None:
            values = self.snapshots(weights, time_axis, single)
        else:
            cells = flat_cells(points, self.encoding.field_shape)
            values = self._at(cells, weights)
            values = _as_series(values.astype(self._field_dtype()), time_axis, single)
        if out is None:
            return values
        self._check_target(out, values.shape)
        out[...] = values
        return out

    def _states(
        self, given: ModelInput, label: str
    ) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """One pass: for each tile its rows of the state, its snapshots and its encoded values."""
        encoding = self.encoding
        source = TiledArray(given.array, given.time_axis, as_complex=encoding.is_complex)
        non_finite = NonFiniteCounter(encoding.field_shape, encoding.is_complex, source.count)
        for tile in source.tiles(None, label):
            missing = np.isnan(tile.values) if given.has_gaps else None
            if missing is not None:
                tile.values[missing] = 0
            non_finite.add(tile)
            if missing is not None:
                tile.values[missing] = np.nan
            rows, states = encoding.encode_tile(tile)
            yield rows, tile.columns, states
        non_finite.raise_if_any(encoding.kept, _MASK_RULE)

    def _at(self, cells: np.ndarray, weights: LikeInput) -> np.ndarray:
        """The physical values (c, K) at the flat `cells` (c,)."""
        encoding, rows = self.encoding.restricted(cells)
        return encoding.to_fields(self.modes[rows] @ weights, with_offset=True)

    def _fill(self, out: Target, weights: LikeInput, time_axis: int) -> Target:
        """Write the snapshots into `out`, block by block."""
        target = TiledArray(out, time_axis)
        for box in progress(target.boxes(None), "decompressing"):
            values = self._at(target.cells(box), weights[:, box[time_axis]])
            out[box] = target.unflatten(box, values)
            release_pages(out)
        return out

    def _shape(self, weights: LikeInput, time_axis: int) -> tuple[int, ...]:
        field = self.encoding.field_shape
        return (*field[:time_axis], weights.shape[1], *field[time_axis:])

    def _field_dtype(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64) if self.encoding.is_complex else self.dtype

    def _check_target(self, out: Writable, shape: tuple[int, ...]) -> None:
        kinds = "c" if self.encoding.is_complex else "fc"
        if tuple(out.shape) != shape or np.dtype(out.dtype).kind not in kinds:
            raise ValueError(
                f"out has the shape {tuple(out.shape)} and dtype {out.dtype}, but the result is "
                f"{shape} of {self._field_dtype()}. Create it so."
            )


class OnDevice:
    """JAX in and out, with the same methods. Can be traced, and keeps shards where they are."""

    def __init__(
        self, modes: HostOrDevice, geodesic: AnyGeodesic, encoding: Encoding, dtype: np.dtype
    ) -> None:
        self.modes = jnp.asarray(modes, dtype)
        self.geodesic = geodesic
        self.dtype = dtype
        self.encoding = encoding

    def evaluate(self, method: str, *arguments: HostOrDevice) -> LikeInput:
        # Fast angles want the small arithmetic in the widest float that is switched on.
        geodesic, arguments = jax.tree.map(
            lambda x: jnp.asarray(x, float), (self.geodesic, arguments)
        )
        return _evaluate(geodesic, method, *arguments).astype(self.dtype)

    def overlap(self, given: ModelInput) -> jax.Array:
        fields = self._fields(given)
        if not is_traced(fields):
            non_finite = NonFiniteCounter(
                self.encoding.field_shape, self.encoding.is_complex, fields.shape[-1]
            )
            with library_settings():
                non_finite.add_device(fields)
            non_finite.raise_if_any(self.encoding.kept, _MASK_RULE)
        return matmul(self.modes.T, self.encoding.encode(fields, self.dtype))

    def relative_residual(self, given: ModelInput, weights: LikeInput) -> jax.Array:
        states = self.encoding.encode(self._fields(given), self.dtype)
        seen = ~jnp.isnan(states) | (not given.has_gaps)
        states = jnp.where(seen, states, 0)
        unit = magnitude(states)
        residual = jnp.sum(((states - jnp.where(seen, matmul(self.modes, weights), 0)) / unit) ** 2)
        return safe_sqrt(residual / nonzero(jnp.sum((states / unit) ** 2)))

    def fields(self, weights: LikeInput) -> jax.Array:
        return self.encoding.to_fields(matmul(self.modes, weights), with_offset=False)

    def snapshots(self, weights: LikeInput, time_axis: int, single: bool) -> LikeInput:
        fields = self.encoding.to_fields(matmul(self.modes, weights), with_offset=True)
        return fields[..., 0] if single else jnp.moveaxis(fields, -1, time_axis)

    def partial(
        self,
        weights: LikeInput,
        time_axis: int,
        single: bool,
        points: PointsLike,
        out: Writable | None,
    ) -> LikeInput:
        if out is not None:
            raise ValueError("out= cannot be written under a JAX transformation.")
        cells = flat_cells(points, self.encoding.field_shape)
        encoding, rows = self.encoding.restricted(cells)
        values = encoding.to_fields(matmul(self.modes[rows], weights), with_offset=True)
        return _as_series(values, time_axis, single)

    def _fields(self, given: ModelInput) -> jax.Array:
        array = (
            with_automatic_axes(given.array) if is_jax(given.array) else jnp.asarray(given.array)
        )
        return jnp.moveaxis(array, given.time_axis, -1)


Backend = OnHost | OnDevice  # each takes back the kind of array that it gives


def sensor_coordinates(
    backend: Backend,
    values: Values,
    cells: np.ndarray,
    tau: Values,
    prior: CoordinateStatistics | None,
) -> Values:
    """The coordinates (r, K), from the physical `values` (P, K) at the flat `cells` (P,)."""
    encoding, rows = backend.encoding.restricted(cells)
    if encoding.kept is not None and not encoding.kept.any():
        raise ValueError("All of these points are masked in the model. Choose cells that it holds.")
    if isinstance(backend, OnHost):
        states = encoding.encode(values, float)
    else:
        states = encoding.encode(jnp.asarray(values), backend.dtype)

    def column_at_sensors(unit_vector: np.ndarray) -> Values:
        Z = np.outer(unit_vector, np.ones(len(tau)))
        return product(backend.modes[rows], backend.evaluate("decompress", Z, tau))

    rank = backend.geodesic.angles.shape[-1]
    bases = library(states).stack([column_at_sensors(vector) for vector in np.eye(rank)])
    return from_sensors(bases, states, backend.encoding.size, prior)


def flat_cells(points: PointsLike, field_shape: tuple[int, ...]) -> np.ndarray:
    """The flat indices of the cells that `points` name."""
    cells = np.arange(math.prod(field_shape))
    per_axis = isinstance(points, tuple) and len(points) == len(field_shape)
    try:
        if per_axis or np.asarray(points).dtype == bool:
            chosen = cells.reshape(field_shape)[points]
        else:
            chosen = cells[np.asarray(points)]
        if chosen.ndim > 1 and not per_axis:
            raise IndexError(f"an array of shape {np.shape(points)} is none of these")
    except IndexError as error:
        raise ValueError(
            "points must be flat indices, a tuple with indices for each axis, or a boolean field, "
            f"for the shape {field_shape}: {error}"
        ) from None
    return np.ravel(chosen)


def _as_series(values: SameKind, time_axis: int, single: bool) -> SameKind:
    """`values` (P, K) as (K, P) if time came first in the fit, or as (P,) for one time."""
    if single:
        return values[:, 0]
    return values.T if time_axis == 0 else values
