"""Several runs and predictions, on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import grassgeo
from tests.helpers import T, family, moving_bump, unlike_speeds

RUNS, PARAMETERS = family()
ALL = xr.DataArray(RUNS, {"time": T, "x": np.linspace(0, 6, 24)}, ("member", "x", "time"), "u")


@pytest.mark.slow
def test_from_files_to_a_prediction(cli):
    for index, run in enumerate(ALL):
        run.T.to_netcdf(f"run{index}.nc")
    pd.DataFrame(PARAMETERS, columns=["T", "x"]).to_csv("cases.csv")
    report = cli("fit run*.nc --runs --rank 4 --dynamics --parameters cases.csv -o rom.npz --json")
    assert report["dynamics"] == cli("info rom.npz --json")["dynamics"]
    rom, own = grassgeo.load("rom.npz"), f"--parameters {PARAMETERS[2, 0]},{PARAMETERS[2, 1]}"
    assert_allclose(
        rom._training_range.parameters, [PARAMETERS.min(axis=0), PARAMETERS.max(axis=0)]
    )

    ALL[2, :, 10].to_netcdf("later.nc")
    np.save("bare.npy", RUNS[2, :, 0])
    for first, start, extra, columns in [
        ("run2.nc", 0, "", slice(None)),
        ("later.nc", 10, "", slice(None)),
        ("bare.npy", 0, "", slice(None)),
        ("run2.nc", 0, f"--times {T[13]}:5:3", slice(13, None, 13)),
    ]:
        cli(f"predict rom.npz {first} -o out.nc --force {own} {extra}")
        expected = rom.predict(RUNS[2, :, start], T[start:], parameters=PARAMETERS[2])
        found = xr.load_dataarray("out.nc")
        assert_allclose(found.T, expected[:, columns], atol=1e-9)
        assert_allclose(found.time, T[start:][columns])
    assert "needs parameters" in cli("predict rom.npz run2.nc -o no.nc", fails=True)
    assert "outside the window" in cli(
        f"predict rom.npz bare.npy -o no.nc {own} --times 2,9", fails=True
    )
    assert not Path("no.nc").exists()
    assert cli("compress rom.npz run2.nc -o z.npz --json")["shape"] == [5, 40]  # and the phase


def test_an_axis_of_runs(cli):
    ALL.to_netcdf("all.nc")
    assert "--run-axis" in cli("info all.nc")
    report = cli("fit all.nc --run-axis member --rank 2 --holdout-runs -o basis.npz --json")
    expected = grassgeo.fit(RUNS, T, run_axis=0, rank=2, holdout="runs").report.holdout_error
    assert_allclose(report["holdout_error"], expected, rtol=1e-3)
    assert report["field_shape"] == [24] and not any("--run-axis" in x for x in report["notes"])
    assert "without dynamics" in cli("predict basis.npz all.nc -o out.nc", fails=True)
    assert "several runs" in cli("fit all.nc --rank 2 --segments 1 --dynamics", fails=True)


@pytest.mark.slow
def test_numbers_of_segments(cli):
    rows = cli("sweep u.npy --ranks 2 --segments 1,3 --json")["rows"]
    assert [row["segments"] for row in rows] == [1, 3]
    chosen = grassgeo.fit(np.load("u.npy"), rank=2, segments="auto").report.segments
    assert cli("fit u.npy --rank 2 --segments auto --json")["segments"] == chosen
    assert "Compare several with sweep" in cli("fit u.npy --rank 2 --segments 1,3", fails=True)


def test_runs_that_are_held_out_reach_no_part_of_the_model(cli):
    found = []
    for growth in 0, 0.1:
        runs = RUNS.copy()
        runs[[3, 7]] *= 1 + growth * T
        np.savez("all.npz", u=runs, t=T)
        options = "--run-axis 0 --rank 2 --holdout-runs --segments 1 --dynamics"
        text = cli(f"fit all.npz {options} -o rom.npz --force")
        assert "run 3, 7" in text and "6 runs, each left out" in text
        found.append(grassgeo.load("rom.npz").predict(RUNS[0, :, 0], T))
    assert_allclose(*found, atol=1e-6)


@pytest.mark.slow
def test_named_parameters_estimates_and_pictures(cli):
    np.savez("all.npz", u=RUNS.swapaxes(1, 2), height=PARAMETERS[:, 0], place=PARAMETERS[:, 1])
    options = "--variable u --run-axis 0 --time-axis 1 --rank 4 --segments 1 --dynamics"
    cli(f"fit all.npz {options} --parameters height,place -o rom.npz --plot fit.png")
    rom = grassgeo.load("rom.npz")
    assert rom.parameter_names == ("height", "place")

    t = np.arange(len(T))
    height, place = PARAMETERS[2]
    given = {"first": RUNS[2, :, 0], "t": t, "parameters": [height, place]}
    missed = np.linalg.norm(rom.predict(**given) - RUNS[2])
    pd.DataFrame({"place": [place], "height": [height]}).to_csv("one.csv", index=False)
    for own in f"place={place},height={height}", "height,place", "one.csv":
        result = cli(f"predict rom.npz all.npz --run 2 --parameters {own} --json")
        assert_allclose(result["error"], missed / np.linalg.norm(RUNS[2].T - rom.basis.reference))
        assert_allclose(result["estimated_error"], rom.estimate_error(**given))

    assert "Estimated error" in cli("predict rom.npz --parameters one.csv -o u2.npy --plot run.png")
    assert_allclose(np.load("u2.npy").T, rom.predict(**given | {"first": None}), atol=1e-9)
    assert min(Path(name).stat().st_size for name in ("fit.png", "run.png")) > 20_000
    assert "--run" in cli("predict rom.npz all.npz --parameters one.csv", fails=True)
    assert "are height, place" in cli("predict rom.npz --parameters speed=1,height=1", fails=True)


def test_rows_are_paired_with_files(cli):
    names = [f"run{number}.npy" for number in range(5, 13)]
    for name, run in zip(names, RUNS):
        np.save(name, run)
    table = pd.DataFrame(PARAMETERS, columns=["height", "place"])
    table.to_csv("bare.csv", index=False)
    table.assign(file=names).sort_values("place").to_csv("sorted.csv", index=False)
    as_a_shell_does = f"fit {' '.join(sorted(names))} --runs --rank 2 --segments 1 --dynamics"
    assert "alphabetical" in cli(f"{as_a_shell_does} --parameters bare.csv", fails=True)
    notes = cli(f"{as_a_shell_does} --parameters sorted.csv --json")["notes"]
    assert any(
        f"run 0 (run10.npy), the row run10.npy: height={PARAMETERS[5, 0]:g}" in x for x in notes
    )


@pytest.mark.slow
def test_align(cli):
    runs, parameters = unlike_speeds()
    np.savez("all.npz", u=runs, t=T, p=parameters)
    np.savez("new.npz", u=moving_bump(1, 1.4), t=T)
    options = "--variable u --run-axis 0 --rank 3 --dynamics --parameters p"
    assert "own clock" in cli(f"fit all.npz {options} -o rom.npz")  # --dynamics implies --align
    assert "out of step" in cli(f"fit all.npz {options} --no-align --segments 1")
    assert cli("predict rom.npz new.npz --parameters 1,1.4 --json")["error"] < 0.02
    assert cli("compress rom.npz new.npz -o z.npz --json")["shape"] == [4, 40]
    cli("decompress rom.npz z.npz -o back.npy")
    assert_allclose(np.load("back.npy"), moving_bump(1, 1.4), atol=0.02)
    assert "two runs" in cli("fit new.npz --rank 2 --align", fails=True)


def test_options_that_cannot_go_together_fail_before_the_fit(cli, monkeypatch):
    monkeypatch.setattr(grassgeo, "fit", None)
    np.save("all.npy", RUNS)
    start = "fit all.npy --run-axis 0 --rank 2 --segments 1 --dynamics"
    assert "--gaps fill" in cli(f"{start} --gaps fill", fails=True)
    assert "a row for each run" in cli(f"{start} --parameters 1,2,3", fails=True)


def test_unix_stamps_keep_their_milliseconds_and_paths_may_hold_colons(cli):
    stamps = 1.7e9 + 1e-3 * np.arange(len(T))
    Path("12:30").mkdir()
    np.savez("12:30/all.npz", u=RUNS, stamps=stamps, p=PARAMETERS)
    options = "--times 12:30/all.npz:stamps --parameters 12:30/all.npz:p --dynamics -o rom.npz"
    cli(f"fit 12:30/all.npz --variable u --run-axis 0 --rank 2 {options}")
    cli("predict rom.npz --parameters 1,1.1 -o out.nc")
    assert_allclose(grassgeo.read("out.nc").times - 1.7e9, stamps - 1.7e9, atol=1e-6)
