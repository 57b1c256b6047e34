"""The files of `compress` and `decompress`: coordinates, and fields written block by block."""

import dataclasses
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._cli import paraview
from grassgeo._cli.output import check_outputs, check_suffix
from grassgeo._formats.readers.hdf5 import name_parts
from grassgeo._formats.registry import reading
from grassgeo._formats.writers.netcdf import netcdf_array
from grassgeo._host.arrays import TimesLike
from grassgeo._host.atomic import atomic_path
from grassgeo._host.notices import require
from grassgeo._model.basis import DynamicBasis, core_of, model_of
from grassgeo._snapshots.cells import Cells
from grassgeo._snapshots.labels import Coordinate, Labels
from grassgeo._snapshots.time_axis import Clock
from grassgeo._snapshots.times import with_calendar, without_calendar

FIELD_SUFFIXES = ".npy", ".h5", ".nc", *paraview.WRITERS


def write_coordinates(path: Path, model: DynamicBasis, Z: np.ndarray, times: TimesLike) -> None:
    """A .npz with `Z` (r, K), `times` (K,), `model_checksum` and any model `calendar`."""
    times, calendar = without_calendar(times)
    arrays: dict[str, Any] = {"Z": Z, "times": times, "model_checksum": _checksum(model)}
    arrays |= {"calendar": calendar} if calendar else {}
    with atomic_path(path) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays)


def read_coordinates(path: Path, model: DynamicBasis) -> tuple[np.ndarray, np.ndarray]:
    """Z and its times. A file without a checksum is taken to suit `model`."""
    with reading(path), open(path, "rb") as file:
        arrays = np.load(path, allow_pickle=False) if zipfile.is_zipfile(file) else {}
        if not {"Z", "times"} <= set(arrays):
            raise ValueError("It must be a .npz with the arrays Z and times, as compress writes.")
        if "model_checksum" in arrays and arrays["model_checksum"] != _checksum(model):
            raise ValueError(
                "Another model wrote these coordinates. Give that model, or compress again."
            )
        calendar = str(arrays["calendar"]) if "calendar" in arrays else None
        return arrays["Z"], with_calendar(arrays["times"], calendar)


def _checksum(model: DynamicBasis) -> int:
    """Of the modes. Files keep it, so it must never change for a saved model."""
    return zlib.crc32(np.ascontiguousarray(core_of(model).modes).data)


def check_fields(path: Path, inputs: list[Path], force: bool) -> None:
    """Raise, before any work, unless fields can be written there."""
    check_suffix(path, *FIELD_SUFFIXES)
    check_outputs([path], inputs, force)
    paraview.check_data_beside(path, inputs, force)


def write_fields(
    path: Path, model: DynamicBasis, Z: np.ndarray, times: np.ndarray, points: list[int] | None
) -> tuple[int, ...]:
    """Decompress into a file, with time where the fitted file had it. Returns the shape."""
    layout, field = core_of(model).layout, core_of(model).encoding.field_shape
    if path.suffix.lower() in paraview.WRITERS:
        return _write_on_mesh(path, model, Z, times, points)
    axis, labels = layout.file_time_axis, layout.labels
    if points is not None:
        axis, field = int(not layout.file_has_time_first), (len(points),)
        labels = Labels(None, ("cell",), "time", {}, {"cell": (("cell",), np.array(points), {})})
    layout_of_file = dataclasses.replace(layout, time_axis=axis)
    model = model_of(dataclasses.replace(core_of(model), layout=layout_of_file))
    shape = *field[:axis], len(times), *field[axis:]
    dtype = model.reference.dtype
    name = layout.variables[0].rpartition("/")[2] if len(layout.variables) == 1 else "values"

    with atomic_path(path) as draft:
        if path.suffix.lower() == ".npy":
            out = np.lib.format.open_memmap(draft, "w+", dtype, shape)
            model.decompress(Z, times, out=out, points=points).flush()
            out.base.close()  # type: ignore[union-attr]  # Windows cannot rename a mapped file
        elif path.suffix.lower() == ".h5":
            with require("h5py", "io").File(draft, "w") as file:
                file["time"], units = as_numbers(times, layout.time_units)
                file["time"].attrs.update(units)
                out = file.create_dataset(name, shape, dtype)
                model.decompress(Z, times, out=out, points=points)
                if points is None and len(layout.variables) > 1:
                    name_parts(out, int(axis == 0), layout.part_names(0, field[0]) or ())
        else:
            labels = labels or _numbered_axes(layout.cells, len(field))
            clock = Clock(times, layout.time_units, "")
            is_stack = layout.labels and points is None and len(layout.variables) > 1
            names = layout.variables if is_stack else (name,)
            with netcdf_array(draft, names, labels, clock, axis, shape, dtype) as out:
                model.decompress(Z, times, out=out, points=points)
    return shape


def _write_on_mesh(
    path: Path, model: DynamicBasis, Z: np.ndarray, times: np.ndarray, points: list[int] | None
) -> tuple[int, ...]:
    if points is not None:
        raise ValueError(f"{path} holds the whole mesh. Write --points to .npy, .h5 or .nc.")
    backend = core_of(model).on_host()
    weights = backend.evaluate(
        "decompress",
        core_of(model).checked_coordinates(Z, times),
        core_of(model).checked_tau(times),
    )
    paraview.write_series(
        path,
        model,
        as_numbers(times, None)[0],
        lambda k: {"": backend.snapshots(weights[:, [k]], 0, True)},
    )
    return (*core_of(model).encoding.field_shape, len(times))


def _numbered_axes(cells: Cells, count: int) -> Labels:
    """For a field without dimensions, with the names of its variables or columns as coordinates."""
    dims = tuple(f"axis{axis}" for axis in range(count))
    named = {"variable": (cells.part_axis, cells.parts), "column": (-1, cells.names)}
    coords: dict[str, Coordinate] = {
        key: ((dims[axis],), np.array(names), {}) for key, (axis, names) in named.items() if names
    }
    return Labels(None, dims, "time", {}, coords)


def as_numbers(times: np.ndarray, units: str | None) -> tuple[np.ndarray, dict[str, str]]:
    """HDF5 and ParaView have no dates, so they become seconds with CF's attributes."""
    times, calendar = without_calendar(times)
    if calendar or times.dtype.kind == "M":
        times = times if calendar else (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return times, {
            "units": "seconds since 1970-01-01",
            "calendar": calendar or "proleptic_gregorian",
        }
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), {"units": "seconds"}
    return times, {"units": units} if units else {}
