"""Sweeps over seeds, the models of their rows, and what a model records of its making."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grassgeo
from grassgeo import fit, sweep
from tests.helpers import T, family, long_cases, python, unlike_speeds, waves

Q = waves()
ROUGH = {"init": "random", "max_steps": 3}  # so that the seeds differ

pytestmark = pytest.mark.filterwarnings("ignore:The search for rank")


@pytest.fixture(scope="module")
def result():
    return sweep(Q, T, ranks=[2], seeds=[5, 0, 9], holdout=0.2, noise_guard=False, **ROUGH)


def test_each_row_is_that_of_a_sweep_with_its_seed(result):
    frame = pd.DataFrame(result)
    assert frame["seed"].tolist() == [5, 0, 9] and frame["error"].nunique() == 3
    alone = [sweep(Q, T, ranks=[2], seed=x, holdout=0.2, **ROUGH)[0] for x in (5, 0, 9)]
    assert_allclose(frame["holdout_error"], [row.holdout_error for row in alone], 1e-4)


ON_TWO_DEVICES = """
import sys, jax, numpy as np
from grassgeo import sweep
from grassgeo._basis.fitting.search import programs
from tests.helpers import T, waves

t = np.linspace(2, 5, int(sys.argv[1]))
segments = int(sys.argv[2]) if sys.argv[2].isdigit() else sys.argv[2]
options = {"ranks": [2], "segments": segments, "max_steps": 12, "effort": 0}
together = sweep(waves(12, t), t, seeds=[5, 0, 9], **options)
assert {len(key[-1]) for key in programs._programs} == {2}  # no program of one seed or device
alone = [sweep(waves(12, t), t, seed=seed, **options)[0] for seed in (5, 0, 9)]
for ours, theirs in zip(together, alone):
    np.testing.assert_allclose(ours.restarts.error, theirs.restarts.error, 1e-3)
assert len({row.error for row in together}) == 3
"""


@pytest.mark.parametrize(("count", "segments"), long_cases((40, 8), (33_000, 1), (40, "auto")))
def test_seeds_share_all_devices_and_give_what_they_give_alone(count, segments):
    done = python("-c", ON_TWO_DEVICES, str(count), str(segments), JAX_NUM_CPU_DEVICES="2")
    assert done.returncode == 0, done.stderr


def test_seeds_in_several_batches(result, monkeypatch):
    monkeypatch.setattr("grassgeo._basis.fitting.search.programs.free_memory", lambda _: 1e6)
    more = sweep(Q, T, ranks=[2], seeds=[1, 2, 5, 0, 9], holdout=0.2, noise_guard=False, **ROUGH)
    assert_allclose([row.error for row in more[2:]], [row.error for row in result], 1e-6)


def test_the_table_and_the_picture_give_median_and_range(result):
    errors = sorted(row.error for row in result)
    titles, training, held_out = repr(result).splitlines()
    assert titles.split()[-5:] == ["median", "least", "largest", "POD(r)", "POD(2r)"]
    shown = np.array(training.split()[3:7], float)
    assert_allclose(shown, [errors[1], errors[0], errors[2], result[0].pod_error], 1e-3)
    assert "held-out" in held_out
    ax = grassgeo.plot.error_against_rank(result)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), *ax.lines[0].get_ydata(), band.max()) == tuple(errors)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("runs", "options"),
    [
        pytest.param([Q], {"ranks": [1, 2], "seeds": range(2)}, marks=pytest.mark.slow),
        ([Q.astype("f4")], {"ranks": [2], "pieces": [1, 4]}),
        (family()[0], {"ranks": [2]}),
        (unlike_speeds()[0], {"ranks": [3], "segments": 12, "align": True, "seeds": [3, 4]}),
    ],
)
def test_a_row_gives_its_model_without_a_search(runs, options, monkeypatch):
    result = sweep(runs, T, run_axis=0, **options)
    monkeypatch.setattr("grassgeo._basis.fitting.search.programs.run", None)
    for row in result:
        model = result.model(row)
        missed = np.hstack([model.project(run, T) - run for run in runs])
        error = np.linalg.norm(missed) / np.linalg.norm(np.hstack(runs).T - model.reference)
        assert error == pytest.approx(row.error, rel=0.02 if "align" in options else 1e-3)
        assert (model.report.error, model.report.seed) == (row.error, row.seed)


def test_a_model_that_cannot_be_had_is_refused(result):
    with pytest.raises(ValueError, match="this sweep's 3 rows"):
        result.model(fit(Q, T, rank=2).report)
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    with pytest.raises(ValueError, match="only its rows"):
        copy.model(0)
    changed = Q.copy()
    later = sweep(changed, T, ranks=[2])
    changed[:, 7] *= 2
    with pytest.raises(ValueError, match="have changed"):
        later.model(0)
    for bad in {"seeds": 8}, {"seeds": []}, {"seeds": [-1]}, {"seeds": [1], "seed": 2}:
        with pytest.raises(ValueError, match="seed"):
            sweep(Q, T, ranks=[2], **bad)


def test_a_file_records_how_to_make_its_model_again(result, tmp_path):
    fit(Q, T, rank=2, seed=7, weights=np.arange(1, 61), holdout=T > 4.5).save(tmp_path / "a.npz")
    model = grassgeo.load(tmp_path / "a.npz")
    made = model._made_with
    assert (made["version"], model.report.seed) == (grassgeo.__version__, 7)
    assert fit(Q, T, **made["options"]).report.holdout_error == model.report.holdout_error
    made = result.model(-1)._made_with
    assert (made["function"], made["options"]["seed"], made["options"]["max_steps"]) == (
        "sweep",
        9,
        3,
    )
