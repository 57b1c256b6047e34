"""The reference cases of the benchmarks and the accuracy tests. Needs NumPy and SciPy only.

`split(name)` gives a case's training and test snapshots (even and odd columns);
`feature_space(name)` gives the same in POD coordinates with normalised times.

Public data sets are not part of the repository. They are looked for in
the folder that GRASSGEO_SHARED names, by default `shared` beside the checkout. Whatever needs a
file that is absent raises FileNotFoundError.
"""

import csv
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

SHARED = Path(os.environ.get("GRASSGEO_SHARED", Path(__file__).resolve().parents[2] / "shared"))
DATA = SHARED / "data"

RANKS = {
    "transport": (4, 10, 20, 26),
    "periodic": (2, 4, 8),
    "ks": (5, 10, 20),
    "kdv": (4, 10),
    "combustor": (5, 10),
    "wake": (10, 40, 80),
}
ROWS = [(name, rank) for name, ranks in RANKS.items() for rank in ranks]


class Case(NamedTuple):
    snapshots: np.ndarray  # (N, K)
    times: np.ndarray  # (K,)
    n_features: int
    center: bool


def transport() -> Case:
    """The paper's Gaussian pulse, on its stated time domain [0, 0.1]."""
    x, t = np.linspace(0, 1, 1024), 0.1 * np.arange(500) / 500
    pulse = np.exp(-((x[:, None] - 10 * t - 0.1) ** 2) / (2 * 0.01**2))
    return Case(pulse / (0.01 * np.sqrt(2 * np.pi)), t, 200, center=False)


def periodic() -> Case:
    """A pulse that laps a periodic domain five times."""
    x, t = np.arange(512) / 512, np.arange(600) / 600
    offset = (x[:, None] - 5 * t + 0.5) % 1 - 0.5
    return Case(np.exp(-(offset**2) / (2 * 0.03**2)), t, 60, center=True)


def wake(seed: int = 0) -> Case:
    """A synthetic stand-in with the airfoil problem's n_f and K. Not a flow solution.

    Three shedding harmonics (24.8 cycles, drifting phase) over 1,200 narrow-band eddies.
    """
    rng, count = np.random.default_rng(seed), 1600
    t = np.arange(count) / count

    def noise(rows: int, bandwidth: np.ndarray | float) -> np.ndarray:
        shape = (rows, 4 * count)
        spectrum = np.fft.fft(rng.normal(size=shape) + 1j * rng.normal(size=shape))
        frequency = np.fft.fftfreq(4 * count, 1 / count)
        window = np.exp(-0.5 * (frequency / np.reshape(bandwidth, (-1, 1))) ** 2)
        signal = np.fft.ifft(spectrum * window)[:, :count]
        return signal / np.sqrt((abs(signal) ** 2).mean(axis=1, keepdims=True))

    centre = rng.uniform(0, 1, 1200) ** 1.5 * 330
    size = 0.11 * (1 + (centre / 30) ** 2) ** (-2 / 3) * rng.lognormal(0, 0.5, 1200)
    eddies = size[:, None] * noise(1200, 3 + 0.12 * centre)
    eddies *= np.exp(2j * np.pi * centre[:, None] * t)
    phase = 2 * np.pi * 24.8 * t + 0.6 * noise(1, 2.0).real[0]
    shedding = [
        height * (1 + 0.15 * noise(1, 3.0).real[0]) * np.exp(1j * k * phase)
        for k, height in ((1, 2.2), (2, 0.8), (3, 0.35))
    ]
    field = np.concatenate([shedding, eddies])
    return Case(np.concatenate([field.real, 0.9 * field.imag]), t, 600, center=True)


def _matlab(name: str) -> dict[str, np.ndarray]:
    with open(DATA / name, "rb") as file:
        return loadmat(file)


def ks() -> Case:
    """Chaotic Kuramoto-Sivashinsky."""
    file = _matlab("ks-chaotic/kuramoto_sivishinky.mat")
    return Case(file["uu"], file["tt"].ravel(), 100, center=True)


def kdv() -> Case:
    """Two Korteweg-de Vries solitons."""
    file = _matlab("kdv-solitons/kdv.mat")
    return Case(file["usol"].real, file["t"].ravel(), 60, center=True)


def combustor() -> Case:
    """Nine combustor variables, each centred and scaled to unit variance."""
    fields = np.load(DATA / "gems-combustor/pre_example.npy").reshape(9, 535, 100)
    fields = fields - fields.mean(axis=2, keepdims=True)
    fields /= fields.std(axis=(1, 2), keepdims=True)
    return Case(fields.reshape(-1, 100), np.arange(100.0), 49, center=True)


def ostia() -> Case:
    """Monthly sea-surface temperature near the equator, without the land cells."""
    import h5py

    with h5py.File(DATA / "ostia-sst/ostia_monthly.nc") as file:
        fields, hours = file["surface_temperature"][:], file["time"][:]
    fields = fields.reshape(len(hours), -1).T.astype(float)
    return Case(fields[fields[:, 0] < 1e19], hours, 26, center=True)


def nls() -> Case:
    """A nonlinear Schroedinger breather, real parts above imaginary parts."""
    file = _matlab("nls-breather/NLS.mat")
    return Case(np.vstack([file["uu"].real, file["uu"].imag]), file["tt"].ravel(), 60, center=True)


def heat() -> Case:
    """The heat equation in one dimension."""
    import h5py

    with h5py.File(DATA / "heat-h5/data_driven_heat.h5") as file:
        return Case(file["snapshots"][:], file["time"][:], 20, center=True)


def cylinder() -> Case:
    """A laminar cylinder wake: two velocity components at 1,122 points."""
    import grassgeo

    found = grassgeo.read(DATA / "cylinder-wake")
    return Case(
        np.asarray(found.values)[:2].reshape(-1, len(found.times)), found.times, 64, center=True
    )


CASES = {
    case.__name__: case
    for case in (transport, periodic, wake, ks, kdv, combustor, ostia, nls, heat, cylinder)
}


def published() -> dict[tuple[str, int], dict[str, float]]:
    """The columns of reference.csv, by case and rank."""
    with open(Path(__file__).with_name("reference.csv")) as file:
        return {
            (row.pop("case"), int(row.pop("rank"))): {name: float(x) for name, x in row.items()}
            for row in csv.DictReader(file)
        }


def split(case: str | Case) -> tuple[Case, Case]:
    """Training (even columns) and test (odd columns) halves."""
    whole = CASES[case]() if isinstance(case, str) else case
    train, test = (
        whole._replace(snapshots=whole.snapshots[:, i::2], times=whole.times[i::2]) for i in (0, 1)
    )
    return train, test


def feature_space(case: str | Case) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Y, tau, Y_test, tau_test; the modes, mean and time scale come from the training half."""
    train, test = split(case)
    mean = train.snapshots.mean(axis=1, keepdims=True) if train.center else 0.0
    modes = np.linalg.svd(train.snapshots - mean, full_matrices=False)[0][:, : train.n_features]
    start, span = train.times[0], train.times[-1] - train.times[0]
    return (
        modes.T @ (train.snapshots - mean),
        (train.times - start) / span,
        modes.T @ (test.snapshots - mean),
        (test.times - start) / span,
    )
