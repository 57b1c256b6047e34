"""What was released keeps working: signatures, flags and pickles."""

import copy
import json
import pickle
import pickletools
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose

import grassgeo
from tests.helpers import T, features, waves
from tests.released.interface import REQUIRED, breaks, describe

HERE = Path(__file__).parent
RELEASES = sorted(path.stem for path in HERE.glob("*.json"))


def unpickled(release):
    return pickle.loads((HERE / f"{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", RELEASES)
def test_no_signature_or_flag_is_broken(release):
    assert breaks(json.loads((HERE / f"{release}.json").read_text()), describe()) == []


@pytest.mark.parametrize(
    ("change", "is_break"),
    [
        (lambda now: now.pop("grassgeo.plot.mode"), True),
        (lambda now: now.pop("$ grassgeo fit --seed"), True),
        (lambda now: now["grassgeo.solve"]["defaults"].pop("race"), True),
        (lambda now: now["grassgeo.solve"]["defaults"].update(restarts="6"), True),
        (lambda now: now["grassgeo.solve"]["defaults"].update(new=REQUIRED), True),
        (lambda now: now["grassgeo.solve"]["positional"].reverse(), True),
        (lambda now: now["grassgeo.Solution"]["exactly"].append("new"), True),
        (lambda now: now["$ grassgeo fit"]["defaults"].update({"--seed": "1"}), True),
        (lambda now: now["grassgeo.solve"]["defaults"].update(new="None"), False),
        (lambda now: now.update({"grassgeo.new": {}}), False),
    ],
)
def test_the_comparison_tells_breaks_from_additions(change, is_break):
    change(now := copy.deepcopy(then := describe()))
    assert bool(breaks(then, now)) == is_break


@pytest.mark.parametrize("release", RELEASES)
def test_pickles_load(release):
    saved, (Y, tau) = unpickled(release), features()
    for name, kind in ("geodesic", grassgeo.Geodesic), ("chain", grassgeo.PiecewiseGeodesic):
        path, projected = saved[name]
        assert type(path) is kind
        assert_allclose(jax.jit(kind.project)(path, Y, tau), projected, atol=1e-5)
    solution = saved["solution"]
    assert type(solution) is grassgeo.Solution and saved["status"] is grassgeo.Status.STALLED
    assert solution.restarts.error[solution.best] == solution.error
    model, projected = saved["model"]
    assert_allclose(model.project(saved["snapshots"]), projected)
    assert_allclose(model.projection_error(waves(8), T), model.report.error)
    assert "POD(2r)" in repr(saved["sweep"])


@pytest.mark.parametrize("release", [x for x in RELEASES if "reduced" in unpickled(x)])
def test_pickles_of_dynamics_and_labels_load(release, tmp_path):
    saved = unpickled(release)
    rom, given, predicted = saved["reduced"]
    assert_allclose(rom.predict(**given), predicted)
    rom.save(tmp_path / "rom.npz")
    assert_allclose(grassgeo.load(tmp_path / "rom.npz").predict(**given), predicted)
    assert "prediction" in repr(pickle.loads(pickle.dumps(rom)))
    model, projected = saved["labelled"]
    fields = model.decompress(model.compress(waves(8), T), T)
    assert fields.dims == ("x", "time")
    assert_allclose(fields, projected)


@pytest.mark.parametrize("release", [x for x in RELEASES if "aligned" in unpickled(x)])
def test_aligned_models_load_from_pickles_and_files(release):
    pickled, given, then = unpickled(release)["aligned"]
    for rom in pickled, grassgeo.load(HERE / f"{release}.npz"):
        assert rom.parameter_names == ("height", "speed") and rom.basis.report.clock_degree
        assert_allclose(rom.predict(**given), then["predicted"], atol=1e-8)
        assert_allclose(rom.estimate_error(**given), then["estimate"])
        assert_allclose(rom.basis.compress(then["run"], T[::2]), then["Z"], atol=1e-8)


def test_public_classes_go_by_their_public_path():
    classes = [x for name in grassgeo.__all__ if isinstance(x := getattr(grassgeo, name), type)]
    assert {cls.__module__ for cls in classes} == {"grassgeo"}
    assert grassgeo.cg.Result.__module__ == "grassgeo.cg"
    saved = unpickled(RELEASES[0])
    raw = pickle.dumps([saved[name] for name in ("chain", "solution", "status", "sweep")])
    names = {text for _, text, _ in pickletools.genops(raw) if "grassgeo" in str(text)}
    assert names == {"grassgeo"} and pickle.loads(raw)[1].error == saved["solution"].error
