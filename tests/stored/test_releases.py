"""What the users of each release stored opens whole. See release.py; those files never change."""

from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from flax import serialization
from numpy.testing import assert_allclose, assert_array_equal
from orbax.checkpoint import StandardCheckpointer

from grassgeo import load
from tests.helpers import command, nnx_or_skip
from tests.stored.release import OPTIMISERS, PARAMETERS, RUNS, TIMES, fresh, in_nnx, slope_of

RELEASES = [path.parent for path in sorted(Path(__file__).parent.glob("*/results.npz"))]
pytestmark = pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def test_models(folder):
    then, rom = np.load(folder / "results.npz"), load(folder / "rom.npz")
    predicted = rom.predict(RUNS[0, :, 0], TIMES, parameters=PARAMETERS[0])
    assert_allclose(predicted, then["predicted"], atol=1e-8)
    assert_allclose(
        load(folder / "basis.npz").project(RUNS[1], TIMES), then["projected"], atol=1e-8
    )


def test_a_file_of_coordinates(folder, tmp_path):
    files = str(folder / "basis.npz"), str(folder / "z.npz")
    assert command(["decompress", *files, "-o", str(tmp_path / "u.npy")]) == 0
    assert_allclose(np.load(tmp_path / "u.npy"), np.load(folder / "results.npz")["projected"])


@pytest.mark.parametrize("library", ["flax", "equinox"])
def test_a_layer_with_the_states_of_its_optimisers(folder, library):
    then, model = np.load(folder / "results.npz"), load(folder / "basis.npz")
    if library == "flax":
        found = serialization.from_bytes(fresh(model), (folder / "checkpoint.msgpack").read_bytes())
    else:
        found = eqx.tree_deserialise_leaves(folder / "checkpoint.eqx", fresh(model))
    assert_array_equal(flat(found), then["trained"])
    layer = found["layer"]
    projected = model.with_layer(layer).project(RUNS[1], TIMES)
    assert_allclose(projected, then["after_training"], atol=1e-6)
    for name, optimiser in OPTIMISERS.items():  # and training goes on, by a small step
        updates, _ = jax.jit(optimiser.update)(slope_of(layer), found[name], layer)
        moved = model.with_layer(optax.apply_updates(layer, updates)).project(RUNS[1], TIMES)
        assert 0 < np.linalg.norm(moved - projected) < 0.02 * np.linalg.norm(projected)


def test_a_network_in_nnx_with_orbax(folder):
    nnx, resumed = nnx_or_skip(), in_nnx(load(folder / "basis.npz"))
    with StandardCheckpointer() as checkpointer:
        nnx.update(resumed, checkpointer.restore(folder.absolute() / "orbax", nnx.state(resumed)))
    assert_array_equal(flat(nnx.state(resumed)), np.load(folder / "results.npz")["nnx"])
