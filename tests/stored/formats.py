"""Write the sample files of the current format version: python -m tests.stored.formats

Run it once, when the version is raised. The files of earlier versions stay as they are.
"""

from pathlib import Path

import jax
import numpy as np
import optax
import xarray as xr

import grassgeo
from grassgeo._basis.model.files.storage import FORMAT_VERSION
from grassgeo._data.snapshots.geometry import Geometry, Mesh
from tests.helpers import T, family, unlike_speeds, waves

POINTS = np.stack(np.indices((4, 6)), axis=-1).reshape(24, 2)


def write(kind, snapshots, times, **options):
    stem = Path(__file__).parent / f"v{FORMAT_VERSION}-{kind}"
    if Path(f"{stem}.npz").exists():
        raise SystemExit(f"{stem.name}.npz exists. A released file must never change.")
    model = grassgeo.fit(snapshots, times, rank=2, **options)
    model.save(f"{stem}.npz")
    Z, projected = model.compress(snapshots, times), model.project(snapshots, times)
    np.savez(f"{stem}-results.npz", snapshots=snapshots, times=times, Z=Z, projected=projected)


def runs_on_a_mesh():
    """Runs as `read` gives them, with their parameters."""
    runs, parameters = family(t=T[::4])
    geometry = Geometry.of_points(POINTS, Mesh.of_grid((4, 6)))
    runs = [grassgeo.Snapshots(run, T[::4], ("u",))._with_layout(geometry=geometry) for run in runs]
    return runs, parameters


def write_dynamics():
    """With a mesh, parameters and everything else that a reduced model keeps."""
    stem = Path(__file__).parent / f"v{FORMAT_VERSION}-dynamics"
    runs, parameters = runs_on_a_mesh()
    rom = grassgeo.fit_dynamics(grassgeo.fit(runs, rank=2), runs, parameters=parameters)
    rom.save(f"{stem}.npz")
    given = {"first": runs[0].values[:, 0], "t": runs[0].times, "parameters": parameters[0]}
    np.savez(f"{stem}-results.npz", **given, predicted=rom.predict(**given), points=POINTS)


def write_aligned():
    """With clocks, and parameters that have names."""
    stem = Path(__file__).parent / f"v{FORMAT_VERSION}-aligned"
    runs, parameters = unlike_speeds(6, n=24, t=T[::2])
    basis = grassgeo.fit(runs, T[::2], run_axis=0, rank=2, segments=3, align=True)
    names = dict(zip(("height", "speed"), parameters.T))
    rom = grassgeo.fit_dynamics(basis, runs, T[::2], parameters=names)
    rom.save(f"{stem}.npz")
    given = {"first": runs[0, :, 0], "t": T[::2], "parameters": parameters[0]}
    results = {"predicted": rom.predict(**given), "estimate": rom.estimate_error(**given)}
    np.savez(
        f"{stem}-results.npz", **given, **results, run=runs[1], Z=basis.compress(runs[1], T[::2])
    )


def write_trained():
    """One aligned geodesic whose layer was moved, so that its frame is not its modes."""
    stem = Path(__file__).parent / f"v{FORMAT_VERSION}-trained"
    runs, _ = unlike_speeds(6, n=24, t=T[::2])
    model = grassgeo.fit(runs, T[::2], run_axis=0, rank=2, align=True)
    optimiser, layer = grassgeo.riemannian(optax.sgd(0.1)), model.layer
    slope = jax.grad(lambda layer: layer.compress(np.arange(24.0) / 24, 3.0).sum())(layer)
    step, _ = optimiser.update(slope, optimiser.init(layer), layer)
    model = model.with_layer(optax.apply_updates(layer, step))
    model.save(f"{stem}.npz")
    np.savez(f"{stem}-results.npz", run=runs[1], t=T[::2], projected=model.project(runs[1], T[::2]))


if __name__ == "__main__":
    write("single", waves(12), T)
    field = (waves(8) + 1j * waves(8, T + 1, seed=1)).T.reshape(40, 2, 4)
    field[:, 1, 2] = np.nan
    days = np.datetime64("2024-01-01", "ns") + np.timedelta64(1, "D") * np.arange(40)
    labelled = xr.DataArray(field, {"time": days, "x": [0, 1, 3, 6]}, ("time", "part", "x"), "psi")
    write("chain", labelled, days, segments=2, weights=[1, 2, 3, 4], scale_axis="part")
    write_dynamics()
    write_aligned()
    write_trained()
