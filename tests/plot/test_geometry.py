"""Fields are drawn where they are."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from grassgeo import Snapshots, fit, plot
from grassgeo._data.snapshots.geometry import Geometry, Mesh
from grassgeo.plot._canvas import canvas_of
from tests.helpers import T, waves

Q, RNG = waves(120), np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def first_panel(snapshots, part=None):
    model = fit(snapshots, T, rank=2)
    values = snapshots.values if isinstance(snapshots, Snapshots) else snapshots
    ax = plot.reconstruction(model, values[..., 3], T[3], part=part)
    return ax.get_title(), (ax.child_axes or [ax])[0]


@pytest.mark.parametrize("shape", [(40, 3), (3, 40)])
def test_points_by_components_are_no_image(shape):
    field = Q.reshape(*shape, 40)
    title, ax = first_panel(field, part=1)
    assert not ax.images and ax.get_xlabel() == "cell index" and "component = 1" in title
    assert_allclose(ax.lines[0].get_ydata(), field[..., 3].take(1, shape.index(3)))


def test_a_vector_on_scattered_points():
    points, field = RNG.random((60, 2)) * [2, 1], Q.reshape(2, 60, 40)
    geometry = Geometry.of_points(points).shifted(1)
    found = Snapshots(field)._with_layout(geometry=geometry, parts=("U:0", "U:1"))
    for part, caption, expected in [
        (None, "(U:0)", field[0, :, 3]),
        ("U:1", "(U:1)", field[1, :, 3]),
        ("U", "(|U|)", np.hypot(*field[..., 3])),
    ]:
        title, panel = first_panel(found, part)
        assert caption in title and panel.get_aspect() == 1 and panel.get_ylabel() == "y"
        assert_allclose(panel.collections[0].get_array(), expected)
        assert_allclose(panel.get_xlim(), [points[:, 0].min(), points[:, 0].max()])


def test_uneven_grids_put_x_across_and_name_their_units():
    coords = {"x": ("x", np.arange(10.0) ** 2, {"units": "m"}), "y": np.arange(12.0) * 5}
    panel = first_panel(xr.DataArray(Q.reshape(10, 12, 40), coords, ("x", "y", "time")))[1]
    assert (panel.get_xlabel(), panel.get_ylabel(), panel.get_aspect()) == ("x (m)", "y", 1)
    assert_allclose(panel.collections[0].get_array(), Q[:, 3].reshape(10, 12).T)


def test_a_curved_grid_is_drawn_over_its_longitudes():
    j, i = np.indices((10, 12))
    coords = {"lon": (("j", "i"), i + 0.3 * j), "lat": (("j", "i"), j - 0.1 * i)}
    panel = first_panel(xr.DataArray(Q.reshape(10, 12, 40), coords, ("j", "i", "time")))[1]
    assert panel.get_xlabel() == "lon" and panel.get_xlim() == pytest.approx((0, 13.7))


def area(canvas):
    (ax, bx, cx), (ay, by, cy) = canvas.x[canvas.triangles].T, canvas.y[canvas.triangles].T
    return np.abs((bx - ax) * (cy - ay) - (cx - ax) * (by - ay)).sum() / 2


def test_a_hole_among_points_stays_empty():
    points = np.stack(np.meshgrid(*[np.linspace(-2, 2, 61)] * 2), axis=-1).reshape(-1, 2)
    canvas = canvas_of(Geometry.of_points(points[np.hypot(*points.T) > 1])).canvas
    assert area(canvas) == pytest.approx(16 - np.pi, rel=0.02)


def test_a_mesh_in_the_x_z_plane_with_values_on_its_cells():
    z, x = np.indices((3, 4)).reshape(2, -1)
    geometry = Geometry.of_points(np.stack([x, 0 * x + 7, z], 1), Mesh.of_grid((3, 4)))
    canvas, places, _ = canvas_of(geometry.replace(on_cells=True))
    assert canvas.labels == ("x", "z") and area(canvas) == 6
    assert np.array_equal(places, np.repeat(np.arange(6), 2))


@pytest.mark.parametrize("shape", [(5, 8, 9), (360,)], ids=["grid", "cloud"])
def test_a_solid_is_sliced_in_the_middle(shape):
    points = np.moveaxis(np.indices((5, 8, 9))[::-1], 0, -1).reshape(*shape, 3)
    canvas, places, cut = canvas_of(Geometry.of_points(points))
    assert canvas.labels == ("x", "y") and cut == "z = 2"
    assert np.array_equal(np.sort(places, axis=None), 144 + np.arange(72))


def test_points_on_a_line_are_put_in_order():
    y = RNG.permutation(20)
    canvas, places, _ = canvas_of(Geometry.of_points(np.stack([0 * y, y, 0 * y], 1)))
    assert canvas.label == "y" and np.array_equal(y[places], np.arange(20))


def test_a_summary_of_data_with_gaps():
    gappy = np.where(RNG.random(Q.shape) < 0.2, np.nan, Q)
    figure = plot.summary(fit(gappy, T, rank=2, gaps="fill"), gappy, T)
    assert figure.axes[0].get_ylabel() == "relative error, withheld"
