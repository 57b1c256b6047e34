"""The files of `compress` and `decompress`: coordinates, and fields written block by block."""

import copy
import dataclasses
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._atomic import atomic_path
from grassgeo._labels import Labels
from grassgeo._model import DynamicBasis
from grassgeo._notices import require
from grassgeo._readers._formats import reading
from grassgeo._times import with_calendar, without_calendar

FIELD_SUFFIXES = ".npy", ".h5", ".nc"


def write_coordinates(path: Path, Z: np.ndarray, times: np.ndarray) -> None:
    """A .npz with `Z` (r, K), `times` (K,) and, for a model calendar, `calendar`."""
    times, calendar = without_calendar(times)
    arrays: dict[str, Any] = {"Z": Z, "times": times} | ({"calendar": calendar} if calendar else {})
    with atomic_path(path) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays)


def read_coordinates(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Z and its times."""
    with reading(path), open(path, "rb") as file:
        arrays = np.load(path, allow_pickle=False) if zipfile.is_zipfile(file) else {}
        if not {"Z", "times"} <= set(arrays):
            raise ValueError("It must be a .npz with the arrays Z and times, as compress writes.")
        calendar = str(arrays["calendar"]) if "calendar" in arrays else None
        return arrays["Z"], with_calendar(arrays["times"], calendar)


def write_fields(
    path: Path, model: DynamicBasis, Z: np.ndarray, times: np.ndarray, points: list[int] | None
) -> tuple[int, ...]:
    """Decompress into a file, with time where the fitted file had it. Returns the shape."""
    layout, field = model._layout, model._encoding.field_shape
    axis, labels = layout.file_time_axis, layout.labels
    model = copy.copy(model)
    model._layout = dataclasses.replace(layout, time_axis=axis)
    if points is not None:
        field, axis, labels = (len(points),), min(axis, 1), None
    shape = *field[:axis], len(times), *field[axis:]
    dtype = model.reference.dtype
    name = layout.variables[0].rpartition("/")[2] if len(layout.variables) == 1 else "values"

    with atomic_path(path) as draft:
        if path.suffix.lower() == ".npy":
            out = np.lib.format.open_memmap(draft, "w+", dtype, shape)
            model.decompress(Z, times, out=out, points=points).flush()
        elif path.suffix.lower() == ".h5":
            with require("h5py", "io").File(draft, "w") as file:
                file["time"] = _seconds(times)
                out = file.create_dataset(name, shape, dtype)
                model.decompress(Z, times, out=out, points=points)
        else:
            if dtype.kind == "c":
                raise ValueError("NetCDF has no complex numbers. Write .npy or .h5.")
            labels = labels or Labels(
                None, tuple(f"axis{i}" for i in range(len(field))), "time", {}, {}
            )
            with _netcdf_with_coordinates(draft, labels, times) as file:
                dims = *labels.dims[:axis], labels.time_dim, *labels.dims[axis:]
                for dim, size in zip(dims, shape):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                out = file.createVariable(name, dtype, dims, fill_value=np.nan)
                out.setncatts({key: x for key, x in labels.attrs.items() if key in _DESCRIPTIVE})
                if auxiliary := [coord for coord in labels.coords if coord not in dims]:
                    out.coordinates = " ".join(auxiliary)
                model.decompress(Z, times, out=out, points=points)
    return shape


# Other attributes, such as a valid range in packed units, may not hold for the reconstruction.
_DESCRIPTIVE = "units", "long_name", "standard_name", "cell_methods"


def _netcdf_with_coordinates(path: Path, labels: Labels, times: np.ndarray) -> Any:
    netcdf = require("netCDF4", "io")
    coords = {**labels.coords, labels.time_dim: times}
    require("xarray", "io").Dataset(coords=coords).to_netcdf(path, engine="netcdf4")
    return netcdf.Dataset(path, "a")


def _seconds(times: np.ndarray) -> np.ndarray:
    """HDF5 has no dates: they become seconds since 1970."""
    times = without_calendar(times)[0]
    times = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times
