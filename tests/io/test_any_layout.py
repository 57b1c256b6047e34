"""One known series under random names, axis orders, extra vectors and splits into files.

Whatever is read must be right, or else refused with the remedy, or warned about.
"""

import collections
import warnings
from typing import NamedTuple

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import grassgeo

TIMES = 0.5 + np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, 18))
PLACES = np.linspace(0, 1, 11)
FIELD = np.cos(7 * PLACES[:, None] - 3 * TIMES) + PLACES[:, None]

TIME_NAMES = (
    *("t", "time", "Time", "t_eval", "tVec", "SimTime", "time_s", "ts", "elapsed", "t_out"),
    *("PhysicalTime", "timeValues", "T", "zeit", "tau", "q7"),
)
PLACE_NAMES = "x", "X", "xCoord", "x_m", "lon", "nlon", "grid_x", "station", "r", "xi", "w3"
FIELD_NAMES = "u", "data", "pressure", "Usol", "snapshots"
TITLES = "{}", "{} (s)", "{} [s]"


class Layout(NamedTuple):
    time: str
    place: str
    field: str
    is_time_first: bool
    has_places: bool
    extras: tuple[str, ...]
    title: str
    files: int

    @classmethod
    def random(cls, rng):
        names = (str(rng.choice(x)) for x in (TIME_NAMES, PLACE_NAMES, FIELD_NAMES))
        extras = tuple(x for x in ("energy", "mass", "weights", "dt") if rng.random() < 0.25)
        flags = rng.random(2) < [0.5, 0.7]
        return cls(*names, *flags, extras, rng.choice(TITLES), rng.choice([1, 1, 2, 3]))

    def variables(self, steps):
        """Each array with its dimensions, for the snapshots `steps`."""
        dims = self.place, self.time
        values = FIELD[:, steps]
        found = {
            self.field: (dims[::-1], values.T) if self.is_time_first else (dims, values),
            self.time: (self.time, TIMES[steps]),
            self.place: (self.place, PLACES),
            "energy": (self.time, np.sum(values**2, axis=0)),
            "mass": (self.time, TIMES[steps] ** 2),  # rises, like a clock
            "weights": (self.place, 1 + PLACES),
            "dt": ((), 0.01),
        }
        names = self.field, self.time, *[self.place] * int(self.has_places), *self.extras
        return {name: found[name] for name in names}

    def arrays(self, steps):
        return {name: values for name, (_, values) in self.variables(steps).items()}


def write_hdf5(path, layout, steps):
    with h5py.File(path, "w") as file:
        file.update(layout.arrays(steps))


def write_table(path, layout, steps):
    title = layout.title.format(layout.time)
    if layout.is_time_first:  # a row for each time
        table = pd.DataFrame(FIELD[:, steps].T).add_prefix(layout.field)
        table.insert(0, title, TIMES[steps])
    else:  # a row for each time and place
        columns = np.broadcast_arrays(TIMES[steps][:, None], PLACES, FIELD[:, steps].T)
        table = pd.DataFrame(dict(zip((title, layout.place, layout.field), map(np.ravel, columns))))
    table.to_csv(path, index=False)


WRITERS = {
    "npz": lambda path, layout, steps: np.savez(path, **layout.arrays(steps)),
    "mat": lambda path, layout, steps: scipy.io.savemat(path, layout.arrays(steps)),
    "h5": write_hdf5,
    "nc": lambda path, layout, steps: xr.Dataset(layout.variables(steps)).to_netcdf(path),
    "zarr": lambda path, layout, steps: xr.Dataset(layout.variables(steps)).to_zarr(
        path, consolidated=False
    ),
    "csv": write_table,
}


def outcome_of(paths):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = grassgeo.read(paths)
        except ValueError as error:
            return "refused" if "(--" in str(error) else f"refused without a remedy: {error}"
    if any(each.category is grassgeo.GrassgeoWarning for each in caught):
        return "warned"
    values = np.squeeze(found.values)
    has_times = found.times is not None and np.array_equal(found.times, TIMES)
    if has_times and values.shape == FIELD.shape and np.allclose(values, FIELD):
        return "right"
    return f"misread in silence: {found}, {found.notes}"


@pytest.mark.parametrize("suffix", WRITERS)
def test_nothing_is_misread_in_silence(suffix, tmp_path):
    rng = np.random.default_rng(list(WRITERS).index(suffix))
    outcomes = collections.Counter()
    faults = []
    for case in range(20 if suffix == "zarr" else 80):
        layout = Layout.random(rng)
        paths = [tmp_path / f"case{case}_part{part}.{suffix}" for part in range(layout.files)]
        for path, steps in zip(paths, np.array_split(np.arange(len(TIMES)), layout.files)):
            WRITERS[suffix](path, layout, steps)
        outcomes[outcome := outcome_of(paths)] += 1
        if outcome not in ("right", "refused", "warned"):
            faults.append(f"{layout}: {outcome}")
    assert not faults, "\n".join(faults)
    assert outcomes["right"] > 0.6 * outcomes.total(), outcomes
