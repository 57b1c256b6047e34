"""Numbers such as 0.12 in file names, which are decimal times or a block and its step."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import grassgeo
from tests.io.samples import times_of_files


def write(folder, numbers):
    """A file for each of `numbers`, which holds its place among them."""
    files = [folder / f"flow{number}.csv" for number in numbers]
    for place, file in enumerate(files):
        np.savetxt(file, [[0, place], [1, -place]], delimiter=",", header="x,p", comments="")
    return files


def places(found):
    return np.asarray(found.values)[0]


@pytest.mark.parametrize("mark", "._")
@pytest.mark.parametrize(
    "steps", [range(5, 30), range(90, 110), range(13), range(5, 40, 10), [1, 11, 21], [8, 10, 13]]
)
def test_steps_after_a_block(tmp_path, steps, mark):
    write(tmp_path, [f"0{mark}{step}" for step in steps])
    found = grassgeo.read(tmp_path)
    assert_array_equal(found.times, steps)
    assert_array_equal(places(found), range(len(steps)))
    given = grassgeo.read(str(tmp_path / "flow*"), times=np.arange(len(steps)))
    assert_array_equal(places(given), range(len(steps)))


@pytest.mark.parametrize(
    ("pattern", "times"),
    [
        ("flow{}.csv", [0.25, 0.5, 0.75]),
        ("flow{}.csv", [0.05, 0.1, 0.37]),
        ("flow{}.csv", [0.37, 0.5, 1.21]),
        ("flow{}.csv", [0.166667, 0.333333, 0.5, 0.666667]),
        ("flow{:.2f}.csv", [0.1, 0.2, 0.45]),
        ("flow_t{}.csv", [0.1, 0.25, 0.3]),
        ("flow_t={}.csv", [-0.5, -0.25, 0.1]),
        ("sets/{}/line.xy", [0.1, 0.25, 0.3]),
    ],
)
def test_decimal_times(tmp_path, pattern, times):
    names = list(map(pattern.format, times))
    assert_array_equal(times_of_files(tmp_path, names), times)
    given = grassgeo.read(tmp_path / pattern.replace(":.2f", "").format("*"), times=times)
    assert_array_equal(given.values[0], range(len(times)))


def test_names_with_two_orders_ask_and_the_answer_works(tmp_path):
    files = write(tmp_path, ["0.7", "0.12", "0.31"])
    for times in None, [7, 12, 31]:
        with pytest.raises(ValueError, match=r"decimal times, or a block.*List the files in order"):
            grassgeo.read(tmp_path, times=times)
    assert_array_equal(places(grassgeo.read(files, times=[7, 12, 31])), [0, 1, 2])


def test_several_blocks_are_no_series(tmp_path):
    write(tmp_path, [f"{block}.{step}" for block in (0, 1) for step in range(8, 12)])
    with pytest.raises(ValueError, match="Narrow the pattern"):
        grassgeo.read(tmp_path)


def test_given_times_with_a_list_from_the_shell_warn(tmp_path):
    files = write(tmp_path, ["0.8", "0.9", "0.10"])
    with pytest.warns(grassgeo.GrassgeoWarning, match="alphabetically"):
        grassgeo.read(sorted(files), times=[0, 1, 2])
