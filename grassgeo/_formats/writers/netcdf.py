"""A NetCDF file that `decompress` can fill block by block."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._host.arrays import Box
from grassgeo._host.notices import require
from grassgeo._snapshots.labels import Labels
from grassgeo._snapshots.time_axis import Clock

# Other attributes, such as a valid range in packed units, may not hold for the reconstruction.
_DESCRIPTIVE = "units", "long_name", "standard_name", "cell_methods"


class _Stack:
    """Several variables, written as one array along a first axis."""

    def __init__(self, variables: list[Any]) -> None:
        self.variables, self.dtype = variables, variables[0].dtype
        self.shape = len(variables), *variables[0].shape

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        for variable, part in zip(self.variables[box[0]], values):
            variable[box[1:]] = part


@contextlib.contextmanager
def netcdf_array(
    path: Path,
    names: tuple[str, ...],
    labels: Labels,
    clock: Clock,
    time_axis: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
) -> Iterator[Any]:
    """An array of `shape` in a new file. With several `names`, its first axis lists them."""
    if dtype.kind == "c":
        raise ValueError("NetCDF has no complex numbers. Write .npy or .h5.")
    netcdf, is_stack = require("netCDF4", "io"), len(names) > 1
    dims = *labels.dims[:time_axis], labels.time_dim, *labels.dims[time_axis:]
    coords = {name: x for name, x in labels.coords.items() if not (is_stack and dims[0] in x[0])}
    units = labels.coords["variable_units"][1] if "variable_units" in labels.coords else None
    times = labels.time_dim, clock.values, {"units": clock.units} if clock.units else {}
    dataset = require("xarray", "io").Dataset(coords={**coords, labels.time_dim: times})
    dataset.to_netcdf(path, engine="netcdf4")
    with netcdf.Dataset(path, "a") as file:
        for dim, size in zip(dims[is_stack:], shape[is_stack:]):
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        variables = []
        for index, name in enumerate(names):
            out = file.createVariable(name, dtype, dims[is_stack:], fill_value=np.nan)
            out.setncatts({key: x for key, x in labels.attrs.items() if key in _DESCRIPTIVE})
            if is_stack and units is not None and units[index]:
                out.units = str(units[index])
            if auxiliary := [coord for coord in coords if coord not in dims]:
                out.coordinates = " ".join(auxiliary)
            variables.append(out)
        yield _Stack(variables) if is_stack else variables[0]
