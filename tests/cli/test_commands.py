"""The command line."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import grassgeo
from tests.helpers import T, command, waves

Q = waves()
COMMANDS = "demo", "info", "fit", "sweep", "predict", "compress", "decompress", "modes"


@pytest.mark.slow
def test_demo(cli, tmp_path):
    report = cli("demo --json --plot demo.png")
    assert report["holdout_error"] < 0.230 and report["holdout_pod_error"] > 0.57
    assert report["prediction"]["error"] < 0.005 and report["prediction"]["pod_error"] > 0.6
    assert (tmp_path / "demo.png").stat().st_size > 20_000


@pytest.mark.slow
def test_the_chaotic_case(cli, data):
    report = cli(
        f"fit {data}/ks-chaotic/kuramoto_sivishinky.mat --variable uu --rank 10 -o ks.npz --json"
    )
    assert report["error"] < 0.06 and report["pod_error"] == pytest.approx(0.17, abs=0.005)
    assert (
        grassgeo.load("ks.npz").report.error
        == report["error"]
        == cli("info ks.npz --json")["error"]
    )


@pytest.mark.parametrize("suffix", ["nc", "h5", "npy"])
def test_round_trip_keeps_the_files_shape_and_units(cli, suffix):
    days = np.datetime64("2024-01-01", "ns") + np.timedelta64(1, "D") * np.arange(40)
    coords = {"time": days, "x": np.arange(10) / 10}
    array = xr.DataArray(Q.T.reshape(40, 6, 10), coords, ("time", "y", "x"), "u", {"units": "K"})
    array.to_netcdf("run.nc")
    error = cli("fit run.nc --rank 2 -o model.npz --json")["error"]
    assert cli("compress model.npz run.nc -o z.npz --json")["error"] == pytest.approx(error)
    cli(f"decompress model.npz z.npz -o back.{suffix}")
    if suffix == "nc":
        back = xr.load_dataarray("back.nc")
        xr.testing.assert_identical(back.copy(data=array.values), array)
    else:
        back = np.load("back.npy") if suffix == "npy" else h5py.File("back.h5")["u"][:]
    assert_allclose(
        np.linalg.norm(back - array) / np.linalg.norm(array - array.mean("time")), error
    )


def test_several_variables_come_back_as_they_went_in(cli):
    arrays = {
        name: (("time", "x"), part.T, {"units": unit})
        for name, part, unit in zip("up", np.split(Q, 2), ("m/s", "Pa"))
    }
    (data := xr.Dataset(arrays, {"time": T, "x": np.arange(30) / 3})).to_netcdf("run.nc")
    cli("fit run.nc --variable u --variable p --rank 2 -o model.npz")
    cli("compress model.npz run.nc -o z.npz")
    cli("decompress model.npz z.npz -o back.nc")
    back = xr.load_dataset("back.nc")
    xr.testing.assert_identical(back.copy(data=dict(data)), data)
    assert_allclose(np.hstack([back.u, back.p]).T, grassgeo.fit(Q, T, rank=2).project(Q, T))
    cli("decompress model.npz z.npz --points 3,31 -o probes.nc")
    probes = xr.load_dataarray("probes.nc")
    assert probes.dims == ("time", "cell")
    assert_allclose(probes.sel(cell=31), back.p[:, 1])


def test_files_that_do_not_belong_to_the_model_are_refused(cli, capsys):
    np.savez("uv.npz", u=Q[:30], v=Q[30:], t=T)
    cli("fit uv.npz --variable u --variable v --rank 2 -o uv-model.npz")
    swapped = "compress uv-model.npz uv.npz --variable v --variable u -o z.npz"
    assert "in that order" in cli(swapped, fails=True)
    np.save("timeless.npy", Q.reshape(2, 30, 40))
    assert "--times" in cli("compress uv-model.npz timeless.npy -o z.npz", fails=True)

    cli("fit u.npy --rank 2 -o model.npz")
    np.save("late.npy", Q[:, 20:])
    for name, warns in ("u.npy", False), ("late.npy", True):
        assert command(f"compress model.npz {name} -o z.npz --force".split()) == 0
        assert ("numbered from 0" in capsys.readouterr().err) == warns
    assert "Another model" in cli("decompress uv-model.npz z.npz -o back.npy", fails=True)


@pytest.mark.slow
def test_options_reach_the_fit(cli):
    np.save("first.npy", Q.T)
    np.savez("more.npz", sizes=(sizes := np.arange(1.0, 21)), t=T**2)
    options = (
        "--time-axis 0 --shape 3,20 --scale-axis 0 --weights more.npz:sizes --times more.npz:t"
    )
    report = cli(f"fit first.npy --rank 2 {options} --reference first -o model.npz --json")
    expected = grassgeo.fit(
        Q.reshape(3, 20, 40), T**2, rank=2, scale_axis=0, weights=sizes, reference="first"
    )
    assert report["error"] == pytest.approx(expected.report.error, rel=1e-4)
    again = cli("compress model.npz first.npy --times more.npz:t -o z.npz --json")
    assert again["error"] == pytest.approx(report["error"])
    assert cli("decompress model.npz z.npz --points 1,5 -o probes.npy --json")["shape"] == [40, 2]
    assert cli("fit u.npy --rank 2 --breakpoints 13,26 --json")["segments"] == 3
    assert cli("fit u.npy --target-error 0.2 --json")["rank"] == 2


def test_sweep(cli, tmp_path):
    rows = cli("sweep u.npy --ranks 1:3:2,2 --holdout --plot ranks.svg --json")["rows"]
    assert [row["rank"] for row in rows] == [1, 3, 2] and rows[1]["holdout_error"] < 0.1
    assert "rank r" in (tmp_path / "ranks.svg").read_text()


def test_info_prints_names_as_plain_text(cli):
    np.savez("two.npz", **{"[bold]u[/]": Q, "v\x1b[31m": Q})
    text = cli("info two.npz")
    assert "[bold]u[/]  (60, 40)" in text and "\x1b" not in text and "--variable" in text
    assert cli("info u.npy --json")["shape"] == [60, 40]


def test_nothing_on_disk_is_lost(cli, tmp_path):
    (tmp_path / "old.npz").write_text("precious")
    (tmp_path / "link.npz").symlink_to("u.npy")
    assert "--force" in cli("fit u.npy --rank 99 -o old.npz", fails=True)  # before the rank is seen
    for name in "u.npy", "link.npz":
        assert "is an input" in cli(f"fit u.npy --rank 2 -o {name} --force", fails=True)
    assert (tmp_path / "old.npz").read_text() == "precious" and np.array_equal(np.load("u.npy"), Q)
    cli("fit u.npy --rank 2 -o old.npz --force")
    assert grassgeo.load("old.npz").rank == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.npy --rank 2", "does not exist"),
        ("fit u.npy", "--rank or --target-error"),
        ("fit u.npy --rank two", "Invalid value for '--rank'"),
        ("fit u.npy --rank 31", "state size"),
        ("fit u.npy --rank 2 -o no/model.npz", "does not exist"),
        ("sweep u.npy --ranks 4:2", "--ranks takes"),
        ("compress u.npy u.npy -o z.npz", "not a grassgeo model"),
    ],
)
def test_errors_are_one_line(cli, line, message):
    assert message in cli(line, fails=True)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, command):
    assert f"Example: grassgeo {command}" in (text := cli(f"{command} --help")) and "--json" in text


def test_gaps(cli):
    whole = np.load("u.npy")
    np.save(
        "holes.npy", np.where(np.random.default_rng(0).random(whole.shape) < 0.3, np.nan, whole)
    )
    assert "--gaps fill" in cli("fit holes.npy --rank 2", fails=True)
    report = cli("fit holes.npy --rank 2 --gaps fill -o m.npz --json")
    assert 0.25 < report["gap_share"] < 0.35 and report["withheld_error"] < 0.15
    assert cli("compress m.npz holes.npy --gaps fill -o z.npz --json")["error"] < 0.1


def test_help_cuts_off_no_description(cli):
    assert "..." not in cli("--help").partition("Commands:")[2]


def test_a_tables_columns_keep_their_names(cli):
    names = [f"probe {index}" for index in range(60)]
    pd.DataFrame(Q.T, pd.Index(T, name="time"), names).to_csv("probes.csv")
    cli("fit probes.csv --rank 2 -o m.npz")
    cli("compress m.npz probes.csv -o z.npz")
    cli("decompress m.npz z.npz -o back.nc")
    assert xr.load_dataarray("back.nc").column.values.tolist() == names


def test_info_tells_a_choice_from_damage_whatever_the_file_is_called(cli):
    np.savez("two.npz", u=np.ones((5, 7)), v=np.ones((5, 7)))
    assert "--variable" in cli("info two.npz --json")["problem"]
    with open("cut(--x).npy", "wb") as cut, open("u.npy", "rb") as whole:
        cut.write(whole.read(500))
    assert "cut(--x).npy" in cli("info cut(--x).npy", fails=True)


def test_seeds_and_splits(cli):
    np.savetxt("mask.txt", mask := np.arange(40) // 5 % 4 == 2, "%d")
    for option, holdout in ("--holdout 0.2", 0.2), ("--holdout-mask mask.txt", mask):
        expected = grassgeo.fit(waves(), rank=2, holdout=holdout).report.holdout_error
        assert cli(f"fit u.npy --rank 2 {option} --json")["holdout_error"] == expected
    assert "holdout_error" in cli("fit --holdout u.npy --rank 2 --seed 3 -o m.npz --json")
    assert "share between" in cli("fit u.npy --rank 2 --holdout 1.5", fails=True)
    shown = cli("info m.npz")
    assert all(x in shown for x in ("seed=3", "holdout=True", f"grassgeo {grassgeo.__version__}"))
    for seeds, expected in ("3", [0, 1, 2]), ("4:5,9", [4, 5, 9]):
        rows = cli(f"sweep u.npy --ranks 2 --seeds {seeds} --init random --json")["rows"]
        assert [row["seed"] for row in rows] == expected
