"""One small flow, and writers that save it as solvers and instruments do."""

import h5py
import netCDF4
import numpy as np
import xarray as xr
from numpy.testing import assert_array_equal

import grassgeo

NY, NX, K = 6, 8, 24
N = NY * NX
T = np.round(np.cumsum(0.05 + 0.1 * np.linspace(0, 1, K) ** 2), 4)  # uneven, as adaptive steps are
EVEN = np.arange(K) / 8
X, Y = (a.ravel() for a in np.meshgrid(np.arange(NX) * 10.0, np.arange(NY) * 10.0))
DAYS = np.datetime64("2001-01-01", "ns") + np.arange(K) * np.timedelta64(1, "D")


def wave(t=T, shift=0.0):
    """(K, N), time first."""
    t = np.asarray(t, float)[:, None]
    return np.cos(X / 12 + Y / 31 - 3 * t + shift) + 0.3 * np.sin(Y / 9 - X / 17 + 5 * t)


U, V = wave(), wave(shift=1.0)
GRID = U.reshape(K, NY, NX)


def check(found, values=U, times=T):
    """`found` holds `values` (time first, in any field shape) at `times`."""
    got = np.asarray(found.values[...])
    assert got.shape[-1] == len(values) and got.size == values.size, (
        f"read {got.shape[-1]} snapshots of shape {got.shape[:-1]}, but there are {len(values)} "
        f"of size {values[0].size}; notes: {found.notes}"
    )
    flat = np.moveaxis(got, -1, 0).reshape(len(values), -1)
    assert np.allclose(flat, values.reshape(flat.shape), atol=1e-4, equal_nan=True), (
        f"values differ by up to {np.nanmax(np.abs(flat - values.reshape(flat.shape))):.3g}; "
        f"notes: {found.notes}"
    )
    if times is not None:
        assert found.times is not None, f"no times; notes: {found.notes}"
        same = found.times.dtype.kind == times.dtype.kind or times.dtype.kind == "f"
        close = np.array_equal if times.dtype.kind == "M" else np.allclose
        assert same and close(found.times, times), (
            f"times {found.times[:4]}, not {times[:4]}; notes: {found.notes}"
        )


def pod_error(values, rank):
    s = np.linalg.svd(values - values.mean(0), compute_uv=False)
    return np.sqrt((s[rank:] ** 2).sum() / (s**2).sum())


def climate(values=GRID, times=DAYS, dim="time"):
    coords = {dim: times, "lat": np.linspace(-75, 75, NY), "lon": np.arange(NX) * 45.0}
    return xr.DataArray(values, coords, (dim, "lat", "lon"), "tas")


def dedalus(path, values, times):
    with h5py.File(path, "w") as file:
        task = file.create_dataset("tasks/u", data=values)
        for axis, label in enumerate("txz"):
            task.dims[axis].label = label
        for name, scale in {"sim_time": times, "wall_time": 9 + 40 * times}.items():
            file[f"scales/{name}"] = scale
            file[f"scales/{name}"].make_scale(name)
            task.dims[0].attach_scale(file[f"scales/{name}"])


def wrf(path, steps=slice(None), xtime=True):
    dates = (np.datetime64("2001-01-01", "s") + np.arange(K) ** 2 * np.timedelta64(1, "h"))[steps]
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {
            "Time": None,
            "DateStrLen": 19,
            "south_north": NY,
            "west_east": NX,
        }.items():
            file.createDimension(name, size)
        text = [list(str(date).replace("T", "_")) for date in dates]
        file.createVariable("Times", "S1", ("Time", "DateStrLen"))[:] = np.array(text, "S1")
        field = file.createVariable("T2", "f4", ("Time", "south_north", "west_east"))
        field[:] = GRID[steps]
        if xtime:
            field.coordinates = "XTIME"
            clock = file.createVariable("XTIME", "f4", ("Time",))
            clock.units, clock[:] = (
                "minutes since 2001-01-01 00:00:00",
                (60 * np.arange(K) ** 2)[steps],
            )
    return dates


def table(path, columns, header="", **options):
    np.savetxt(path, np.column_stack(columns), header=header, comments="", **options)


def mesh(values, order=slice(None)):
    import pyvista

    cloud = pyvista.PolyData(np.column_stack([X, Y, 0 * X])[order]).cast_to_unstructured_grid()
    cloud["p"] = values[order]
    return cloud


def pvd(path, entries):
    rows = "".join(f'<DataSet timestep="{t}" part="{p}" file="{name}"/>' for t, p, name in entries)
    path.write_text(f'<VTKFile type="Collection"><Collection>{rows}</Collection></VTKFile>')


def exodus(path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.createDimension("time_step", None), file.createDimension("num_nodes", N)
        file.createVariable("time_whole", "f8", ("time_step",))[:] = T
        file.createVariable("vals_nod_var1", "f8", ("time_step", "num_nodes"))[:] = U


def times_of_files(folder, names):
    """The times that `read` gives files of these `names`, which must then come in that order."""
    for place, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with open(folder / name, "wb") as file:  # known by its content, whatever its name
            np.save(file, np.full(3, float(place)))
    found = grassgeo.read([folder / name for name in names[::-1]])
    assert_array_equal(found.values[0], range(len(names)))
    return found.times
