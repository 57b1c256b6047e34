"""Binary files as solvers and archives write them."""

import json

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io

import grassgeo
from tests.io.samples import (
    DAYS,
    GRID,
    NX,
    NY,
    K,
    N,
    T,
    U,
    X,
    Y,
    check,
    climate,
    dedalus,
    exodus,
    mesh,
    pod_error,
    pvd,
    wrf,
)


def test_netcdf_split_by_year(tmp_path):
    """Three NetCDF files of 8 steps each are 24 snapshots, not 3 with time as a field axis."""
    for year in range(3):
        climate()[8 * year : 8 * year + 8].to_netcdf(tmp_path / f"tas_{2001 + year}.nc")
    check(grassgeo.read(tmp_path), U, DAYS)


def test_dedalus_time_axis(tmp_path):
    """An HDF5 axis labelled t with a dimension scale is time; the last (space) axis is not."""
    dedalus(tmp_path / "snapshots_s1.h5", GRID, T)
    check(grassgeo.read(tmp_path / "snapshots_s1.h5"))


def test_exodus_time_axis(tmp_path):
    """The unlimited dimension time_step with time_whole is time, not the nodes."""
    exodus(tmp_path / "out.nc")
    check(grassgeo.read(tmp_path / "out.nc", "vals_nod_var1"))


def test_era5_date_dimension(tmp_path):
    """A dimension `date` of YYYYMMDD integers is time; longitude is not."""
    dates = np.array([20010101 + 10000 * (k // 12) + 100 * (k % 12) for k in range(K)])
    climate(times=dates, dim="date").to_netcdf(tmp_path / "monthly.nc")
    check(grassgeo.read(tmp_path / "monthly.nc"), U, np.arange("2001-01", "2003-01", dtype="M8[M]"))


def test_times_one_longer_than_the_data(tmp_path):
    """With 25 times beside u (24, 48), the 48 cells must not become the snapshots."""
    np.savez(tmp_path / "run.npz", u=U, t=np.r_[0, T])
    with pytest.raises(ValueError, match=r"25 times.*--time-axis"):
        grassgeo.read(tmp_path / "run.npz")
    check(grassgeo.read(tmp_path / "run.npz", times=T))


def test_mesh_points_in_another_order(tmp_path):
    """If later meshes number the same points differently, they are matched or refused."""
    for k in range(K):
        order = np.arange(N) if k < 12 else np.random.default_rng(1).permutation(N)
        mesh(U[k], order).save(tmp_path / f"slice_{k}.vtu")
    check(grassgeo.read(tmp_path), U, None)


def test_netcdf_unwritten_last_step(tmp_path):
    """A last record that a stopped run never wrote is missing, not a field of 9.97e36."""
    with netCDF4.Dataset(tmp_path / "run.nc", "w") as file:
        for name, size in zip(("time", "y", "x"), (None, NY, NX)):
            file.createDimension(name, size)
        file.createVariable("time", "f8", ("time",))[:] = T
        file.createVariable("u", "f4", ("time", "y", "x"))[: K - 1] = GRID[:-1]
    check(grassgeo.read(tmp_path / "run.nc"), np.vstack([U[:-1], np.full(N, np.nan)]))


def test_netcdf_valid_range(tmp_path):
    """Values outside valid_range are missing, as netCDF4 reads them."""
    flagged = GRID.copy()
    flagged[5, 2, 3] = -999
    climate(flagged).assign_attrs(valid_range=[-5.0, 5.0]).to_netcdf(tmp_path / "sat.nc")
    got = grassgeo.read(tmp_path / "sat.nc").values[2, 3, 5]
    assert np.isnan(got), f"read {got}"


def test_matlab_cell_array(tmp_path):
    """Frames in a cell array are the snapshots; the coordinate grid beside them is not."""
    frames = np.empty((K, 1), object)
    for k in range(K):
        frames[k, 0] = GRID[k]
    scipy.io.savemat(
        tmp_path / "piv.mat", {"u_original": frames, "points": np.column_stack([X, Y])}
    )
    check(grassgeo.read(tmp_path / "piv.mat"), U, None)


def test_list_of_snapshots(tmp_path):
    """A Python list of 24 fields is not taken for 8 snapshots along x without a warning."""
    with pytest.warns(grassgeo.GrassgeoWarning) as heard:
        grassgeo.fit(list(GRID), rank=2)
    assert "time_axis=0" in str(heard[0].message)


def test_dolfinx_exponent_step(tmp_path):
    """A step named 5_0000000000000002e-05 belongs to the series Function/u."""
    times = np.arange(K) * 5e-5
    with h5py.File(tmp_path / "u.h5", "w") as file:
        for t, field in zip(times, U):
            file["Function/u/" + f"{t:.17g}".replace(".", "_")] = field[:, None]
    check(grassgeo.read(tmp_path / "u.h5"), U, times)


def test_times_of_yyyymmdd_names(tmp_path):
    """Daily files 20010131, 20010201 are one day apart, not 70."""
    for day, field in zip(DAYS + np.timedelta64(20, "D"), GRID):
        np.save(tmp_path / f"sst_{str(day)[:10].replace('-', '')}.npy", field)
    steps = np.diff(grassgeo.read(tmp_path).times)
    assert np.all(steps == steps[0]), f"steps of {np.unique(steps)}"


def test_times_of_wrf_text(tmp_path):
    """--times Times reads WRF's dates, written like 2001-01-01_00:00:00."""
    dates = wrf(tmp_path / "wrfout.nc", xtime=False)
    found = grassgeo.read(tmp_path / "wrfout.nc", "T2", times="Times")
    assert found.times.dtype.kind == "M", f"times are {found.times.dtype}"
    check(found, U, dates)


def test_times_of_cdo_absolute_axis(tmp_path):
    """Units 'day as %Y%m%d.%f' are dates: January 31 to February 1 is one day, not 70."""
    days = DAYS + np.timedelta64(20, "D")
    field = climate(times=[float(str(day)[:10].replace("-", "")) for day in days])
    field["time"].attrs["units"] = "day as %Y%m%d.%f"
    field.to_netcdf(tmp_path / "cdo.nc")
    found = grassgeo.read(tmp_path / "cdo.nc")
    steps = np.diff(found.times)
    assert np.all(steps == steps[0]), f"steps of {np.unique(steps)}; notes: {found.notes}"


def test_times_of_legacy_fenics_xdmf(tmp_path):
    """VisualisationVector/0,1,2 are counters; the uneven times are in the .xdmf beside them."""
    grids = ""
    with h5py.File(tmp_path / "u.h5", "w") as file:
        for k in range(K):
            file[f"VisualisationVector/{k}"] = U[k][:, None]
            where = f"u.h5:/VisualisationVector/{k}"
            item = f'<DataItem Dimensions="{N} 1" Format="HDF">{where}</DataItem>'
            grids += f'<Grid><Time Value="{T[k]}"/><Attribute Name="u">{item}</Attribute></Grid>'
    (tmp_path / "u.xdmf").write_text(
        f'<Xdmf><Domain><Grid CollectionType="Temporal">{grids}</Grid></Domain></Xdmf>'
    )
    check(grassgeo.read(tmp_path / "u.h5"))
    check(grassgeo.read(tmp_path))


def test_times_of_numbered_steps_with_a_time_vector(tmp_path):
    """With u/0, u/1, ... and a vector `time` in the same file, the vector gives the times."""
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["time"] = T
        for k in range(K):
            file[f"u/{k}"] = GRID[k]
    check(grassgeo.read(tmp_path / "run.h5"))


def test_times_of_vtu_time_value(tmp_path):
    """The TimeValue field data of each mesh wins over the counter in its name."""
    for k in range(K):
        one = mesh(U[k])
        one.field_data["TimeValue"] = [T[k]]
        one.save(tmp_path / f"case_{k}.vtu")
    check(grassgeo.read(tmp_path))


def test_times_of_vtk_series_file(tmp_path):
    """A ParaView .series file lists the files and their times, as a .pvd does."""
    for k in range(K):
        mesh(U[k]).save(tmp_path / f"case_{k}.vtu")
    files = [{"name": f"case_{k}.vtu", "time": T[k]} for k in range(K)]
    (tmp_path / "case.vtu.series").write_text(
        json.dumps({"file-series-version": "1.0", "files": files})
    )
    check(grassgeo.read(tmp_path))


def test_cmip_names(tmp_path):
    """Files named by a range of dates, as CMIP's are, join along time."""
    for n in range(3):
        climate()[8 * n : 8 * n + 8].to_netcdf(
            tmp_path / f"tas_r1i1p1_{2001 + n}01-{2001 + n}12.nc"
        )
    check(grassgeo.read(tmp_path), U, DAYS)


def test_wrf_file_without_suffix(tmp_path):
    """wrfout_d01_2001-01-01_00:00:00 is NetCDF, as its first bytes say."""
    wrf(tmp_path / "wrfout_d01_2001-01-01_00:00:00")
    check(grassgeo.read(tmp_path / "wrfout_d01_2001-01-01_00:00:00", "T2"), U, None)


def test_matlab_struct_array(tmp_path):
    """A struct array frames(k).u, frames(k).t holds 24 snapshots."""
    frames = np.zeros(K, [("u", object), ("t", object)])
    for k in range(K):
        frames[k] = GRID[k], T[k]
    scipy.io.savemat(tmp_path / "run.mat", {"frames": frames})
    check(grassgeo.read(tmp_path / "run.mat"), U, None)


def test_hdf5_group_for_each_step(tmp_path):
    """Groups probes/t_0/p, probes/t_1/p, ... are one variable p."""
    with h5py.File(tmp_path / "probes.h5", "w") as file:
        file["probes/time"] = T
        for k in range(K):
            file[f"probes/t_{k}/p"] = GRID[k]
    check(grassgeo.read(tmp_path / "probes.h5"), U, None)


def test_image_sequence(tmp_path):
    """A folder of grey PNG frames is a series."""
    from PIL import Image

    frames = np.uint8(90 * GRID + 128)
    for k in range(K):
        Image.fromarray(frames[k]).save(tmp_path / f"frame_{k:03}.png")
    check(grassgeo.read(tmp_path), frames, None)


def test_pvd_after_restart(tmp_path):
    """A .pvd that lists two times twice, after a restart, is read or blames the restart."""
    for k in range(K):
        mesh(U[k]).save(tmp_path / f"u_{k}.vtu")
    pvd(tmp_path / "u.pvd", [(T[k], 0, f"u_{k}.vtu") for k in [*range(12), *range(10, K)]])
    check(found := grassgeo.read(tmp_path / "u.pvd"))
    assert "restart" in " ".join(found.notes)


def test_zero_weight_at_the_pole(tmp_path):
    """cos(latitude) clipped at 0, as the EOF recipes make it in float32, is a usable weight."""
    lat = np.linspace(-90, 90, NY, dtype=np.float32)
    weights = np.cos(np.deg2rad(lat)).clip(0, 1)[:, None]
    model = grassgeo.fit(GRID, T, rank=2, time_axis=0, weights=weights)
    expected = pod_error((GRID * np.sqrt(weights)).reshape(K, N), 2)
    assert np.isclose(model.report.pod_error, expected, rtol=1e-4)


def test_stacked_space(tmp_path):
    """A DataArray whose lat and lon are stacked can be projected, and keeps its shape."""
    flat = climate().stack(cell=("lat", "lon"))
    model = grassgeo.fit(flat, rank=2)
    assert np.allclose(model.project(flat), model.project(flat.values, DAYS))


def test_numbered_scalars_beside_a_good_array(tmp_path):
    """Scalars energy/0, energy/1, ... elsewhere in an HDF5 file do not stop u from being read."""
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["u"], file["time"] = U, T
        for k in range(K):
            file[f"energy/{k}"] = float(k)
    check(grassgeo.read(tmp_path / "run.h5", "u"))


def test_foam_file_is_always_empty(tmp_path):
    """case.foam is empty by design, so the error must not blame a broken copy."""
    (tmp_path / "case.foam").touch()
    with pytest.raises(ValueError, match="no mesh in constant/polyMesh"):
        grassgeo.read(tmp_path / "case.foam")
