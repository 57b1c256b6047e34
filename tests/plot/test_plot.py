"""The pictures hold the data that they claim to."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from grassgeo import fit, plot, sweep
from tests.helpers import T, centred, waves

Q = waves(120)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return fit(Q, T, rank=2, history=True)


def curves(ax):
    assert ax.get_xlabel() and ax.get_ylabel()
    return [line.get_ydata() for line in ax.lines]


def test_error_against_rank(ax):
    (row,) = rows = sweep(Q, T, ranks=[2])
    assert plot.error_against_rank(rows, ax=ax) is ax
    assert_allclose(np.ravel(curves(ax)), [row.error, row.pod_error, row.pod_2r_error])


def test_mode_beside_pod(model, ax):
    *dynamic, pod = curves(plot.mode(model, Q, T, index=1, at=[2.0, 3.0], ax=ax))
    assert_allclose(dynamic, [model.basis(t)[:, 1] for t in (2.0, 3.0)])
    assert_allclose(abs(pod), abs(np.linalg.svd(centred(Q))[0][:, 1]), atol=1e-9)


def test_convergence_and_coordinates(model, ax):
    assert_allclose(
        [curve[-1] for curve in curves(plot.convergence(model, ax=ax))], model.report.restarts.error
    )
    assert_allclose(curves(plot.coordinates(model, Q, T)), model.compress(Q, T))
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(fit(Q, T, rank=2))


def test_images_and_animation(ax, tmp_path):
    field = Q.reshape(10, 12, 40)
    model = fit(field, T, rank=2)
    panels = plot.reconstruction(model, field[..., 3], T[3], ax=ax).child_axes
    snapshot, projected, error = (panel.images[0] for panel in panels)
    assert_allclose(snapshot.get_array() - projected.get_array(), error.get_array())
    assert error.get_cmap().name == "RdBu_r" and sum(error.get_clim()) == 0
    plot.summary(model, field, T).savefig(tmp_path / "page.png")
    animation = plot.animate(model, frames=3, ax=(moving := plt.subplots()[1]))
    animation.save(tmp_path / "turning.gif", writer="pillow")
    assert_allclose(moving.images[0].get_array(), model.basis(T[-1])[..., 0])


def test_labelled_fields_are_drawn_over_their_coordinates(ax):
    coords = {"field": ["u", "v"], "y": np.arange(6.0)[::-1], "x": np.arange(10) / 2, "time": T}
    array = xr.DataArray(Q.reshape(2, 6, 10, 40), coords)
    array.x.attrs["units"] = "m"
    model, snapshot = fit(array, rank=2), array[..., 3]
    panel = plot.reconstruction(model, snapshot, part=1, ax=ax).child_axes[0]
    assert "field = v" in ax.get_title() and panel.get_xlabel() == "x (m)"
    assert_allclose(panel.images[0].get_extent(), [-0.25, 4.75, 5.5, -0.5])
    assert_allclose(panel.images[0].get_array(), snapshot[1])
    across = plot.reconstruction(model, snapshot, part=np.s_[0, :, 4])
    assert across.get_xlabel() == "y" and "field = u, x = 2" in across.get_title()
    assert_allclose(across.lines[0].get_xydata().T, [array.y, snapshot[0, :, 4]])


def test_late_times_are_told_apart(ax):
    late = 86400 + T
    assert len(plot.mode(fit(Q, late, rank=2), Q, late, ax=ax).lines) == 4
    assert ax.lines[1].get_label() == "t = 86403.5"
