"""Several runs and predictions, on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose

import grassgeo
from grassgeo._model.reduced import dynamics_of
from tests.helpers import T, family

RUNS, PARAMETERS = family()
ALL = xr.DataArray(RUNS, {"time": T, "x": np.linspace(0, 6, 24)}, ("member", "x", "time"), "u")


def test_from_files_to_a_prediction(cli):
    for index, run in enumerate(ALL):
        run.T.to_netcdf(f"run{index}.nc")
    pd.DataFrame(PARAMETERS, columns=["T", "x"]).to_csv("cases.csv")
    report = cli("fit run*.nc --runs --rank 4 --dynamics --parameters cases.csv -o rom.npz --json")
    assert report["dynamics"] == cli("info rom.npz --json")["dynamics"]
    rom, own = grassgeo.load("rom.npz"), f"--parameters {PARAMETERS[2, 0]},{PARAMETERS[2, 1]}"
    assert_allclose(
        dynamics_of(rom).training_range.parameters, [PARAMETERS.min(axis=0), PARAMETERS.max(axis=0)]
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
    assert cli("compress rom.npz run2.nc -o z.npz --json")["shape"] == [4, 40]


def test_an_axis_of_runs(cli):
    ALL.to_netcdf("all.nc")
    assert "--run-axis" in cli("info all.nc")
    report = cli("fit all.nc --run-axis member --rank 2 --holdout-runs -o basis.npz --json")
    expected = grassgeo.fit(RUNS, T, run_axis=0, rank=2, holdout="runs").report.holdout_error
    assert_allclose(report["holdout_error"], expected, rtol=1e-3)
    assert report["field_shape"] == [24] and not any("--run-axis" in x for x in report["notes"])
    assert "without dynamics" in cli("predict basis.npz all.nc -o out.nc", fails=True)
    assert "several runs" in cli("fit all.nc --rank 2 --dynamics", fails=True)


def test_numbers_of_segments(cli):
    rows = cli("sweep u.npy --ranks 2 --segments 1,3 --json")["rows"]
    assert [row["segments"] for row in rows] == [1, 3]
    chosen = grassgeo.fit(np.load("u.npy"), rank=2, segments="auto").report.segments
    assert cli("fit u.npy --rank 2 --segments auto --json")["segments"] == chosen
    assert "Compare several with sweep" in cli("fit u.npy --rank 2 --segments 1,3", fails=True)
