"""Record a release, in a checkout of it: python -m tests.released.make COMMIT

It writes the interface and some pickles. The records of earlier releases never change.
"""

import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import xarray as xr

import grassgeo
from tests.helpers import T, features, waves
from tests.models.make import runs_on_a_mesh
from tests.released.interface import describe


def samples():
    """Objects that people pickle, each with what it computed at the time."""
    Y, tau = features()
    solution = grassgeo.solve(jax.random.key(0), Y, tau, 2)
    model = grassgeo.fit(waves(8), T, rank=2, segments=2)
    paths = {"geodesic": solution.geodesic, "chain": model.geodesic}
    runs, parameters = runs_on_a_mesh()
    rom = grassgeo.fit_dynamics(grassgeo.fit(runs, rank=2), runs, parameters=parameters)
    given = {"first": runs[0].values[:, 0], "t": runs[0].times, "parameters": parameters[0]}
    field = xr.DataArray(waves(8), {"x": np.arange(8.0), "time": T}, ("x", "time"))
    labelled = grassgeo.fit(field, rank=2)
    return {
        "reduced": (rom, given, rom.predict(**given)),
        "labelled": (labelled, labelled.project(field).values),
        **{name: (path, np.asarray(path.project(Y, tau))) for name, path in paths.items()},
        "solution": solution,
        "status": grassgeo.Status.STALLED,
        "model": (model, model.project(waves(8), T)),
        "snapshots": grassgeo.Snapshots(waves(8), T),
        "sweep": grassgeo.sweep(waves(8), T, ranks=[2]),
    }


if __name__ == "__main__":
    stem = Path(__file__).parent / sys.argv[1]
    with open(f"{stem}.json", "x") as file:
        rows = (f" {json.dumps(name)}: {json.dumps(x)}" for name, x in sorted(describe().items()))
        file.write("{\n" + ",\n".join(rows) + "\n}\n")
    with open(f"{stem}.pickle", "xb") as file:
        pickle.dump(samples(), file)
