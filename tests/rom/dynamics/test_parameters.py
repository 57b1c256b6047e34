"""Parameters by name: pairing rows with runs, and matching names at prediction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import grassgeo
from grassgeo._rom.dynamics.parameters import parameter_table

VALUES = np.array([[1.5, 20.0], [0.5, 40.0], [2.5, 10.0], [1.0, 30.0]])
FRAME = pd.DataFrame(VALUES, columns=["speed", "decay"])
FILES = ["data/run1.npz", "data/run2.npz", "data/run10.npz", "data/run11.npz"]


@pytest.mark.parametrize(
    ("table", "run_names"),
    [
        (FRAME, None),
        (FRAME, FILES),
        (FRAME.to_dict("list"), None),
        (FRAME.to_dict("records"), None),
        (FRAME.assign(run=range(4)).sort_values("speed"), None),
        (FRAME.assign(**{"Case No.": range(1, 5)}).sort_values("speed"), None),
        (FRAME.assign(run=[1, 2, 10, 11]).sort_values("speed"), FILES),
        (FRAME.assign(file=["RUN1", "run2", "run10", "run11"]).sort_values("decay"), FILES),
        (FRAME.assign(file=FILES).sort_values("decay").set_index("file"), FILES),
        (pd.concat([FRAME.assign(id=FILES), FRAME.sum().to_frame().T.assign(id="Total")]), FILES),
    ],
)
def test_each_run_gets_its_own_row(table, run_names):
    found = parameter_table(table, 4, run_names)
    assert found.names == ("speed", "decay")
    assert_array_equal(found.values, VALUES)


@pytest.mark.parametrize(
    ("table", "run_names", "message"),
    [
        (FRAME, sorted(FILES), "alphabetical order"),
        (VALUES, sorted(FILES), "alphabetical order"),
        (FRAME.assign(file=[*FILES[:3], "other"]), FILES, "no row of its own for data/run11"),
        (FRAME[:3], None, "3 rows"),
        (FRAME.assign(decay=[1, 2, np.nan, 4]), None, "decay must be"),
        ({"speed": [1, 2, 3, 4], "decay": [1, 2]}, None, "one value for each run"),
    ],
)
def test_a_pairing_in_doubt_is_refused(table, run_names, message):
    with pytest.raises(ValueError, match=message):
        parameter_table(table, 4, run_names)


def test_a_sorted_frame_without_labels_warns():
    with pytest.warns(grassgeo.GrassgeoWarning, match="sort_index"):
        parameter_table(FRAME.sort_values("speed"), 4)


TIMES = np.linspace(0, 1, 30)
X = np.linspace(0, np.pi, 16)[:, None]


def decaying(height, decay):
    return height * np.sin(X) * np.exp(-decay * TIMES) + decay * np.sin(2 * X) * np.cos(3 * TIMES)


TABLE = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (12, 2)), columns=["height", "decay"])
RUNS = np.stack([decaying(*row) for row in TABLE.values])
OWN = {"decay": 1.7, "height": 1.3}
NEW = decaying(**OWN)


@pytest.fixture(scope="module")
def rom():
    basis = grassgeo.fit(RUNS, TIMES, run_axis=0, rank=2, reference="zero")
    return grassgeo.fit_dynamics(basis, RUNS, TIMES, parameters=TABLE)


def test_names_are_saved_and_matched(rom, tmp_path):
    rom.save(tmp_path / "rom.npz")
    again = grassgeo.load(tmp_path / "rom.npz")
    assert again.parameter_names == ("height", "decay")
    for given in OWN, pd.Series(OWN), pd.DataFrame([OWN]), [1.3, 1.7], OWN | {"run": 3}:
        assert_allclose(again.predict(NEW[:, 0], TIMES, parameters=given), NEW, atol=5e-3)
    for given, message in ({"height": 1}, "Missing: decay"), (OWN | {"mass": 1}, "Unknown: mass"):
        with pytest.raises(ValueError, match=f"{message}.*are height, decay"):
            again.predict(NEW[:, 0], TIMES, parameters=given)


def test_the_first_state_from_the_parameters(rom):
    assert_allclose(rom.predict(None, TIMES, parameters=OWN), NEW, atol=5e-3)
    assert_allclose(rom.predict(None, TIMES[9:], parameters=OWN), NEW[:, 9:], atol=5e-3)
    for table, message in (TABLE[["decay"]], "do not determine"), (None, "had no parameters"):
        partial = grassgeo.fit_dynamics(rom.basis, RUNS, TIMES, parameters=table)
        with pytest.raises(ValueError, match=f"{message}.*Give the first state"):
            partial.predict(None, TIMES, parameters=None if table is None else [1.5])


def test_swapped_parameters_warn(rom):
    with pytest.warns(grassgeo.GrassgeoWarning, match="do not belong together"):
        rom.predict(NEW[:, 0], TIMES, parameters=[1.7, 1.3])
    assert rom.estimate_error(NEW[:, 0], TIMES, parameters=[1.7, 1.3]) > 0.1


def test_each_run_has_its_error(rom):
    errors = rom.report.run_errors
    squares = np.sum(RUNS**2, axis=(1, 2))
    assert np.sqrt(np.average(errors**2, weights=squares)) == pytest.approx(rom.report.error)
    at_a_run = rom.estimate_error(RUNS[4, :, 0], TIMES, parameters=TABLE.iloc[4])
    assert type(at_a_run) is float and at_a_run == pytest.approx(errors[4], rel=0.01)


def test_the_estimate_grows_outside_the_range(rom):
    estimates = [rom.estimate_error(None, TIMES, parameters=[1.5, x]) for x in (1.5, 2.3, 3, 5)]
    assert np.all(np.diff(estimates) > 0) and estimates[-1] > 30 * estimates[0]


@pytest.mark.slow
def test_few_runs_are_interpolated_and_not_averaged():
    """Leaving out either of two of four runs is an extrapolation, which favours the mean run."""
    x = np.linspace(0, 1, 48)[:, None]

    def run(speed):
        return np.tanh((0.3 + speed * TIMES - x) / 0.07)

    speeds = np.linspace(0.1, 0.5, 4)
    runs = np.stack([run(speed) for speed in speeds])
    basis = grassgeo.fit(runs, TIMES, run_axis=0, rank=6)
    rom = grassgeo.fit_dynamics(basis, runs, TIMES, parameters=speeds)
    for speed in 0.17, 0.43:
        missed = rom.predict(None, TIMES, parameters=[speed]) - run(speed)
        assert np.linalg.norm(missed) < 0.3 * np.linalg.norm(runs.mean(axis=0) - run(speed))


def test_three_slips_get_their_own_messages(rom):
    with pytest.raises(ValueError, match=r"whole run.*run\[:, 0\]"):
        rom.predict(NEW, TIMES, parameters=OWN)
    with pytest.raises(ValueError, match="swapped"):
        rom.basis.compress(TIMES, NEW)
    with pytest.raises(ValueError, match="rank is missing"):
        grassgeo.fit(NEW, TIMES)


def test_rows_of_parameters_whose_labels_differ_only_in_case():
    table = parameter_table({"file": ["a.npy", "A.npy"], "mu": [1, 2]}, 2, ["A.npy", "a.npy"])
    assert table.values.ravel().tolist() == [2, 1]
