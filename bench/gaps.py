"""Filling gaps beside DINEOF and interpolation in time, and sensors beside gappy POD."""

import contextlib
import io
import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg

import grassgeo
from bench import cases, common

HIDDEN = ("ks", 10), ("combustor", 5), ("periodic", 8)
SHARE = 0.3


def holes_in(shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """Masks that hide `SHARE` of the values: scattered, and as one block of each snapshot."""
    rng, (size, count) = np.random.default_rng(0), shape
    along = (np.arange(size)[:, None] - rng.integers(size, size=count)) % size
    return {"scattered": rng.random(shape) < SHARE, "block": along < SHARE * size}


def traffic() -> tuple[np.ndarray, np.ndarray]:
    """The thinned speeds, and the full ones."""
    folder = cases.DATA / "traffic-gaps"
    return tuple(np.load(folder / f"NGSIM_{name}.npy") for name in ("80missing", "full"))


def error_where_hidden(filled: np.ndarray, gappy: np.ndarray, truth: np.ndarray) -> float:
    """Relative to each cell's mean, which also stands in wherever a method leaves a hole."""
    mean, hidden = np.nanmean(gappy, axis=1, keepdims=True), np.isnan(gappy) & ~np.isnan(truth)
    missed = np.where(np.isnan(filled), mean, filled) - truth
    return float(np.linalg.norm(missed[hidden]) / np.linalg.norm((truth - mean)[hidden]))


def by_grassgeo(gappy: np.ndarray, rank: int) -> np.ndarray:
    times = np.arange(gappy.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", grassgeo.GrassgeoWarning)  # of empty snapshots
        return grassgeo.fit(gappy, rank=rank, gaps="fill").project(gappy, times, gaps="fill")


def by_interpolation(gappy: np.ndarray, _: int) -> np.ndarray:
    times, seen = np.arange(gappy.shape[1]), ~np.isnan(gappy)
    return np.array([np.interp(times, times[own], row[own]) for row, own in zip(gappy, seen)])


def by_dineof(gappy: np.ndarray, modes: int) -> np.ndarray:
    """With as many of the `modes` as its own validation keeps."""
    import pydineof
    import xarray as xr

    coords = {
        "time": np.datetime64("2000-01-01", "ns") + np.arange(gappy.shape[1]).astype("m8[D]"),
        "lat": [0.0],
        "lon": np.arange(len(gappy), dtype=float),
    }
    # pydineof works on the logarithm of what it is given, as suits chlorophyll.
    mean, unit = np.nanmean(gappy, axis=1, keepdims=True), np.nanstd(gappy)
    array = xr.DataArray(np.exp((gappy - mean) / unit).T[:, None], coords, tuple(coords), "u")
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        filled = pydineof.run_2D(array, nev=modes, ncv=2 * modes + 6, seed=0)
    return mean + unit * np.log(np.asarray(filled)[:, 0].T)


FILLERS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "grassgeo": by_grassgeo,
    "DINEOF, 2r modes": lambda gappy, rank: by_dineof(gappy, 2 * rank),
    "interpolation": by_interpolation,
}


def compare(gappy: np.ndarray, truth: np.ndarray, rank: int) -> dict[str, float]:
    return {name: error_where_hidden(f(gappy, rank), gappy, truth) for name, f in FILLERS.items()}


def hidden_values(results: common.Results, name: str, rank: int) -> None:
    snapshots, times = cases.CASES[name]()[:2]
    whole = grassgeo.fit(snapshots, times, rank=rank).report.error
    for kind, holes in holes_in(snapshots.shape).items():
        gappy = np.where(holes, np.nan, snapshots)
        error = grassgeo.fit(gappy, times, rank=rank, gaps="fill").projection_error(
            snapshots, times
        )
        row = {"case": f"{name}, {kind}", "r": rank, "basis / that of whole data": error / whole}
        results.add("hidden values", row | compare(gappy, snapshots, rank))


def measured(results: common.Results) -> None:
    row = {"case": "traffic", "r": 10, "basis / that of whole data": ""}
    results.add("hidden values", row | compare(*traffic(), 10))


def sensors(results: common.Results, name: str, rank: int) -> None:
    """2r sensors, placed by pivoted QR for POD's sake, on the snapshots that were not fitted."""
    train, test = cases.split(name)
    model = grassgeo.fit(train.snapshots, train.times, rank=rank)
    mean = model.reference[:, None]
    modes = np.linalg.svd(train.snapshots - mean, full_matrices=False)[0][:, : 2 * rank]
    points, truth = scipy.linalg.qr(modes.T, pivoting=True)[2][: 2 * rank], test.snapshots - mean
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", grassgeo.GrassgeoWarning)
        Z = model.compress(test.snapshots[points], test.times, points=points)
        found = {"grassgeo": model.decompress(Z, test.times) - mean}
    for title, basis in ("gappy POD(r)", modes[:, :rank]), ("gappy POD(2r)", modes):
        found[title] = basis @ np.linalg.lstsq(basis[points], truth[points])[0]
    errors = {
        key: float(np.linalg.norm(x - truth) / np.linalg.norm(truth)) for key, x in found.items()
    }
    results.add("sensors", {"case": name, "r": rank} | errors)


def growth(results: common.Results) -> None:
    """Warm times at four times each size."""
    for size, count in (500, 200), (2000, 200), (500, 800):
        x, t = np.linspace(0, 6, size)[:, None], np.linspace(0, 9, count)
        field = sum(np.cos(k * x - k**1.5 * t) / k for k in range(1, 30))
        gappy = np.where(holes_in(field.shape)["block"], np.nan, field)
        seconds = [common.timed(grassgeo.fit, gappy, t, rank=5, gaps="fill")[0] for _ in range(2)]
        results.add("growth", {"N": size, "K": count, "warm s": seconds[1]})


def main() -> None:
    options, results = common.arguments(__doc__).parse_args(), common.Results()
    chosen = HIDDEN[-1:] if options.quick else HIDDEN
    for name, rank in chosen:
        with common.if_present(name):
            sensors(results, name, rank)
    growth(results)
    with common.if_present("traffic"):
        measured(results)
    for name, rank in chosen:  # last, since DINEOF takes many minutes on some of these
        with common.if_present(name):
            hidden_values(results, name, rank)
    results.finish(options.json)


if __name__ == "__main__":
    main()
