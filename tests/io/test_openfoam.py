"""OpenFOAM's cases, and its sampled sets, whose columns are named only by their file."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import grassgeo

TIMES = [0, 0.5, 2]
PRESSURES = (101325 + 0.002 * np.sin(TIMES)).tolist()


def write(path, kind, body, style="ascii"):
    path.parent.mkdir(parents=True, exist_ok=True)
    header = f"FoamFile {{ version 2.0; format {style}; class {kind}; object {path.name}; }}\n"
    path.write_bytes(f"{header}{body}\n".encode("latin-1"))


def write_cube(folder):
    """A mesh of one cell."""
    mesh = folder / "constant/polyMesh"
    corners = " ".join(f"({x} {y} {z})" for z in (0, 1) for y in (0, 1) for x in (0, 1))
    faces = "4(0 2 3 1) 4(4 5 7 6) 4(0 1 5 4) 4(2 6 7 3) 4(0 4 6 2) 4(1 3 7 5)"
    write(mesh / "points", "vectorField", f"8 ({corners})")
    write(mesh / "faces", "faceList", f"6 ({faces})")
    write(mesh / "owner", "labelList", "6 (0 0 0 0 0 0)")
    write(mesh / "neighbour", "labelList", "0 ()")
    write(mesh / "boundary", "polyBoundaryMesh", "1 (walls { type wall; nFaces 6; startFace 0; })")


def write_field(path, kind, entry, style="ascii"):
    body = "dimensions [0 0 0 0 0 0 0]; typed uniform 101325;\n// internalField uniform 7;\n"
    body += f"internalField {entry}; boundaryField {{ walls {{ type zeroGradient; }} }}"
    write(path, f"vol{kind}Field", body, style)


def test_a_case(tmp_path):
    write_cube(tmp_path)
    write(tmp_path / "system/controlDict", "dictionary", "application icoFoam;")
    for time in TIMES:
        write_field(tmp_path / f"{time}/p", "Scalar", f"uniform {time}")
        write_field(tmp_path / f"{time}/U", "Vector", f"uniform (1 2 {3 * time})")
        write_field(tmp_path / f"{time}/R", "SymmTensor", "uniform (11 12 13 22 23 33)")
    (tmp_path / "case.foam").touch()
    for path in tmp_path, tmp_path / "case.foam":
        found = grassgeo.read(path, ["p", "U"])
        assert_allclose(found.times, TIMES)
        assert_allclose(found.values[:, 0, 2], [2, 1, 2, 6])
    assert_array_equal(grassgeo.read(tmp_path, "R").values[0, :, 0], [11, 22, 33, 12, 23, 13])


@pytest.mark.parametrize("form", ["uniform", "list", "repeated", "binary", "gzip", "macro"])
def test_a_case_keeps_its_digits(tmp_path, form):
    write_cube(tmp_path)
    for time, p in zip(TIMES, PRESSURES):
        entry = {
            "uniform": f"uniform {p}",
            "repeated": f"nonuniform List<scalar> 1{{{p}}}",
            "binary": f"nonuniform List<scalar> 1({np.float64(p).tobytes().decode('latin-1')})",
            "macro": f"uniform {p}" if time else "$typed",
        }.get(form, f"nonuniform List<scalar>\n1\n(\n{p}\n)\n")
        file = tmp_path / f"{time}/p"
        write_field(file, "Scalar", entry, "binary" if form == "binary" else "ascii")
        if form == "gzip":
            file.with_suffix(".gz").write_bytes(gzip.compress(file.read_bytes()))
            file.unlink()
        write_field(tmp_path / f"{time}/U", "Vector", f"uniform (0 0 {time})")
    assert_array_equal(grassgeo.read(tmp_path, ["p", "U"]).values[0, 0], PRESSURES)


def test_a_decomposed_case_keeps_its_digits_and_the_order_of_its_parts(tmp_path):
    for part in range(11):
        write_cube(folder := tmp_path / f"processor{part}")
        for time, p in zip(TIMES, PRESSURES):
            write_field(folder / f"{time}/p", "Scalar", f"uniform {p + part}")
    assert_array_equal(grassgeo.read(tmp_path).values, np.arange(11)[:, None] + PRESSURES)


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
def test_a_name_that_does_not_account_for_the_columns_gives_no_titles(tmp_path, stem, count):
    values = np.random.default_rng(0).random((3, 7, count))
    values[..., 0] = np.linspace(0, 1, 7)  # the distance along the line
    for time in range(3):
        (tmp_path / str(time)).mkdir()
        np.savetxt(tmp_path / f"{time}/{stem}.xy", values[time])
    assert grassgeo.read(tmp_path).variables[-1] == f"column{count}"


def test_p_and_p_rgh_are_different_series(tmp_path):
    x = np.linspace(0, 1, 7)
    for time in 1, 2, 3:
        (tmp_path / str(time)).mkdir()
        np.savetxt(tmp_path / f"{time}/line_p.xy", np.c_[x, time * x])
        np.savetxt(tmp_path / f"{time}/line_p_rgh.xy", np.c_[x, -time * x])
    assert_array_equal(grassgeo.read(tmp_path, "p").values[:, 0], x)
    assert_array_equal(grassgeo.read(tmp_path, "p_rgh").values[:, 0], -x)
