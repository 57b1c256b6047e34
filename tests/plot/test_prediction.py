"""The page of a prediction shows the numbers that it claims to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import grassgeo
from grassgeo import plot
from tests.helpers import ROOT, T, moving_bump

TIMES = T[::2]
OWN = {"speed": 1.4, "height": 1.0}
RUN = moving_bump(**OWN, t=TIMES, n=24)
pytestmark = pytest.mark.filterwarnings("ignore::grassgeo.GrassgeoWarning")  # a very coarse model


@pytest.fixture(scope="module")
def rom():
    return grassgeo.load(ROOT / "tests/stored/v3-aligned.npz")


def lines_of(figure, label):
    return [x.get_ydata() for ax in figure.axes for x in ax.lines if x.get_label() == label]


def test_beside_a_true_run(rom):
    figure = plot.prediction(rom, RUN, TIMES, parameters=OWN)
    predicted = rom.predict(RUN[:, 0], TIMES, parameters=OWN)
    norms = np.linalg.norm(RUN.T - rom.basis.reference, axis=1)
    errors = np.linalg.norm(predicted - RUN, axis=0) / np.sqrt(np.mean(norms**2))
    _, at_the_end, over_time = lines_of(figure, "prediction")
    assert_allclose(at_the_end, predicted[:, -1], atol=1e-9)
    assert_allclose(over_time, errors, atol=1e-9)
    assert_allclose(lines_of(figure, "truth")[-1], RUN[:, -1])
    assert_allclose(
        lines_of(figure, "estimate"), rom.estimate_error(RUN[:, 0], TIMES, parameters=OWN)
    )
    assert f"true error {np.sqrt(np.mean(errors**2)):.2g}" in figure.get_suptitle()
    assert {"height", "speed"} <= {
        x for ax in figure.axes for x in (ax.get_xlabel(), ax.get_ylabel())
    }


@pytest.mark.parametrize("first", [RUN[:, 0], None])
def test_without_a_true_run(rom, first):
    figure = plot.prediction(rom, first, TIMES, parameters=OWN)
    (last,) = lines_of(figure, f"t = {TIMES[-1]:.4g}")
    assert_allclose(last, rom.predict(first, TIMES, parameters=OWN)[:, -1], atol=1e-9)
    assert "true" not in figure.get_suptitle()


def test_the_summary_of_a_reduced_model(rom):
    axes = {ax.get_ylabel(): ax for ax in plot.summary(rom, RUN, TIMES).axes}
    low, high = axes["coordinate"].get_ylim()
    assert low <= 0 <= high and len(axes["coordinate"].lines) == 2
    assert len(axes["error"].lines) == 1  # on an axis of its own


def test_a_fast_mode_is_shown_within_one_period():
    x = 2 * np.pi * np.arange(32)[:, None] / 32
    t = np.linspace(0, 3.2, 40)
    wave = np.cos(x - 2 * np.pi * t)
    model = grassgeo.fit(wave, t, rank=1, reference="zero")
    first, second, third, _ = (line.get_ydata() for line in plot.mode(model, wave, t).lines)
    assert_allclose([first @ second, first @ third], [np.cos(np.pi / 4), 0], atol=1e-3)
