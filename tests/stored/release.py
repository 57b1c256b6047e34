"""Write what users of one release may have stored: python -m tests.stored.release COMMIT

Run it with that release's grassgeo on the path. The files of a release never change.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
from flax import serialization
from orbax.checkpoint import StandardCheckpointer

import grassgeo
from grassgeo._cli.commands import run as command
from tests.helpers import T, nnx_or_skip, unlike_speeds

TIMES = T[::2]
RUNS, PARAMETERS = unlike_speeds(6, n=24, t=TIMES)
OPTIMISERS = {
    "riemannian_adam": grassgeo.riemannian_adam(1e-3),
    "adam": grassgeo.riemannian(optax.adam(1e-3)),
}


def fresh(model):
    """A layer and the states of both optimisers, before any step."""
    layer = model.layer
    return {"layer": layer, **{name: each.init(layer) for name, each in OPTIMISERS.items()}}


def in_nnx(model):
    """A network that holds the layer, and its optimiser."""
    nnx = nnx_or_skip()

    class Network(nnx.Module):
        def __init__(self):
            self.basis = nnx.Param(model.layer)

    network = Network()
    return network, nnx.Optimizer(network, OPTIMISERS["riemannian_adam"], wrt=nnx.Param)


def slope_of(layer):
    return jax.tree.map(jax.numpy.cos, layer)


def write(folder):
    folder.mkdir()
    basis = grassgeo.fit(RUNS, TIMES, run_axis=0, rank=2, segments=3, align=True)
    rom = grassgeo.fit_dynamics(basis, RUNS, TIMES, parameters=PARAMETERS)
    basis.save(folder / "basis.npz")
    rom.save(folder / "rom.npz")
    np.savez(folder / "run.npz", u=RUNS[1], t=TIMES)
    command(
        ["compress", *(str(folder / x) for x in ("basis.npz", "run.npz")), "-o", f"{folder}/z.npz"]
    )

    trained = fresh(basis)
    for name, optimiser in OPTIMISERS.items():
        layer = trained["layer"]
        updates, trained[name] = optimiser.update(slope_of(layer), trained[name], layer)
        trained["layer"] = optax.apply_updates(layer, updates)
    (folder / "checkpoint.msgpack").write_bytes(serialization.to_bytes(trained))
    eqx.tree_serialise_leaves(folder / "checkpoint.eqx", trained)
    nnx, (network, trainer) = nnx_or_skip(), in_nnx(basis)
    trainer.update(network, slope_of(nnx.state(network)))
    with StandardCheckpointer() as checkpointer:
        checkpointer.save(folder.absolute() / "orbax", nnx.state((network, trainer)))

    np.savez(
        folder / "results.npz",
        predicted=rom.predict(RUNS[0, :, 0], TIMES, parameters=PARAMETERS[0]),
        projected=basis.project(RUNS[1], TIMES),
        after_training=basis.with_layer(trained["layer"]).project(RUNS[1], TIMES),
        trained=np.concatenate([np.ravel(x) for x in jax.tree.leaves(trained)]),
        nnx=np.concatenate([np.ravel(x) for x in jax.tree.leaves(nnx.state((network, trainer)))]),
    )


if __name__ == "__main__":
    write(Path(__file__).parent / sys.argv[1])
