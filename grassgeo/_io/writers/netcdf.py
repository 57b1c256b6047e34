"""Create a NetCDF file whose values can be written block by block."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from grassgeo._data.snapshots.labels import Labels
from grassgeo._data.snapshots.time_axis import Clock
from grassgeo._host.arrays import Box
from grassgeo._host.notices import require
from grassgeo._io.writers.names import legal_name, true_name

# Other attributes, such as a valid range in packed units, may not hold for the reconstruction.
_COPIED_ATTRIBUTES = "units", "long_name", "standard_name", "cell_methods"


class _Stack:
    """Several variables, written as one array along a first axis."""

    def __init__(self, variables: list[Any]) -> None:
        self.variables = variables
        self.dtype = variables[0].dtype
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
    """Create the file `path`, and yield an array of `shape` whose slices are written to it.

    Args:
        path: the new file.
        names: the variables to create. With several, the first axis of `shape` runs over them.
        labels: the dimensions, coordinates and attributes of the field, without time.
        clock: the times and their units.
        time_axis: the position of time in `shape`.
        shape: that of the whole array, with time.
        dtype: a real floating-point type.
    """
    if dtype.kind == "c":
        raise ValueError("NetCDF has no complex numbers. Write .npy or .h5.")
    netcdf4 = require("netCDF4", "io")
    is_stack = len(names) > 1
    dims = *labels.dims[:time_axis], labels.time_dim, *labels.dims[time_axis:]
    # The axis of a stack becomes separate variables, so it is no dimension of the file.
    file_dims = dims[1:] if is_stack else dims
    file_shape = shape[1:] if is_stack else shape
    coords = {
        name: coord
        for name, coord in labels.coords.items()
        if not (is_stack and dims[0] in coord[0])
    }
    units = labels.coords["variable_units"][1] if "variable_units" in labels.coords else None
    attrs = {key: value for key, value in labels.attrs.items() if key in _COPIED_ATTRIBUTES}
    time_coord = (labels.time_dim, clock.values, {"units": clock.units} if clock.units else {})

    coords[labels.time_dim] = ((labels.time_dim,), *time_coord[1:])
    legal: dict[str, str] = {}
    for name in dict.fromkeys([*dims, *coords]):
        legal[name] = legal_name(name, legal.values(), for_netcdf=True)
    file_dims = tuple(map(legal.__getitem__, file_dims))
    renamed = {
        legal[name]: ([legal[dim] for dim in own], values, about | true_name(name, legal[name]))
        for name, (own, values, about) in coords.items()
    }

    # xarray encodes dates and calendars; netCDF4 can add variables without their values.
    require("xarray", "io").Dataset(coords=renamed).to_netcdf(path, engine="netcdf4")
    with netcdf4.Dataset(path, "a") as file:
        for dim, size in zip(file_dims, file_shape):
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        variables = []
        for index, name in enumerate(names):
            # The variables of a stack come from files with groups, and go back into those.
            taken = {*file.variables, *file.dimensions}
            parts = name.strip("/").split("/") if is_stack else [name]
            own = "/".join(legal_name(part, taken, for_netcdf=True) for part in parts)
            variable = file.createVariable(own, dtype, file_dims, fill_value=np.nan)
            variable.setncatts(attrs | true_name(name, own))
            if is_stack and units is not None and units[index]:
                variable.units = str(units[index])
            if auxiliary := [legal[coord] for coord in coords if coord not in dims]:
                variable.coordinates = " ".join(auxiliary)
            variables.append(variable)
        yield _Stack(variables) if is_stack else variables[0]
