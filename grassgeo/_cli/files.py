"""The files that the commands make from a model: coordinates, and series of fields.

Fields go into an array file (.npy, .h5, .nc) or onto the model's mesh for ParaView (.xdmf, .pvd).
Either way they are computed a few at a time, so the series need not fit in memory.
"""

import dataclasses
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._basis.model.arguments import (
    checked_coordinates,
)
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._cli.output import check_outputs, check_suffix
from grassgeo._data.snapshots.labels import Coordinate, Labels
from grassgeo._data.snapshots.layout import Layout
from grassgeo._data.snapshots.time_axis import Clock
from grassgeo._data.snapshots.times import warn_if_outside, with_calendar, without_calendar
from grassgeo._host.files import atomic_path
from grassgeo._host.notices import require
from grassgeo._host.progress import progress
from grassgeo._io.readers.hdf5 import add_named_views
from grassgeo._io.registry import reading
from grassgeo._io.writers import pvd, xdmf
from grassgeo._io.writers.names import legal_name, true_name
from grassgeo._io.writers.netcdf import netcdf_array
from grassgeo._io.writers.scene import Scene, arrays_by_variable

PARAVIEW_WRITERS = {".xdmf": xdmf, ".pvd": pvd}


# Coordinates


def write_coordinates(path: Path, model: DynamicBasis, Z: np.ndarray, times: np.ndarray) -> None:
    """Save the coordinates `Z` (r, K) that `model` gave, and their `times` (K,), as a .npz."""
    times, calendar = without_calendar(times)
    arrays: dict[str, Any] = {"Z": Z, "times": times, **_checksums(model)}
    if calendar:  # of dates that NumPy cannot hold, such as those of "360_day"
        arrays["calendar"] = calendar
    with atomic_path(path) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays)


def read_coordinates(path: Path, model: DynamicBasis) -> tuple[np.ndarray, np.ndarray]:
    """Z (r, K) and its times (K,) from a .npz. A file without a checksum suits any `model`."""
    with reading(path), open(path, "rb") as file:
        arrays = np.load(path, allow_pickle=False) if zipfile.is_zipfile(file) else {}
        if not {"Z", "times"} <= set(arrays):
            raise ValueError("It must be a .npz with the arrays Z and times, as compress writes.")
        if any(name in arrays and arrays[name] != x for name, x in _checksums(model).items()):
            raise ValueError(
                "Another model wrote these coordinates. Give that model, or compress again."
            )
        calendar = str(arrays["calendar"]) if "calendar" in arrays else None
        return arrays["Z"], with_calendar(arrays["times"], calendar)


def _checksums(model: DynamicBasis) -> dict[str, int]:
    """CRC-32s by their names in a file. They must never change for a saved model.

    The first is of the modes alone, and is all that older files have. The second is of everything
    else on which the fields for given coordinates depend.
    """
    encoding, window = model._encoding, model._timing.basis_window
    arrays = [*vars(model._path).values(), encoding.offset, encoding.gain, encoding.kept]
    arrays += [encoding.field_shape, window.span]
    numbers = b"".join(np.asarray(x, "<f8").tobytes() for x in arrays if x is not None)
    text = f"{window.origin} {window.calendar} {encoding.is_complex}"
    return {
        "model_checksum": zlib.crc32(np.ascontiguousarray(model._modes).data),
        "basis_checksum": zlib.crc32(numbers + text.encode()),
    }


# Fields


def check_fields_output(path: Path, inputs: list[Path], force: bool) -> None:
    """Raise unless `write_fields` can write `path` without harm to `inputs` or to other files."""
    check_suffix(path, ".npy", ".h5", ".nc", *PARAVIEW_WRITERS)
    check_outputs([path], inputs, force)
    check_paraview_data(path, inputs, force)


def write_fields(
    path: Path, model: DynamicBasis, Z: np.ndarray, times: np.ndarray, points: list[int] | None
) -> tuple[int, ...]:
    """Write the fields with the coordinates `Z` (r, K) at `times` (K,), and return their shape.

    The suffix of `path` chooses the format. With `points`, only the cells with these flat indices
    are written.
    """
    if path.suffix.lower() not in PARAVIEW_WRITERS:
        return _write_array_file(path, model, Z, times, points)
    if points is not None:
        raise ValueError(f"{path} holds the whole mesh. Write --points to .npy, .h5 or .nc.")
    modes = model._on_host()
    Z, tau = model._timing.split_phase(checked_coordinates(model, Z, times), times)
    warn_if_outside(tau)
    weights = model._segments.decompress(Z, tau)

    def field_at(index: int) -> dict[str, np.ndarray]:
        return {"": modes.snapshots(weights[:, [index]], None)}

    write_paraview_series(path, model, times, field_at)
    return (*model._encoding.field_shape, len(times))


def _write_array_file(
    path: Path, model: DynamicBasis, Z: np.ndarray, times: np.ndarray, points: list[int] | None
) -> tuple[int, ...]:
    """Write fields as .npy, .h5 or .nc, with time as in the fitted file. Returns the shape."""
    layout = model._layout
    if points is None:
        time_axis = layout.file_time_axis
        field_shape = model._encoding.field_shape
        labels = layout.labels
    else:
        time_axis = 0 if layout.file_has_time_first else 1
        field_shape = (len(points),)
        labels = Labels(None, ("cell",), "time", {}, {"cell": (("cell",), np.array(points), {})})
    shape = (*field_shape[:time_axis], len(times), *field_shape[time_axis:])
    # `decompress` puts time on the axis that the model's layout names.
    file_layout = dataclasses.replace(layout, time_axis=time_axis)
    model = dataclasses.replace(model, _layout=file_layout)
    dtype = model.reference.dtype
    name = layout.field_name
    stacks_variables = points is None and len(layout.variables) > 1

    with atomic_path(path) as draft:
        if path.suffix.lower() == ".npy":
            out = np.lib.format.open_memmap(draft, "w+", dtype, shape)
            model.decompress(Z, times, out=out, points=points).flush()
            out.base.close()  # type: ignore[union-attr]  # Windows cannot rename a mapped file
        elif path.suffix.lower() == ".h5":
            with require("h5py", "io").File(draft, "w") as file:
                numbers, time_attributes = _numeric_times(times, layout.time_units)
                file["time"] = numbers
                file["time"].attrs.update(time_attributes)
                out = file.create_dataset(legal := legal_name(name, file), shape, dtype)
                out.attrs.update(true_name(name, legal))
                model.decompress(Z, times, out=out, points=points)
                if stacks_variables:
                    variable_axis = 1 if time_axis == 0 else 0
                    parts = layout.part_names(0, field_shape[0]) or ()
                    add_named_views(out, variable_axis, tuple(map(layout.own_name, parts)))
        else:
            labels = labels or _default_labels(layout, len(field_shape))
            clock = Clock(times, layout.time_units, "")
            names = layout.variables if layout.labels and stacks_variables else (name,)
            with netcdf_array(draft, names, labels, clock, time_axis, shape, dtype) as out:
                model.decompress(Z, times, out=out, points=points)
    return shape


def _default_labels(layout: Layout, ndim: int) -> Labels:
    """NetCDF dimensions axis0, axis1, ... for a field of `ndim` axes that came without names.

    The names of the field's variables, or of a table's columns, become coordinates.
    """
    dims = tuple(f"axis{axis}" for axis in range(ndim))
    coords: dict[str, Coordinate] = {}
    if layout.parts:
        coords["variable"] = ((dims[layout.part_axis],), np.array(layout.parts), {})
    if layout.cell_names:
        coords["column"] = ((dims[-1],), np.array(layout.cell_names), {})
    return Labels(None, dims, "time", {}, coords)


def _numeric_times(times: np.ndarray, units: str | None) -> tuple[np.ndarray, dict[str, str]]:
    """`times` as numbers, and the attributes that say what they mean by the CF conventions.

    HDF5 and ParaView have no dates or time spans, so those become seconds. Times that are numbers
    already keep their `units`.
    """
    times, calendar = without_calendar(times)  # with a calendar, these are seconds since 1970
    if not calendar and times.dtype.kind == "M":
        times = (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        calendar = "proleptic_gregorian"
    if calendar:
        return times, {"units": "seconds since 1970-01-01", "calendar": calendar}
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), {"units": "seconds"}
    return times, {"units": units} if units else {}


# ParaView


def check_paraview_data(path: Path, inputs: list[Path], force: bool) -> None:
    """If `path` is for ParaView, raise unless the data files beside it may be written.

    A .xdmf keeps its values in an HDF5 file, and a .pvd in a folder with a file for each time.
    """
    writer = PARAVIEW_WRITERS.get(path.suffix.lower())
    if writer is None:
        return
    data = writer.data_beside(path)
    if data.is_dir():
        check_outputs(sorted(data.iterdir()), inputs, force)
    elif writer is xdmf:
        check_outputs([data], inputs, force)


def write_paraview_series(
    path: Path,
    model: DynamicBasis,
    times: np.ndarray,
    fields_at: Callable[[int], dict[str, np.ndarray]],
) -> None:
    """Write a time series on the model's mesh as .xdmf or .pvd, in the order of time.

    `fields_at(k)` gives the fields at `times[k]`. Each field's key is appended to the names of
    the model's variables: with the key "_mode_0", the variable "u" is written as "u_mode_0".
    """
    numbers, _ = _numeric_times(times, None)
    order = np.argsort(numbers, stable=True)
    placement = model._placement()
    indices = progress(order.tolist(), "writing")

    def steps() -> Iterator[dict[str, np.ndarray]]:
        for index in indices:
            arrays: dict[str, np.ndarray] = {}
            for suffix, field in fields_at(index).items():
                arrays |= arrays_by_variable(placement, field, suffix)
            yield arrays

    writer = PARAVIEW_WRITERS[path.suffix.lower()]
    writer.write(path, Scene.of(placement, numbers[order], steps()))
