"""Text tables as solvers and instruments write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grassgeo
from tests.io.samples import NX, NY, K, N, T, U, V, X, Y, check, table


def test_openfoam_probes(tmp_path):
    """A probes table whose last header line is '# Time' has one snapshot in each row."""
    head = [f"# Probe {i} ({X[i]:g} {Y[i]:g} 0)" for i in range(N)]
    head += ["#   Probe " + " ".join(map(str, range(N))), "#    Time"]
    table(tmp_path / "p.dat", [T, U], "\n".join(head))
    check(grassgeo.read(tmp_path / "p.dat"))


def test_comsol_export(tmp_path):
    """Columns x, y, 'u (m/s) @ t=...' are two coordinates and 24 snapshots, not 26 snapshots."""
    head = "% Model,wave.mph\n% Nodes,48\n% x,y," + ",".join(f"u (m/s) @ t={t}" for t in T)
    table(tmp_path / "export.csv", [X, Y, U.T], head, delimiter=",")
    check(grassgeo.read(tmp_path / "export.csv"))


def test_two_coordinate_columns_before_numeric_header(tmp_path):
    """A header x,y,0.05,0.1,... names two coordinates and the times; it is not a damaged row."""
    table(tmp_path / "u.csv", [X, Y, U.T], "x,y," + ",".join(map(str, T)), delimiter=",")
    check(grassgeo.read(tmp_path / "u.csv"))


def test_one_snapshot_table(tmp_path):
    """A lone x,y,u,v file is one snapshot; its four columns are not four snapshots."""
    table(tmp_path / "B00001.txt", [X, Y, U[0], V[0]], "# x\ty\tu\tv", delimiter="\t")
    with pytest.raises(ValueError, match="one snapshot"):
        grassgeo.read(tmp_path / "B00001.txt")
    assert grassgeo.read(tmp_path / "B00001.txt", time_axis=1).values.shape == (N, 2)
    assert grassgeo.read(tmp_path / "B00001.txt", time_axis=0).values.shape == (4, N)


def test_piv_flag_columns(tmp_path):
    """The flags and signal-to-noise columns of PIV files are not part of the state."""
    rng = np.random.default_rng(0)
    for k in range(K):
        columns = [X, Y, U[k], V[k], rng.uniform(1, 30, N), rng.random(N) < 0.1, 0 * X]
        table(
            tmp_path / f"pair_{k:03}.txt",
            columns,
            "# x\ty\tu\tv\tsig2noise\tflags\tmask",
            delimiter="\t",
        )
    found = grassgeo.read(tmp_path)
    assert found.variables == ("u", "v") and "flags (a flag" in " ".join(found.notes)


def test_long_table(tmp_path):
    """A table time,x,y,p with one row for each point and time: 24 snapshots, or a clear refusal."""
    table(
        tmp_path / "all.csv",
        [np.repeat(T, N), np.tile(X, K), np.tile(Y, K), U.ravel()],
        "Time,x,y,p",
        delimiter=",",
    )
    check(grassgeo.read(tmp_path / "all.csv"))


def test_tecplot_block(tmp_path):
    """DATAPACKING=BLOCK lists one variable after another; its lines are not points."""
    for k in range(K):
        head = f'VARIABLES = "x", "y", "u", "v"\nZONE I={NX}, J={NY}, DATAPACKING=BLOCK'
        table(tmp_path / f"f_{k}.dat", [np.r_[X, Y, U[k], V[k]].reshape(-1, 4)], head)
    check(grassgeo.read(tmp_path), np.stack([U, V], 1), None)


def test_openfoam_raw_surfaces(tmp_path):
    """postProcessing/surfaces/<time>/p_wall.raw is a series of plain tables."""
    for t, field in zip(T, U):
        (tmp_path / f"{t:g}").mkdir()
        table(
            tmp_path / f"{t:g}" / "p_wall.raw",
            [X, Y, 0 * X, field],
            f"# p  POINT_DATA {N}\n# x y z  p",
        )
    check(grassgeo.read(f"{tmp_path}/*/p_wall.raw"))


def test_openfoam_vector_probes(tmp_path):
    """Vector probes, written as (ux uy uz) for each probe, are numbers."""
    rows = [f"{t} " + " ".join(f"({a} {b} 0)" for a, b in zip(u, v)) for t, u, v in zip(T, U, V)]
    (tmp_path / "U.dat").write_text("#  Time\n" + "\n".join(rows))
    check(grassgeo.read(tmp_path / "U.dat", times=1), np.stack([U, V, 0 * U], -1))


def test_insight_vec(tmp_path):
    """PIV .vec files are plain tables under a one-line Tecplot header."""
    for k in range(K):
        head = (
            f'TITLE="run" VARIABLES="X mm", "Y mm", "U m/s", "V m/s" ZONE I={NX}, J={NY}, F=POINT'
        )
        table(tmp_path / f"run{k:06}.T000.D000.vec", [X, Y, U[k], V[k]], head, delimiter=", ")
    check(grassgeo.read(tmp_path), np.stack([U, V], 1), None)


def test_tecplot_names_above_zone_line(tmp_path):
    """The names on a VARIABLES line count although a ZONE line follows it."""
    for k in range(K):
        head = f'TITLE = "run"\nVARIABLES = "X", "Y", "U", "V"\nZONE I={NX}, J={NY}, F=POINT'
        table(tmp_path / f"f_{k}.dat", [X, Y, U[k], V[k]], head)
    check(grassgeo.read(tmp_path, "U"), U, None)


def test_tecplot_zone_for_each_time(tmp_path):
    """One Tecplot file with a ZONE for each SOLUTIONTIME holds 24 snapshots."""
    with open(tmp_path / "all.dat", "w") as file:
        file.write('VARIABLES = "X", "Y", "U"\n')
        for t, field in zip(T, U):
            table(file, [X, Y, field], f"ZONE I={NX}, J={NY}, F=POINT, SOLUTIONTIME={t}")
    check(grassgeo.read(tmp_path / "all.dat"))


@pytest.mark.parametrize(
    "style", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M:%S", "%Y-%m-%d,%H:%M:%S"]
)
def test_dates_in_local_styles_beside_text(tmp_path, style):
    dates = pd.date_range("2001-01-01", periods=K, freq="25h")
    rows = [f"{date.strftime(style)},site A,{u[0]},{u[1]}" for date, u in zip(dates, U)]
    header = "date,time," if "," in style else "date,"
    (tmp_path / "a.csv").write_text("\n".join([header + "site,a,b", *rows]))
    check(found := grassgeo.read(tmp_path / "a.csv"), U[:, :2], dates.values)
    assert "site (text)" in " ".join(found.notes)


def test_ambiguous_dates_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("date,a\n01/02/2001,1\n01/03/2001,2\n01/04/2001,4\n")
    with pytest.raises(ValueError, match="day or the month"):
        grassgeo.read(tmp_path / "a.csv")


def test_a_shuffled_long_table_with_a_row_absent(tmp_path):
    names = np.array([f"probe {index}" for index in range(N)])
    rows = pd.DataFrame({"time": np.repeat(T, N), "name": np.tile(names, K), "p": U.ravel()})
    pd.concat([rows[:N], rows[N:-1].sample(frac=1, random_state=0)]).to_csv(tmp_path / "a.csv")
    check(grassgeo.read(tmp_path / "a.csv"), np.r_[U.ravel()[:-1], np.nan].reshape(K, N))


@pytest.mark.parametrize("index", [None, X, [f"s{i}" for i in range(N)]])
def test_times_as_the_header_of_a_data_frame(tmp_path, index):
    pd.DataFrame(U.T, index, T).to_csv(tmp_path / "a.csv")
    check(grassgeo.read(tmp_path / "a.csv"))


def test_comsol_text_with_two_fields(tmp_path):
    head = "% x      y      " + "   ".join(f"{name} (m/s) @ t={t}" for t in T for name in "uv")
    table(tmp_path / "a.txt", [X, Y, np.stack([U, V], 1).reshape(-1, N).T], head)
    check(grassgeo.read(tmp_path / "a.txt"), np.stack([U, V], 1))
    check(grassgeo.read(tmp_path / "a.txt", "v"), V)


def test_times_in_comments_and_shuffled_rows(tmp_path):
    for k in range(K):
        order = np.random.default_rng(k).permutation(N) if k else slice(None)
        table(tmp_path / f"{k}.dat", [X[order], Y[order], U[k, order]], f"# time = {T[k]}\n# x y u")
    check(grassgeo.read(tmp_path))
    table(tmp_path / "5.dat", [X + 1, Y, U[5]], f"# time = {T[5]}\n# x y u")
    with pytest.raises(ValueError, match=r"5\.dat is not on the same grid"):
        grassgeo.read(tmp_path)


def test_probes_of_a_restarted_case(tmp_path):
    for start, stop, error in (0, 14, 1), (10, K, 0):
        (folder := tmp_path / f"postProcessing/probes/{T[start]}").mkdir(parents=True)
        head = "\n".join(f"# Probe {i} ({X[i]} {Y[i]} 0)" for i in range(N)) + "\n# Time"
        for name, field in ("p", U), ("k", V):
            spoilt = field + error * (np.arange(K) >= 10)[:, None]
            table(folder / name, [T[start:stop], spoilt[start:stop]], head)
    check(grassgeo.read(tmp_path, "p"))
    with pytest.raises(ValueError, match="several series"):
        grassgeo.read(tmp_path)


@pytest.mark.parametrize(
    ("encoding", "title"),
    [
        ("cp1252", "T [°C]"),
        ("cp1252", "Höhe"),
        ("utf-16-be", "Höhe"),
        ("utf-32", "温度"),
        ("utf-8-sig", "温度"),
    ],
)
def test_a_title_keeps_its_letters(tmp_path, encoding, title):
    text = f"time,{title},b\n" + "".join(f"{k},{k / 7},-{k}e-3\n" for k in range(200))
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert_allclose(grassgeo.read(tmp_path / "a.csv", [title, "b"]).values[0], np.arange(200) / 7)
