"""Record a release, in a checkout of it: python -m tests.released.make COMMIT

It writes the interface, some pickles and a model file. Earlier releases' records never change.
"""

import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import xarray as xr

import grassgeo
from tests.helpers import T, features, unlike_speeds, waves
from tests.models.make import runs_on_a_mesh
from tests.released.interface import describe


def aligned_sample():
    """A reduced model with clocks and named parameters, some arguments, and what they gave."""
    runs, parameters = unlike_speeds(6, n=24, t=T[::2])
    basis = grassgeo.fit(runs, T[::2], run_axis=0, rank=2, segments=3, align=True)
    names = dict(zip(("height", "speed"), parameters.T))
    rom = grassgeo.fit_dynamics(basis, runs, T[::2], parameters=names)
    named = {name: values[2] for name, values in names.items()}
    given = {"first": runs[2, :, 3], "t": T[6::2], "parameters": named}
    results = {"predicted": rom.predict(**given), "estimate": rom.estimate_error(**given)}
    return rom, given, results | {"run": runs[1], "Z": basis.compress(runs[1], T[::2])}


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
        "aligned": aligned_sample(),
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
        pickle.dump(saved := samples(), file)
    saved["aligned"][0].save(f"{stem}.npz")
