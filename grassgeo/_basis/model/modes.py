"""A model's arrays of the size of the state, and their products with snapshots.

With the stored modes U (n, p), encoded snapshots A (n, K) and weights W (p, K), all that a model
does at that size is the overlaps U^T A, the states U W, and the residual A - U W. With modes in
NumPy these are summed in float64 over tiles of data that may lie on disk. With modes in JAX the
data is one tile, which may be traced or sharded.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._basis.gaps.least_squares import NormalEquations
from grassgeo._data.pod.encoding import Encoding
from grassgeo._data.pod.matrix import DeviceMatrix, column_energies
from grassgeo._data.pod.nonfinite import NonFiniteCounter
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.on_device import OnDevice
from grassgeo._data.snapshots.tiles import TiledArray
from grassgeo._geodesics.segments import Segments
from grassgeo._host.arrays import SnapshotsLike, Writable, is_jax
from grassgeo._host.devices import with_automatic_axes
from grassgeo._host.memory import check_fits, release_pages
from grassgeo._host.progress import progress
from grassgeo._linalg.arithmetic import magnitude, nonzero, safe_sqrt
from grassgeo._linalg.numpy_or_jax import Values, library, product

_MASK_RULE = "The model has values there"  # why a NaN outside the fitted mask is refused


class Modes(NamedTuple):
    """The stored modes, and the map between fields and the state in which they are orthonormal."""

    vectors: Values  # U, (n, p)
    encoding: Encoding

    @property
    def field_dtype(self) -> np.dtype:
        """That of the fields that come out."""
        dtype = self.vectors.dtype
        return np.result_type(dtype, np.complex64) if self.encoding.is_complex else dtype

    def alike(self, small: Values) -> Values:
        """A `small` real array in the library and the dtype of the modes."""
        return library(self.vectors).asarray(small, self.vectors.dtype)

    def at_cells(self, cells: np.ndarray) -> "Modes":
        """The rows for the flat `cells` (c,) alone, as modes of a field (c,)."""
        encoding, rows = self.encoding.restricted(cells)
        return Modes(self.vectors[rows], encoding)

    # From snapshots

    def overlaps(self, given: Snapshots) -> Values:
        """U^T A, (p, K)."""
        if is_jax(self.vectors):
            return product(self.vectors.T, self._whole(given))
        return self.overlaps_and_energies(given)[0]

    def overlaps_and_energies(self, given: Snapshots) -> tuple[np.ndarray, np.ndarray]:
        """U^T A, (p, K), and the squared norms (K,) of the encoded snapshots, in NumPy."""
        if is_jax(self.vectors):
            source = TiledArray(OnDevice.of(given.values), given._time_axis)
            matrix = DeviceMatrix(source, self.encoding)
            if not np.isfinite(energies := column_energies(matrix)).all():
                self.check_finite(dataclasses.replace(given, values=given.values[...]))
            return matrix.overlap(self.vectors), energies
        overlaps = np.zeros((self.vectors.shape[1], given.values.shape[given._time_axis]))
        energies = np.zeros(overlaps.shape[1])
        for rows, columns, states in self._tiles(given, "compressing"):
            overlaps[:, columns] += self.vectors[rows].T @ states
            energies[columns] += np.einsum("ij,ij->j", states, states)
        return overlaps, energies

    def normal_equations(
        self, given: Snapshots, segments: Segments, tau: Values, size: int
    ) -> NormalEquations:
        """For least squares on the cells that are not NaN, of a state of this `size`."""
        rank = segments.angles.shape[1]
        if is_jax(self.vectors):
            unit_vectors = self.alike(np.repeat(np.eye(rank)[:, :, None], len(tau), axis=2))
            bases = product(self.vectors, segments.decompress(unit_vectors, tau))  # (r, n, K)
            return NormalEquations.in_jax(bases.T, self._whole(given), size)
        equations = NormalEquations(len(tau), rank, size)
        for rows, columns, states in self._tiles(given, "compressing"):
            equations.add(self.vectors[rows], segments, tau[columns], states, columns.start)
        return equations

    def relative_residual(self, given: Snapshots, weights: Values) -> Values:
        """||A - U W|| / ||A||, over the cells that are seen."""
        if is_jax(self.vectors):
            states = self._whole(given)
            seen = ~jnp.isnan(states) | (not given._has_gaps)
            states = jnp.where(seen, states, 0)
            missed = jnp.where(seen, states - product(self.vectors, self.alike(weights)), 0)
            unit = magnitude(states)
            return safe_sqrt(jnp.sum((missed / unit) ** 2) / nonzero(jnp.sum((states / unit) ** 2)))
        residual = total = 0.0
        for rows, columns, states in self._tiles(given, "measuring"):
            missed = states - self.vectors[rows] @ weights[:, columns]
            if given._has_gaps:
                states, missed = np.nan_to_num(states), np.nan_to_num(missed)
            total += np.einsum("ij,ij", states, states)
            residual += np.einsum("ij,ij", missed, missed)
        return math.sqrt(residual / total) if total else 0.0

    def check_finite(self, given: Snapshots) -> None:
        """Raise for values that the model cannot take. Modes in NumPy check as they read."""
        counter = self._counter(given)
        counter.add_device(with_automatic_axes(jnp.asarray(given.values)), given._time_axis)
        counter.raise_if_any(self.encoding.kept, _MASK_RULE)

    def _counter(self, given: Snapshots) -> NonFiniteCounter:
        count = given.values.shape[given._time_axis]
        return NonFiniteCounter(self.encoding.field_shape, self.encoding.is_complex, count)

    def _whole(self, given: Snapshots) -> jax.Array:
        return self.encoding.encode(_time_last(given), self.vectors.dtype)

    def _tiles(self, given: Snapshots, label: str) -> Iterator[tuple[np.ndarray, slice, Values]]:
        """One pass: for each tile its rows of the state, its snapshots and its encoded values."""
        source = TiledArray(given.values, given._time_axis, as_complex=self.encoding.is_complex)
        non_finite = self._counter(given)
        for tile in source.tiles(None, label):
            missing = np.isnan(tile.values) if given._has_gaps else None
            if missing is not None:
                tile.values[missing] = 0
            non_finite.add(tile)
            if missing is not None:
                tile.values[missing] = np.nan
            rows, states = self.encoding.encode_tile(tile)
            yield rows, tile.columns, states
        non_finite.raise_if_any(self.encoding.kept, _MASK_RULE)

    # To fields

    def fields(self, weights: Values, *, with_offset: bool = True) -> Values:
        """Field shape + (k,) for the `weights` (p, k), in physical units and in one product."""
        weights = self.alike(weights) if is_jax(self.vectors) else weights
        fields = self.encoding.to_fields(product(self.vectors, weights), with_offset=with_offset)
        return fields.astype(self.field_dtype)

    def snapshots(self, weights: Values, time_axis: int | None, out: Writable | None = None) -> Any:
        """The snapshots for `weights` (p, K), with time on this axis; for None, the one snapshot.

        In NumPy they are written block by block, into `out` if that is given.
        """
        shape = self.encoding.field_shape
        if time_axis is not None:
            shape = (*shape[:time_axis], weights.shape[1], *shape[time_axis:])
        if is_jax(self.vectors):
            return jnp.moveaxis(self.fields(weights), -1, time_axis or 0).reshape(shape)
        if out is None:
            check_fits(
                math.prod(shape) * self.field_dtype.itemsize,
                f"A result of shape {shape}",
                "Use decompress with out=, an array on disk, or with points=.",
            )
            out = np.empty(shape, self.field_dtype)
        kinds = "c" if self.encoding.is_complex else "fc"
        if tuple(out.shape) != shape or np.dtype(out.dtype).kind not in kinds:
            raise ValueError(
                f"out has the shape {tuple(out.shape)} and dtype {out.dtype}, but the result is "
                f"{shape} of {self.field_dtype}. Create it so."
            )
        if time_axis is None:
            out[...] = self.snapshots(weights, 0)[0]
            return out
        target = TiledArray(out, time_axis)
        for box in progress(target.boxes(None), "decompressing"):
            values = self.at_cells(target.cells(box)).fields(weights[:, box[time_axis]])
            out[box] = target.unflatten(box, values)
            release_pages(out)
        return out


def _time_last(given: Snapshots) -> jax.Array:
    array = with_automatic_axes(given.values) if is_jax(given.values) else jnp.asarray(given.values)
    return jnp.moveaxis(array, given._time_axis, -1)


def flat_cells(points: SnapshotsLike, field_shape: tuple[int, ...]) -> np.ndarray:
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
