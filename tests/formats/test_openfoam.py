"""OpenFOAM's cases, and its sampled sets, whose columns are named only by their file."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import grassgeo
from grassgeo._formats.decoding.foam_names import column_titles


@pytest.mark.parametrize(
    ("name", "widths"),
    [
        ("line", {"T": 1, "p_rgh": 1}),
        ("line", {"UPrime2Mean": 6, "UMean": 3}),
        ("line", {"UMean": 3, "UPrime2Mean": 6}),
        ("centre_line_2", {"alpha.water": 1, "p_rghMean": 1, "pPrime2Mean": 1, "U_0": 3}),
        ("Upper_wall", {"grad(p_rgh)": 3, "grad(U)": 9}),
        ("line", {"CH4": 1, "O2": 1, "N2": 1}),
        ("line", {"T": 1, "my_tracer": 1}),
        ("centre_line", {"force": 3}),
    ],
)
@pytest.mark.parametrize("coordinates", [1, 3])
def test_each_field_of_a_sample_has_its_own_columns(tmp_path, name, widths, coordinates):
    rng = np.random.default_rng(0)
    fields = {field: rng.random((3, 7, width)) for field, width in widths.items()}
    points = np.linspace([0, 1, 2], [1, 3, 5], 7)[:, :coordinates]
    for time in range(3):
        (tmp_path / str(time)).mkdir()
        columns = np.hstack([points, *(values[time] for values in fields.values())])
        np.savetxt(tmp_path / f"{time}/{name}_{'_'.join(fields)}.xy", columns)
    for field, values in fields.items():
        assert_array_equal(grassgeo.read(tmp_path, field).values, values.T.squeeze())


@pytest.mark.parametrize(("stem", "count"), [("line_c_force", 5), ("line_T_k_eff", 3)])
def test_a_name_that_does_not_account_for_the_columns_gives_no_titles(stem, count):
    assert column_titles(stem, count, fixed=1) is None


def test_p_and_p_rgh_are_different_series(tmp_path):
    x = np.linspace(0, 1, 7)
    for time in 1, 2, 3:
        (tmp_path / str(time)).mkdir()
        np.savetxt(tmp_path / f"{time}/line_p.xy", np.c_[x, time * x])
        np.savetxt(tmp_path / f"{time}/line_p_rgh.xy", np.c_[x, -time * x])
    assert_array_equal(grassgeo.read(tmp_path, "p").values[:, 0], x)
    assert_array_equal(grassgeo.read(tmp_path, "p_rgh").values[:, 0], -x)
