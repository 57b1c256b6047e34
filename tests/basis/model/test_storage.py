"""The model file."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from grassgeo import fit, load
from tests.helpers import ROOT, T, waves

FORMAT_VERSION = 4
MODELS = ROOT / "tests/stored"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("kind", ["single", "chain"])
def test_files_of_every_version_open_whole(version, kind, tmp_path):
    """See tests/stored/formats.py. These files never change."""
    model, then = (
        load(MODELS / f"v{version}-{kind}.npz"),
        np.load(MODELS / f"v{version}-{kind}-results.npz"),
    )
    assert_allclose(model.compress(then["snapshots"], then["times"]), then["Z"], atol=1e-12)
    assert_allclose(model.decompress(then["Z"], then["times"]), then["projected"], atol=1e-12)
    assert_allclose(model.projection_error(then["snapshots"], then["times"]), model.report.error)
    model.save(tmp_path / "no-suffix")
    again = load(tmp_path / "no-suffix")
    assert repr(again) == repr(model)
    assert_array_equal(again.report.restarts.steps, model.report.restarts.steps)


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_reduced_models_of_every_version_open_whole(version):
    rom = load(MODELS / f"v{version}-dynamics.npz")
    then = np.load(MODELS / f"v{version}-dynamics-results.npz")
    found = rom.predict(then["first"], then["t"], parameters=then["parameters"])
    assert_allclose(found, then["predicted"], atol=1e-10)
    geometry = rom.basis._placement().geometry
    assert_array_equal(geometry.points()[:, :2], then["points"])
    assert len(geometry.mesh.types) == 15 and rom.report.runs == 8


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_aligned_models_of_every_version_open_whole(version):
    rom = load(MODELS / f"v{version}-aligned.npz")
    then = np.load(MODELS / f"v{version}-aligned-results.npz")
    height, speed = then["parameters"]
    given = {
        "first": then["first"],
        "t": then["t"],
        "parameters": {"speed": speed, "height": height},
    }
    assert_allclose(rom.predict(**given), then["predicted"], atol=1e-8)
    assert_allclose(rom.estimate_error(**given), then["estimate"])
    assert_allclose(rom.basis.compress(then["run"], then["t"]), then["Z"], atol=1e-8)
    assert rom.basis.report.clock_degree and len(rom.report.run_errors) == 6


@pytest.mark.parametrize("version", range(4, FORMAT_VERSION + 1))
def test_trained_models_of_every_version_open_whole(version):
    model = load(MODELS / f"v{version}-trained.npz")
    then = np.load(MODELS / f"v{version}-trained-results.npz")
    assert_allclose(model.project(then["run"], then["t"]), then["projected"], atol=1e-8)
    assert model.report.error is None and model.report.clock_degree


def test_bad_files(tmp_path):
    good, bad = MODELS / "v1-single.npz", tmp_path / "bad.npz"
    raw, arrays = good.read_bytes(), dict(np.load(good))
    for write, message in [
        (lambda: bad.write_bytes(raw[: len(raw) // 2]), "truncated"),
        (lambda: bad.write_bytes(b""), "not a grassgeo model"),
        (lambda: bad.write_bytes(raw[:600] + bytes(50) + raw[650:]), "damaged"),
        (lambda: np.savez(bad, Q=waves(), t=T), "not a grassgeo model"),
        (lambda: np.savez(bad, **arrays | {"format_version": 99}), "version 99.*Upgrade"),
        (lambda: np.savez(bad, **arrays | {"modes": arrays["modes"][1:]}), "damaged"),
        (lambda: np.savez(bad, **arrays | {"angles": np.array([print])}), "damaged"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            load(bad)


def test_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    def disk_full(stream, **arrays):
        stream.write(b"half")
        raise OSError("No space left")

    (target := tmp_path / "model.npz").write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="No space"):
        load(MODELS / "v1-single.npz").save(target)
    assert target.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [target]


def rewritten(source, target, **changes):
    np.savez_compressed(target, **dict(np.load(source)) | changes)
    return target


@pytest.mark.parametrize("member", ["unknown", "modes", "header", "known_states", "cell_names"])
def test_a_small_file_cannot_claim_much_memory(tmp_path, member):
    huge = np.zeros(20_000_000) if member != "cell_names" else np.zeros(20_000_000, "U1")
    path = rewritten(MODELS / "v3-aligned.npz", tmp_path / "a.npz", **{member: huge})
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.parametrize(
    ("member", "change"),
    [
        ("modes", lambda x: 2 * x),
        ("angles", lambda x: np.nan * x),
        ("knots", lambda x: x[::-1]),
        ("rotations", lambda x: 0 * x),
        ("reference", lambda x: x.astype(str)),
        ("alignment_phases", lambda x: 0 * x),
        ("alignment_degree", lambda x: x + 10**6),
        ("flow0_size", lambda x: -x),
        ("clock_weights", lambda x: x[:, 1:]),
        ("parameter_names", lambda x: x[1:]),
    ],
)
def test_impossible_values_are_refused(tmp_path, member, change):
    source = MODELS / "v3-aligned.npz"
    with pytest.raises(ValueError, match="damaged"):
        load(rewritten(source, tmp_path / "a.npz", **{member: change(np.load(source)[member])}))


def test_numpy_scalars_are_taken_and_saved(tmp_path):
    numbers = {"rank": np.int64(2), "n_features": np.int32(8), "seed": np.uint8(1)}
    numbers |= {"restarts": np.int64(5), "time_axis": np.int64(-1), "segments": np.int16(1)}
    model = fit(waves(), T, grad_tol=np.float32(1e-4), **numbers)
    model.save(tmp_path / "a.npz")
    assert load(tmp_path / "a.npz").report.error == model.report.error


@pytest.mark.parametrize("name", ["v3-dynamics", "v4-dynamics"])
def test_a_flipped_bit_in_the_directory_is_damage_or_harmless(tmp_path, name):
    whole = (MODELS / f"{name}.npz").read_bytes()
    load(MODELS / f"{name}.npz").save(tmp_path / "expected.npz")
    expected = dict(np.load(tmp_path / "expected.npz"))
    rng, refused = np.random.default_rng(0), 0
    for place in rng.integers(whole.index(b"PK\x01\x02"), len(whole), 150):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        (tmp_path / "a.npz").write_bytes(damaged)
        try:
            load(tmp_path / "a.npz").save(tmp_path / "b.npz")
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:
            np.testing.assert_equal(dict(np.load(tmp_path / "b.npz")), expected)
    assert refused > 30
