"""Real files, where they are present."""

import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from grassgeo import fit, read


@pytest.mark.parametrize(
    ("name", "options", "shape", "timed"),
    [
        ("ks-chaotic", {}, (1024, 251), True),
        ("kdv-solitons", {}, (512, 201), True),
        ("nls-breather", {}, (256, 201), True),
        ("gems-combustor", {}, (4815, 100), False),
        ("heat-h5", {}, (200, 627), True),
        ("openfoam-csv", {}, (7, 7219, 8), True),
        ("tower-temperature", {}, (80, 3660), True),
        ("ostia-sst", {}, (18, 432, 54), True),
        ("cylinder-wake", {}, (3, 1122, 201), True),
        ("elder-xdmf", {"variable": "Si"}, (8385, 13), True),
        ("elder-xdmf/elder.h5", {"variable": "Si"}, (8385, 13), True),
        ("cmip-series", {}, (2, 4, 1919), True),
        ("noh-exodus", {"variable": "DENSITY"}, (10, 31), True),
        ("insight-piv", {}, (2, 1763, 6), True),
        ("metro-days", {}, (80, 25, 108), False),
        ("heat-runs", {"variable": "snapshots", "time_axis": 1}, (30, 441, 100), False),
        ("traffic-gaps/NGSIM_full.npy", {}, (200, 500), False),
        ("river-piv", {"variable": ["v_x", "v_y"]}, (2, 59, 66, 125), True),
    ],
)
def test_it_reads_with_few_options(data, name, options, shape, timed):
    found = read(data / name, **options)
    assert found.values.shape == shape and (found.times is not None) == timed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nls-breather", "openfoam-csv", "ostia-sst", "cylinder-wake"])
@pytest.mark.filterwarnings("ignore:Variable p drowns")
def test_a_fit_reports_its_own_error(data, name):
    model = fit(found := read(data / name), rank=2)
    assert_allclose(model.projection_error(found), model.report.error, rtol=1e-5)
    assert model.report.pod_2r_error <= model.report.error <= model.report.pod_error


def test_values_agree_with_the_formats_own_libraries(data):
    parts = [netCDF4.Dataset(path)["tas"][:] for path in sorted(data.glob("cmip-series/*.nc"))]
    assert_array_equal(read(data / "cmip-series").values, np.moveaxis(np.concatenate(parts), 0, -1))
    with netCDF4.Dataset(data / "noh-exodus/noh.exo") as file:
        assert_array_equal(read(data / "noh-exodus", "DENSITY").times, file["time_whole"][:])
    with h5py.File(data / "elder-xdmf/elder.h5") as file:
        (mesh,) = file["meshes"].values()
        assert_array_equal(read(data / "elder-xdmf", "Si").values, mesh["Si"][...].T)


def test_nodes_are_not_taken_for_times(data):
    with pytest.raises(ValueError, match="as long as points"):
        read(data / "heat-runs", "snapshots")
